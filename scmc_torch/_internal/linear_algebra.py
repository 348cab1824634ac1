"""Singular values: finding the largest, shrinking them, and telling them from noise."""

from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["OVERSAMPLING", "noise_edge", "shrink_singular_values", "subspace_iteration"]

OVERSAMPLING = 4
"""Directions to iterate beyond those wanted, so that those converge faster. A judgement."""


def subspace_iteration(
    multiply: Callable[[Tensor], Tensor],
    multiply_transposed: Callable[[Tensor], Tensor],
    start: Tensor,
    iterations: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """About the leading singular triplets of a matrix A that is known only by its products.

    Args:
        multiply: X ↦ A X, from `[n_cols, k]` to `[n_rows, k]`.
        multiply_transposed: Y ↦ Aᵀ Y.
        start: `[n_cols, k]` random directions.
        iterations: How many times to apply both products, at least once.

    Returns:
        `[n_rows, k]` left vectors, `[k]` falling values and `[n_cols, k]` right vectors. There are
        fewer than k if a side of A is shorter.
    """
    right = start
    for _ in range(iterations):
        left = torch.linalg.qr(multiply(right)).Q
        right = multiply_transposed(left)
    right, values, rotation = torch.linalg.svd(right, full_matrices=False)
    return left @ rotation.T, values, right


def shrink_singular_values(matrix: Tensor, threshold: float | Callable[[Tensor], Tensor]) -> Tensor:
    """U max(S − threshold, 0) Vᵀ for `matrix` = U S Vᵀ: the proximal map of the nuclear norm.

    `threshold` is at least 0. It may be a function of the singular values, in falling order.

    Examples:
        >>> shrink_singular_values(torch.tensor([[3.0, 0.0], [0.0, 0.5]]), 1.0).round()
        tensor([[2., 0.],
                [0., 0.]])
    """
    if matrix.shape[0] < matrix.shape[1]:
        return shrink_singular_values(matrix.T, threshold).T
    # The small Gram matrix is several times faster to decompose. In float64 it blurs only
    # singular values under 1e-8 of the largest.
    squares, vectors = torch.linalg.eigh(matrix.T @ matrix)
    values = squares.clamp(min=1e-30).sqrt()
    cut = threshold(values.flip(0)) if callable(threshold) else threshold
    kept = values > cut
    vectors = vectors[:, kept]
    return (matrix @ vectors * (1 - cut / values[kept])) @ vectors.T


def noise_edge(row_variances: Tensor, col_variances: Tensor) -> float:
    """About the largest singular value of a matrix of independent noise.

    The arguments are the entries' variances, summed within each row and within each column. For
    an m × n matrix of unit variances this is the Marchenko–Pastur edge, √m + √n. Uneven sums are
    averaged with themselves as weights, since the heavy rows set the edge.

    Examples:
        >>> noise_edge(torch.full((9,), 16.0), torch.full((16,), 9.0))
        7.0
    """
    sides = row_variances.double(), col_variances.double()
    return sum(float(side.square().sum() / side.sum()) ** 0.5 for side in sides)
