"""A layer that also knows some new ratings, without a refit."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.caching import BOOKKEEPING
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.indexing import checked_indices
from scmc_torch._internal.randomness import keyed_uniform
from scmc_torch.completer import Model, Rescaled, model_device, predict_entries
from scmc_torch.conformal.forecasts import check_finite, model_outputs
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import Growth
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ModelError, warn
from scmc_torch.picks.plans import USUAL_LENGTH
from scmc_torch.rules import Rule
from scmc_torch.storage.factors import StoredFactors
from scmc_torch.updating.favourites import with_favourites_check
from scmc_torch.updating.ledger import GrownPattern, Ledger, LedgerRatings
from scmc_torch.updating.merged_ratings import Merged, merge
from scmc_torch.updating.stand_ins import Side, StandIns
from scmc_torch.weights.growing import side_weights

__all__ = ["can_fold_in", "can_update", "update_layer"]

_MUCH = 0.2
"""A judgement: a change of more than this share of what the fit knew calls for a refit."""
_FEWEST_TO_OUTGROW = 5
"""A judgement: fewer new ratings than this are not worth moving a known item for."""
_FEWEST_DESCRIBING = 30
"""A judgement: a rule may see so many of a new item's ratings, which give its spread to 13%."""


def update_layer(
    layer: ConformalLayer, ratings: Ratings, favourites: bool = False
) -> ConformalLayer:
    """A new layer with the same pool, round a model that has folded the ratings in.

    Which decisions the old layer has made depends on what it was asked, so the new one takes over
    only those that it would make itself.
    """
    layer.registry.held_out.need_pool("an update")
    _check_hook(layer.model)
    if favourites not in (True, False):
        raise InputError("favourites must be True or False; give the favourites as the ratings")
    layer.forecaster.check_unchanged()
    with on_cpu():  # not as a decorator, whose frame would be taken for the source of a warning
        updated = _updated(layer, merge(layer, ratings, bool(favourites)), favourites)
    device = model_device(updated.model) or layer.device
    updated = updated if device == updated.device else updated.to(device)
    _report_new_columns(updated, len(layer.about.col_ids))
    return updated


def _updated(layer: ConformalLayer, merged: Merged, favourites: bool) -> ConformalLayer:
    assert layer.set_aside is not None
    ledger, new = merged.ledger, merged.added
    sides = _side(layer, merged, 0), _side(layer, merged, 1)
    train = LedgerRatings(ledger, new, training=True)
    solved = _to_solve(merged.taught, sides)
    model = _folded_in(layer.model, train, *solved)
    rule = _extended(layer.rule, merged, solved, sides)

    ratings = LedgerRatings(ledger, new, training=False)
    stand_ins = StandIns(ratings, sides, layer.set_aside, layer.weighting.design.test)
    weighting = stand_ins.weighting(layer.weighting)
    newcomers = {side.role: len(side.counts) - side.n_fitted for side in sides}
    n_changed = layer.about.growth.ratings + len(merged.changed)
    growth = Growth(n_changed, newcomers["user"], newcomers["item"])
    about = replace(layer.about, row_ids=new.user_ids, col_ids=new.item_ids, growth=growth)
    if len(arrivals := sides[new.transposed].fresh.nonzero()[:, 0]):
        about = with_favourites_check(about, ledger, arrivals, favourites)
    outputs = model_outputs(model, rule, weighting.rows, weighting.cols)
    check_finite(outputs, weighting.rows, weighting.cols, about.name)
    _advise_refit(growth, sides)
    updated = ConformalLayer(
        model,
        rule,
        weighting,
        GrownPattern(ledger),
        layer.values.cpu(),
        outputs,
        layer.seed.cpu(),
        about,
        stand_ins.set_aside(layer.set_aside),
        ledger,
    )
    only_newcomers = (merged.changed.rows >= sides[0].n_fitted).all() and not sides[1].fresh.any()
    if only_newcomers and not len(solved[1]) and _agree_on_fitted_rows(layer, updated):
        with BOOKKEEPING:
            layer.shared.update(layer.prepared | layer.shared)
        updated.shared = updated.registry.held_out.decisions.shared = layer.shared
    return updated


def _agree_on_fitted_rows(old: ConformalLayer, new: ConformalLayer) -> bool:
    """Whether the hooks left those as they were, and no column has its first missing entry."""
    was_open, is_open = (layer.weighting.design.count.cpu() > 0 for layer in (old, new))
    return (
        getattr(new.model, "keeps_other_factors", False) is True
        and torch.equal(old.forecaster.outputs.cpu(), new.forecaster.outputs)
        and torch.equal(old.scores.cpu(), new.scores)
        and torch.equal(was_open, is_open)
    )


def can_fold_in(model: Model) -> bool:
    """Whether a model takes in new ratings, if need be once its file is opened in full."""
    return isinstance(model, StoredFactors) or hasattr(model, "fold_in")


