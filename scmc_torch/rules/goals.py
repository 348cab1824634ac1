"""The score behind a selection's p-values."""

from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.rules.aggregate import Alike
from scmc_torch.rules.base import Forecast, Rule
from scmc_torch.rules.laws import Law, aggregate

__all__ = ["MERIT_TIE", "MIRRORED", "Goal"]

MERIT_TIE = 1e-5
"""Merits this close count as equal, since a float32 model's rounding differs between batches."""
MIRRORED = {"least_misery": "most_pleasure", "most_pleasure": "least_misery", "average": "average"}
"""The strategy that does for negated ratings what each does for the ratings."""


class Goal(NamedTuple):
    """That a group's aggregate reaches a point; or, where low is good, that it stays below it.

    Attributes:
        alike: If set, strangers' ratings are judged as if they had the errors of a real group.
        unit: What the law's log odds are divided by, so that a merit has no unit.
    """

    rule: Rule
    strategy: str
    point: float
    low_is_good: bool = False
    alike: Alike | None = None
    unit: float = 1.0

    def merit(self, law: Law) -> Tensor:
        """`[m]` raw log odds of meeting the goal."""
        log_odds = law.log_odds_above(self.point).div_(self.unit)
        return log_odds.neg_() if self.low_is_good else log_odds

    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        """`[m]`: minus the merit of a group that misses the goal, and +∞ for one that meets it."""
        if self.alike is not None:
            values = self.alike.imitate(forecast.center, values)
        is_met = (aggregate(values, self.strategy) >= self.point) != self.low_is_good
        merit = self.merit(self.rule.law(forecast, self.strategy))
        return merit.neg_().masked_fill_(is_met, torch.inf)
