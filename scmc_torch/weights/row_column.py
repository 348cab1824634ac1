"""The row-by-column estimate of the sampling weights."""

import math

import torch
from torch import Tensor

from scmc_torch.devices import on_cpu
from scmc_torch.ratings import Ratings
from scmc_torch.weights.base import WeightEstimator
from scmc_torch.weights.forms import ProductWeights

__all__ = ["RowByColumn"]


def _smoothed(counts: Tensor, cells: int) -> Tensor:
    """Counts shrunk towards their mean, until their variance is what chance does not explain.

    A posterior mean would shrink further, understate how uneven the pattern is, and under-cover.
    """
    counts = counts.double()
    real = 0.0
    if min(cells, len(counts)) > 1:
        chance = float((counts * (cells - counts)).mean()) / (cells - 1)
        # An excess within two standard errors is noise, and would only make the weights uneven.
        if counts.var() > chance * (1 + 2 * math.sqrt(2 / (len(counts) - 1))):
            real = 1 - chance / float(counts.var())
    return torch.lerp(counts.mean(), counts, math.sqrt(real)).clamp(0.1, cells - 0.1)


def _classes(counts: Tensor, cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """Pool counts whose odds agree within 1%: each one's class, and their means and sizes."""
    _, member, size = (100 * (counts / cells).logit()).round().unique(True, True, True)
    return member, member.bincount(counts) / size, size.double()


def _step(own: Tensor, target: Tensor, other: Tensor, other_size: Tensor) -> Tensor:
    """A guarded Newton step towards Σ (1 − exp(−own · other)) = target."""
    seen = -torch.expm1(-own[:, None] * other)
    slope = ((1 - seen) @ (other * other_size)).clamp(min=1e-300)
    return (own + (target - seen @ other_size) / slope).clamp(own / 2, own * 2)


class RowByColumn(WeightEstimator):
    """w(r, c) = a(r) · b(c), matched to the numbers of ratings in each row and column.

    An entry is observed with probability about 1 − exp(−w). Counts are first shrunk towards their
    mean, so a pattern that is even up to chance gets even weights, and an empty row a positive one.
    """

    @on_cpu()
    def fit(self, ratings: Ratings) -> ProductWeights:
        n_rows, n_cols = ratings.shape
        row_of, row_target, row_size = _classes(_smoothed(ratings.user_counts, n_cols), n_cols)
        col_of, col_target, col_size = _classes(_smoothed(ratings.item_counts, n_rows), n_rows)
        a, b = row_target * n_rows / len(ratings), col_target / n_rows
        for _ in range(50):
            before = a
            a = _step(a, row_target, b, col_size)
            b = _step(b, col_target, a, row_size)
            change = (a / before).log()
            if change.max() - change.min() < 1e-5:
                break
        return ProductWeights(a[row_of], b[col_of]).as_estimate()
