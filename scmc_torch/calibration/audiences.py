"""Whom a calibration speaks for: strangers who are drawn at random, or groups known in advance.

Either kind says how its calibration groups are made from the pool, and what they weigh when every
query of a kind is equally likely.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch.calibration.known_cells import KnownCells
from scmc_torch.conformal.conformal_weights import log_split_factor
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.known_groups import KnownGroups
from scmc_torch.splits.planning import Planner
from scmc_torch.splits.pool import Cut
from scmc_torch.weights.sampling_model import Swap

__all__ = ["Audience", "Households", "Strangers", "SwapTerms"]


_PROBED_GROUPS = 32
"""A budget: so many known groups stand for all when each column's cost is estimated."""

SwapTerms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From `[k, m]` members and `[m]` columns to `[m]` log(odds / Q) and `[m]` 1 − W/δ: what groups
bring to the chance of a swapped world, but for the split's factor."""


class Strangers:
    """Groups of `size` people who are drawn uniformly, from those that `w*` allows."""

    name = "strangers"

    def __init__(self, cutter: Cutter, size: int, planner: Planner | None = None) -> None:
        self.cutter = cutter
        self.planner = planner or Planner(cutter)
        self.size = size

    def swap_terms(self, log_rate: Tensor | None) -> SwapTerms:
        return Swap(self.cutter.design, log_rate, self.cutter.drawn_with).forward

    def log_split_factors(self, cut: Cut) -> tuple[Tensor, Tensor]:
        """`[n_cols]` log B(n) and log B(n + K)."""
        assert cut.eligible is not None
        return (
            log_split_factor(cut.eligible, self.size),
            log_split_factor(cut.eligible + self.size, self.size),
        )

    def log_cost(self, most_groups: float) -> Tensor:
        """`[n_cols]`: a query's log weight against its column's, at so many groups a column."""
        return self.planner.at_most(self.size, most_groups * self.size).log_cost

    def cut(self, columns: Tensor, most_groups: float) -> Cut:
        log_rate = self.planner.at_most(self.size, most_groups * self.size).log_rate
        return self.cutter.cut(self.size, log_rate, gather(columns, self.cutter.pool.cols))

    def sample(self, count: int) -> Tensor:
        """`[k, count]` members of typical groups."""
        rows = self.cutter.askable_rows
        draws = self.cutter.uniform(count * self.size, "typical groups").view(self.size, count)
        return gather(rows, (draws * len(rows)).long())


class Households:
    """The known groups of one size, each a row of its own matrix of groups × items.

    A cell is observed if all the members rated the item, and missing if none did. The cells that
    lie wholly in the pool calibrate, one by one, so the split has no factor.
    """

    name = "known"

    def __init__(self, cutter: Cutter, groups: KnownGroups, cells: KnownCells) -> None:
        self.cutter = cutter
        self.groups = groups
        self.cells = cells
        self.size = cells.cut.rows.shape[1]
        self.positions = groups.of_size(self.size)

    def swap_terms(self, log_rate: Tensor | None) -> SwapTerms:
        return partial(self._terms, log_rate)

    def _terms(
        self, log_rate: Tensor | None, members: Tensor, cols: Tensor
    ) -> tuple[Tensor, Tensor]:
        design, cells = self.cutter.design, self.cells
        if cells.rated_by_all is None or cells.rated_by_any is None:
            log_odds = design.log_odds(design.sampling(members, cols)).sum(0)
        else:
            group = self.groups.find(members)[0]
            log_none = -cells.rated_by_any(group, cols)
            log_odds = log_none - torch.expm1(-cells.rated_by_all(group, cols)).neg_().log_()
        log_chances = self.cutter.drawn_with.log_eligibility(members, cols, log_rate)

        # Members with one anchor share a draw, so only the least of their chances counts.
        anchors = gather(self.groups.anchors, members)
        together = anchors[:, None] == anchors
        least = log_chances.masked_fill(~together, 0).amin(1)
        log_pooled = (least / together.sum(1)).sum(0)
        return log_odds - log_pooled, torch.ones_like(log_odds)

    def log_split_factors(self, cut: Cut) -> tuple[Tensor, Tensor]:
        nothing = torch.zeros_like(self.cutter.design.mass)
        return nothing, nothing

    def log_cost(self, most_groups: float) -> Tensor:
        members = self.sample(_PROBED_GROUPS)
        costs = []
        for cols in torch.arange(self.cutter.design.shape[1], device=members.device).split(1 << 10):
            grid = members.repeat_interleave(len(cols), 1), cols.repeat(_PROBED_GROUPS)
            log_ratio = self._terms(self.cells.cut.log_rate, *grid)[0]
            costs.append(log_ratio.view(_PROBED_GROUPS, -1).exp().nanmean(0).log())
        log_cost = torch.cat(costs) - math.log(len(self.positions) * self.cells.pooled_chance)
        return log_cost.nan_to_num(math.inf, math.inf)

    def cut(self, columns: Tensor, most_groups: float) -> Cut:
        return self.cells.cut.take(gather(columns, self.cells.cut.cols))

    def sample(self, count: int) -> Tensor:
        draws = self.cutter.uniform(count, "typical groups")
        chosen = self.positions[(draws * len(self.positions)).long()]
        return self.groups.members[chosen, : self.size].T.contiguous()


Audience = Strangers | Households
