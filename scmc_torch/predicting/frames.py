"""Rankings as frames, by the caller's own ids, with a note that says what they promise."""

from functools import lru_cache, partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from scmc_torch.calibration.registry import Registry
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.metadata import Basis
from scmc_torch.picks.offers import Offers, Request
from scmc_torch.picks.ranking import Ranked

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None

__all__ = ["NO_GUARANTEE", "noted_frame", "ranking_frame"]

NO_GUARANTEE = (
    "The guarantee is for random groups and items. It does not cover items picked for being on "
    "top; evaluate measures their coverage."
)
_FILTERED = "Items whose bound misses {:.12g} were then left out."
_RATED = (
    "That is for the rows where `rated` is 0. Elsewhere that many members' own ratings are used, "
    "and the others are bounded as for a random item, with no guarantee for a pick."
)
_AT_THE_BOTTOM = (
    "A lower bound of {:.12g} is the bottom of the scale and says nothing, so those rows are in "
    "order of their chance of a good outcome."
)
_USE_FOLDS = "Fitting with folds=5 (--folds 5) lets every rating calibrate."
_SEE_CHANCE = " To see it, give at_least (--at-least)."
_CHANCE = "The chance is measured, not guaranteed."


def _attrs(
    registry: Registry, request: Request, basis: Basis, at_the_bottom: bool, partly_rated: bool
) -> tuple[dict[str, Any], Guarantee]:
    """What a ranking's `attrs` say in words, and its guarantee."""
    terms, words = registry.promises[request.alpha, basis]
    sentences = [words]
    if terms.status == "none" and not (registry.about.flaws or registry.about.leaked):
        sentences = [f"These picks have no guarantee: {' and '.join(terms.reasons)}.", NO_GUARANTEE]
        if "too few" in basis.routes and not registry.held_out.was_trained_on:
            sentences.append(_USE_FOLDS)
    elif terms.status != "none" and request.everyone_at_least is not None:
        sentences.append(_FILTERED.format(request.everyone_at_least))
    if at_the_bottom:
        bottom = _AT_THE_BOTTOM.format(registry.axes[1, None].low)
        sentences.append(bottom + _SEE_CHANCE * (request.at_least is None))
    if request.at_least is not None:
        sentences.append(_CHANCE)
    if partly_rated:
        sentences.append(_RATED)
        terms = registry.promises[request.alpha, basis.via("partly rated")][0]
    attrs = {"strategy": request.strategy, "alpha": request.alpha, "note": " ".join(sentences)}
    return attrs if request.at_least is None else attrs | {"at_least": request.at_least}, terms


def _html_with_note(frame: pd.DataFrame) -> str | None:
    table = pd.DataFrame._repr_html_(frame)
    return table and f"{table}<p><small>{escape(frame.attrs.get('note', ''))}</small></p>"


def _nothing(request: Request, include_rated: bool) -> Ranked:
    """The picks of no group at all."""
    none = Offers.none(request, 0, torch.empty(0, device="cpu")).reaching(request.everyone_at_least)
    none.numbers.update({"rated": none.cols} if include_rated else {})
    return Ranked(none, Basis(frozenset(["strangers"])))


def ranking_frame(
    registry: Registry,
    parts: list[Ranked],
    request: Request,
    titles: np.ndarray | None,
    with_groups: bool,
    include_rated: bool,
) -> pd.DataFrame:
    """One frame of all the picks, with the guarantee in its `attrs`."""
    parts = parts or [_nothing(request, include_rated)]
    picks, basis = parts[0] if len(parts) == 1 else Ranked.joined(parts)
    ids = registry.about.col_ids
    columns = {"group": picks.group.numpy(force=True)} if with_groups else {}
    columns[ids.role] = ids.take(picks.cols)
    if titles is not None and ids.role == "item":
        columns["title"] = titles[picks.cols.numpy(force=True)]
    for name, tensor in picks.numbers.items():
        columns[name] = tensor.numpy(force=True)

    is_bottom = (columns["lower"] <= registry.axes[1, None].low) > columns["unbounded"]
    at_the_bottom = np.count_nonzero(is_bottom) > 0
    partly_rated = include_rated and np.count_nonzero(columns["rated"]) > 0
    attrs, terms = registry.derived[_attrs, request, basis, at_the_bottom, partly_rated]
    return noted_frame(columns, attrs | {"guarantee": terms.to_dict()})


@lru_cache
def _labels(names: tuple[str, ...], length: int) -> tuple[pd.Index, pd.Index]:
    return pd.RangeIndex(length), pd.Index(names)


def noted_frame(columns: dict[str, Any], attrs: dict[Any, Any]) -> pd.DataFrame:
    """A plain frame, which compares and combines as ever, but whose note a notebook shows."""
    blocks = []
    for place, array in enumerate(columns.values()):
        # How to hold text and dates is for pandas to choose.
        if type(array) is np.ndarray and array.dtype.kind in "biuf":
            blocks.append((array[None], slice(place, place + 1)))
    if create_dataframe_from_blocks is None or len(blocks) < len(columns):
        frame = pd.DataFrame(columns, copy=False)
    else:  # the same, where the constructor would take a sixth of a ranking's time
        index, header = _labels(tuple(columns), len(array))
        frame = create_dataframe_from_blocks(blocks, index.view(), header.view())
    frame.attrs = attrs
    object.__setattr__(frame, "_repr_html_", partial(_html_with_note, frame))
    return frame
