"""The paper's estimate of the sampling weights: one-bit matrix completion."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from scmc_torch._internal.checks import as_real, check_count, quote
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.linear_algebra import shrink_singular_values
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.limits import check_dense
from scmc_torch.weights.base import WeightEstimator
from scmc_torch.weights.forms import DenseWeights

__all__ = ["NuclearNorm"]

MAX_ENTRIES = 4_000_000
"""A budget of time, since every step decomposes the dense matrix."""
_STEP = 4
"""The logistic loss curves by at most 1/4, so this step is safe."""


def project_nuclear(matrix: Tensor, radius: float) -> Tensor:
    """The nearest matrix whose singular values sum to at most `radius`."""

    def threshold(values: Tensor) -> Tensor:
        # The level at which the parts of the falling values above it sum to the radius.
        levels = (values.cumsum(0) - radius) / torch.arange(1, len(values) + 1)
        return levels.max().clamp(min=0)

    return shrink_singular_values(matrix, threshold)


@dataclass(frozen=True)
class NuclearNorm(WeightEstimator):
    """Maximum likelihood for logits A with ‖A‖∗ ≤ ν √(ρ · cells) and ‖A‖∞ ≤ ν.

    It is dense by nature, and refuses matrices of more than 4,000,000 cells.

    Args:
        rank: ρ, the guessed rank. Larger values follow the noise and widen the regions.
        bound: ν, the largest logit.
        intercept: Whether to add a free intercept to A. The paper has none, but without one the
            bounds cannot even reach the base rate of sparse data.
        iterations: The most steps to take.

    Examples:
        >>> from scmc_torch import simulate
        >>> NuclearNorm(rank=2).fit(simulate(60, 40, 900, seed=0).ratings).shape
        (60, 40)
    """

    rank: int = 1
    bound: float = 1.0
    intercept: bool = True
    iterations: int = 50

    @on_cpu()
    def fit(self, ratings: Ratings) -> DenseWeights:
        check_dense(ratings.shape, "the nuclear-norm estimator (try 'low_rank')", MAX_ENTRIES)
        if not 0 < as_real(self.bound) < math.inf:
            raise InputError(f"bound must be a positive number, got {quote(self.bound)}")
        observed = torch.zeros(ratings.shape, dtype=torch.float64)
        observed[ratings.rows, ratings.cols] = 1
        radius = self.bound * math.sqrt(check_count(self.rank, "rank") * observed.numel())
        intercept = observed.mean().logit(1e-9) * self.intercept
        # Davis-Yin splitting meets both constraints with one projection on each in a step.
        state = torch.zeros_like(observed)
        for _ in range(check_count(self.iterations, "iterations")):
            bounded = state.clamp(-self.bound, self.bound)
            gradient = (bounded + intercept).sigmoid() - observed
            move = project_nuclear(2 * bounded - state - _STEP * gradient, radius) - bounded
            state += move
            intercept = intercept - _STEP * gradient.mean() * self.intercept
            if move.square().mean() < 1e-7:
                break
        logits = state.clamp(-self.bound, self.bound) + intercept
        return DenseWeights(softplus(logits)).as_estimate()
