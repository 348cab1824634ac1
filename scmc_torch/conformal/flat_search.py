"""Weights and thresholds when every possible query is equally likely, as picks are.

The paper's test factor is then the same in every world, and drops out. Multiplied by the query's
odds∗ · B(n∗ + K), calibration group i weighs

    (oddsᵢ / Qᵢ) · B(nᵢ) · (1 − W∗/δ + Wᵢ/δ),

with B(n∗ + K) for B(nᵢ) in the query's column, and the query weighs (odds∗ / Q∗) · B(n∗ + K).
"""

from functools import partial

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.indexing import add_at
from scmc_torch.calibration.audiences import Audience, SwapTerms
from scmc_torch.conformal.prefix_sums import (
    Columns,
    PrefixSearch,
    Table,
    Weighed,
    effective_size,
    make_table,
)
from scmc_torch.splits.pool import Cut
from scmc_torch.weights.base import Weights

__all__ = ["FlatSearch"]


def _times_w_star(
    terms: SwapTerms, test: Weights, members: Tensor, cols: Tensor
) -> tuple[Tensor, Tensor]:
    log_ratio, remainder = terms(members, cols)
    w_star = test(members, cols)
    return (log_ratio + w_star.mean(0).log()).where((w_star > 0).all(0), -torch.inf), remainder


class FlatSearch(PrefixSearch):
    """The thresholds for some calibration groups of an audience.

    Args:
        audience: Whose groups they are.
        cut: The groups, at least one.
        reserve: Groups that count only when they share a member with the query. Their weight is
            then put at +∞, which can only raise the threshold.
        by_test_weights: Whether a query's chance follows its members' mean `w*` after all.
    """

    def __init__(
        self,
        audience: Audience,
        cut: Cut,
        reserve: Cut | None = None,
        by_test_weights: bool = False,
    ) -> None:
        self.cols = cut.cols
        self._terms = audience.swap_terms(cut.log_rate)
        if by_test_weights:
            self._terms = partial(_times_w_star, self._terms, audience.cutter.design.test)
        log_split, log_query_split = audience.log_split_factors(cut)
        log_ratio, remainder = self._terms(cut.rows.T, cut.cols)
        self.share = 1 - remainder
        log_other = log_ratio + log_split[cut.cols]
        log_unit = log_other.max().nan_to_num(neginf=0)  # divided out before leaving logs
        self.log_query_split = log_query_split - log_unit
        self.other_column_weight = (log_other - log_unit).exp()
        self.effective_size = effective_size(self.other_column_weight)
        self.same_column_weight = (log_ratio + self.log_query_split[cut.cols]).clamp(max=600).exp()
        self._columns = Columns.of(cut.cols, len(log_split))

        self.reserve_by_row: Tensor | None = None
        if reserve is not None and len(reserve):
            log_ratio, remainder = self._terms(reserve.rows.T, reserve.cols)
            weight = (log_ratio + log_split[reserve.cols] - log_unit).exp() * (2 - remainder)
            by_row = weight.new_zeros(audience.cutter.design.shape[0])
            of_members = weight.repeat_interleave(reserve.rows.shape[1])
            self.reserve_by_row = add_at(by_row, reserve.rows.flatten(), of_members)

    @property
    def columns(self) -> Columns:
        return self._columns

    def weigh(self, table: Table | None, members: Tensor, cols: Tensor) -> Weighed:
        log_ratio, remainder = self._terms(members, cols)
        weight = log_ratio.add_(self.log_query_split.index_select(0, cols)).exp_()
        if self.reserve_by_row is not None:
            weight += gather(self.reserve_by_row, members).sum(0)
        return Weighed([remainder, None], weight)

    def weights(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m, n + 1]` weights: the calibration groups' in their order, then that at +∞."""
        (remainder, _), own, _ = self.weigh(None, members, cols)
        assert remainder is not None
        groups = self.same_column_weight.where(cols[:, None] == self.cols, self.other_column_weight)
        weights = torch.cat([groups * (remainder[:, None] + self.share), own[:, None]], 1)
        return weights / weights.sum(1, keepdim=True)

    def table(self, scores: Tensor) -> Table:
        excess = self.same_column_weight - self.other_column_weight
        terms = self.other_column_weight[None]
        return make_table(scores, self.cols, terms, self.share, excess, self.columns.longest)
