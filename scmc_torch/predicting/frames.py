"""Rankings as frames, by the caller's own ids, with a note that says what they promise."""

from functools import partial, reduce
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch

from scmc_torch._internal.frames import quick_frame
from scmc_torch.calibration.registry import Registry
from scmc_torch.conformal.metadata import Basis
from scmc_torch.picks.offers import Request
from scmc_torch.picks.ranking import Ranked

__all__ = ["NO_GUARANTEE", "ranking_frame", "with_note"]

NO_GUARANTEE = (
    "The guarantee is for random groups and items. It does not cover items picked for being on "
    "top; evaluate measures their coverage."
)
_FILTERED = "Items whose bound misses {:g} were then left out."
_RATED = (
    "That is for the rows where `rated` is 0. Elsewhere that many members' own ratings are used, "
    "and the others are bounded as for a random item, with no guarantee for a pick."
)
_AT_THE_BOTTOM = (
    "A lower bound of {:g} is the bottom of the scale and says nothing, so those rows are in order "
    "of their chance of a good outcome."
)
_USE_FOLDS = "Fitting with folds=5 (--folds 5) lets every rating calibrate."
_SEE_CHANCE = " To see it, give at_least (--at-least)."
_CHANCE = "The chance is measured, not guaranteed."


def _note(registry: Registry, basis: Basis, request: Request, at_the_bottom: bool) -> str:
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
    return " ".join(sentences + [_CHANCE] * (request.at_least is not None))


def _html_with_note(frame: pd.DataFrame) -> str | None:
    table = pd.DataFrame._repr_html_(frame)
    return table and f"{table}<p><small>{escape(frame.attrs.get('note', ''))}</small></p>"


def _joined(parts: list[Ranked], request: Request, include_rated: bool) -> Ranked:
    """All the parts as one, on the CPU and in the order of their groups."""
    if not parts:
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        numbers = request.no_numbers(none) | ({"rated": none.long()} if include_rated else {})
        return Ranked(none.long(), none.long(), numbers, Basis(frozenset(["strangers"])))
    group, order = torch.cat([part.group.cpu() for part in parts]).sort(stable=True)
    cols = torch.cat([part.cols.cpu() for part in parts])[order]
    numbers = {
        name: torch.cat([part.numbers[name].cpu() for part in parts])[order]
        for name in parts[0].numbers
    }
    return Ranked(group, cols, numbers, reduce(Basis.joined, {part.basis for part in parts}))


def ranking_frame(
    registry: Registry,
    parts: list[Ranked],
    request: Request,
    titles: np.ndarray | None,
    with_groups: bool,
    include_rated: bool,
) -> pd.DataFrame:
    """One frame of all the picks, with the guarantee in its `attrs`."""
    picks = parts[0] if len(parts) == 1 else _joined(parts, request, include_rated)
    ids, cols = registry.about.col_ids, picks.cols.cpu()
    columns = {"group": picks.group.cpu().numpy()} if with_groups else {}
    columns[ids.role] = ids.take(cols)
    if titles is not None and ids.role == "item":
        columns["title"] = titles[cols.numpy()]
    for name, tensor in picks.numbers.items():
        columns[name] = tensor.numpy(force=True)

    basis = picks.basis
    is_bottom = (columns["lower"] <= registry.axes[1, None].low) > columns["unbounded"]
    note = _note(registry, basis, request, bool(is_bottom.any()))
    if include_rated and columns["rated"].any():
        note, basis = f"{note} {_RATED}", basis.via("partly rated")
    attrs = {"strategy": request.strategy, "alpha": request.alpha, "note": note}
    attrs["guarantee"] = registry.promises[request.alpha, basis][0].to_dict()
    if request.at_least is not None:
        attrs["at_least"] = request.at_least
    return with_note(quick_frame(columns), attrs)


def with_note(frame: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    frame.attrs = attrs
    # A plain frame, so that it compares and combines as ever, but a notebook shows its note.
    object.__setattr__(frame, "_repr_html_", partial(_html_with_note, frame))
    return frame
