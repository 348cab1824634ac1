"""What a pattern holds beyond the counts of its rows and columns, such as camps of users."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.linear_algebra import OVERSAMPLING, noise_edge, subspace_iteration
from scmc_torch._internal.randomness import generator
from scmc_torch.data.ratings import Ratings
from scmc_torch.weights.forms import ProductWeights

__all__ = ["Spectrum", "pattern_spectrum"]

_PSEUDO_RATINGS = 3
"""They stop nearly empty rows and columns from posing as structure. The number is a judgement."""
_ABOVE_NOISE = 1.1
"""The edge of the noise is a limit, which a finite matrix may exceed by a few percent."""


class Spectrum(NamedTuple):
    """The leading singular triplets of R[r, c] = (observed[r, c] − chance[r, c]) / √(n_r n_c).

    A singular value is the correlation between a score for rows and a score for columns, over the
    ratings. Two camps that rate their own half x times as often give about (x − 1) / (x + 1).

    Attributes:
        rows: `[n_rows, k]` left vectors.
        values: `[k]` falling singular values.
        cols: `[n_cols, k]` right vectors.
        edge: The largest value that chance would give.
    """

    rows: Tensor
    values: Tensor
    cols: Tensor
    edge: float

    @property
    def rank(self) -> int:
        """How many directions stand out from the noise."""
        return int((self.values > _ABOVE_NOISE * self.edge).sum())


class _Side(NamedTuple):
    """`[n]` classes of rows, or of columns, that share a weight, and `[n, 1]` of 1 / √n_r."""

    classes: Tensor
    scale: Tensor

    def sums(self, vectors: Tensor) -> Tensor:
        """`[n_classes, k]` sums of `[n, k]` vectors."""
        sums = vectors.new_zeros(int(self.classes.max()) + 1, vectors.shape[1])
        return sums.index_add_(0, self.classes, vectors)


def _multiply(observed: Any, chances: Tensor, rows: _Side, cols: _Side, basis: Tensor) -> Tensor:
    """R · `basis`, given the sparse pattern and the chance for each pair of classes."""
    basis = basis * cols.scale
    expected = (chances @ cols.sums(basis))[rows.classes]
    return (torch.from_numpy(observed @ basis.numpy()) - expected) * rows.scale


def pattern_spectrum(
    ratings: Ratings, product: ProductWeights, rank: int, iterations: int = 12
) -> Spectrum:
    """At least `rank` directions of what `product`, from `match_counts`, leaves unexplained."""
    import scipy.sparse  # slow to import, and a query has no use for it

    starts = torch.nn.functional.pad(ratings.item_counts.cumsum(0), (1, 0))
    ones = torch.ones(len(ratings), dtype=torch.float32)
    observed = scipy.sparse.csc_array(
        (ones.numpy(), ratings.rows.numpy(), starts.numpy()), shape=ratings.shape
    )
    row_weights, row_classes = product.row.unique(return_inverse=True)
    col_weights, col_classes = product.col.unique(return_inverse=True)
    chances = -torch.expm1(-row_weights[:, None] * col_weights).float()
    rows = _Side(row_classes, (ratings.user_counts[:, None] + _PSEUDO_RATINGS).float().rsqrt())
    cols = _Side(col_classes, (ratings.item_counts[:, None] + _PSEUDO_RATINGS).float().rsqrt())
    random = generator(0, "pattern")
    left, values, right = subspace_iteration(
        partial(_multiply, observed, chances, rows, cols),
        partial(_multiply, observed.T, chances.T, cols, rows),
        torch.randn(ratings.shape[1], rank + OVERSAMPLING, generator=random, dtype=torch.float32),
        iterations,
    )
    variances = chances * (1 - chances)
    edge = noise_edge(
        (variances @ cols.sums(cols.scale.square()))[rows.classes] * rows.scale.square(),
        (variances.T @ rows.sums(rows.scale.square()))[cols.classes] * cols.scale.square(),
    )
    return Spectrum(left.double(), values.double(), right.double(), edge)
