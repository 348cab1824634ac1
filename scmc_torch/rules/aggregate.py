"""Scores for one number that sums up a group's ratings."""

import math
from dataclasses import dataclass

from torch import Tensor

from scmc_torch._internal.checks import check_choice
from scmc_torch.rules.base import Forecast, Rule
from scmc_torch.rules.laws import STRATEGIES, aggregate, interval, maximum_moments

__all__ = ["STRATEGIES", "Aggregate", "Alike", "aggregate", "maximum_moments"]


@dataclass(frozen=True)
class Alike:
    """How the errors of people who choose together correlate, and how those of strangers do."""

    within: float
    strangers: float

    def imitate(self, center: Tensor, values: Tensor) -> Tensor:
        """Strangers' `[m, k]` ratings, moved so that their errors correlate as a group's do."""
        others = values.shape[1] - 1
        errors = values - center
        shared = errors.mean(1, keepdim=True)
        stretch = math.sqrt((1 + others * self.within) / (1 + others * self.strangers))
        squeeze = math.sqrt((1 - self.within) / (1 - self.strangers))
        return center + stretch * shared + squeeze * (errors - shared)


@dataclass(frozen=True)
class Aggregate:
    """An interval for a strategy's number: the values whose standard score is within ±t.

    The scores come from the rule's law for that number. A two-sided interval always holds the
    aggregated predictions.

    Attributes:
        alike: If set, strangers' ratings are scored as if they had the errors of a real group.
    """

    rule: Rule
    strategy: str
    one_sided: bool = False
    alike: Alike | None = None

    def __post_init__(self) -> None:
        check_choice(self.strategy, STRATEGIES, "strategy")

    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        if self.alike is not None:
            values = self.alike.imitate(forecast.center, values)
        truth = aggregate(values, self.strategy)
        shortfall = -self.rule.law(forecast, self.strategy).standardise(truth)
        if self.one_sided:
            return shortfall
        center = aggregate(forecast.center, self.strategy)
        return (shortfall * (center - truth).sign()).clamp(min=0)

    def bounds(self, forecast: Forecast, threshold: Tensor) -> tuple[Tensor, Tensor]:
        law = self.rule.law(forecast, self.strategy)
        center = None if self.one_sided else aggregate(forecast.center, self.strategy)
        return interval(law, threshold, center)
