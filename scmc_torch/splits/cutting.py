"""Cutting a pool into calibration groups of any size, after training.

Every draw is a hash of the pool's seed, so a cut is the same on every device and in every release.
"""

from functools import cached_property

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.devices import block_size
from scmc_torch._internal.randomness import derive_seed, keyed_uniform
from scmc_torch.data.blocks import BLOCK
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["Cutter"]


def _argsort(draws: Tensor) -> Tensor:
    """Positive floats are in the order of their bits, which sort three times as fast."""
    return draws.view(torch.long).argsort()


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
        return self._draws(torch.arange(count, device=self.pool.seed.device), purpose)

    def _draws(self, places: Tensor, purpose: str) -> Tensor:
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
        places = torch.arange(len(pool), device=pool.seed.device)
        places = places if among is None else among.nonzero()[:, 0]
        blocks = places.split(block_size(BLOCK, places.device))
        entries = torch.cat([self._thinned(block, log_rate) for block in blocks])
        eligible = gather(pool.cols, entries).bincount(minlength=len(pool.expected))

        order = self._draws(entries, f"shuffle for {size}")
        if pool.folds is not None:  # so that few groups have members whose models saw each other
            order += gather(pool.folds, entries)
        groups = cut_into_groups(gather(entries, _argsort(order)), pool.cols, size)
        if n_groups is not None:
            groups = groups[_argsort(self.uniform(len(groups), "groups"))[:n_groups]]
        cols = pool.cols[groups[:, 0]]
        return Cut(pool.rows[groups], cols, pool.values[groups], eligible, log_rate)

    def _thinned(self, places: Tensor, log_rate: Tensor | None) -> Tensor:
        """Those of some places in the pool that may be asked about, and are kept at this rate."""
        pool = self.pool
        rows, cols = gather(pool.rows, places), gather(pool.cols, places)
        log_keep = self.drawn_with.log_eligibility(rows, cols, log_rate)
        log_keep -= self.drawn_with.log_eligibility(rows, cols, pool.log_rate)
        if pool.log_keep is not None:
            log_keep += gather(pool.log_keep, places)
        keep = self._draws(places, "thinning").log_() < log_keep
        return places[keep & (self.design.test(rows, cols) > 0)]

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
