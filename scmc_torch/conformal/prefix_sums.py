"""Weighted quantiles, and their inverse, by binary searches over prefix sums.

They serve any weights of this form. For a given query, calibration group i weighs

    Σⱼ factor[j] · term[j, i],  plus an excess if it is in the query's column,

where the factors belong to the query and the terms to the group. The cumulative weight up to a
rank is then a short combination of prefix sums, plus a correction that changes only at the ranks
of the groups in that column.

| Name | Meaning |
|---|---|
| rank | A group's place among all the scores, from 0 |
| slot | Its place when the groups are sorted by column, and then by rank |
| share | Wᵢ / δ, the group's part of the missing sampling weight |
| remainder | 1 − W∗ / δ, what the query leaves of it |
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import gather
from scmc_torch.conformal.conformal_weights import TIE

__all__ = ["Columns", "PrefixSearch", "Table", "Weighed", "effective_size", "make_table"]

_FEW_WEIGHTS = 1 << 15
"""Up to so many weights in a batch, adding them all up takes fewer steps than searching. It is
where the two cross in the `serving` benchmark, roughly."""

Correction = Callable[[Tensor], Tensor]
"""From j to the summed excess of the first j groups in each query's column."""


def effective_size(weights: Tensor) -> float:
    """(Σ p)² / Σ p²: how many equal weights would be as informative as these."""
    return float((weights.sum().square() / weights.square().sum()).nan_to_num())


class Columns(NamedTuple):
    """Where each column's groups are among the slots."""

    starts: Tensor  # [n_cols]
    lengths: Tensor  # [n_cols]
    longest: int

    @classmethod
    def of(cls, cols: Tensor, n_cols: int) -> "Columns":
        lengths = cols.bincount(minlength=n_cols)
        return cls((lengths.cumsum(0) - lengths).int(), lengths.int(), int(lengths.max()))

    def of_queries(self, cols: Tensor) -> tuple[Tensor, Tensor]:
        """`[m]` first slots of some columns, and the numbers of groups in them."""
        return self.starts.index_select(0, cols), self.lengths.index_select(0, cols)


class Table(NamedTuple):
    """What the searches need for one list of scores."""

    scores: Tensor  # [n]
    ordered: Tensor  # [n + 1], ending in +∞
    prefix: tuple[Tensor, ...]  # [n + 1] each: sums of a term, then of it times the share, …
    group: Tensor  # [n]: the group in each slot
    ranks: Tensor  # [n + 2]: 0, then one more than the rank in each slot, then n + 1
    excess: tuple[Tensor, Tensor] | None  # [n + 1] each: running sums within each column
    by_rank: tuple[Tensor, ...] | None  # [n] each: the columns, the one term, the excess, the share


def make_table(
    scores: Tensor, cols: Tensor, terms: Tensor, share: Tensor, excess: Tensor | None, longest: int
) -> Table:
    """Sort `[n]` scores once, in O(n log n).

    Args:
        terms: `[J, n]`. Each is summed as it is, and times the share.
        excess: `[n]`, if it is the same for all queries in the group's column.
    """
    n = len(scores)
    ordered, order = scores.sort(stable=True)
    both = torch.stack([terms, terms * share], 1).flatten(0, 1)
    prefix = pad(both[:, order], (1, 0)).cumsum(1).unbind()
    slot_cols, rank = cols[order].sort(stable=True)
    group = order[rank]
    sums, by_rank = None, None
    if excess is not None:
        if len(terms) == 1:
            by_rank = cols[order].double(), terms[0, order], excess[order], share[order]
        running = torch.stack([excess, excess * share])[:, group]
        # A scan by doubling. One cumsum would leak a heavy column's rounding into others.
        for gap in (2**power for power in range((longest - 1).bit_length())):
            running[:, gap:] += running[:, :-gap].where(slot_cols[gap:] == slot_cols[:-gap], 0)
        running = pad(running, (1, 0))
        sums = running[0], running[1]
    ranks = pad(pad(rank + 1, (1, 0)), (0, 1), value=n + 1).int()
    return Table(scores, pad(ordered, (0, 1), value=math.inf), prefix, group, ranks, sums, by_rank)


def _tabled_correction(table: Table, start: Tensor, remainder: Tensor) -> Correction:
    assert table.excess is not None
    plain, shared = table.excess

    def correction(count: Tensor) -> Tensor:
        last = (start + count).mul_(count > 0)
        return gather(shared, last).addcmul_(gather(plain, last), remainder)

    return correction


def _count_short(
    is_short: Callable[[Tensor], Tensor], limit: Tensor | int, longest: int, like: Tensor
) -> Tensor:
    """`[m]`: how many of the places 1…limit fall short, given that those come first."""
    found = torch.zeros_like(like, dtype=torch.int32)
    for power in reversed(range(longest.bit_length())):
        found.add_(is_short((found + 2**power).clamp_(max=limit)), alpha=2**power)
    return found.clamp_(max=limit)


