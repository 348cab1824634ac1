"""The default rule of `fit`, which chooses among the learned ones."""

from typing import NoReturn

from torch import Tensor

from scmc_torch.errors import InputError
from scmc_torch.rules.base import Evidence, Forecast, Rule
from scmc_torch.rules.fixed import Cube
from scmc_torch.rules.ordinal import Ordinal
from scmc_torch.rules.reach import has_own_spread
from scmc_torch.rules.scaled import LearnedSpread, OwnSpread

__all__ = ["Adaptive"]


class Adaptive(Rule):
    """Regions that are narrow where a rating is easy to predict, and wide where it is not.

    Fitting gives the completer's own spread if it has one, a distribution over the levels for
    ratings on a grid with a scale, and a learned spread otherwise.

    Args:
        use_grid: Set to false to learn a spread for ratings on a grid too.
    """

    def __init__(self, use_grid: bool = True) -> None:
        super().__init__()
        self.use_grid = use_grid

    def fit(self, evidence: Evidence) -> Rule:
        train = evidence.train
        if has_own_spread(evidence.model):
            return OwnSpread()
        if not len(train):
            return Cube()
        if self.use_grid and train.scale is not None and train.levels is not None:
            return Ordinal.learn(evidence, train.levels)
        return LearnedSpread.learn(evidence)

    def score(self, forecast: Forecast, values: Tensor) -> NoReturn:
        raise InputError("an adaptive rule scores nothing until it is fitted")

    def bounds(self, forecast: Forecast, threshold: Tensor) -> NoReturn:
        raise InputError("an adaptive rule bounds nothing until it is fitted")
