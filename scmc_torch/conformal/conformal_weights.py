"""The conformal weights of calibration groups, as the paper writes them.

Imagine calibration group i and the query (∗) swapped: the query's entries are observed and drawn
for calibration, and group i's are missing and asked about. Group i weighs the chance of that world,

    pᵢ ∝ ηᵢ · [B(nᵢ) / B(n∗ + K)] · Tᵢ / Qᵢ,

and the query weighs that of the real one, p∗ ∝ T∗ / Q∗. This is the paper's explicit form of the
conformalization weights, in the version of its appendix on corner cases, with Q added.

| Factor | The chance that | In the paper |
|---|---|---|
| ηᵢ | the swapped pattern is observed | The integral form and its Laplace approximation |
| B | the split draws those entries; 1 in the query's column | The law of the structured split |
| T | the group is drawn as the test group | The model of the test group |
| Q | the group's entries are all eligible | Not there: see the manual's method page |

n counts a column's eligible entries, and B(n) = n! / ((n − K)! · K⌊n/K⌋).
"""

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.checks import check_group_size, check_range
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["ConformalWeights", "weighted_quantile"]

TIE = 1 - 1e-11
"""A cumulative weight that equals 1 − α must count as reaching it. The margin is what rounding can
add up to in a float64 sum of 100,000 weights."""


def weighted_quantile(scores: Tensor, weights: Tensor, alpha: float) -> Tensor:
    """The 1 − α quantile of `[n]` scores and +∞, for each row of `[m, n + 1]` weights."""
    ordered, order = scores.sort()
    running = weights[:, :-1].index_select(1, order).cumsum(1)
    target = (running[:, -1:] + weights[:, -1:]) * ((1 - alpha) * TIE)
    return torch.cat([ordered, ordered.new_full((1,), torch.inf)])[(running < target).sum(1)]


def log_split_factor(counts: Tensor, size: int) -> Tensor:
    """log B(n). A sum of logs, as a difference of lgammas would cancel."""
    falling = counts - torch.arange(size, device=counts.device)[:, None]
    return falling.double().log().sum(0) - (counts - counts % size).double().log()


def tails(values: Tensor) -> Tensor:
    """For `[K, m]` values, the `[K − 1, m]` sums over members k…K, for k = 2…K."""
    return values[1:].flip(0).cumsum(0).flip(0)


