"""Deciding how far to thin each column of a pool, and which columns are too rare for groups.

Every choice here is made from the weights and from training counts. Swapping a calibration group
with the query changes neither, so no choice costs any of the guarantee.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.caching import Cache
from scmc_torch.limits import MAX_GROUP_SIZE
from scmc_torch.splits.column_rates import ceiling
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.tuning import TUNING, Tuning
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["CutPlan", "Planner"]

_ALPHA = 0.1
"""The default level, for which columns are divided. The division is valid at any level."""
_PRIOR_ENTRIES = 0.3
"""A judgement: the entries to expect of a column without training ratings, which may have some."""
_PROBED_ROWS = 32
"""A budget: the points of a midpoint rule over the users, from the least active to the most."""
_RATE_STEPS = (0, 0.3, 0.6, 0.9, 1.2, 1.6, 2, 2.5, 3, 3.5, 4, 4.5, 5)
"""A search grid: how far below the pool's own log λ the best one is looked for."""


class Thinning(NamedTuple):
    """What thinning the pool to a rate should give for groups of one size, by column.

    Attributes:
        log_rate: log λ.
        expected: The number of entries left.
        log_cost: The log weight of an average query, over that of all its column's groups. It is
            log(k / entries) at best, and far more if the entries are few or their weights uneven.
    """

    log_rate: Tensor
    expected: Tensor
    log_cost: Tensor


class CutPlan(BufferModule):
    """What was decided for random queries of one size.

    Attributes:
        log_rate: `[n_cols]` log λ to thin the pool to, as in `Pool`.
        rare: `[n_cols]` flags of the columns that use single entries instead, if any do.
    """

    saved = ("log_rate", "rare")

    def __init__(self, log_rate: Tensor | None, rare: Tensor | None = None) -> None:
        super().__init__()
        self.log_rate = None if log_rate is None else expect(log_rate, "log_rate", None)
        self.rare = None if rare is None else expect(rare, "rare", None, dtype=torch.bool)


