"""The row-by-column estimate of the sampling weights."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from scmc_torch._internal.devices import on_cpu
from scmc_torch.data.ratings import Ratings
from scmc_torch.weights.balancing import balance_columns
from scmc_torch.weights.base import WeightEstimator
from scmc_torch.weights.forms import ProductWeights

__all__ = ["RowByColumn", "match_counts"]


def _classes(counts: Tensor, cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """Pool counts whose odds agree within 1%: each one's class, and their means and sizes."""
    _, member, size = (100 * (counts / cells).logit()).round().unique(True, True, True)
    return member, member.bincount(counts) / size, size.double()


@lru_cache(maxsize=2)  # a fit asks three times about its rows and its columns, twice for camps
def _expected_odds(classes: tuple[tuple[float, float], ...], cells: int) -> tuple[float, ...]:
    """The expected odds of being missing, for classes that are each a count and a size.

    The prior is the mixture of binomials, fitted by EM, that best explains all the counts.
    """
    values, size = torch.tensor(classes, dtype=torch.float64).T.contiguous()
    low, high = (values[[0, -1]].clamp(0.5, cells - 0.5) / cells).logit()
    logits = torch.linspace(low, high, 300, dtype=torch.float64)
    likelihood = (values[:, None] * logits - cells * softplus(logits)).softmax(1)
    prior = torch.ones_like(logits)
    for _ in range(300):
        prior = prior * ((size / (likelihood @ prior)) @ likelihood)
    return tuple((likelihood @ (prior * (-logits).exp()) / (likelihood @ prior)).tolist())


def _posterior(counts: Tensor, cells: int) -> Tensor:
    """The count that matches each one's expected odds of being missing."""
    member, values, size = _classes(counts.clamp(1e-3, cells - 1e-3), cells)
    classes = tuple(zip(values.tolist(), size.tolist(), strict=True))
    odds = values.new_tensor(_expected_odds(classes, cells))
    return cells / (1 + odds[member])


def _smoothed(counts: Tensor, cells: int) -> Tensor:
    """Counts with their noise taken out, but not their unevenness, which would cost coverage.

    Shrinking until the variance is what chance does not explain suits a smooth spread of rates. It
    would hide a few rare columns among common ones, so a low count takes its posterior, if lower.
    """
    counts = counts.double()
    smooth = counts.mean().expand_as(counts)
    if min(cells, len(counts)) > 1:
        chance = (counts * (cells - counts)).mean() / (cells - 1)
        # An excess within two standard errors is noise, and would only make the weights uneven.
        if counts.var() > chance * (1 + 2 * math.sqrt(2 / (len(counts) - 1))):
            smooth = torch.lerp(smooth, counts, (1 - chance / counts.var()).sqrt())
            lower = torch.minimum(smooth, _posterior(counts, cells))
            smooth = lower.where(counts < counts.mean(), smooth)
            smooth = smooth * (counts.sum() / smooth.sum())
    return smooth.clamp(0.1, cells - 0.1)


def _step(own: Tensor, target: Tensor, other: Tensor, other_size: Tensor) -> Tensor:
    """A guarded Newton step towards Σ (1 − exp(−own · other)) = target."""
    seen = -torch.expm1(-own[:, None] * other)
    slope = ((1 - seen) @ (other * other_size)).clamp(min=1e-300)
    return (own + (target - seen @ other_size) / slope).clamp(own / 2, own * 2)


class RowByColumn(WeightEstimator):
    """w(r, c) = a(r) · b(c), matched to the numbers of ratings in each row and column.

    An entry is observed with probability about 1 − exp(−w). Counts are first smoothed,
    so a pattern that is even up to chance gets even weights, and an empty row a positive one.
    An item whose raters are plainly lighter or heavier users than this expects is then rescaled.
    """

    @on_cpu()
    def fit(self, ratings: Ratings) -> ProductWeights:
        return balance_columns(match_counts(ratings.user_counts, ratings.item_counts), ratings)


def match_counts(row_counts: Tensor, col_counts: Tensor) -> ProductWeights:
    """The row-by-column weights under which these counts, smoothed, are the expected ones."""
    n_rows, n_cols = len(row_counts), len(col_counts)
    row_class, row_target, row_class_size = _classes(_smoothed(row_counts, n_cols), n_cols)
    col_class, col_target, col_class_size = _classes(_smoothed(col_counts, n_rows), n_rows)
    row_factor = row_target * n_rows / max(float(row_counts.sum()), 1)
    col_factor = col_target / n_rows
    for _ in range(50):
        before = row_factor
        row_factor = _step(row_factor, row_target, col_factor, col_class_size)
        col_factor = _step(col_factor, col_target, row_factor, row_class_size)
        change = (row_factor / before).log()
        if change.max() - change.min() < 1e-5:
            break
    return ProductWeights(row_factor[row_class], col_factor[col_class]).as_estimate()
