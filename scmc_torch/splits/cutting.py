"""Cutting a pool into calibration groups of any size, after training.

Every choice here is made from the weights and from training counts. Swapping a calibration group
with the query changes neither, so no choice costs any of the guarantee.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.randomness import derive_seed, keyed_uniform
from scmc_torch.splits.column_rates import ceiling
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["Cutter", "Plan"]

_UNION_PENALTY = 0.12
"""A region from the union bound, being wider, counts as this much of an unbounded one."""
_ALPHA = 0.1
"""The level for which columns are divided. The division is valid at any level."""
_PRIOR_ENTRIES = 0.3
"""The fewest entries expected of a column, since one with no training rating may have some."""
_PROBED_ROWS = 32
_RATE_STEPS = torch.tensor([0, 0.3, 0.6, 0.9, 1.2, 1.6, 2, 2.5, 3, 3.5, 4, 4.5, 5], device="cpu")
"""How far below the pool's own log λ the best one is looked for."""
_ENOUGH_GROUPS = 8000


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


class Plan(NamedTuple):
    """How random queries of one size are calibrated.

    Attributes:
        groups: Groups of that size.
        rare: `[n_cols]` flags of the columns that use single entries instead, if any do.
    """

    groups: Cut
    rare: Tensor | None


class Cutter:
    """Cuts a pool for the queries of a sampling model.

    Args:
        pool: The ratings that were set aside.
        design: The sampling and test weights of the queries.
        split_design: Those that the pool was drawn with, if they differ.
        n_newcomers: The rows at the end that came after the fit, and must not sway the cuts.
    """

    def __init__(
        self,
        pool: Pool,
        design: SamplingModel,
        split_design: SamplingModel | None = None,
        n_newcomers: int = 0,
    ) -> None:
        self.pool = pool
        self.design = design
        self.split_design = split_design
        self.drawn_with = design if split_design is None else split_design
        self.n_newcomers = n_newcomers
        self._cheapest: dict[int, Thinning] = {}

    def uniform(self, count: int, purpose: str) -> Tensor:
        """`[count]` uniform draws that are the same on every device and in every release."""
        places = torch.arange(count, device=self.pool.seed.device)
        return keyed_uniform(places + (self.pool.seed ^ derive_seed(0, purpose)))

    def cut(
        self,
        size: int,
        log_rate: Tensor | None,
        columns: Tensor | None = None,
        n_groups: int | None = None,
    ) -> Cut:
        """Thin the pool to a rate, and run the structured split on what is left.

        Args:
            size: k.
            log_rate: `[n_cols]` log λ, no higher than the pool's own.
            columns: `[n_cols]` flags of the columns to keep; all by default.
            n_groups: The most groups to draw; all by default.
        """
        pool = self.pool
        log_keep = self.drawn_with.log_eligibility(pool.rows, pool.cols, log_rate)
        log_keep -= self.drawn_with.log_eligibility(pool.rows, pool.cols, pool.log_rate)
        if pool.log_keep is not None:
            log_keep += pool.log_keep
        keep = self.uniform(len(pool), "thinning").log() < log_keep
        keep &= self.design.test(pool.rows, pool.cols) > 0
        if columns is not None:
            keep &= gather(columns, pool.cols)

        entries = keep.nonzero()[:, 0]
        entries = entries[self.uniform(len(pool), f"shuffle for {size}")[entries].argsort()]
        cols, by_column = pool.cols[entries].sort(stable=True)
        eligible = cols.bincount(minlength=len(pool.expected))
        place = torch.arange(len(cols), device=cols.device) - torch.searchsorted(cols, cols)
        groups = entries[by_column][place < (eligible - eligible % size)[cols]].view(-1, size)
        if n_groups is not None:
            groups = groups[self.uniform(len(groups), "groups").argsort()[:n_groups]]
        cols = pool.cols[groups[:, 0]]
        return Cut(pool.rows[groups], cols, pool.values[groups], eligible, log_rate)

    def open_count(self) -> Tensor:
        """`[n_cols]` numbers of entries that are missing or in the pool. A swap changes none."""
        return self.design.count + self.pool.cols.bincount(minlength=self.design.shape[1])

    @cached_property
    def askable_rows(self) -> Tensor:
        """The fit's rows, without those whose test weight is zero throughout."""
        design = self.design
        count = max(design.shape[0] - self.n_newcomers, 1)
        if isinstance(design.test, ProductWeights):
            return design.test.row[:count].nonzero()[:, 0]
        return torch.arange(count, device=design.mass.device)

    @cached_property
    def _probed_rows(self) -> Tensor:
        """Rows that are spread evenly from the least to the most active of those asked about."""
        design = self.design
        rows = self.askable_rows
        busiest = self.pool.expected.topk(min(4, design.shape[1])).indices
        activity = design.sampling(rows[:, None].expand(-1, len(busiest)), busiest).sum(1)
        places = (2 * torch.arange(_PROBED_ROWS, device=rows.device) + 1) * len(rows)
        return rows[activity.argsort(stable=True)[places // (2 * _PROBED_ROWS)]]

    def thinning(self, size: int, log_rates: Tensor) -> Thinning:
        """For each column, the cheapest of `[J, n_cols]` rates."""
        pool, design = self.pool, self.design
        at_own_rate = pool.expected.clamp(min=_PRIOR_ENTRIES) * (self.open_count() > 0)
        at_own_rate = at_own_rate if pool.kept_share is None else at_own_rate * pool.kept_share
        best = Thinning(
            log_rates[0].clone(), at_own_rate.clone(), torch.full_like(at_own_rate, math.inf)
        )
        further = torch.arange(1, size, device=log_rates.device)[:, None, None]
        for cols in (at_own_rate > 0).nonzero()[:, 0].split(1 << 11):
            grid = self._probed_rows[:, None].expand(-1, len(cols))
            drawn = _log_density_ratio(self.drawn_with, grid, cols)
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
        if size not in self._cheapest:
            steps = _RATE_STEPS.to(self.pool.expected.device)[:, None]
            self._cheapest[size] = self.thinning(size, self.pool.log_group_rate - steps)
        return self._cheapest[size]

    def at_most(self, size: int, entries: float) -> Thinning:
        """The cheapest thinning that leaves no more than about so many entries in any column."""
        cheapest = self.cheapest(size)
        surplus = (cheapest.expected / entries).clamp(min=1).log()
        return self.thinning(size, (cheapest.log_rate - surplus)[None])

    def _even(self, size: int) -> Thinning:
        """The thinning for random queries, which gain nothing from the fullest columns."""
        cheapest = self.cheapest(size)
        groups = _ENOUGH_GROUPS + 3 * (self.pool.n_groups or 0)
        entries = size * (groups + 2 * min(int(cheapest.expected.count_nonzero()), 100_000))
        if cheapest.expected.sum() <= entries:
            return cheapest
        highest = ceiling(cheapest.log_rate, cheapest.expected, entries)
        return self.thinning(size, cheapest.log_rate.clamp(max=highest)[None])

    def plan(self, size: int) -> Plan:
        """Groups from the columns that are rich enough for them, and single entries elsewhere."""
        thinning, wanted = self._even(size), self.pool.n_groups
        rare = self._rare(size, thinning)
        if rare is not None:
            groups = self.cut(size, thinning.log_rate.masked_fill(rare, -math.inf), n_groups=wanted)
            if len(groups) >= (wanted or 1):
                return Plan(groups, rare)
            # The two kinds of column must each be calibrated on their own entries, or not divided.
            rare = None if wanted else torch.ones_like(rare)
        groups = self.cut(size, thinning.log_rate, n_groups=wanted)
        if len(groups) < (wanted or 1):
            groups = self.cut(size, self.pool.log_rate, n_groups=wanted)
        return Plan(groups, rare)

    def singles(self, rare: Tensor) -> Cut:
        """Single entries of the rare columns."""
        return self.cut(1, self._even(1).log_rate, rare)

    def _rare(self, size: int, thinning: Thinning) -> Tensor | None:
        """The costliest columns: as many as should leave the fewest regions unbounded."""
        # The union bound needs each member to be drawn like a single entry of the column.
        if size == 1 or self.design.level is None:
            return None
        count = (self.open_count() - thinning.expected).clamp(min=0)
        mass = self.design.level * count * ((count + 1 - size) / (count + 1).sqrt() * 1.7).sigmoid()
        # With few entries missing, each member is drawn from noticeably fewer than the last.
        count = count.clamp(min=size + 1)
        drawn = torch.arange(size, device=count.device)[:, None]
        as_group = (thinning.log_cost - (1 - drawn / count).log().sum(0)).exp() * mass
        # Each member is asked at α / k, and any of the k may be too heavy.
        as_singles = size**1.5 * self._even(1).log_cost.exp() * mass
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
            + _UNION_PENALTY * mass[:n].sum()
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
