"""A low-rank logistic estimate of the sampling weights, for patterns that are not a product."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.checks import check_count
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import generator
from scmc_torch.data.pattern import Pattern
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import LimitError
from scmc_torch.weights.base import BLOCK, WeightEstimator
from scmc_torch.weights.forms import MAX_FACTORS, LogisticWeights
from scmc_torch.weights.row_column import match_counts
from scmc_torch.weights.spectrum import pattern_spectrum

__all__ = ["MAX_RANK", "LowRankLogistic"]

MAX_RANK = 12
"""The most directions that are looked for, unless a rank is given. A budget of time."""
_MIN_STRIP_HEIGHT = 32
"""Rows that share a sample of columns, so that a product of matrices does the work."""


class _Likelihood:
    """The negative log-likelihood of the pattern, with its gradients, a strip of rows at a time.

    In a large matrix each strip visits a fixed sample of the columns for its missing entries,
    drawn by popularity and weighted to be unbiased, so the work grows with the ratings.
    """

    def __init__(self, ratings: Ratings, counted: Tensor | None) -> None:
        self.ratings = ratings
        self.counted = torch.ones_like(ratings.values) if counted is None else counted
        random = generator(0, "low-rank weights")
        n_rows, n_cols = ratings.shape
        # A budget of time: 20 visits for each rating, and all of a small matrix.
        visits_per_row = max(64, max(4_000_000, 20 * len(ratings)) // n_rows)
        popularity = ratings.item_counts.double() + len(ratings) / n_cols
        visit_chance = (visits_per_row * popularity / popularity.sum()).clamp(max=1)
        strip_height = max(_MIN_STRIP_HEIGHT, n_rows // 1000)
        if visits_per_row >= n_cols:
            visit_chance = torch.ones_like(visit_chance)
            strip_height = max(1, BLOCK // n_cols)
        self.col_weight = 1 / visit_chance
        self.strips = []
        pattern = Pattern(ratings.keys, n_rows, n_cols)
        for rows in torch.randperm(n_rows, generator=random).split(strip_height):
            # Independent draws: an evenly spaced sample has a low-rank shape that factors exploit.
            cols = (torch.rand(n_cols, generator=random) < visit_chance).nonzero()[:, 0]
            self.strips.append((rows, cols, pattern.contains(rows[:, None], cols)))

    def __call__(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss of the logits `left @ right.T`, and its gradient in each of the two."""
        loss = left.new_zeros(())
        left_gradient = torch.zeros_like(left)
        right_gradient = torch.zeros_like(right)
        for rows, cols, observed in self.strips:  # the missing entries
            row_factors = left[rows]
            col_factors = right[cols]
            weight = self.col_weight[cols]
            logits = (row_factors @ col_factors.T).masked_fill_(observed, -40)
            loss += softplus(logits).sum(0) @ weight
            chances = logits.sigmoid_().mul_(weight)
            left_gradient[rows] = chances @ col_factors
            right_gradient.index_add_(0, cols, chances.T @ row_factors)
        observed_entries = self.ratings.rows, self.ratings.cols, self.counted[:, None]
        blocks = zip(*(part.split(BLOCK) for part in observed_entries), strict=True)
        for rows, cols, counted in blocks:
            row_factors = gather(left, rows)
            col_factors = gather(right, cols)
            logits = (row_factors * col_factors).sum(1, keepdim=True)
            loss += (softplus(logits) - counted * logits).sum()
            slopes = logits.sigmoid_().sub_(counted)
            left_gradient.index_add_(0, rows, col_factors.mul_(slopes))
            right_gradient.index_add_(0, cols, row_factors.mul_(slopes))
        return loss, left_gradient, right_gradient


@dataclass(frozen=True)
class LowRankLogistic(WeightEstimator):
    """P(observed) = sigmoid(a(r) + b(c) + u(r) · v(c)), fitted without a dense matrix.

    Args:
        rank: The length of u and v. By default, as many directions as stand out from the noise.
        iterations: The most L-BFGS steps to take.

    Examples:
        >>> from scmc_torch import simulate
        >>> LowRankLogistic(rank=2).fit(simulate(60, 40, 900, seed=0).ratings).shape
        (60, 40)
    """

    rank: int | None = None
    iterations: int = 60

    @on_cpu()
    def fit(self, ratings: Ratings, counted: Tensor | None = None) -> LogisticWeights:
        """Weights for the pattern, in which each rating counts for `[len(ratings)]` or for 1."""
        max_rank = MAX_RANK if self.rank is None else check_count(self.rank, "rank", least=0)
        if max_rank > MAX_FACTORS - 2:
            raise LimitError(f"rank is limited to {MAX_FACTORS - 2}, got {max_rank}")
        steps = check_count(self.iterations, "iterations")
        product = match_counts(ratings.user_counts, ratings.item_counts)
        spectrum = pattern_spectrum(ratings, product, max_rank)
        rank = min(max_rank, spectrum.rank if self.rank is None else len(spectrum.values))
        rows = _BiasAndFactors(product.row.log(), spectrum.rows[:, :rank], ratings.user_counts)
        cols = _BiasAndFactors(product.col.log(), spectrum.cols[:, :rank], ratings.item_counts)
        likelihood = _Likelihood(ratings, counted)

        def factors() -> tuple[Tensor, Tensor]:
            """(a, u, 1) and (1, v, b), whose product is the logit."""
            row_values = rows.values()
            col_values = cols.values()
            col_bias, col_factors = col_values[:, :1], col_values[:, 1:]
            left = torch.cat([row_values, torch.ones_like(row_values[:, :1])], 1)
            right = torch.cat([torch.ones_like(col_bias), col_factors, col_bias], 1)
            return left, right

        @torch.no_grad()
        def closure() -> Tensor:
            loss, left_gradient, right_gradient = likelihood(*factors())
            loss += rows.add_prior(left_gradient[:, :-1])
            return loss + cols.add_prior(right_gradient[:, [rank + 1, *range(1, rank + 1)]])

        optimizer = torch.optim.LBFGS(
            [rows.parameter, cols.parameter],
            max_iter=steps,
            history_size=8,
            line_search_fn="strong_wolfe",
        )
        optimizer.step(closure)
        return LogisticWeights(*factors()).as_estimate()


class _BiasAndFactors:
    """The bias and factors of the rows, or of the columns, with their Gaussian prior."""

    def __init__(self, bias: Tensor, directions: Tensor, counts: Tensor) -> None:
        start = torch.cat([bias[:, None], 0.5 * math.sqrt(len(bias)) * directions], 1)
        self.precision = torch.ones_like(start[0])
        self.precision[0] = 1 / bias.var(correction=0).clamp(min=0.01)
        # Curvature grows with the count, so L-BFGS works in units that even it out.
        self.unit = (counts[:, None] + self.precision).rsqrt()
        self.parameter = (start / self.unit).contiguous()

    def values(self) -> Tensor:
        """`[size, 1 + rank]`, with the bias first."""
        return self.parameter * self.unit

    def add_prior(self, gradient: Tensor) -> Tensor:
        """Set the gradient, with the prior's added, and return the prior's part of the loss."""
        deviation = self.values()
        deviation[:, 0] -= deviation[:, 0].mean()
        self.parameter.grad = ((gradient + deviation * self.precision) * self.unit).contiguous()
        return (deviation.square() * self.precision).sum() / 2
