"""What the deep completers take from the training ratings before their first step.

Nothing here is random, so every process of a distributed run finds the same values.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.activity import steady_signs
from scmc_models.shared.features import EncodedFeatures

__all__ = ["Start", "explain", "impute_activity", "start_from"]

Array = NDArray[np.float32]

RIDGE = 10.0
"""A judgement: a label's effect counts for half once this many ids share it."""
RIDGE_STEPS = 25
"""Of conjugate gradients. A judgement, since a start needs no exact solution."""


class Start(NamedTuple):
    """`[n_users, 1 + rank]` and `[n_items, 1 + rank]` vectors, and their error's variance."""

    users: Tensor
    items: Tensor
    noise: float


@torch.no_grad()
def start_from(model: MatrixFactorization, rank: int) -> Start:
    """The biases of a fitted `mf` on the CPU, and its `rank` leading principal axes.

    From a random or a spectral start, the learned priors of sparse data shrink to zero before any
    structure is found, and training then never leaves the mean.
    """
    users, items = (vectors.double() for vectors in model.vectors())
    # The priors are diagonal, so each factor should be all signal or all noise.
    left, user_triangle = torch.linalg.qr(users[:, 1:])
    right, item_triangle = torch.linalg.qr(items[:, 1:])
    user_turn, strength, item_turn = torch.linalg.svd(user_triangle @ item_triangle.T)
    left, right = left @ user_turn, right @ item_turn.T
    size = strength.sqrt() * steady_signs(left)
    balance = (len(users) / len(items)) ** 0.25
    users = torch.cat([users[:, :1], left * size * balance], dim=1)
    items = torch.cat([items[:, :1], right * size / balance], dim=1)
    users, items = (pad(side.float(), (0, 1 + rank - side.shape[1])) for side in (users, items))
    return Start(users, items, float(model.item_prior.noise))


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
        design = features.matrix()
        guess = guess + design[~rated] @ _ridge(design[rated], known - mean, weights)
    filled = table.numpy().copy()
    filled[~rated] = guess
    return torch.from_numpy(filled)


def explain(vectors: Tensor, counts: Tensor, features: EncodedFeatures) -> Tensor:
    """`[slots, size]` ridge coefficients of the rated ids' `[n, size]` vectors on features."""
    rated = (counts > 0).numpy()
    weights = np.ones((rated.sum(), 1), np.float32)
    return torch.from_numpy(_ridge(features.matrix()[rated], vectors.numpy()[rated], weights))


def _ridge(design: scipy.sparse.csr_array, targets: Array, weights: Array) -> Array:
    """Solve (XᵀWX + λI) B = XᵀWY by conjugate gradients, all columns at once, never forming XᵀX."""
    residual = (design.T @ (weights * targets)).astype(np.float64)
    solution = np.zeros_like(residual)
    direction = residual
    size = np.square(residual).sum(0) + 1e-30
    for _ in range(RIDGE_STEPS):
        image = design.T @ (weights * (design @ direction)) + RIDGE * direction
        step = size / ((direction * image).sum(0) + 1e-20)
        solution = solution + step * direction
        residual = residual - step * image
        previous, size = size, np.square(residual).sum(0) + 1e-30
        direction = residual + size / previous * direction
    return solution.astype(np.float32)