class Planner:
    """Chooses the rates at which a `Cutter` cuts."""

    def __init__(self, cutter: Cutter, tuning: Tuning = TUNING) -> None:
        self.cutter = cutter
        self.pool = cutter.pool
        self.design = cutter.design
        self.tuning = tuning
        self._cheapest = Cache(size=MAX_GROUP_SIZE)

    @cached_property
    def _probed_rows(self) -> Tensor:
        """Rows that are spread evenly from the least to the most active of those asked about."""
        design = self.design
        rows = self.cutter.askable_rows
        busiest = self.pool.expected.topk(min(4, design.shape[1])).indices
        activity = design.sampling(rows[:, None].expand(-1, len(busiest)), busiest).sum(1)
        places = (2 * torch.arange(_PROBED_ROWS, device=rows.device) + 1) * len(rows)
        return rows[activity.argsort(stable=True)[places // (2 * _PROBED_ROWS)]]

    def thinning(self, size: int, log_rates: Tensor) -> Thinning:
        """For each column, the cheapest of `[J, n_cols]` rates."""
        pool, design = self.pool, self.design
        at_own_rate = pool.expected.clamp(min=_PRIOR_ENTRIES) * (self.cutter.open_count() > 0)
        at_own_rate = at_own_rate if pool.kept_share is None else at_own_rate * pool.kept_share
        best = Thinning(
            log_rates[0].clone(), at_own_rate.clone(), torch.full_like(at_own_rate, math.inf)
        )
        further = torch.arange(1, size, device=log_rates.device)[:, None, None]
        for cols in (at_own_rate > 0).nonzero()[:, 0].split(1 << 11):
            grid = self._probed_rows[:, None].expand(-1, len(cols))
            drawn = _log_density_ratio(self.cutter.drawn_with, grid, cols)
            asked = _log_density_ratio(design, grid, cols)
            log_odds = design.log_odds(design.sampling(grid, cols))
            missing, observed = log_odds.sigmoid(), (-log_odds).sigmoid()
            missing = missing * asked.isfinite()

            rates = log_rates[:, cols]
            chances = (drawn + rates[:, None]).clamp_(max=0).exp_()  # [J, rows, cols]
            own_chances = (drawn + pool.log_group_rate[cols]).clamp_(max=0).exp_()
            pooled = (chances * observed).sum(1)
            kept = pooled / (own_chances * observed).sum(0)
            expected = at_own_rate[cols] * kept.nan_to_num()
            query_weight = (asked.exp() / chances * missing).nansum(1) / missing.sum(0)
            column_weight = expected * (asked.exp() * observed).nansum(0) / pooled
            log_cost = size * (query_weight / column_weight).log()
            log_cost += (expected + further).log().sum(0)  # B(n + k)
            log_cost = (log_cost + math.log(size)).nan_to_num(math.inf, math.inf, math.inf)
            # Rounding must not decide between rates that do equally well: the highest wins.
            chosen = (log_cost <= log_cost.amin(0) + 0.01).int().argmax(0, keepdim=True)
            for result, options in zip(best, (rates, expected, log_cost), strict=True):
                result[cols] = options.gather(0, chosen)[0]
        return best

    def cheapest(self, size: int) -> Thinning:
        """The thinning that makes queries lightest.

        Where the cap on q binds, weights are uneven, and a group's is a product of k of them. A
        lower rate evens them out but leaves fewer entries, so larger groups want lower rates.
        """

        def find() -> Thinning:
            steps = torch.tensor(_RATE_STEPS, device=self.pool.expected.device)[:, None]
            return self.thinning(size, self.pool.log_group_rate - steps)

        return self._cheapest.get(size, find)

    def at_most(self, size: int, entries: float) -> Thinning:
        """The cheapest thinning that leaves no more than about so many entries in any column."""
        cheapest = self.cheapest(size)
        surplus = (cheapest.expected / entries).clamp(min=1).log()
        return self.thinning(size, (cheapest.log_rate - surplus)[None])

    def even(self, size: int) -> Thinning:
        """The thinning for random queries, which gain nothing from the fullest columns."""
        cheapest = self.cheapest(size)
        groups = self.tuning.enough_groups + 3 * (self.pool.n_groups or 0)
        entries = size * (groups + 2 * min(int(cheapest.expected.count_nonzero()), 100_000))
        if cheapest.expected.sum() <= entries:
            return cheapest
        highest = ceiling(cheapest.log_rate, cheapest.expected, entries)
        return self.thinning(size, cheapest.log_rate.clamp(max=highest)[None])

    def plan(self, size: int) -> CutPlan:
        """Groups from the columns that are rich enough for them, and single entries elsewhere."""
        thinning, wanted = self.even(size), self.pool.n_groups

        def gives_enough(log_rate: Tensor) -> bool:
            return len(self.cutter.cut(size, log_rate)) >= (wanted or 1)

        rare = self._rare(size, thinning)
        if rare is not None:
            in_rich_columns = thinning.log_rate.masked_fill(rare, -math.inf)
            if gives_enough(in_rich_columns):
                return CutPlan(in_rich_columns, rare)
            # The two kinds of column must each be calibrated on their own entries, or not divided.
            rare = None if wanted else torch.ones_like(rare)
        thinned = gives_enough(thinning.log_rate)
        return CutPlan(thinning.log_rate if thinned else self.pool.log_rate, rare)

    def _rare(self, size: int, thinning: Thinning) -> Tensor | None:
        """The costliest columns: as many as should leave the fewest regions unbounded."""
        # The union bound needs each member to be drawn like a single entry of the column.
        if size == 1 or self.design.level is None:
            return None
        count = (self.cutter.open_count() - thinning.expected).clamp(min=0)
        mass = self.design.level * count * ((count + 1 - size) / (count + 1).sqrt() * 1.7).sigmoid()
        # With few entries missing, each member is drawn from noticeably fewer than the last.
        count = count.clamp(min=size + 1)
        drawn = torch.arange(size, device=count.device)[:, None]
        as_group = (thinning.log_cost - (1 - drawn / count).log().sum(0)).exp() * mass
        # Each member is asked at α / k, and any of the k may be too heavy.
        as_singles = size**1.5 * self.even(1).log_cost.exp() * mass
        as_group, order = as_group.nan_to_num(0, math.inf).sort(descending=True, stable=True)
        as_singles, mass = as_singles.nan_to_num(0, math.inf)[order], mass[order]

        def unbounded(weight: Tensor, mass: Tensor) -> Tensor:
            """Roughly the mass of queries that hold more than α of all the weight."""
            return mass @ (weight / (_ALPHA * mass.sum())).square().nan_to_num(1).clamp(max=1)

        shares = torch.linspace(0, 1, 33, device=mass.device, dtype=mass.dtype).square()
        options = [0, *torch.searchsorted(mass.cumsum(0), shares[1:-1] * mass.sum()).tolist()]
        options = sorted({*options, len(mass)})
        losses = [
            unbounded(as_singles[:n], mass[:n])
            + unbounded(as_group[n:], mass[n:])
            + self.tuning.union_penalty * mass[:n].sum()
            for n in options
        ]
        n_rare = options[int(torch.stack(losses).argmin())]
        rare = torch.zeros_like(order, dtype=torch.bool).index_fill_(0, order[:n_rare], True)
        return rare if n_rare else None


def _log_density_ratio(design: SamplingModel, rows: Tensor, cols: Tensor) -> Tensor:
    """log(w* · odds) as if every entry could be asked about, since a probe may miss those."""
    if design.level is None:
        return design.log_density_ratio(rows, cols)
    return design.log_odds(design.sampling(rows, cols)) + design.level[cols].log()
