"""The paper's thresholds in O(K + log n) a query, by a rearrangement of its weights.

Multiply every weight by the query's odds∗ · B(n∗ + K). Outside the query's column, group i weighs

    Aᵢ · (1 − W∗/δ + Wᵢ/δ) / (D∗ + tᵢ).

| Symbol | In the code | Meaning |
|---|---|---|
| Aᵢ | `other_column_weight` | oddsᵢ · B(nᵢ) · Tᵢ / Qᵢ, without the first draw's denominator |
| Wᵢ/δ | `share` | The group's sum of w, over that of all missing entries |
| 1 − W∗/δ | `remainder` | What the query leaves of the missing w |
| tᵢ | `freed_mass` | The test weight that the swap adds, as group i's entries become missing |
| D∗ | `reachable_mass` | The rest of the test weight that the first draw can then reach |

With t the mid-range of the tᵢ, 1 / (D∗ + tᵢ) = Σⱼ (t − tᵢ)ʲ / (D∗ + t)ʲ⁺¹. Each term of this
geometric series is a factor of the query times a term of the group, as `prefix_sums` needs.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import BufferModule, gather
from scmc_torch.conformal.conformal_weights import (
    ConformalWeights,
    log_split_factor,
    tails,
    weighted_quantile,
)
from scmc_torch.conformal.prefix_sums import (
    Columns,
    Correction,
    PrefixSearch,
    Table,
    Weighed,
    effective_size,
    make_table,
)
from scmc_torch.weights.sampling_model import Swap

__all__ = ["QuantileSearch", "Table"]

_MAX_TERMS = 12
"""Enough for a ratio of 0.046, as when 20 columns share w*. Past that the literal sum is used."""
_WORKING_SET = 1 << 21
"""A budget of numbers for one step: 16 MB."""


class QuantileSearch(BufferModule, PrefixSearch):
    """The thresholds that `weighted_quantile` gives with the weights of a `ConformalWeights`."""

    def __init__(self, weighting: ConformalWeights) -> None:
        super().__init__()
        self.weighting = weighting
        design, size = weighting.design, weighting.size
        self.swap = Swap(design, weighting.log_rate, weighting.split_design or design)
        members, cols = weighting.rows.T, weighting.cols
        w = design.sampling(members, cols)
        w_star = design.test(members, cols)
        self.possible = weighting.could_be_asked(w_star)
        self.share = w.sum(0) / design.delta
        self.w_star_total = w_star.sum(0)
        self.w_star_tails = tails(w_star)
        self.freed_mass = self.w_star_total + weighting.joining_mass()
        self.log_query_split = log_split_factor(weighting.eligible + size, size)

        log_ratio = (design.log_odds(w) + w_star.log()).sum(0)
        log_ratio -= weighting.log_eligibility(members, cols)
        log_other = log_ratio + log_split_factor(weighting.eligible[cols], size)
        log_other -= (design.mass[cols] + self.w_star_tails).log().sum(0)
        log_other = log_other.where(self.possible, -torch.inf)
        log_same = (log_ratio + self.log_query_split[cols]).where(self.possible, -torch.inf)
        self.log_unit = log_other.max().nan_to_num(neginf=0)  # divided out before leaving logs
        self.other_column_weight = (log_other - self.log_unit).exp()
        self.effective_size = effective_size(self.other_column_weight)
        self.log_same_column_weight = log_same - self.log_unit

        freed = self.freed_mass[self.possible] if self.possible.any() else self.freed_mass
        low, high = torch.aminmax(freed)
        self.middle_freed = (low + high) / 2
        heaviest_column = design.mass[design.count >= weighting.least_missing].max()
        self.least_denominator = (weighting.total - heaviest_column).clamp(
            min=0
        ) + self.middle_freed
        ratio = float((high - low) / 2 / self.least_denominator)
        self.n_terms = next((j for j in range(1, _MAX_TERMS + 1) if ratio**j < 1e-16), 0)

        self.starts, self.lengths, self.longest = Columns.of(cols, design.shape[1])
        self.entries_per_query = (size + 2) * self.longest if design.level is None else 0
        # With one w* to a column, most of what a query needs depends on its column alone.
        self.by_column: Tensor | None = None
        if design.level is not None:
            every = torch.arange(design.shape[1], device=cols.device)
            self.by_column = self._query_terms(design.level.expand(size, -1), every)

    def _reachable_mass(self, mass_left: Tensor, cols: Tensor) -> Tensor:
        """`[m]` D∗."""
        weighting = self.weighting
        return weighting.mass_elsewhere(cols).addcmul_(mass_left, weighting.stays_askable(cols))

    def _query_terms(self, w_star: Tensor, cols: Tensor) -> Tensor:
        """`[3, m]` from queries' `[K, m]` w*.

        Returns:
            The w* that each leaves in its column; D∗ + t; and its log weight, on the scale where
            the first term of the series has the factor 1, and but for its odds and Q.
        """
        weighting, design = self.weighting, self.weighting.design
        mass_left = weighting.column_mass_left(w_star.sum(0), cols)
        denominator = self._reachable_mass(mass_left, cols).add_(self.middle_freed)
        log_weight = gather(self.log_query_split, cols) + w_star.log().sum(0) + denominator.log()
        log_weight -= tails(w_star).add_(mass_left).log_().sum(0)
        log_weight -= self.log_unit + weighting.total.log()
        askable = gather(design.count, cols) >= weighting.least_missing
        return torch.stack([mass_left, denominator, log_weight.where(askable, torch.inf)])

    def _excess(self, group: Tensor, mass_left: Tensor, cols: Tensor) -> Tensor:
        """What groups in a query's column weigh beyond what the prefix sums say, times D∗ + t."""
        log_true = gather(self.log_same_column_weight, group)
        for undrawn in self.w_star_tails:
            log_true -= gather(undrawn, group).add_(mass_left).log_()
        first_draw = gather(self.w_star_total, group)
        first_draw += self.weighting.mass_elsewhere(cols) + mass_left
        true = log_true.sub_(first_draw.log_()).clamp_(max=600).exp_()
        reachable = self._reachable_mass(mass_left, cols)
        assumed = gather(self.other_column_weight, group)
        assumed /= gather(self.freed_mass, group).add_(reachable)
        excess = true.sub_(assumed).mul_(reachable + self.middle_freed)
        return excess.where(gather(self.possible, group), 0)

    def weights(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m, n + 1]` literal weights: the calibration groups' in order, then the query's."""
        return self.weighting(members, cols)

    def table(self, scores: Tensor) -> Table:
        """What `forward` needs for `[n]` scores."""
        cols = self.weighting.cols
        powers = torch.arange(max(self.n_terms, 1), device=scores.device)[:, None]
        step = (self.middle_freed - self.freed_mass) / self.least_denominator
        terms = self.other_column_weight * step.where(self.possible, 0) ** powers
        excess = None
        if self.by_column is not None:
            every = torch.arange(len(cols), device=cols.device)
            excess = self._excess(every, self.by_column[0, cols], cols)
        return make_table(scores, cols, terms, self.share, excess, self.longest)

    @property
    def columns(self) -> Columns:
        return Columns(self.starts, self.lengths, self.longest)

    def forward(self, table: Table, members: Tensor, cols: Tensor, alpha: float) -> Tensor:
        """`[m]` thresholds for `[K, m]` members."""
        return self.thresholds(table, members, cols, alpha)

    def thresholds(self, table: Table, members: Tensor, cols: Tensor, alpha: float) -> Tensor:
        if self.n_terms and not self.entries_per_query:
            return PrefixSearch.thresholds(self, table, members, cols, alpha)

        def find(members: Tensor, cols: Tensor) -> Tensor:
            if self.n_terms:
                return PrefixSearch.thresholds(self, table, members, cols, alpha)
            return weighted_quantile(table.scores, self.weighting(members, cols), alpha)

        return self._in_parts(find, members, cols)

    def p_values(self, table: Table, members: Tensor, cols: Tensor, scores: Tensor) -> Tensor:
        def find(members: Tensor, cols: Tensor, scores: Tensor) -> Tensor:
            if self.n_terms:
                return PrefixSearch.p_values(self, table, members, cols, scores)
            counted = pad(table.scores <= scores[:, None], (0, 1), value=True)
            return (self.weighting(members, cols) * counted).sum(1)

        return self._in_parts(find, members, cols, scores)

    def _in_parts(self, find: Callable[..., Tensor], members: Tensor, *by_query: Tensor) -> Tensor:
        """Keep memory flat where a query costs a column's groups, or all n of them.

        The latter is when the series is slow: one column holds most of w*, as in a tiny matrix.
        """
        cost = self.entries_per_query if self.n_terms else 4 * len(self.share)
        width = max(1, _WORKING_SET // max(cost, 1))
        parts = zip(members.split(width, 1), *(side.split(width) for side in by_query), strict=True)
        return torch.cat([find(*part) for part in parts])

    def _direct_correction(
        self, table: Table, remainder: Tensor, mass_left: Tensor, cols: Tensor, start: Tensor
    ) -> Correction:
        """The correction when it differs between queries, summed over each one's column."""
        slots = start + torch.arange(self.longest, device=cols.device)[:, None]
        group = gather(table.group, slots.clamp_(max=len(table.scores) - 1))
        excess = self._excess(group, mass_left, cols) * gather(self.share, group).add_(remainder)
        running = pad(excess.cumsum(0), (0, 0, 1, 0))
        return lambda count: running.gather(0, count.long()[None])[0]

    def weigh(self, table: Table, members: Tensor, cols: Tensor) -> Weighed:
        if self.by_column is None:
            terms = self._query_terms(self.weighting.design.test(members, cols), cols)
        else:
            terms = self.by_column.gather(1, cols.expand(3, -1))
        mass_left, denominator, log_weight = terms.unbind()
        log_ratio, remainder = self.swap.forward(members, cols)
        factors: list[Tensor | None] = [remainder, None]
        for power in range(1, self.n_terms):
            factor = (self.least_denominator / denominator) ** power
            factors += [factor * remainder, factor]
        correction = None
        if table.excess is None:
            correction = partial(self._direct_correction, table, remainder, mass_left, cols)
        return Weighed(factors, log_ratio.add_(log_weight).exp_(), correction)
