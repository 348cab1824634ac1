"""What a matrix of weights can do, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.limits import MAX_SCANNED_ENTRIES, check_dense

__all__ = ["MissingMass", "WeightEstimator", "Weights"]

BLOCK = 1 << 19
"""A memory budget: the cells whose weights are worked on at once, which take 4 MiB."""


class MissingMass(NamedTuple):
    """The missing entries of positive weight, column by column."""

    total: Tensor
    count: Tensor  # type: ignore[assignment]
    level: Tensor | None
    """Each column's one positive weight, if no column has two."""


def check_weights(values: Tensor, name: str = "weights") -> Tensor:
    if values.numel() and not (values.min() >= 0 and values.max() < torch.inf):
        bad = values[~(values.isfinite() & (values >= 0))][0]
        kind = "NaN" if bad.isnan() else "negative" if bad < 0 else "infinite"
        raise InputError(f"{name} must be finite and at least 0, but one is {kind}: {float(bad)}")
    return values


class Weights(BufferModule, ABC):
    """A weight for every cell of the matrix. Only ratios between weights matter."""

    shape: tuple[int, int]
    estimated = False
    all_positive = False
    """Set if no weight is zero, which spares a query the look-up."""

    def as_estimate(self) -> Self:
        """Mark these as estimated, so that regions call their guarantee approximate."""
        self.estimated = True
        return self

    @abstractmethod
    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Float64 weights of the entries. `cols` broadcasts to the shape of `rows`."""

    def columns(self, cols: Tensor) -> Tensor:
        """`[len(cols), n_rows]`: whole columns, in a tensor that the caller may change."""
        rows = torch.arange(self.shape[0], device=cols.device)
        return self.forward(rows.expand(len(cols), -1), cols[:, None])

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """All the columns with their indices, a few at a time."""
        check_dense(self.shape, "a matrix of weights given cell by cell", MAX_SCANNED_ENTRIES)
        for cols in torch.arange(self.shape[1]).split(max(1, BLOCK // self.shape[0])):
            yield cols, self.columns(cols)

    def missing_mass(self, ratings: Ratings) -> MissingMass:
        total, level = torch.empty(2, self.shape[1], dtype=torch.float64)
        count = torch.empty(self.shape[1], dtype=torch.long)
        starts = torch.searchsorted(ratings.cols, torch.arange(self.shape[1] + 1))
        flat = True
        for cols, block in self.blocks():
            level[cols] = block.amax(1)
            flat = flat and bool(((block == level[cols, None]) | (block == 0)).all())
            seen = slice(starts[cols[0]], starts[cols[-1] + 1])
            block[ratings.cols[seen] - cols[0], ratings.rows[seen]] = 0
            total[cols], count[cols] = block.sum(1), block.count_nonzero(1)
        return MissingMass(total, count, level if flat else None)


class WeightEstimator(ABC):
    """A recipe that turns ratings into weights: an estimate of `w`, or a statement of `w*`."""

    @abstractmethod
    def fit(self, ratings: Ratings) -> Weights:
        """Weights from the whole observed pattern. They must not depend on the rating values."""
