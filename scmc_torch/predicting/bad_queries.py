"""Batches that mark their bad queries with the reason, instead of failing whole."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import check_choice
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.data.ids import Ids
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import group_sizes, paired, repeated_members
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import ProductWeights

__all__ = ["Marked", "mark_groups", "mark_queries", "wants_marks"]


def wants_marks(errors: str) -> bool:
    return check_choice(errors, ("raise", "mark"), "errors") == "mark"


class Marked(NamedTuple):
    """m queries, good and bad.

    Attributes:
        groups: Their indices, with 0 for an unknown id. A group that is too large is cut short.
        problems: `[m]` reasons, which are empty for a good query.
        members: `[m, K]` ids as they were given.
        targets: `[m]` likewise, the items.
    """

    groups: Groups
    problems: np.ndarray
    members: np.ndarray
    targets: np.ndarray | None = None

    @property
    def good(self) -> Tensor:
        """The positions of the queries that can be answered."""
        return torch.from_numpy(np.flatnonzero(self.problems == ""))

    def spread(self, answers: Tensor, elsewhere: float = torch.nan) -> Tensor:
        """The good queries' answers, each in its place in the whole batch."""
        shape = (len(self.groups), self.groups.size)[: answers.ndim]
        result = answers.new_full(shape, elsewhere)
        return result.index_copy_(0, self.good.to(answers.device), answers)

    def region(self, inner: Region) -> Region:
        """The region of the whole batch, from that of the good queries."""
        assert self.targets is not None
        return replace(
            inner,
            center=self.spread(inner.center),
            lower=self.spread(inner.lower),
            upper=self.spread(inner.upper),
            threshold=self.spread(inner.threshold),
            unbounded=self.spread(inner.unbounded, False),
            groups=self.groups.to(inner.lower.device),
            test=None if inner.test is None else partial(self._inside, inner),
            rated=None if inner.rated is None else self.spread(inner.rated, False),
            problems=self.problems,
            asked=(self.members, self.targets),
        )

    def _inside(self, inner: Region, values: Tensor) -> Tensor:
        return self.spread(inner.contains(values[self.good.to(values.device)]), False)

    def flag(self, bad: Tensor, reason: str) -> None:
        """Give a reason to those of the `[m]` flagged queries that have none yet."""
        flagged = np.flatnonzero(bad.cpu().numpy())
        self.problems[flagged[self.problems[flagged] == ""]] = reason


def _as_objects(values: Any) -> np.ndarray:
    values = values.tolist() if isinstance(values, Tensor) else values
    return np.fromiter(values, object, len(values))


def _find(ids: Ids, values: np.ndarray) -> Tensor:
    """As `Ids.find`, except that a blank is one more unknown id."""
    given = ~pd.isna(values)
    positions = np.full(len(values), -1, np.int64)
    positions[given] = ids.find(values[given]).numpy()
    return torch.from_numpy(positions)


def _mark_members(names: Names, lists: Any) -> Marked:
    ids = names.rows
    lists = lists.tolist() if isinstance(lists, np.ndarray | Tensor) else lists
    sizes = np.array(group_sizes(ids, lists), np.int64)
    width = max(1, min(int(sizes.max(initial=0)), names.largest))
    flat = _as_objects(list(itertools.chain.from_iterable(lists)))
    present = np.arange(width) < sizes[:, None]
    members = np.full(present.shape, None)
    members[present] = flat[((sizes.cumsum() - sizes)[:, None] + np.arange(width))[present]]
    rows = _find(ids, members.ravel()).view(present.shape)
    groups = Groups(rows.clamp(min=0), rows.new_zeros(len(rows)), sizes.clip(1, width))

    marked = Marked(groups, np.full(len(sizes), "", object), members)
    marked.flag(torch.from_numpy(sizes == 0), "no members")
    marked.flag(torch.from_numpy(sizes > names.largest), "too large")
    marked.flag(((rows < 0) & groups.present).any(1), f"unknown {ids.role}")
    marked.flag(repeated_members(groups).any(1), "repeated member")
    return marked


def mark_groups(names: Names, test: Weights, lists: Any) -> Marked:
    """Check the groups of a ranking, whose test weights are given."""
    marked = _mark_members(names, lists)
    if isinstance(test, ProductWeights):
        left_out = (test.row.cpu()[marked.groups.rows] == 0) & marked.groups.present
        marked.flag(left_out.any(1), "zero test weight")
    return marked


def mark_queries(layer: ConformalLayer, users: Any, items: Any, include_rated: bool) -> Marked:
    """Check the arguments of `predict`, query by query."""
    names = layer.registry.derived[Names]
    lists, targets = paired(names, users, items, lenient=True)
    marked = _mark_members(names, lists)
    targets = _as_objects(targets)
    cols = _find(names.cols, targets)
    marked.flag(cols < 0, f"unknown {names.cols.role}")
    groups = Groups(marked.groups.rows, cols.clamp(min=0), marked.groups.sizes)

    there = groups.to(layer.device)
    rated = layer.pattern.contains(there.rows, there.cols[:, None])
    left_out = layer.weighting.design.test(there.rows, there.cols[:, None]) == 0
    if not include_rated:
        marked.flag((rated & there.present).any(1), "already rated")
    marked.flag((left_out & ~rated & there.present).any(1), "zero test weight")
    return marked._replace(groups=groups, targets=targets)
