"""The fits that an evaluation needs: ours, and the baselines' own."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import nn

from scmc_torch import ConformalLayer, GroupPredictor, InputError, Ratings, calibrate
from scmc_torch._internal import generator
from scmc_torch.baselines import BASELINES
from scmc_torch.completer import Model, accepts, predict_entries
from scmc_torch.data import check_varied
from scmc_torch.rules import as_rule
from scmc_torch.splits import choose_split
from scmc_trainers.protocols import Trial

__all__ = ["Trainable", "baseline_layers", "fit_trial"]

Trainable = str | nn.Module | Callable[[Ratings], Model]

_POOL_OPTIONS = {
    "assigned": None,
    "selection_bias": None,
    "groups": None,
    "folds": None,
    "holdout_kind": "random",
}
"""The keywords of `fit` that need a pool, with their defaults."""
_SPLIT_OPTIONS = {"n_groups", "split", "sampling_weights", "test_weights", *_POOL_OPTIONS}
_TEACHING_SHARE = 0.1
_MOST_TAUGHT = 20_000
"""How many training ratings are kept back to teach a rule, at most. Both are judgements."""


def _fit_function(
    ratings: Ratings,
    train: Callable[[Ratings], Model],
    *,
    group_size: int,
    seed: int,
    rule: Any = "adaptive",
    assigned: Ratings | None = None,
    sampling_weights: Any = "estimate",
    **options: Any,
) -> GroupPredictor:
    """What `fit` does, for a function that trains its own model."""
    if not accepts(train, 1):
        raise InputError(
            "evaluate trains afresh, so a function must take the training Ratings and return a "
            "model; to test one that is trained already, use conformalize and then check"
        )
    options = {name: value for name, value in options.items() if value is not None}
    if unused := sorted(options.keys() - _SPLIT_OPTIONS):
        raise InputError(f"a function trains its own model, so it takes no {' or '.join(unused)}")
    check_varied(ratings)
    as_rule(rule)  # refused before training
    if assigned is not None:
        if options.get("holdout_kind") == "latest":
            raise InputError("give assigned or holdout_kind='latest', not both")
        options |= {"holdout": assigned, "holdout_kind": "assigned"}
    split = choose_split(
        ratings, group_size, sampling_weights=sampling_weights, seed=seed, **options
    )
    fold_models = [train(part) for part in split.fold_parts()]
    is_taught = split.teaching is not None or bool(fold_models)
    if is_taught or rule in ("cube", "rectangle", "sphere", "lower"):
        layer = calibrate(train(split.train), split, rule=rule, fold_models=fold_models, seed=seed)
        return GroupPredictor(layer, split)

    # A learned rule needs the model's errors on ratings that it has not seen.
    order = torch.randperm(len(split.train), generator=generator(seed, "teaching"))
    teaches = order < min(_TEACHING_SHARE * len(order), _MOST_TAUGHT)
    model = train(split.train.subset(~teaches))
    teaching = split.train.subset(teaches)
    holdout = None
    if callable(model):  # or else `calibrate` says what is wrong
        holdout = teaching, predict_entries(model, teaching.rows, teaching.cols)
    return GroupPredictor(calibrate(model, split, rule=rule, holdout=holdout, seed=seed), split)


def fit_trial(
    trial: Trial, model: Trainable, size: int, keywords: dict[str, Any]
) -> GroupPredictor:
    """A fresh fit on what a trial may see. The keywords are those of `fit`."""
    keywords = keywords | trial.weights
    if isinstance(model, type):
        raise InputError(f"model must be an instance of {model.__name__}, not the class itself")
    if callable(model) and not isinstance(model, nn.Module):
        return _fit_function(trial.ratings, model, group_size=size, **keywords)
    from scmc_trainers.fitting import fit  # late, so that plots do not wait for Lightning

    return fit(trial.ratings, copy.deepcopy(model), group_size=size, progress=False, **keywords)


def baseline_layers(
    ours: GroupPredictor,
    trial: Trial,
    model: Trainable,
    methods: Collection[str],
    keywords: dict[str, Any],
) -> dict[str, ConformalLayer]:
    """The layer of each baseline among the methods.

    They get a fit of their own, which sets aside as many ratings as ours and takes them one by
    one. The options that need a pool would be lost that way, so with any of those the baselines
    use the single entries of our pool. Gui et al. cannot, and go without the options.
    """
    wanted = [name for name in BASELINES if name in methods]
    given = keywords | trial.weights
    needs_pool = given.get("holdout_kind", "random") != "random" or any(
        given.get(name) is not None for name in _POOL_OPTIONS.keys() - {"holdout_kind"}
    )
    layers = {name: ours.layer for name in wanted if needs_pool and name != "gui"}
    if len(layers) == len(wanted):
        return layers

    assert ours.split is not None
    n_set_aside = len(ours.split.ratings) - len(ours.split.train)
    if given.get("folds") is not None:  # ours then sets nothing aside, so theirs gets one fold
        n_set_aside = len(trial.ratings) // given["folds"]
    single = {"n_groups": min(n_set_aside, len(trial.ratings) // 2), "split": "structured"}
    plain = Trial(trial.ratings, given | _POOL_OPTIONS | single, trial.truth)
    return dict.fromkeys(wanted, fit_trial(plain, model, 1, {}).layer) | layers
