"""Cheap summaries of the training ratings, from sparse truncated SVDs.

They are functions of their input alone, so every process of a distributed run finds the same ones.
"""

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize, pad

from scmc_models.features import EncodedFeatures
from scmc_models.sparse import SparseRows, both_sides, top_singular
from scmc_torch.ratings import Ratings

__all__ = ["activity", "impute_activity", "residual_matrix", "starting_factors"]

Array = NDArray[np.float32]
Matrix = tuple[SparseRows, SparseRows]

PSEUDO_COUNT = 5
"""Ratings' worth of shrinkage, so that a user or item with few ratings leads no direction."""
RIDGE = 10.0
RIDGE_STEPS = 25


def _singular(matrix: Matrix, rank: int, pattern: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The top singular triplets with entry (i, j) damped by (n_i n_j)^(-1/4), padded with zeros."""
    floor = 0 if pattern else PSEUDO_COUNT
    left, right = ((side.counts[:, None] + floor).clamp(min=1).float() ** -0.25 for side in matrix)
    parts = top_singular(*matrix, left, right, rank, pattern)
    users, sizes, items = (pad(part, (0, rank - part.shape[-1])) for part in parts)
    # Signs are arbitrary, and would otherwise flip with rounding and so with the ratings' units.
    signs = torch.where(users.pow(3).sum(0) < 0, -1, 1)
    return users * signs, sizes, items * signs


def residual_matrix(ratings: Ratings, standard: Tensor) -> Matrix:
    """The `[n]` standardised ratings less item and user biases, by user and by item."""
    rest = standard.double()
    for index, counts in ((ratings.cols, ratings.item_counts), (ratings.rows, ratings.user_counts)):
        rest = rest - (index.bincount(rest, len(counts)) / (counts + PSEUDO_COUNT))[index]
    return both_sides(ratings, rest.float(), rest.device)


def starting_factors(matrix: Matrix, rank: int) -> tuple[Tensor, Tensor]:
    """`[n_users, rank]` and `[n_items, rank]` singular vectors, scaled to a mean square of 1.

    From a random start a learned prior can shrink to zero before any structure is found, and
    training then never leaves the mean.
    """
    users, _, items = _singular(matrix, rank, pattern=False)
    return users * len(users) ** 0.5, items * len(items) ** 0.5


def activity(matrix: Matrix, rank: int) -> tuple[Tensor, Tensor]:
    """Who rated what, as `[n_users, 1 + rank]` and `[n_items, 1 + rank]` centred features.

    The first is the standardised log count. The rest give a direction among the leading singular
    vectors of the pattern of ratings. A user or item with no rating gets zeros.
    """
    users, spectrum, items = _singular(matrix, rank, pattern=True)
    by_user, by_item = matrix
    return _describe(users * spectrum, by_user.counts), _describe(items * spectrum, by_item.counts)


def _describe(vectors: Tensor, counts: Tensor) -> Tensor:
    rated = counts > 0
    logs = counts.float().log1p()[:, None]
    # The floors keep rounding noise from being blown up when there is nothing to describe.
    spread = logs[rated].std(correction=0).clamp(min=0.5)
    directions = normalize(vectors, dim=1, eps=1e-3)
    table = torch.cat([logs / spread, 2 * directions], dim=1)
    return (table - table[rated].mean(0)) * rated[:, None]


def impute_activity(table: Tensor, counts: Tensor, features: EncodedFeatures | None) -> Tensor:
    """Give each user or item with no rating the activity that its features predict.

    Where activity is known it explains much of what features would, so their own weights hold only
    the remainder. A ridge regression of activity on features restores the rest for a cold start.
    """
    rated = (counts > 0).numpy()
    if rated.all():
        return table
    # Between the average item, which suits the rarely rated, and the item of the average rating,
    # which suits a new release.
    weights = counts[counts > 0].float().sqrt().numpy()[:, None]
    weights /= weights.mean()
    known = table.numpy()[rated]
    mean = (weights * known).mean(0)
    guess = np.broadcast_to(mean, (len(table) - len(known), len(mean)))
    if features is not None and features.names:
        offsets = np.arange(len(table) + 1) * features.slots.shape[1]
        stored = features.weights.numpy().ravel(), features.slots.numpy().ravel(), offsets
        design = scipy.sparse.csr_array(stored, shape=(len(table), len(features.names)))
        guess = guess + design[~rated] @ _ridge(design[rated], known - mean, weights)
    filled = table.numpy().copy()
    filled[~rated] = guess
    return torch.from_numpy(filled)


def _ridge(design: scipy.sparse.csr_array, targets: Array, weights: Array) -> Array:
    """Solve (XᵀWX + λI) B = XᵀWY by conjugate gradients, all columns at once, never forming XᵀX."""
    residual = (design.T @ (weights * targets)).astype(np.float64)
    solution, direction = np.zeros_like(residual), residual
    size = np.square(residual).sum(0) + 1e-30
    for _ in range(RIDGE_STEPS):
        image = design.T @ (weights * (design @ direction)) + RIDGE * direction
        step = size / ((direction * image).sum(0) + 1e-20)
        solution, residual = solution + step * direction, residual - step * image
        previous, size = size, np.square(residual).sum(0) + 1e-30
        direction = residual + size / previous * direction
    return solution.astype(np.float32)
