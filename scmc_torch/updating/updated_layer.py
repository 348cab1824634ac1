"""A layer that also knows some new ratings, without a refit."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.devices import on_cpu
from scmc_torch.calibration.set_aside import Record
from scmc_torch.completer import Model, Rescaled, model_device, predict_entries
from scmc_torch.conformal.forecasts import check_finite, model_outputs
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import Growth
from scmc_torch.data.pattern import Pattern
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import ModelError, warn
from scmc_torch.picks.plans import USUAL_LENGTH
from scmc_torch.storage.factors import StoredFactors
from scmc_torch.updating.merged_ratings import Merged, merge
from scmc_torch.updating.stand_ins import Side, StandIns
from scmc_torch.weights.growing import side_weights

__all__ = ["can_update", "update_layer"]

MUCH = 0.2
"""A change of more than this share of what the fit knew calls for a refit."""
_FEWEST_TO_OUTGROW = 5


def update_layer(layer: ConformalLayer, ratings: Ratings) -> ConformalLayer:
    """A new layer with the same pool and cuts, round a model that has folded the ratings in."""
    layer.registry.held_out.need_pool("an update")
    _check_hook(layer.model)
    layer.forecaster.check_unchanged()
    with on_cpu():  # not as a decorator, whose frame would be taken for the source of a warning
        updated = _updated(layer, ratings)
    device = model_device(updated.model) or layer.device
    return updated if device == updated.device else updated.to(device)


def _updated(layer: ConformalLayer, ratings: Ratings) -> ConformalLayer:
    assert layer.set_aside is not None
    merged = merge(layer, ratings)
    sides = _side(layer, merged, 0), _side(layer, merged, 1)
    rows, cols = _to_solve(merged.taught, sides)
    train = merged.ratings.subset(~merged.withheld)
    model = _folded_in(layer.model, train, rows, cols)
    rule = copy.deepcopy(layer.rule).cpu().extended(train, rows, cols).eval()

    stand_ins = StandIns(merged.ratings, sides, layer.set_aside, layer.weighting.design.test)
    weighting = stand_ins.weighting(layer.weighting)
    newcomers = {side.role: len(side.counts) - side.n_fitted for side in sides}
    n_taught = layer.about.growth.ratings + len(merged.taught)
    growth = Growth(n_taught, newcomers["user"], newcomers["item"])
    about = replace(layer.about, row_ids=train.user_ids, col_ids=train.item_ids, growth=growth)
    outputs = model_outputs(model, rule, weighting.rows, weighting.cols)
    check_finite(outputs, weighting.rows, weighting.cols, about.name)
    updated = ConformalLayer(
        model,
        rule,
        weighting,
        Pattern(merged.keys, *train.shape),
        layer.values.cpu(),
        outputs,
        layer.seed.cpu(),
        about,
        stand_ins.set_aside(layer.set_aside),
        Record(merged.ratings.values, merged.withheld),
    )

    askable = side_weights(weighting.design.test, 1) > 0
    _report_new_columns(layer, stand_ins, askable)
    _advise_refit(growth, len(merged.ratings), sides)
    return updated


def can_update(layer: ConformalLayer) -> bool:
    """Whether `update` works, if need be once the model file is opened in full."""
    has_hook = isinstance(layer.model, StoredFactors) or hasattr(layer.model, "fold_in")
    return has_hook and layer.record is not None


def _check_hook(model: Model) -> None:
    if isinstance(model, StoredFactors):
        raise ModelError("this predictor was opened for answers only; load it again to update it")
    if not callable(getattr(model, "fold_in", None)):
        inner = model.module if isinstance(model, Rescaled) else model
        raise ModelError(
            f"{getattr(inner, '__name__', type(inner).__name__)} cannot take in new ratings: fit "
            "again with all of them, use a model that can, such as mf or als, or give it a method "
            "fold_in(ratings, rows, cols) that returns the updated model"
        )


def _side(layer: ConformalLayer, merged: Merged, axis: int) -> Side:
    def count(ratings: Ratings) -> Tensor:
        return ratings.item_counts if axis else ratings.user_counts

    ids = (layer.about.row_ids, layer.about.col_ids)[axis]
    n_fitted = len(ids) - layer.about.growth.of_role(ids.role)
    counts = count(merged.ratings)
    gained = count(merged.added)
    had = counts - gained
    outgrown = (had == 0) | (gained >= had.clamp(min=_FEWEST_TO_OUTGROW))
    unfitted = torch.arange(len(counts)) >= n_fitted
    fresh = (count(merged.taught) > 0) & (unfitted | outgrown)
    return Side(ids.role, n_fitted, len(ids), counts, fresh)


def _to_solve(taught: Ratings, sides: tuple[Side, Side]) -> tuple[Tensor, Tensor]:
    """The rows and the columns to solve again.

    A rating moves its user, and leaves an established item alone, so that other people's answers
    stay put. The first ratings of a new item move only the item, for the same reason.
    """
    user_axis = int(taught.transposed)
    entries = taught.rows, taught.cols
    users, items = entries[user_axis], entries[1 - user_axis]
    solved = [side.fresh.clone() for side in sides]
    solved[user_axis][users[items < sides[1 - user_axis].n_before]] = True
    return solved[0].nonzero()[:, 0], solved[1].nonzero()[:, 0]


def _folded_in(model: Any, train: Ratings, rows: Tensor, cols: Tensor) -> Model:
    with torch.inference_mode(False):
        # The hook gets a copy, so that one which works in place leaves the old predictor serving.
        with suppress(TypeError, RuntimeError):  # it holds a lock, an open file or the like
            model = copy.deepcopy(model)
        result: Model = model.fold_in(train, rows, cols)
    inner = result.module if isinstance(result, Rescaled) else result
    if not callable(inner):
        raise ModelError(f"fold_in must return the updated model, got {type(inner).__name__}")
    last_row, last_col = (torch.tensor([size - 1]) for size in train.shape)
    try:
        predict_entries(result, last_row, last_col)
    except IndexError as error:
        raise ModelError(
            "the model that fold_in returned does not know the new users and items: it must grow "
            f"to {train.shape[0]:,} × {train.shape[1]:,}"
        ) from error
    return result


def _report_new_columns(layer: ConformalLayer, stand_ins: StandIns, askable: Tensor) -> None:
    """Say which new items cannot be asked about, and which cannot yet be picked."""
    side, ids = stand_ins.sides[1], stand_ins.ratings.item_ids
    new = torch.arange(len(ids)) >= side.n_before

    def some(flags: Tensor) -> str:
        more = int(flags.sum()) - 1
        return f"the new {ids.name(flags.nonzero()[0, 0])}" + f" and {more:,} more" * (more > 0)

    if (new & ~askable).any():
        warn(
            f"the test weights leave out {some(new & ~askable)}; to ask about such {ids.role}s, "
            "fit again with test weights that include them"
        )
    if side.role != "item" or not (new & askable).any():
        return
    audience = layer.registry.audience("strangers", layer.group_size)
    found = layer.registry.plannings[False].contenders(audience, "least_misery", USUAL_LENGTH)
    fewest = 0 if found is None else int(side.counts[found.columns.cpu()].min())
    if (waiting := new & askable & (side.counts < fewest)).any():
        warn(
            f"an item needs about {fewest:,} ratings before recommend picks it, which leaves out "
            f"{some(waiting)}; predict and candidates= answer for any item"
        )


def _advise_refit(growth: Growth, n_ratings: int, sides: tuple[Side, Side]) -> None:
    shares = {f"{side.role}s": len(side.counts) / side.n_fitted - 1 for side in sides}
    shares["ratings"] = growth.ratings / max(n_ratings - growth.ratings, 1)
    what, share = max(shares.items(), key=lambda item: item[1])
    if share > MUCH:
        warn(
            f"updates since the fit amount to {share:.0%} of its {what}, and none of them "
            "calibrate; refit with all the ratings to restore the guarantee"
        )
