"""A predictor round predictions that another system has made."""

from typing import Any

import torch

from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import resolve_seed
from scmc_torch.calibration.recalibrate import sorted_ratings
from scmc_torch.data.pattern import find_keys
from scmc_torch.data.ratings import Ratings, check_ratings, check_varied
from scmc_torch.errors import InputError, warn
from scmc_torch.predicting.from_model import conformalize
from scmc_torch.predicting.given_folds import (
    GivenFolds,
    as_predictions,
    check_one_source,
    check_predicted,
)
from scmc_torch.predicting.predictor import GroupPredictor
from scmc_torch.predicting.table_weights import candidate_weights
from scmc_torch.rules import Rule, as_rule
from scmc_torch.splits.holdouts import join_holdout
from scmc_torch.storage.tables import PredictionTable

__all__ = ["conformalize_predictions"]

_ESTIMATED = "the chance that an entry was given a prediction is estimated"
_FEWEST_COPIES = 20
"""A judgement: a smaller holdout's predictions could all equal their ratings by luck."""


def _with_out_of_fold(predictions: Ratings, given: GivenFolds) -> Ratings:
    """The predictions of the unrated entries, with the out-of-fold ones for the rated."""
    ratings = given.ratings
    unrated = predictions.subset(~find_keys(ratings.keys, predictions.keys)[1])
    keys, order = torch.cat([unrated.keys, ratings.keys]).sort()
    values = torch.cat([unrated.values, given.values])[order]
    return sorted_ratings(keys, values, ratings.user_ids, ratings.item_ids, None)


@on_cpu()
def conformalize_predictions(
    predictions: Any,
    train: Ratings,
    holdout: Ratings | None = None,
    *,
    group_size: int,
    out_of_fold: Any = None,
    holdout_kind: str = "random",
    seed: int | None = None,
    sampling_weights: Any = "estimate",
    selection_bias: Any = None,
    groups: Any = None,
    rule: str | Rule = "adaptive",
) -> GroupPredictor:
    """`conformalize` for a table of predictions. The saved predictor needs nothing else.

    The unrated entries that have a prediction are the candidates, and the guarantee is about them.
    The predictor's test weights are zero on any other entry, which is therefore never recommended
    and is refused in a query.

    Args:
        predictions: A frame, or what `read_predictions` gives, matched to `train` by id. They must
            cover the holdout, if there is one. Beyond it they may cover everything, some users ×
            some items, or a sample that was drawn without regard to the predictions, for which the
            guarantee is approximate.
        train: What the other system was trained on. The rest is as in `conformalize`.

    Examples:
        >>> from scmc_torch import simulate
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> held = torch.rand(len(ratings)) < 0.2
        >>> train, holdout = ratings.subset(~held), ratings.subset(held)
        >>> means = train.cols.bincount(train.values) / train.item_counts
        >>> predictions = Ratings.from_dense(means.expand(300, 100))
        >>> predictor = conformalize_predictions(predictions, train, holdout, group_size=3)
        >>> len(predictor.recommend([0, 1, 2], top=5))
        5
    """
    predictions = as_predictions(predictions, "predictions")
    check_ratings(train)
    check_one_source(holdout, out_of_fold, holdout_kind)
    seed = resolve_seed(seed)
    matched, n_unknown = predictions.aligned_to(train.user_ids, train.item_ids)
    unknown = f"{n_unknown:,} of the {len(predictions):,} predictions name an unknown user or item"
    if not len(matched):
        raise InputError(f"{unknown}; they must use the ids of the training ratings")
    table = PredictionTable.of(matched)
    if holdout is None:
        check_varied(train)
        given = GivenFolds.read(out_of_fold, train)
        fitted = table.look_up(train.rows, train.cols)
        known = (~fitted.isnan()).nonzero()[:, 0]
        leak = given.check_unseen(known, fitted[known])
        matched = _with_out_of_fold(matched, given)
        table = PredictionTable.of(matched)
        ratings, held = train, torch.ones(len(train), dtype=torch.bool)
    else:
        ratings, held = join_holdout(train, holdout, "holdout")
        holdout = ratings.subset(held)
        predicted = table.look_up(holdout.rows, holdout.cols)
        advice = "since they are what calibrates" + (f". Also, {unknown}" if n_unknown else "")
        problem = "held-out ratings have no prediction"
        check_predicted(holdout, predicted, problem, advice, _FEWEST_COPIES)
    test_weights, is_exact = candidate_weights(matched, ratings, held, seed)
    if n_unknown:
        warn(f"{unknown}; they are left out")

    options = {
        "seed": seed,
        "sampling_weights": sampling_weights,
        "test_weights": test_weights,
        "selection_bias": selection_bias,
        "groups": groups,
        "rule": as_rule(rule),
    }
    if holdout is None:
        predictor = given.predictor(table, group_size, leak, **options)
    else:
        predictor = conformalize(
            table, train, holdout, group_size=group_size, holdout_kind=holdout_kind, **options
        )
    # Only now, so that neither the rule nor the search for leaks has taken it for a prediction.
    table.stand_in = float(matched.values.min())
    if not is_exact:
        predictor.layer.about = predictor.layer.about.with_doubts(_ESTIMATED)
    return predictor
