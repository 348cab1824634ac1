"""From a trained completer and a split to a conformal layer. Every route to one ends here."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import as_tensor
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import derive_seed
from scmc_torch.calibration.known_cells import KnownEvidence
from scmc_torch.calibration.out_of_fold import cross_fit, fold_doubts
from scmc_torch.calibration.set_aside import Record, SetAside
from scmc_torch.checks.all_checks import run_checks
from scmc_torch.completer import Model, model_device, predict_entries
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.forecasts import check_finite, model_outputs
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import LayerMetadata
from scmc_torch.data.blocks import select
from scmc_torch.data.pattern import Pattern, entry_keys, find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ModelError
from scmc_torch.rules import Evidence, Rule, as_rule
from scmc_torch.splits.split import IN_NO_FOLD, Split
from scmc_torch.splits.with_pool import resplit
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["assemble", "calibrate"]


def calibrate(
    model: Model,
    split: Split,
    *,
    sampling_weights: Any = None,
    test_weights: Any = None,
    rule: str | Rule = "cube",
    holdout: tuple[Ratings, Tensor] | None = None,
    fold_models: Sequence[Model] = (),
    seed: int | None = 0,
) -> ConformalLayer:
    """Calibrate a completer that was trained on `split.train` alone.

    Args:
        model: Any callable from two 1-D long tensors `(rows, cols)` to `[n]` or `[n, 1]` ratings.
        split: The split that it was trained on.
        sampling_weights: `w`, in any form that `as_weights` takes. `None` is the split's own, or
            uniform for a structured split, which has none.
        test_weights: `w*`, likewise.
        rule: `"cube"`, `"rectangle"`, `"sphere"`, `"lower"`, `"adaptive"`, `"scaled"`, or a `Rule`.
        holdout: Some training ratings, and predictions of them made before the model saw them.
            A learned rule does best with these. Without them it learns from the leave-one-out
            errors of user and item means.
        fold_models: If the split has folds: a model trained on each of `split.fold_parts()`. The
            rule then learns from their errors, and `holdout` is not used.
        seed: Keys the draw that fills groups smaller than K, if the split has no pool.

    Returns:
        A layer on the model's device.

    Examples:
        >>> from scmc_torch import balanced_split, simulate
        >>> split = balanced_split(simulate(200, 100, 6000, seed=0).ratings, 3, seed=0)
        >>> mean = float(split.train.values.mean())
        >>> calibrate(lambda rows, cols: torch.full(rows.shape, mean), split).group_size
        3
    """
    rule = as_rule(rule)
    if not isinstance(split, Split):
        raise InputError(f"expected a Split, got {type(split).__name__}")
    if not callable(model):
        raise ModelError(
            f"a model must be callable as model(rows, cols), got {type(model).__name__}"
        )
    unweighted = split.design is None and sampling_weights is None and test_weights is None
    split = _weighted(split, sampling_weights, test_weights)
    about = _about(split)
    if len(fold_models) != split.n_folds or (split.out_of_fold is not None and not fold_models):
        raise InputError(
            f"the split has {split.n_folds or 'no'} folds, but there are {len(fold_models)} "
            "fold_models; train one on each of split.fold_parts()"
        )
    doubts = fold_doubts(rule) if fold_models else ()
    with on_cpu():
        if fold_models:
            rule, outputs = cross_fit(model, fold_models, split, rule, about.name)
            split = replace(split, out_of_fold=outputs)
    findings = run_checks(
        model, _as_drawn(split), unweighted=unweighted, holdout=split.given_holdout
    )
    about = about.with_doubts(*doubts).with_findings(*findings)
    with on_cpu():
        if not fold_models:
            rule = copy.deepcopy(rule).cpu().fit(_evidence(model, split, holdout)).cpu().eval()
    key = torch.tensor(derive_seed(seed, "members"), device="cpu")
    return assemble(model, split, rule, about, key)


@on_cpu()
def _weighted(split: Split, sampling_weights: Any, test_weights: Any) -> Split:
    """The split with the weights that queries will use, as its `design`."""
    design = split.design
    if design is not None and sampling_weights is None and test_weights is None:
        return split
    if split.pool is not None:
        weights = {"sampling_weights": sampling_weights, "test_weights": test_weights}
        return resplit(split, split.calibration.size, **weights)
    if design is not None:
        sampling_weights = design.sampling if sampling_weights is None else sampling_weights
        test_weights = design.test if test_weights is None else test_weights
    wanted = SamplingModel.build(split.ratings, sampling_weights, test_weights)
    return replace(split, design=wanted, split_design=None if split.log_rate is None else design)


def _as_drawn(split: Split) -> Split:
    """The split whose `train` lacks its holdout, if any, so that checks can compare the two."""
    if split.folds is None or split.teaching is None:
        return split
    return replace(split, train=select(split.ratings, split.folds == IN_NO_FOLD))


def _about(split: Split) -> LayerMetadata:
    ratings, levels, grid = split.ratings, split.ratings.levels, None
    assert split.design is not None
    if levels is not None:
        grid = float(levels[0]), float(levels[-1] - levels[0]) / (len(levels) - 1)
    estimated = split.design.sampling.estimated
    ids = ratings.user_ids, ratings.item_ids
    scale = ratings.scale
    low, high = ratings.values.aminmax()
    if scale is None and ratings._scale == "auto" and 0 <= low < high:
        scale = 0.0, math.inf  # amounts, such as hours played
    return LayerMetadata(*ids, scale, grid, estimated, False, split.holdout_kind)


def _predict(model: Model, rows: Tensor, cols: Tensor, about: LayerMetadata) -> Tensor:
    predictions = predict_entries(model, rows, cols)
    check_finite(predictions[:, None, None], rows[:, None], cols, about.name)
    return predictions


def _evidence(model: Model, split: Split, holdout: tuple[Ratings, Tensor] | None) -> Evidence:
    """What the rule may learn from: the split's own teaching part if it has one."""
    if split.teaching is not None and len(split.teaching):
        ratings = split.teaching
        predictions = _predict(model, ratings.rows, ratings.cols, _about(split))
        # What a model says of its own errors was learned on chosen ratings, not on assigned ones.
        model = partial(model) if split.holdout_kind == "assigned" else model
        return Evidence(model, split.train, ratings, predictions)
    if holdout is None or not len(holdout[0]):
        return Evidence(model, split.train)
    ratings = holdout[0]
    predictions = as_tensor(holdout[1], "holdout").cpu().double().flatten()
    if ratings.shape != split.train.shape or len(predictions) != len(ratings):
        raise InputError(
            "holdout must be a subset of split.train, and a prediction for each rating"
        )
    if find_keys(ratings.keys, entry_keys(*split.set_aside()[:2], ratings.shape[0]))[1].any():
        raise InputError("holdout holds calibration ratings; take it from split.train")
    if not predictions.isfinite().all():
        raise ModelError("the predictions for holdout are not all finite")
    return Evidence(model, split.train, ratings, predictions)


