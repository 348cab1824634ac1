"""Rescaling columns whose raters are lighter or heavier users than row-by-column weights expect.

A rating stands for as many missing entries as its odds, 1 / (exp(w) − 1). A new release is rated
mostly by light users, whose odds are high, so its ratings stand for several times the entries that
it really lacks. In a group's weight that error is raised to the power K, and a few such columns
then hold nearly all the weight.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.data.ratings import Ratings
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.shares import column_sums

__all__ = ["balance_columns"]

_STANDARD_ERRORS = 3
"""Columns are left alone unless they differ by this many standard errors more than chance."""
_FAR_OUT = 8
"""A judgement: standard errors that no column reaches by chance, although odds are skewed."""
_LARGEST_CHANGE = 10
"""A judgement: a column that seems further out than this has too few ratings to tell."""


class _Expected(NamedTuple):
    """What the weights expect of each column's raters.

    Attributes:
        mean: The mean of their odds.
        variance: The variance of one rater's odds, over the square of that mean.
        elasticity: By how much the log of their summed odds falls as log w rises.
    """

    mean: Tensor
    variance: Tensor
    elasticity: Tensor


def _expected(weights: ProductWeights) -> _Expected:
    row_factors, n_rows = weights.row.unique(return_counts=True)
    col_factors, col_class = weights.col.unique(return_inverse=True)
    w = (col_factors[:, None] * row_factors).clamp(max=30)
    n_rows = n_rows.double()
    missing = (-w).exp()
    rated = -torch.expm1(-w)
    mean = (missing @ n_rows) / (rated @ n_rows)
    deviations = missing / rated / mean[:, None] - 1
    variance = (rated * missing * deviations.square()) @ n_rows / (rated @ n_rows)
    elasticity = (missing * w / rated) @ n_rows / (missing @ n_rows)
    return _Expected(mean[col_class], variance[col_class], elasticity[col_class])


def _summed_odds(weights: ProductWeights, ratings: Ratings, counted: Tensor | None) -> Tensor:
    def counted_odds(part: slice) -> Tensor:
        odds = weights(ratings.rows[part], ratings.cols[part]).expm1().reciprocal()
        return odds if counted is None else odds * counted[part]

    return column_sums(ratings, counted_odds)


def _shrunk(ratios: Tensor, noise: Tensor) -> Tensor:
    """Ratios over their mean, each drawn towards 1 as far as its variance `noise` calls for.

    The variance between the true ratios is DerSimonian and Laird's (1986) estimate.
    """
    precision = 1 / noise
    ratios = ratios / (ratios @ precision / precision.sum())
    excess = (ratios - 1).square() * precision - 1
    shrunk = torch.ones_like(ratios)
    if excess.sum() > _STANDARD_ERRORS * excess.square().sum().sqrt():
        between = excess.sum() / precision.sum()
        shrunk += (ratios - 1) * between / (between + noise)
    if ((ratios - 1) / noise.sqrt()).max() > _FAR_OUT:
        # A few columns then differ, which no common variance describes, and would hold the weight.
        shrunk = shrunk.maximum(ratios - 2 * noise.sqrt())
    return shrunk


def balance_columns(
    weights: ProductWeights, ratings: Ratings, counted: Tensor | None = None
) -> ProductWeights:
    """Weights under which the odds of a column's ratings add up to about its missing entries.

    Args:
        weights: Those that match the counts. They are returned if the pattern agrees with them.
        counted: `[len(ratings)]` how much each rating counts, if not 1.
    """
    expected = _expected(weights)
    n_ratings = ratings.item_counts
    noise = expected.variance / n_ratings
    known = (n_ratings > 0) & (noise > 1e-12)
    total = n_ratings if counted is None else ratings.cols.bincount(counted, len(n_ratings))
    ratios = _summed_odds(weights, ratings, counted) / total / expected.mean
    shrunk = torch.ones_like(ratios)
    if known.any():
        shrunk[known] = _shrunk(ratios[known], noise[known])
    change = shrunk.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE) ** (1 / expected.elasticity)
    return ProductWeights(weights.row, weights.col * change).as_estimate()
