"""Rankings as frames, by the caller's own ids."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import check_alpha, check_choice, check_count
from scmc_torch._internal.frames import quick_frame
from scmc_torch.calibration.chance import check_rating
from scmc_torch.calibration.recalibrate import need_pool
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import has_repeats, repeats
from scmc_torch.errors import InputError
from scmc_torch.picks import Ranked, Request, rank
from scmc_torch.predicting.queries import as_list, locate
from scmc_torch.predicting.rated_picks import rank_with_rated
from scmc_torch.rules import STRATEGIES

__all__ = ["NO_GUARANTEE", "make_request", "rank_groups", "to_frame", "with_note"]

NO_GUARANTEE = (
    "The guarantee is for random groups and items. It does not cover items picked for being on "
    "top; evaluate measures their coverage."
)
_FILTERED = (
    "Items whose bound misses {:g} were then left out, which can lower the rate among the rest."
)
_PARTLY_RATED = "picks are calibrated only on items that no member has rated"
_RATED = (
    "Where `rated` is above 0, that many members' own ratings are used. The other members are "
    "bounded as for a random item, with no guarantee for a pick. Where it is 0: {}"
)
_CHANCE = "The chance is measured, not guaranteed."

# These take a third as long as a whole frame.
_as_data = lru_cache(256)(Guarantee.to_dict)
_as_text = lru_cache(256)(Guarantee.__str__)


def make_request(
    layer: ConformalLayer,
    top: int,
    strategy: str,
    alpha: float,
    *,
    everyone_at_least: float | None,
    candidates: Any,
    exclude: Any,
    at_least: float | None,
    rank_by: str,
    one_sided: bool,
    snap: bool,
) -> Request:
    """Check the arguments of `recommend`, and turn their ids into indices."""
    ids = layer.about.col_ids
    by_chance = check_choice(rank_by, ("lower", "chance"), "rank_by") == "chance"
    if by_chance and at_least is None:
        raise InputError("a ranking by chance needs the rating to reach, as at_least (--at-least)")
    if everyone_at_least is not None:
        everyone_at_least = check_rating(everyone_at_least, "everyone_at_least")
    if candidates is not None:
        candidates = locate(layer, ids, as_list(candidates)).unique().to(layer.device)
    if exclude is not None:
        exclude = locate(layer, ids, as_list(exclude)).unique().to(layer.device)
    return Request(
        check_count(top, "top"),
        check_choice(strategy, STRATEGIES, "strategy"),
        check_alpha(alpha),
        bool(one_sided),
        snap,
        everyone_at_least,
        None if at_least is None else check_rating(at_least, "at_least"),
        by_chance,
        candidates,
        exclude,
    )


def rank_groups(
    layer: ConformalLayer,
    rows: Tensor,
    sizes: Tensor | None,
    request: Request,
    include_rated: bool = False,
) -> Iterator[Ranked]:
    """The picks of `[m, K]` rows with `[m]` sizes, in parts that number the groups from 0."""
    layer.check_size(rows.shape[1])
    if include_rated:
        need_pool(layer, "include_rated")
    ranker = rank_with_rated if include_rated else rank
    by_size: list[tuple[Tensor | None, Tensor]] = [(None, rows)]
    if sizes is not None:
        chosen = {size: (sizes == size).nonzero()[:, 0] for size in sizes.unique().tolist()}
        by_size = [(groups, rows[groups, :size]) for size, groups in chosen.items()]
    for groups, same_size in by_size:
        if has_repeats(same_size.T):
            place, group = repeats(same_size.T).nonzero()[0]
            where = f" in group {int(group if groups is None else groups[group])}" * (len(rows) > 1)
            raise InputError(
                f"{layer.about.row_ids.name(same_size[group, place])} is repeated{where}"
            )
    for groups, same_size in by_size:
        for ranked in ranker(layer, same_size.T.contiguous().to(layer.device), request):
            yield ranked if groups is None else ranked._replace(group=groups[ranked.group.cpu()])


def _weakest(all_terms: list[Guarantee]) -> Guarantee:
    """One guarantee that is true of every group in a ranking."""
    if len(all_terms) == 1:
        return all_terms[0]

    def joined(parts: Iterable[Iterable[str]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(clause for part in parts for clause in part))

    if void := [terms for terms in all_terms if terms.status == "none"]:
        scope = "for some of these groups " * (len(void) < len(all_terms))
        return replace(
            void[0], reasons=tuple(scope + why for why in joined(t.reasons for t in void))
        )
    reasons = joined(terms.reasons for terms in all_terms)
    return Guarantee(
        "approximate" if reasons else "exact",
        all_terms[0].coverage,
        " and ".join(joined([terms.over] for terms in all_terms)),
        joined(terms.assumptions for terms in all_terms),
        reasons,
        max(terms.shortlist or 0 for terms in all_terms),
        min(terms.effective_groups or 0 for terms in all_terms),
    )


def _note(layer: ConformalLayer, terms: Guarantee, request: Request) -> str:
    sentences = [_as_text(terms)]
    if terms.status == "none" and not (layer.about.flaws or layer.about.leaked):
        sentences = [f"These picks have no guarantee: {' and '.join(terms.reasons)}.", NO_GUARANTEE]
    elif terms.status != "none" and request.everyone_at_least is not None:
        sentences.append(_FILTERED.format(request.everyone_at_least))
    return " ".join(sentences + [_CHANCE] * (request.at_least is not None))


def _html_with_note(frame: pd.DataFrame) -> str | None:
    table = pd.DataFrame._repr_html_(frame)
    return table and f"{table}<p><small>{escape(frame.attrs.get('note', ''))}</small></p>"


def to_frame(
    layer: ConformalLayer,
    parts: list[Ranked],
    request: Request,
    titles: np.ndarray | None,
    with_groups: bool,
    include_rated: bool = False,
) -> pd.DataFrame:
    """One frame of all the picks, with the guarantee in its `attrs`."""
    if not parts:
        none = layer.values.new_empty(0)
        numbers = {"center": none, "lower": none, "upper": none, "unbounded": none.bool()}
        numbers |= {} if request.at_least is None else {"chance": none}
        numbers |= {"rated": none.long()} if include_rated else {}
        parts = [Ranked(none.long(), none.long(), numbers, layer.about.terms(request.alpha))]

    def column(pieces: list[Tensor]) -> Tensor:
        return pieces[0].cpu() if len(pieces) == 1 else torch.cat([piece.cpu() for piece in pieces])

    ids = layer.about.col_ids
    cols = column([part.cols for part in parts])
    columns = {"group": column([part.group for part in parts]).numpy()} if with_groups else {}
    columns[ids.role] = ids.take(cols)
    if titles is not None and ids.role == "item":
        columns["title"] = titles[cols.numpy()]
    for name in parts[0].numbers:
        columns[name] = column([part.numbers[name] for part in parts]).numpy()
    if with_groups and len(parts) > 1:
        order = columns["group"].argsort(kind="stable")
        columns = {name: values[order] for name, values in columns.items()}

    frame = quick_frame(columns)
    all_terms = list(dict.fromkeys(part.terms for part in parts))
    terms = _weakest(all_terms)
    note = _note(layer, terms, request)
    if include_rated and columns["rated"].any():
        note = _RATED.format(note)
        flaws = terms.reasons if terms.status == "none" else ()
        terms = Guarantee("none", terms.coverage, "picks", reasons=(*flaws, _PARTLY_RATED))
    attrs = {"strategy": request.strategy, "alpha": request.alpha, "note": note}
    attrs["guarantee"] = {name: copy(value) for name, value in _as_data(terms).items()}
    if request.at_least is not None:
        attrs["at_least"] = request.at_least
    return with_note(frame, attrs)


def with_note(frame: pd.DataFrame, attrs: dict[Any, Any]) -> pd.DataFrame:
    frame.attrs = attrs
    # A plain frame, so that it compares and combines as ever, but a notebook shows its note.
    object.__setattr__(frame, "_repr_html_", partial(_html_with_note, frame))
    return frame
