"""The calibration for a selection: groups that pass the same screen as the queries.

A query whose prediction is hopeless is never selected, so it need not be weighed or counted. The
pool's hopeless entries are dropped before it is cut, which leaves far more groups near the top.
The screen follows from the model alone, so a swap leaves it as it is.
"""

import math

import torch
from torch import Tensor

from scmc_torch._internal.precision import ROUNDING
from scmc_torch.calibration.audiences import Audience, Households
from scmc_torch.calibration.held_out import Pooled
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.picks.catalogue import Catalogue
from scmc_torch.rules import Forecast
from scmc_torch.rules.goals import MIRRORED, Goal

__all__ = ["Screen"]

_HOPELESS = 0.35
"""The raw chance that the screen is set at. Lists with a hit rate of 0.7 stop near 0.45."""
_TYPICAL_QUERIES = 4000
_FEWEST_PASSED = 20
"""Of so many random queries, the screen passes 99% of those with hope, and at least so many. The
first is a budget for calls of the model, and the second a judgement."""


class Screen:
    """Lets through the queries whose first-cut score reaches a floor.

    Args:
        catalogue: The negated one, if low is good.
        lenient: Whether to let everything through.
    """

    def __init__(
        self, held_out: Pooled, catalogue: Catalogue, audience: Audience, goal: Goal, lenient: bool
    ) -> None:
        self.held_out = held_out
        self.catalogue = catalogue
        self.audience = audience
        self.strategy = MIRRORED[goal.strategy] if goal.low_is_good else goal.strategy
        self.floor = -math.inf if lenient else self._floor(goal)

    def _floor(self, goal: Goal) -> float:
        asked = self.held_out.design.mass.nonzero()[:, 0]
        draws = self.held_out.cutter.uniform(_TYPICAL_QUERIES, "typical items")
        members, cols = self.audience.sample(_TYPICAL_QUERIES), asked[(draws * len(asked)).long()]
        forecast = self.held_out.forecaster.forecast(members.T, cols, asked=len(cols))
        merit = goal.merit(goal.rule.law(forecast, goal.strategy))
        bar = min(
            math.log(_HOPELESS / (1 - _HOPELESS)), merit.topk(_FEWEST_PASSED).values[-1].item()
        )
        scores = self.scores(forecast)
        # The margin keeps scores that tie on one side of the floor, despite rounding.
        margin = 1e-3 * float(scores.std()) + ROUNDING[scores.dtype] * float(scores.abs().max())
        return float(scores[merit >= bar].quantile(0.01)) - margin

    def scores(self, forecast: Forecast, is_held_out: bool = False) -> Tensor:
        """`[m]` first-cut scores."""
        if self.catalogue.factors is None or (is_held_out and self.held_out.was_trained_on):
            return self.catalogue.scores_of(forecast.center, self.strategy)
        return self.catalogue.own_scores(forecast.rows.T, forecast.cols, self.strategy)

    def _passes(self, rows: Tensor, cols: Tensor) -> Tensor:
        if self.floor == -math.inf or not len(cols):
            return torch.ones_like(cols, dtype=torch.bool)
        return self.scores(self.held_out.forecast(rows, cols), is_held_out=True) >= self.floor

    def calibration(self, evenly: bool) -> Calibration | None:
        """That for queries which are drawn by `w*`; or `evenly`, from all that can be asked."""
        held_out, audience = self.held_out, self.audience
        if isinstance(audience, Households):
            cut = audience.cells.cut
        else:
            log_rate = held_out.planner.even(audience.size).log_rate
            among = None
            if self.strategy == "least_misery":  # a group passes only if every member does
                among = self._passes(held_out.pool.rows[:, None], held_out.pool.cols)
            cut = held_out.cutter.cut(audience.size, log_rate, among)
        cut = cut.take(self._passes(cut.rows, cut.cols))
        if not len(cut):
            return None
        if not evenly and not isinstance(audience, Households):
            return held_out.calibrated(cut, audience.size)
        search = FlatSearch(audience, cut, by_test_weights=not evenly)
        return Calibration(search, held_out.forecast(cut.rows, cut.cols), cut.values)
