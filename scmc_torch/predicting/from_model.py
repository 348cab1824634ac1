"""A predictor round a model that is trained already."""

import math
from typing import Any

import torch

from scmc_torch._internal.checks import quote
from scmc_torch._internal.randomness import resolve_seed
from scmc_torch.calibration.calibrate import calibrate
from scmc_torch.checks.model_checks import try_model
from scmc_torch.completer import Model, predict_entries
from scmc_torch.data.ratings import Ratings, check_ratings, check_varied
from scmc_torch.errors import InputError
from scmc_torch.predicting.given_folds import GivenFolds, check_one_source
from scmc_torch.predicting.predictor import GroupPredictor
from scmc_torch.predicting.titles import titles_in
from scmc_torch.rules import Rule, as_rule
from scmc_torch.splits.from_options import choose_split

__all__ = ["conformalize"]

_MOST_COMPARED = 50_000
"""A budget for calls of the model."""


def conformalize(
    model: Model,
    train: Ratings,
    holdout: Ratings | None = None,
    *,
    group_size: int,
    out_of_fold: Any = None,
    holdout_kind: str = "random",
    seed: int | None = None,
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    selection_bias: Any = None,
    groups: Any = None,
    rule: str | Rule = "adaptive",
) -> GroupPredictor:
    """Calibrate a trained model on ratings that it has never seen. The model is not changed.

    Up to a quarter of the holdout teaches the rule, and the rest is the pool. Ratings of both parts
    count as rated, and the sampling weights are estimated from both.

    Args:
        model: Any callable from two 1-D long tensors `(rows, cols)` to ratings, where rows and
            columns are numbered as in `train`. `scmc_torch.adapters` fits other shapes to that.
        train: What the model was trained on, its validation ratings included.
        holdout: The ratings that were kept from it. They are matched to `train` by id.
        group_size: K, the largest group that will be asked about.
        out_of_fold: In place of a holdout: a prediction of each rating of `train` from your own
            cross-validation, as a frame or `Ratings`. The guarantee is then approximate.
        holdout_kind: `"random"` if each rating had the same chance of being held out; `"latest"`
            for each user's latest; `"assigned"` for items that were assigned at random.
        seed: Makes the result repeatable.
        sampling_weights: As for `fit`.
        test_weights: As for `fit`.
        selection_bias: As for `fit`.
        groups: As for `fit`.
        rule: As for `fit`.

    Examples:
        >>> import torch
        >>> from scmc_torch import simulate
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> held = torch.rand(len(ratings)) < 0.2
        >>> train, holdout = ratings.subset(~held), ratings.subset(held)
        >>> means = train.cols.bincount(train.values) / train.item_counts
        >>> predictor = conformalize(lambda rows, cols: means[cols], train, holdout, group_size=3)
        >>> len(predictor.recommend([0, 1, 2], top=5))
        5
    """
    check_ratings(train)
    check_varied(train)
    check_one_source(holdout, out_of_fold, holdout_kind)
    if not isinstance(holdout, Ratings | None):
        raise InputError(f"holdout must be Ratings, got {quote(holdout)}")
    rule = as_rule(rule)
    seed = resolve_seed(seed)
    try_model(model, train)
    options = {
        "sampling_weights": sampling_weights,
        "test_weights": test_weights,
        "selection_bias": selection_bias,
        "groups": groups,
        "seed": seed,
    }
    if out_of_fold is not None:
        given = GivenFolds.read(out_of_fold, train)
        some = torch.arange(0, len(train), math.ceil(len(train) / _MOST_COMPARED), device="cpu")
        leak = given.check_unseen(some, predict_entries(model, train.rows[some], train.cols[some]))
        return given.predictor(model, group_size, leak, rule, **options)
    split = choose_split(train, group_size, holdout=holdout, holdout_kind=holdout_kind, **options)
    layer = calibrate(model, split, rule=rule, seed=seed)
    return GroupPredictor(layer, split, titles=titles_in(train))
