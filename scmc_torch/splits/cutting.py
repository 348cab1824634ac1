"""Cutting a pool into calibration groups of any size, after training.

Every draw is a hash of the pool's seed, so a cut is the same on every device and in every release.
"""

from functools import cached_property

import torch
from torch import Tensor

from scmc_torch._internal.randomness import derive_seed, keyed_uniform
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["Cutter"]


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

    def uniform(self, count: int, purpose: str) -> Tensor:
        """`[count]` uniform draws that are the same on every device and in every release."""
        places = torch.arange(count, device=self.pool.seed.device)
        return keyed_uniform(places + (self.pool.seed ^ derive_seed(0, purpose)))

    def cut(
        self,
        size: int,
        log_rate: Tensor | None,
        among: Tensor | None = None,
        n_groups: int | None = None,
    ) -> Cut:
        """Thin the pool to a rate, and run the structured split on what is left.

        Args:
            size: k.
            log_rate: `[n_cols]` log λ, no higher than the pool's own.
            among: `[p]` flags of the pool's entries that may be kept; all by default.
            n_groups: The most groups to draw; all by default.
        """
        pool = self.pool
        log_keep = self.drawn_with.log_eligibility(pool.rows, pool.cols, log_rate)
        log_keep -= self.drawn_with.log_eligibility(pool.rows, pool.cols, pool.log_rate)
        if pool.log_keep is not None:
            log_keep += pool.log_keep
        keep = self.uniform(len(pool), "thinning").log() < log_keep
        keep &= self.design.test(pool.rows, pool.cols) > 0
        if among is not None:
            keep &= among

        entries = keep.nonzero()[:, 0]
        order = self.uniform(len(pool), f"shuffle for {size}")
        if pool.folds is not None:  # so that few groups have members whose models saw each other
            order += pool.folds
        entries = entries[order[entries].argsort()]
        eligible = pool.cols[entries].bincount(minlength=len(pool.expected))
        groups = cut_into_groups(entries, pool.cols, size)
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