def can_update(layer: ConformalLayer) -> bool:
    """Whether `update` works."""
    return can_fold_in(layer.model) and layer.record is not None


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
    counts = merged.ledger.counts[axis]
    gained = count(merged.added)
    had = counts - gained
    outgrown = (had == 0) | (gained >= had.clamp(min=_FEWEST_TO_OUTGROW))
    unfitted = torch.arange(len(counts)) >= n_fitted
    fresh = (count(merged.changed) > 0) & (unfitted | outgrown)
    return Side(ids.role, n_fitted, len(ids), counts, fresh)


def _to_solve(taught: Ratings, sides: tuple[Side, Side]) -> list[Tensor]:
    """The rows and the columns to solve: the new ones, and those that these ratings move.

    A rating moves its user, and leaves an established item alone, so that other people's answers
    stay put. The first ratings of a new item move only the item, for the same reason.
    """
    user_axis = int(taught.transposed)
    entries = taught.rows, taught.cols
    moves = [side.fresh[index] for side, index in zip(sides, entries, strict=True)]
    moves[user_axis] |= entries[1 - user_axis] < sides[1 - user_axis].n_before
    return [
        torch.cat([index[flags], torch.arange(side.n_before, len(side.counts))]).unique()
        for index, flags, side in zip(entries, moves, sides, strict=True)
    ]


def _extended(rule: Rule, merged: Merged, solved: list[Tensor], sides: tuple[Side, Side]) -> Rule:
    """A copy of the rule, with new terms for the solved users, and then for the items."""
    rule = copy.deepcopy(rule).cpu()
    for axis, side in sorted(enumerate(sides), key=lambda pair: pair[1].role == "item"):
        if len(solved[axis]):
            ledger = merged.ledger
            if side.role == "item":
                ledger = _seldom_rated(ledger, solved[axis], axis, side)
            changed = [solved[axis][:0]] * 2
            changed[axis] = solved[axis]
            rule = rule.extended(LedgerRatings(ledger, merged.added, training=True), *changed)
    return rule.eval()


def _seldom_rated(ledger: Ledger, items: Tensor, axis: int, side: Side) -> Ledger:
    """A ledger that withholds these items' ratings beyond the lower quartile of the fit's counts.

    A rule may have learned that much-rated items are easier to predict, whatever their ratings
    teach the model. An item that is launched with many ratings need not be of that kind.
    The `updates` benchmark chose the quartile: at the median, such items were covered too seldom.
    """
    quartile = side.counts[: side.n_fitted].kthvalue(1 + side.n_fitted // 4).values
    most = max(int(quartile), _FEWEST_DESCRIBING)
    theirs = ledger.along(axis, items)
    draws = keyed_uniform(theirs.rows * ledger.shape[1] + theirs.cols)
    beyond = theirs.take(draws * side.counts[theirs[axis]] > most)
    return ledger.with_entries(beyond._replace(withheld=beyond.withheld | True), ledger.shape)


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
        with checked_indices(model_device(result)):
            predict_entries(result, last_row, last_col)
    except IndexError as error:
        raise ModelError(
            "the model that fold_in returned does not know the new users and items: it must grow "
            f"to {train.shape[0]:,} × {train.shape[1]:,}"
        ) from error
    return result


def _report_new_columns(layer: ConformalLayer, n_before: int) -> None:
    """Say which of an updated layer's new items cannot be asked about, or not yet be picked."""
    ids = layer.about.col_ids
    if len(ids) == n_before:
        return
    askable = side_weights(layer.weighting.design.test, 1) > 0
    new = torch.arange(len(ids), device="cpu") >= n_before

    def some(flags: Tensor) -> str:
        more = int(flags.sum()) - 1
        return f"the new {ids.name(flags.nonzero()[0, 0])}" + f" and {more:,} more" * (more > 0)

    if (new & ~askable).any():
        warn(
            f"the test weights leave out {some(new & ~askable)}; to ask about such {ids.role}s, "
            "fit again with test weights that include them"
        )
    if ids.role != "item" or not (new & askable).any():
        return
    assert isinstance(layer.record, Ledger)
    counts = layer.record.counts[1]
    audience = layer.registry.audience("strangers", layer.group_size)
    found = layer.registry.plannings[False].contenders(audience, "least_misery", USUAL_LENGTH)
    fewest = 0 if found is None else int(counts[found.columns.cpu()].min())
    if (waiting := new & askable & (counts < fewest)).any():
        warn(
            f"an item needs about {fewest:,} ratings before recommend picks it, which leaves out "
            f"{some(waiting)}; predict and candidates= answer for any item"
        )


def _advise_refit(growth: Growth, sides: tuple[Side, Side]) -> None:
    shares = {f"{side.role}s": len(side.counts) / side.n_fitted - 1 for side in sides}
    shares["ratings"] = growth.ratings / max(int(sides[0].counts.sum()) - growth.ratings, 1)
    what, share = max(shares.items(), key=lambda item: item[1])
    if share > _MUCH:
        warn(
            f"updates since the fit amount to {share:.0%} of its {what}, and none of them "
            "calibrate; refit with all the ratings to restore the guarantee"
        )
