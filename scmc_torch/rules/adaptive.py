"""The default rule of `fit`, which chooses among the learned ones."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from scmc_torch.errors import InputError
from scmc_torch.rules.base import Evidence, Forecast, Rule
from scmc_torch.rules.fixed import Cube
from scmc_torch.rules.learning import examples
from scmc_torch.rules.levels import OwnLevels
from scmc_torch.rules.model_hooks import has_own_spread, own_levels
from scmc_torch.rules.ordinal import LearnedLevels
from scmc_torch.rules.scaled import LearnedSpread, OwnSpread

__all__ = ["Adaptive"]

_FEWEST_BINS = 21
_MOST_BINS = 31
_FEWEST_EXAMPLES = 200
_LEAST_PILE = 0.02
"""Judgements. Bins are at most half an error wide, and no fewer than the finest grid has levels.
Past 31 a spread is quicker. They need about ten examples each, and 2% of the ratings at an end."""


def _levels(evidence: Evidence) -> Tensor | None:
    """The stars; or bins, for continuous ratings that press against an end of their range."""
    train = evidence.train
    if train.levels is not None:
        return None if train.scale is None else train.levels
    seen = examples(evidence)
    low, high = float(train.values.min()), float(train.values.max())
    error = float(seen.errors.square().mean().sqrt())
    if len(seen.values) < _FEWEST_EXAMPLES or not error > 0 or low == high:
        return None
    count = max(_FEWEST_BINS, math.ceil(2 * (high - low) / error) + 1)
    margin = (high - low) / (count - 1)
    piles = (
        (seen.values < low + margin).double().mean(),
        (seen.values > high - margin).double().mean(),
    )
    if count > _MOST_BINS or max(piles) < _LEAST_PILE:
        return None
    return torch.linspace(low, high, count, dtype=torch.float64)


class Adaptive(Rule):
    """Regions that are narrow where a rating is easy to predict, and wide where it is not.

    Fitting gives the completer's own distribution or spread if it has one. Otherwise it learns a
    distribution over levels, for stars and for ratings that pile up at an end of their range, or
    else a spread and the shape of the errors.

    Args:
        use_grid: Set to false to use a spread in every case.
    """

    def __init__(self, use_grid: bool = True) -> None:
        super().__init__()
        self.use_grid = use_grid

    def fit(self, evidence: Evidence) -> Rule:
        if self.use_grid and (levels := own_levels(evidence.model)) is not None:
            return OwnLevels(levels)
        if has_own_spread(evidence.model):
            return OwnSpread.learn(evidence)
        if not len(evidence.train):
            return Cube()
        if self.use_grid and (levels := _levels(evidence)) is not None:
            return LearnedLevels.learn(evidence, levels)
        return LearnedSpread.learn(evidence)

    def score(self, forecast: Forecast, values: Tensor) -> NoReturn:
        raise InputError("an adaptive rule scores nothing until it is fitted")

    def bounds(self, forecast: Forecast, threshold: Tensor) -> NoReturn:
        raise InputError("an adaptive rule bounds nothing until it is fitted")
