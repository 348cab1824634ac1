"""Rankings for one group or for many, from ids to a frame."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import check_size, repeats
from scmc_torch.data.tables import as_frame, is_frame
from scmc_torch.errors import InputError, warn
from scmc_torch.picks.offers import OwnLists, Request
from scmc_torch.picks.ranking import Ranked, Ranker
from scmc_torch.predicting.bad_queries import mark_groups
from scmc_torch.predicting.frames import noted_frame, ranking_frame
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import encode_members, group_lists, listed
from scmc_torch.predicting.rated_picks import rated_offers
from scmc_torch.predicting.requests import own_lists

__all__ = ["Recommender", "by_size", "progress_bar"]

BAR_DELAY = 1
"""Seconds before the bar appears, so that a short job shows none."""


def progress_bar(label: str, total: int, wanted: bool) -> Any:
    from tqdm import tqdm  # slow to import, and a single query has no use for it

    hidden = None if wanted else True  # `None` shows the bar on a terminal only
    return tqdm(None, label, total, leave=False, disable=hidden, delay=BAR_DELAY)


def by_size(
    names: Names, rows: Tensor, sizes: Tensor | None, device: torch.device
) -> list[tuple[Tensor, Tensor]]:
    """For each size among `[m, K]` rows: the `[k, G]` members, and their `[G]` positions."""
    check_size(rows.shape[1], names.largest)
    sizes = rows.new_full((len(rows),), rows.shape[1]) if sizes is None else sizes
    parts = []
    for size in sizes.unique().tolist():
        groups = (sizes == size).nonzero()[:, 0]
        members = rows[groups, :size].T.contiguous()
        if (repeated := repeats(members)).any():
            place, group = repeated.nonzero()[0]
            where = f" in group {int(groups[group])}" * (len(rows) > 1)
            raise InputError(f"{names.rows.name(members[place, group])} is repeated{where}")
        parts.append((members.to(device), groups.to(device)))
    return parts


def _only_group(names: Names, frame: Any) -> Any:
    """The members in a frame: one column of them, or one group in any layout."""
    if as_frame(frame).shape[1] == 1:
        return listed(frame)
    lists = group_lists(names, frame, False)[0]
    if len(lists) != 1:
        raise InputError(f"the frame holds {len(lists):,} groups, not one; use recommend_many")
    return lists[0]


class Recommender(NamedTuple):
    """A layer, and all that was asked of a ranking but for the groups."""

    layer: ConformalLayer
    request: Request
    titles: np.ndarray | None
    include_rated: bool

    def for_one(self, users: Any) -> pd.DataFrame:
        layer, request, titles, include_rated = self
        registry = layer.registry
        names = registry.derived[Names]
        if type(users) is not list:
            users = (
                _only_group(names, users) if is_frame(users) else listed(names.members_of(users))
            )
        rows = names.locate(names.rows, users)
        if not rows.shape[0]:
            raise InputError("a group needs at least one member")
        if rows.shape[0] > names.largest or len(set(rows.tolist())) < rows.shape[0]:
            by_size(names, rows[None], None, rows.device)  # which names the fault
        members = rows.unsqueeze(1).to(layer.values.device)
        parts = list(self._ranker(None).rank(members))
        if not parts[0].picks.cols.shape[0]:
            warn(f"nothing to recommend: {self._why_nothing(members)}")
        return ranking_frame(registry, parts, request, titles, False, include_rated)

    def for_many(
        self, groups: Any, progress: bool, marks: bool, exclude: Any = None, candidates: Any = None
    ) -> pd.DataFrame:
        """`exclude` and `candidates` are dicts of the groups' own lists."""
        names, device = self.layer.registry.derived[Names], self.layer.device
        lists, labels = group_lists(names, groups, marks)
        ranker = self._ranker(own_lists(names, labels, len(lists), exclude, candidates, device))
        if marks:
            return self._with_marks(names, ranker, lists, progress)
        parts = by_size(names, *encode_members(names, lists), device) if len(lists) else []
        return self._frame(ranker, parts, progress)

    def _ranker(self, own: OwnLists | None) -> Ranker:
        registry, further = self.layer.registry, None
        if self.include_rated:
            registry.held_out.need_pool("include_rated")
            further = partial(rated_offers, self.layer, self.request)
        return Ranker(registry, self.request, own, further)

    def _frame(self, ranker: Ranker, parts: list[tuple[Tensor, Tensor]], bar: bool) -> pd.DataFrame:
        def ranked() -> Iterator[Ranked]:
            with progress_bar("Ranking", sum(len(groups) for _, groups in parts), bar) as progress:
                for members, groups in parts:
                    for part in ranker.rank(members, groups):
                        yield part
                        progress.update(part.picks.n_groups)

        shown = self.titles, True, self.include_rated
        return ranking_frame(ranker.registry, list(ranked()), self.request, *shown)

    def _with_marks(self, names: Names, ranker: Ranker, lists: Any, progress: bool) -> pd.DataFrame:
        """The good groups' picks, and one row with a `problem` for each group that has none."""
        marked = mark_groups(names, self.layer.weighting.design.test, lists)
        good, positions = marked.groups[marked.good], marked.good.to(self.layer.device)
        parts = by_size(names, good.rows, good.sizes, self.layer.device)
        picks = self._frame(ranker, [(members, positions[at]) for members, at in parts], progress)
        groups = picks["group"].to_numpy()
        unserved = np.setdiff1d(np.arange(len(marked.problems)), groups)
        problems = marked.problems[unserved]
        problems[problems == ""] = "nothing to recommend"

        # Whole numbers become nullable, since a gap would turn ids into floats.
        frame = picks.astype(dict.fromkeys(picks.select_dtypes("int64"), "Int64"))
        frame = frame.reindex(range(len(picks) + len(unserved)))
        frame["group"] = np.append(groups, unserved)
        frame["unbounded"] = np.append(picks["unbounded"], np.zeros(len(unserved), bool))
        frame["problem"] = np.append(np.full(len(picks), "", object), problems)
        frame = frame.sort_values("group", kind="stable", ignore_index=True)
        return noted_frame(dict(frame), picks.attrs)

    def _why_nothing(self, members: Tensor) -> str:
        request = self.request
        if request.everyone_at_least is not None:
            unfiltered = self._replace(request=request._replace(everyone_at_least=None))
            if len(next(unfiltered._ranker(None).rank(members)).picks.cols):
                return (
                    f"no lower bound reaches {request.everyone_at_least:.12g} at alpha = "
                    f"{request.alpha:g}; rank_by='chance' (--rank-by chance) gives the likeliest, "
                    "and select those that do at a given hit rate"
                )
        rated = "is rated by a member or " * (not self.include_rated)
        excluded = "is excluded or " * bool(request.excluded)
        return f"every candidate {excluded}{rated}lies outside the test weights"
