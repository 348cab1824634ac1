"""What a layer keeps so that it can calibrate again without training."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.caching import INDEXING
from scmc_torch.calibration.known_cells import KnownEvidence
from scmc_torch.data.blocks import BLOCK
from scmc_torch.data.pattern import Pattern, key_entries
from scmc_torch.splits.pool import Pool
from scmc_torch.splits.tuning import TUNING, Tuning

__all__ = ["ByRow", "Keyed", "Record", "SetAside", "narrowed", "widened"]

_NO_TIME = torch.iinfo(torch.int32).min
"""The code of an unknown time. The next one is time 0."""


class SetAside(BufferModule):
    """The pool, and what was decided or learned from it at the fit.

    Attributes:
        rare: `[n_cols]` flags of the columns where groups of K use single entries, if any do.
        known: The groups that were known in advance, if any.
        out_of_fold: `[p, 1 + d]` outputs for the pool's entries, if the served model has seen
            them. Each was made by a model that had not.
        tuning: The numbers by which anything further is decided.
    """

    saved = ("pool", "rare", "known", "out_of_fold", "tuning")

    def __init__(
        self,
        pool: Pool,
        rare: Tensor | None,
        known: KnownEvidence | None,
        out_of_fold: Tensor | None = None,
        tuning: Tuning = TUNING,
    ) -> None:
        super().__init__()
        self.tuning = tuning
        self.out_of_fold = (
            None if out_of_fold is None else expect(out_of_fold, "out_of_fold", len(pool), None)
        )
        self.pool = pool
        self.rare = (
            None if rare is None else expect(rare, "rare", len(pool.expected), dtype=torch.bool)
        )
        self.known = known


class Keyed(Protocol):
    """Entries as sorted `entry_keys`, as a `Pattern` has them."""

    @property
    def keys(self) -> Tensor: ...

    @property
    def n_rows(self) -> int: ...


class ByRow(NamedTuple):
    """The `[n]` int32 columns of some entries, row by row, with each row's end and count."""

    ends: Tensor
    counts: Tensor
    cols: Tensor

    @classmethod
    def of(cls, keys: np.ndarray, n_rows: int) -> "ByRow":
        """From `entry_keys`, which are overwritten to keep memory flat."""
        n_cols = int(keys.max(initial=0)) // n_rows + 1
        for block in torch.from_numpy(keys).split(BLOCK):
            rows, cols = key_entries(block, n_rows)
            torch.add(cols, rows, alpha=n_cols, out=block)
        keys.sort()
        starts = np.arange(n_rows + 1, dtype=np.int64) * n_cols
        edges = torch.from_numpy(np.searchsorted(keys, starts))
        cols = torch.from_numpy(np.remainder(keys, n_cols, out=keys)).int()
        return cls(edges[1:], edges.diff(), cols)


class Record:
    """Every rating, in the order of the layer's pattern. It stays on the CPU.

    Attributes:
        values: `[n]` ratings.
        withheld: `[n]` flags of those that the completer must never see.
        times: `[n]` times as `Ratings` has them or as `narrowed` gives them, if any are known.
        counts: The numbers of ratings in each row and in each column, once they are `counted`.
    """

    counts: list[Tensor] | None = None
    _trained: ByRow | None = None

    def __init__(self, values: Tensor, withheld: Tensor, times: Tensor | None = None) -> None:
        self.values = expect(values, "the ratings", None)
        self.withheld = expect(withheld, "withheld", len(values), dtype=torch.bool)
        self.times = times

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))  # at once, since a query in another thread may add an attribute

    def values_at(self, places: Tensor) -> Tensor:
        return self.values[places]

    def counted(self, pattern: Pattern) -> list[Tensor]:
        if self.counts is None:
            with INDEXING:
                self.counts = self.counts or _counts(pattern)
        return self.counts

    def trained(self, pattern: Keyed) -> list[ByRow]:
        """The entries that are not withheld, in parts that may overlap. Updates share the first."""
        with INDEXING:
            if self._trained is None:
                keys = pattern.keys.cpu().numpy()[~self.withheld.numpy()]
                self._trained = ByRow.of(keys, pattern.n_rows)
        return [self._trained]


def _counts(pattern: Pattern) -> list[Tensor]:
    keys, n_rows = pattern.keys.cpu(), pattern.n_rows
    by_row = keys.new_zeros(n_rows)
    for block in keys.split(max(BLOCK, n_rows)):
        tops = block.numpy() // n_rows * n_rows  # NumPy divides several times faster
        by_row += (block - torch.from_numpy(tops)).bincount(minlength=n_rows)
    starts = torch.arange(pattern.n_cols + 1, device="cpu") * n_rows
    return [by_row, torch.searchsorted(keys, starts).diff()]


def narrowed(times: Tensor) -> Tensor:
    """Times in four bytes each if that loses nothing, as with whole seconds from 1970 to 2106."""
    if times.dtype == torch.int32:
        return times
    codes = torch.empty_like(times, dtype=torch.int32)
    for block, coded in zip(times.split(BLOCK), codes.split(BLOCK), strict=True):
        coded.copy_((block.nan_to_num(-1) + (_NO_TIME + 1)).clamp_(_NO_TIME, -_NO_TIME - 1))
        if not widened(coded).allclose(block, rtol=0, atol=0, equal_nan=True):
            return times
    return codes


def widened(times: Tensor) -> Tensor:
    """The inverse of `narrowed`."""
    if times.dtype != torch.int32:
        return times
    return times.double().sub_(_NO_TIME + 1).masked_fill_(times == _NO_TIME, torch.nan)
