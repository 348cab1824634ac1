"""Rankings for one group or for many, from ids to a frame."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.errors import InputError, warn
from scmc_torch.picks import Ranked, Request
from scmc_torch.predicting.bad_queries import mark_groups
from scmc_torch.predicting.frames import rank_groups, to_frame, with_note
from scmc_torch.predicting.named_groups import members_of, with_named_groups
from scmc_torch.predicting.queries import encode_members, is_list, listed, locate

__all__ = ["Recommender"]

BAR_DELAY = 1
"""Seconds before the bar appears, so that a short job shows none."""


@dataclass(frozen=True, eq=False)
class Recommender:
    """A layer, and all that was asked of a ranking but for the groups."""

    layer: ConformalLayer
    request: Request
    titles: np.ndarray | None
    include_rated: bool

    def for_one(self, users: Any) -> pd.DataFrame:
        layer = self.layer
        members = locate(layer, layer.about.row_ids, listed(members_of(layer, users)))
        if not members.shape[0]:
            raise InputError("a group needs at least one member")
        parts = list(self._rank(members[None]))
        if not parts[0].cols.shape[0]:
            warn(f"nothing to recommend: {self._why_nothing(members)}")
        return self._frame(parts, with_groups=False)

    def for_many(self, groups: Any, progress: bool, marks: bool) -> pd.DataFrame:
        lists = list(groups.values()) if isinstance(groups, Mapping) else listed(groups)
        if not is_list(lists):
            raise InputError(f"expected a list of groups, got {quote(groups)}")
        lists = with_named_groups(self.layer, lists, several=True, lenient=marks)
        if marks:
            return self._with_marks(lists, progress)
        if not len(lists):
            return self._frame([], with_groups=True)
        return self._rank_all(*encode_members(self.layer, lists), progress)

    def _rank(self, rows: Tensor, sizes: Tensor | None = None) -> Iterator[Ranked]:
        return rank_groups(self.layer, rows, sizes, self.request, self.include_rated)

    def _frame(self, parts: list[Ranked], with_groups: bool) -> pd.DataFrame:
        shown = self.titles, with_groups, self.include_rated
        return to_frame(self.layer, parts, self.request, *shown)

    def _rank_all(self, rows: Tensor, sizes: Tensor | None, progress: bool) -> pd.DataFrame:
        from tqdm import tqdm  # slow to import, and a single query has no use for it

        parts = []
        hidden = None if progress else True  # `None` shows the bar on a terminal only
        with tqdm(None, "Ranking", len(rows), leave=False, disable=hidden, delay=BAR_DELAY) as bar:
            for part in self._rank(rows, sizes):
                parts.append(part)
                bar.update(part.n_groups)
        return self._frame(parts, with_groups=True)

    def _with_marks(self, lists: Any, progress: bool) -> pd.DataFrame:
        """The good groups' picks, and one row with a `problem` for each group that has none."""
        marked = mark_groups(self.layer, lists)
        good = marked.groups[marked.good]
        picks = self._rank_all(good.rows, good.sizes, progress)
        groups = marked.good.numpy()[picks["group"].to_numpy()]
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
        return with_note(frame, picks.attrs)

    def _why_nothing(self, members: Tensor) -> str:
        request = self.request
        if request.everyone_at_least is not None:
            unfiltered = replace(self, request=replace(request, everyone_at_least=None))
            if len(next(unfiltered._rank(members[None])).cols):
                return (
                    f"no lower bound reaches {request.everyone_at_least:g} at alpha = "
                    f"{request.alpha:g}"
                )
        rated = "is rated by a member or " * (not self.include_rated)
        excluded = "is excluded or " * (request.excluded is not None)
        return f"every candidate {excluded}{rated}lies outside the test weights"