class ConformalWeights(BufferModule):
    """The calibration groups, and all that their weights depend on.

    Args:
        design: The sampling and test weights.
        rows: `[n, K]` rows of the calibration groups.
        cols: `[n]` their columns.
        eligible: `[n_cols]` numbers of entries that the split could choose from.
        log_rate: log λ, if entries were eligible with a chance q ∝ min(1, λ · w* · odds). One
            number, or one for each column.
        split_design: The weights behind q, if they are not `design`.
        least_missing: How many missing entries a column needs to be asked about. It is K, except
            when single entries stand for the members of larger groups.

    Methods take groups as `members` of shape `[K, m]`, which keeps sums over K vectorised.
    """

    saved = ("design", "rows", "cols", "eligible", "log_rate", "split_design")

    def __init__(
        self,
        design: SamplingModel,
        rows: Tensor,
        cols: Tensor,
        eligible: Tensor,
        log_rate: Tensor | None = None,
        split_design: SamplingModel | None = None,
        least_missing: int | None = None,
    ) -> None:
        super().__init__()
        n_rows, n_cols = design.shape
        self.design = design
        self.split_design = split_design
        self.rows = expect(rows, "rows", None, None, dtype=torch.long)
        self.cols = expect(cols, "cols", len(rows), dtype=torch.long)
        self.eligible = expect(eligible, "eligible", n_cols, dtype=torch.long)
        self.log_rate = (
            None if log_rate is None else expect(log_rate, "log_rate", *[n_cols][: log_rate.ndim])
        )
        self.size = check_group_size(rows.shape[1])
        self.least_missing = least_missing or self.size
        check_range(rows, n_rows, "calibration rows")
        check_range(cols, n_cols, "calibration columns")
        design.check_askable(self.least_missing)
        design.check_some_askable(rows.T, cols)
        self.total = design.mass[design.count >= self.least_missing].sum()

    def log_eligibility(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m]` log Q."""
        design = self.design if self.split_design is None else self.split_design
        return design.log_eligibility(members, cols, self.log_rate).sum(0)

    def log_laplace(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m, n]` log η = log[(oddsᵢ / odds∗) · (δ − W∗ + Wᵢ) / δ].

        A group's odds are the product of its members', W is the sum of their `w`, and δ is the
        sum of `w` over all missing entries.
        """
        design = self.design
        w_calibration = design.sampling(self.rows.T, self.cols)
        w_query = design.sampling(members, cols)
        log_odds = design.log_odds(w_calibration).sum(0) - design.log_odds(w_query).sum(0)[:, None]
        without_query = (design.delta - w_query.sum(0)).clamp(min=0)
        return log_odds + ((without_query[:, None] + w_calibration.sum(0)) / design.delta).log()

    def could_be_asked(self, w_star_calibration: Tensor) -> Tensor:
        """`[n]`: which groups could be drawn as the test group, were their entries missing."""
        count = self.design.count[self.cols] + self.size
        return (w_star_calibration > 0).all(0) & (count >= self.least_missing)

    def joining_mass(self) -> Tensor:
        """`[n]`: the w* of group i's column, if only the swap gives it enough missing entries."""
        design = self.design
        return design.mass[self.cols] * (design.count[self.cols] < self.least_missing)

    def stays_askable(self, cols: Tensor) -> Tensor:
        """`[m]`: whether a query's column has enough missing entries without the query's."""
        return self.design.count.index_select(0, cols) >= self.least_missing + self.size

    def column_mass_left(self, w_star_taken: Tensor, cols: Tensor) -> Tensor:
        """`[m]` sums of w* over what stays missing in a column once so much of it is taken."""
        design = self.design
        left = (design.mass.index_select(0, cols) - w_star_taken).clamp_(min=0)
        return left.mul_(design.count.index_select(0, cols) > self.size)

    def mass_elsewhere(self, cols: Tensor) -> Tensor:
        """`[m]` sums of w* over the other columns that a test group can come from."""
        return (self.total - self.design.mass.index_select(0, cols)).clamp_(min=0)

    def log_test_factors(self, members: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """`[m, n]` log Tᵢ and `[m]` log T∗.

        The first member is drawn by w* from every column with enough missing entries, and each
        other member from what is left of that column.
        """
        design = self.design
        w_star_calibration = design.test(self.rows.T, self.cols)
        w_star_query = design.test(members, cols)
        same_column = cols[:, None] == self.cols
        mass_left = self.column_mass_left(w_star_query.sum(0), cols)[:, None]

        # The main text takes every column to have K missing entries, in every world. Here group
        # i's column may gain its place in the first draw by the swap, and the query's may lose
        # it. That is the term u of the paper's appendix on corner cases.
        after_swap = self.joining_mass() + mass_left * self.stays_askable(cols)[:, None]
        first_draw = self.mass_elsewhere(cols)[:, None] + w_star_calibration.sum(0)
        first_draw = first_draw + mass_left.where(same_column, after_swap)
        rest_of_column = mass_left.where(same_column, design.mass[self.cols])
        log_groups = w_star_calibration.log().sum(0) - first_draw.log()
        for undrawn in tails(w_star_calibration):
            log_groups -= (rest_of_column + undrawn).log()

        log_query = w_star_query.log().sum(0) - self.total.log()
        log_query -= (mass_left.T + tails(w_star_query)).log().sum(0)
        return log_groups.where(self.could_be_asked(w_star_calibration), -torch.inf), log_query

    def forward(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m, n + 1]` weights: the calibration groups' in their order, then the query's."""
        size = self.size
        log_groups, log_query = self.log_test_factors(members, cols)
        possible = log_groups > -torch.inf

        log_split = log_split_factor(self.eligible[self.cols], size)
        log_split = log_split - log_split_factor(self.eligible[cols] + size, size)[:, None]
        log_groups = log_groups + log_split.where(cols[:, None] != self.cols, 0)
        log_groups += self.log_laplace(members, cols)
        log_groups -= self.log_eligibility(self.rows.T, self.cols)
        log_groups = log_groups.where(possible, -torch.inf)
        log_query -= self.log_eligibility(members, cols)

        # Nothing stands in for a query that could never be observed, eligible or drawn.
        alone = self.design.count[cols] < self.least_missing
        alone |= ~log_query.isfinite() | log_groups.isneginf().all(1)
        weights = torch.cat([log_groups, log_query[:, None]], 1).softmax(1)
        only_query = torch.arange(weights.shape[1], device=weights.device) == len(self.cols)
        return only_query.double().where(alone[:, None], weights)