class Weighed(NamedTuple):
    """What m queries bring to the weights.

    Attributes:
        factors: `[m]` for each prefix sum. The first is the remainder, and the second may be
            `None`, for 1.
        own_weight: `[m]` the weight at +∞.
        correction: Given each query's first slot, its `Correction`, if the table has no excess.
    """

    factors: list[Tensor | None]
    own_weight: Tensor
    correction: Callable[[Tensor], Correction] | None = None


class _Cumulative:
    """The weight of the lowest scores, for m queries."""

    def __init__(self, table: Table, columns: Columns, cols: Tensor, weighed: Weighed) -> None:
        self.table = table
        self.longest = columns.longest
        self.factors = weighed.factors
        self.start, self.length = columns.of_queries(cols)
        if weighed.correction is not None:
            self.correction = weighed.correction(self.start)
        else:
            assert weighed.factors[0] is not None
            self.correction = _tabled_correction(table, self.start, weighed.factors[0])
        everything = self.plain(torch.full_like(self.start, len(table.scores)))
        self.total = everything.add_(self.correction(self.length)).add_(weighed.own_weight)

    def plain(self, count: Tensor) -> Tensor:
        """The weight of the `count` lowest scores, without the correction."""
        (first, second, *others), factors = self.table.prefix, self.factors
        weight = gather(second, count)
        weight = weight if factors[1] is None else weight.mul_(factors[1])
        for prefix, factor in zip((first, *others), (factors[0], *factors[2:]), strict=True):
            assert factor is not None
            weight.addcmul_(gather(prefix, count), factor)
        return weight

    def passed(self, is_short: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """How many groups in each query's column fall short, by their rank + 1 and their number."""

        def is_slot_short(count: Tensor) -> Tensor:
            return is_short(gather(self.table.ranks, self.start + count), count)

        return _count_short(is_slot_short, self.length, self.longest, self.start)


class PrefixSearch:
    """Thresholds and p-values for weights of this module's form. A subclass says what they are."""

    @property
    def columns(self) -> Columns:
        raise NotImplementedError

    def weigh(self, table: Table, members: Tensor, cols: Tensor) -> Weighed:
        raise NotImplementedError

    def thresholds(self, table: Table, members: Tensor, cols: Tensor, alpha: float) -> Tensor:
        """`[m]` 1 − α quantiles of the scores and +∞, for `[k, m]` members."""
        weighed, n = self.weigh(table, members, cols), table.scores.shape[0]
        if table.by_rank is not None and cols.shape[0] * n <= _FEW_WEIGHTS:
            ranked_cols, term, excess, share = table.by_rank
            remainder: Tensor = weighed.factors[0]  # type: ignore[assignment]
            # Flags as numbers, since arithmetic is vectorised and `where` is not.
            in_column = ranked_cols.new_empty(cols.shape[0], n)
            torch.eq(cols.unsqueeze(1), ranked_cols, out=in_column)
            weights = torch.addcmul(term, excess, in_column, out=in_column)
            running = weights.mul_(remainder.unsqueeze(1) + share).cumsum_(1)
            target = (running.select(1, -1) + weighed.own_weight).mul_((1 - alpha) * TIE)
            # A target of NaN, like one of +∞, lies past every rank.
            return table.ordered.take(torch.searchsorted(running, target.unsqueeze_(1)).view(-1))

        weight = _Cumulative(table, self.columns, cols, weighed)
        target = weight.total * ((1 - alpha) * TIE)
        # First search, among the groups in the query's column: how many lie below the quantile?
        passed = weight.passed(
            lambda count, slots: weight.plain(count).add_(weight.correction(slots)) < target
        )
        # Second search, among all ranks, with the correction of those groups as a constant.
        needed = target - weight.correction(passed)
        rank = _count_short(lambda count: weight.plain(count) < needed, n, n, passed)
        # The column's next group reaches the target with its own excess, if no earlier rank does.
        next_slot = (weight.start + passed).masked_fill_(passed == weight.length, n)
        rank.clamp_(max=gather(table.ranks[1:], next_slot).sub_(1))
        return gather(table.ordered, rank).where(target < math.inf, math.inf)

    def p_values(self, table: Table, members: Tensor, cols: Tensor, scores: Tensor) -> Tensor:
        """`[m]` shares of the weight that the query holds, with the groups that score no higher."""
        weighed = self.weigh(table, members, cols)
        weight = _Cumulative(table, self.columns, cols, weighed)
        count = torch.searchsorted(table.ordered[:-1], scores, right=True)
        passed = weight.passed(lambda rank, _: rank <= count)
        share = weight.plain(count).add_(weight.correction(passed)).add_(weighed.own_weight)
        return share.div_(weight.total).nan_to_num_(1).clamp_(0, 1)