def _record(split: Split, pattern: Pattern) -> Record:
    ratings = split.ratings
    withheld = torch.zeros(len(ratings), dtype=torch.bool)
    for part in (split.pool, split.teaching) if split.out_of_fold is None else ():
        if part is not None:
            keys = entry_keys(part.rows, part.cols, ratings.shape[0])
            withheld[torch.searchsorted(pattern.keys, keys)] = True
    return Record(ratings.values, withheld, ratings.times)


@on_cpu()
def assemble(
    model: Model,
    split: Split,
    rule: Rule,
    about: LayerMetadata,
    seed: Tensor,
    record: Record | None = None,
) -> ConformalLayer:
    """The layer for a fitted rule and a split that has its `design`, on the model's device.

    Args:
        record: That of an earlier layer of the same ratings, if there is one.
    """
    groups, ratings = split.calibration, split.ratings
    if (bias := split.selection_bias) is not None:
        rule = rule.tilted(bias)
        about = replace(about, bias=None if math.isclose(bias.ratio, 1) else bias.ratio)
    outputs = model_outputs(model, rule, groups.rows, groups.cols)
    check_finite(outputs, groups.rows, groups.cols, about.name)

    pattern = Pattern(ratings.keys, *ratings.shape)
    set_aside = None
    if split.pool is not None:
        known = None if split.known_groups is None else KnownEvidence.gather(model, split)
        set_aside = SetAside(split.pool, split.rare, known, split.out_of_fold)
        record = record or _record(split, pattern)

    assert split.design is not None
    draw = groups.rows, groups.cols, split.eligible, split.log_rate
    weighting = ConformalWeights(split.design, *draw, split.split_design)
    # Copies, so that moving one layer to a device leaves the split and other layers alone.
    # The largest tensors are shared, since a move replaces them and never writes to them.
    shared = [] if split.pool is None else [*split.pool.buffers(), split.out_of_fold]
    weighting, set_aside = copy.deepcopy((weighting, set_aside), {id(t): t for t in shared})
    layer = ConformalLayer(
        model, rule, weighting, pattern, split.values, outputs, seed, about, set_aside, record
    )
    device = model_device(model)
    return layer if device in (None, layer.device) else layer.to(device)
