"""The interface of a prediction rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from operator import methodcaller
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule
from scmc_torch.completer import Model
from scmc_torch.data.ratings import Ratings
from scmc_torch.rules.laws import Law, NormalLaw, aggregate
from scmc_torch.rules.model_hooks import predict_reach

__all__ = ["Evidence", "Forecast", "Rule"]


class Forecast(NamedTuple):
    """What a completer says about m groups of k entries."""

    rows: Tensor
    """`[m, k]` row indices."""
    cols: Tensor
    """`[m]` column indices."""
    center: Tensor
    """`[m, k]` float64 predictions."""
    reach: Tensor | None = None
    """What else the rule asks of the completer: `[m, k, 2]` spreads below and above, or
    `[m, k, L]` chances of the levels."""

    def take(self, groups: Tensor | slice) -> "Forecast":
        """The forecast for some of the groups."""
        rows, cols, center, reach = self
        if isinstance(groups, Tensor) and groups.dtype == torch.long:
            select = methodcaller("index_select", 0, groups)  # several times faster than indexing
        else:
            select = methodcaller("__getitem__", groups)
        reach = None if reach is None else select(reach)
        return Forecast(select(rows), select(cols), select(center), reach)

    def singles(self) -> "Forecast":
        """The same entries, as m·k groups of one."""
        cols = self.cols[:, None].expand_as(self.rows).reshape(-1)
        reach = None if self.reach is None else self.reach.flatten(0, 1)[:, None]
        return Forecast(self.rows.reshape(-1, 1), cols, self.center.reshape(-1, 1), reach)


class Evidence(NamedTuple):
    """All that a rule may learn from. It holds no calibration rating."""

    model: Model
    train: Ratings
    holdout: Ratings | None = None
    """Ratings to learn from: some of the training ratings, or others that cannot calibrate."""
    predictions: Tensor | None = None
    """`[len(holdout)]` predictions of them, made before the model saw them."""


class Rule(BufferModule, ABC):
    """A family of regions that grow with a threshold.

    A rule is a score and its inverse: the region at threshold t must be exactly the values whose
    score is at most t. Any such rule has the coverage guarantee, for any group size k.
    """

    box: ClassVar[bool] = True
    """Whether the region is the box between its bounds. If not, `score` decides membership."""
    uses_reach: ClassVar[bool] = False
    """Whether forecasts should carry the completer's own spread."""
    by_member: ClassVar[bool] = False
    """Whether a member's bounds would be the same in a group of one. It only saves time."""
    n_points: int = 1
    """How many numbers an entry's distribution takes. Batches are cut to suit it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # A parent's word on its bounds does not cover bounds that were written anew.
        if "bounds" in vars(cls) and "by_member" not in vars(cls):
            cls.by_member = False

    def fit(self, evidence: Evidence) -> "Rule":
        """The rule to calibrate, after learning whatever it needs."""
        return self

    @abstractmethod
    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        """`[m]`: the least threshold whose region holds the `[m, k]` values."""

    @abstractmethod
    def bounds(self, forecast: Forecast, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """`[m, k]` lower and upper bounds for `[m]` finite thresholds."""

    def moments(self, forecast: Forecast) -> tuple[Tensor, Tensor] | None:
        """`[m, k]` means and deviations of the ratings, if known. They narrow the aggregates."""
        return None

    def law(self, forecast: Forecast, strategy: str) -> Law:
        """The predicted distribution of an aggregate. By default it is normal, from `moments`."""
        moments = self.moments(forecast)
        if moments is not None:
            return NormalLaw.of_members(*moments, strategy)
        center = aggregate(forecast.center, strategy)
        return NormalLaw(center, torch.ones_like(center), is_plain=True)

    def ask(self, model: Model, rows: Tensor, cols: Tensor, center: Tensor) -> Tensor | None:
        """What goes into `Forecast.reach` for n entries with `[n]` predictions, if anything."""
        return predict_reach(model, rows, cols, center) if self.uses_reach else None

    def detached(self, forecast: Forecast) -> Forecast:
        """The forecast with all that the rule knows of its users and items, as its `reach`.

        A rule that keeps tables of them must go by a forecast's `reach` where it has one. With
        folds, that comes from tables which were made without the rating that is scored.
        """
        return forecast

    def tilted(self, log_bias: Callable[[Tensor], Tensor]) -> "Rule":
        """The rule for missing ratings, if a rating's chance of being given is exp(log_bias)."""
        return self

    def extended(self, train: Ratings, rows: Tensor, cols: Tensor) -> "Rule":
        """The rule for a matrix that may have grown, in which these rows and columns changed."""
        return self
