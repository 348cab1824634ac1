"""One set of calibration groups, ready to give thresholds for any score."""

from collections.abc import Callable

import torch
from torch import Tensor

from scmc_torch._internal.caching import Cache
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.conformal.prefix_sums import Table
from scmc_torch.conformal.search import QuantileSearch
from scmc_torch.errors import ModelError
from scmc_torch.rules import Forecast, Rule
from scmc_torch.rules.aggregate import Aggregate
from scmc_torch.rules.goals import MERIT_TIE, Goal

__all__ = ["LAW_ENTRIES", "Calibration", "Filler", "Scorer"]

Scorer = Rule | Aggregate
Filler = Callable[[Tensor, Tensor], Tensor]
"""From `[k, m]` members and `[m]` columns to the `[K, m]` members that are weighed."""

LAW_ENTRIES = 1 << 14
"""How many entries to take at once when each gets a whole distribution: a few megabytes."""


class Calibration:
    """n calibration groups of k entries.

    Attributes:
        search: Their weights, arranged for finding quantiles.
        forecast: The completer's outputs for them.
        values: `[n, k]` their ratings.
        effective_size: (Σ p)² / Σ p² over the groups, for a query in a column that has none.
    """

    def __init__(
        self,
        search: QuantileSearch | FlatSearch,
        forecast: Forecast,
        values: Tensor,
        fill: Filler | None = None,
    ) -> None:
        self.search = search
        self.forecast = forecast
        self.values = values
        self.fill = fill
        self.effective_size = search.effective_size
        self._tables = Cache(self._table)

    def scores(self, scorer: Scorer) -> Tensor:
        """`[n]` scores under a rule, or under an aggregate of it."""
        return self._tables[scorer].scores

    def weights(self, members: Tensor, cols: Tensor) -> Tensor:
        """`[m, n + 1]` weights for `[k, m]` members: the groups' in order, then the query's."""
        return self.search.weights(self.fill(members, cols) if self.fill else members, cols)

    def thresholds(self, scorer: Scorer, members: Tensor, cols: Tensor, alpha: float) -> Tensor:
        """`[m]` weighted 1 − α quantiles of the scores and +∞."""
        members = self.fill(members, cols) if self.fill else members
        return self.search.thresholds(self._tables[scorer], members, cols, alpha)

    def p_values(self, goal: Goal, members: Tensor, cols: Tensor, merit: Tensor) -> Tensor:
        """`[m]` weights of the query and of the groups that miss a goal with no less `merit`."""
        members = self.fill(members, cols) if self.fill else members
        return self.search.p_values(self._tables[goal], members, cols, MERIT_TIE - merit)

    def parts(self) -> list[slice]:
        """The groups, a few at a time."""
        step = max(1, LAW_ENTRIES // self.values.shape[1])
        return [slice(start, start + step) for start in range(0, len(self.values), step)]

    def _table(self, scorer: Scorer | Goal) -> Table:
        parts = self.parts() if not isinstance(scorer, Rule) else [slice(None)]
        scores = [scorer.score(self.forecast.take(part), self.values[part]) for part in parts]
        result = scores[0] if len(scores) == 1 else torch.cat(scores)
        if result.shape != (len(self.values),):
            raise ModelError(
                f"a rule must give [{len(self.values)}] scores, got shape {list(result.shape)}"
            )
        return self.search.table(result.double())

    def __len__(self) -> int:
        return len(self.values)
