"""Sampling weights for people who are likelier to rate what they like.

The weights are w(r, c) · g(rating), with g scaled so that its least value is 1. They are known
only for observed entries. Keeping each pool entry with chance odds(w · g) / odds(w) makes the pool
a sample under w alone, which is known everywhere.
"""

import math
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import as_real, quote
from scmc_torch.data.ratings import Ratings, check_varied
from scmc_torch.errors import InputError
from scmc_torch.weights.balancing import balance_columns
from scmc_torch.weights.forms import LogisticWeights, ProductWeights
from scmc_torch.weights.low_rank import LowRankLogistic
from scmc_torch.weights.row_column import match_counts
from scmc_torch.weights.sampling_model import SamplingModel, observed_weights

__all__ = ["SelectionBias"]

_KNOTS = 129
"""Where a function of continuous ratings is read: 128 even steps, which is a judgement."""


def _positive(value: Any, what: str) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not 0 < as_real(value) < math.inf:
        raise InputError(f"{what} must be a positive, finite number, got {quote(value)}")
    return float(value)


class SelectionBias:
    """log g, as a function that is linear between evenly spaced ratings.

    Args:
        bias: How many times likelier a top rating is to be given than a bottom one, or a
            function from a rating to its relative chance of being given.
        ratings: The observed ratings, whose scale or range says what the top and bottom are.
    """

    def __init__(self, bias: Any, ratings: Ratings) -> None:
        check_varied(ratings)
        observed = float(ratings.values.min()), float(ratings.values.max())
        ends = zip(ratings.scale or observed, observed, strict=True)
        self.low, self.high = (end if math.isfinite(end) else seen for end, seen in ends)
        if callable(bias):
            on_grid = ratings.levels is not None and (self.low, self.high) == observed
            knots = torch.linspace(self.low, self.high, _KNOTS, dtype=torch.float64)
            knots = ratings.levels if on_grid and ratings.levels is not None else knots
            chances = [_positive(bias(y), f"selection_bias({y:g})") for y in knots.tolist()]
        else:
            chances = [1.0, _positive(bias, "selection_bias")]
        self.table = torch.tensor(chances, dtype=torch.float64).log()
        self.table -= self.table.min()
        if max(chances) / min(chances) == math.inf:
            raise InputError("selection_bias makes one rating infinitely likelier than another")
        self.ratio = math.exp(self.table.max())

    def __call__(self, values: Tensor) -> Tensor:
        """log g of each rating."""
        pieces = len(self.table) - 1
        place = ((values - self.low) * (pieces / (self.high - self.low))).clamp(0, pieces)
        left = place.long().clamp(max=pieces - 1)
        return torch.lerp(self.table[left], self.table[left + 1], place - left)

    def correct(self, design: SamplingModel, ratings: Ratings) -> SamplingModel:
        """The sampling model of a rating whose g is 1, from one that knew nothing of g."""
        g = self(ratings.values).exp()
        sampling = design.sampling
        # A well-liked item has more ratings for that reason alone, so each rating counts for the
        # chance that it would have been given had its g been 1.
        counted = 1 / g
        if sampling.estimated and isinstance(sampling, LogisticWeights):
            w = observed_weights(sampling, ratings) * counted.mean()
            counted = torch.expm1(-w) / torch.expm1(-w * g)
            sampling = LowRankLogistic(sampling.left.shape[1] - 2).fit(ratings, counted)
        elif sampling.estimated and isinstance(sampling, ProductWeights):
            for _ in range(3):
                row_counts = ratings.rows.bincount(counted, ratings.shape[0])
                col_counts = ratings.cols.bincount(counted, ratings.shape[1])
                sampling = match_counts(row_counts, col_counts)
                w = observed_weights(sampling, ratings)
                counted = torch.expm1(-w) / torch.expm1(-w * g)
            sampling = balance_columns(sampling, ratings, counted)
        delta = sampling.missing_mass(ratings).total.sum()
        h = delta.new_tensor(_scale(observed_weights(sampling, ratings), g, float(delta)))
        return SamplingModel(
            sampling, design.test, h, delta, design.mass, design.count, design.level
        )

    def log_keep(self, design: SamplingModel, rows: Tensor, cols: Tensor, values: Tensor) -> Tensor:
        """The log chance of keeping each entry, under the model that `correct` gave."""
        w = design.sampling(rows, cols)
        return design.log_odds(w * self(values).exp()) - design.log_odds(w)


def _scale(w: Tensor, g: Tensor, delta: float) -> float:
    """The h at which the observed entries, each times its odds, add up to the missing weight δ."""
    log_h = math.log(float((1 / g).sum()) / delta / math.log(2))
    for _ in range(100):
        exposure = (w * g * (math.exp(log_h) * math.log(2))).clamp_(1e-300, 700)
        terms = w / exposure.expm1()
        slope = float(terms @ (exposure / -torch.expm1(-exposure))) / float(terms.sum())
        step = math.log(float(terms.sum()) / delta) / slope
        log_h += step
        if abs(step) < 1e-10:
            break
    return math.exp(log_h)
