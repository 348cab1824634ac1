"""Rules that are built on a predicted distribution over evenly spaced levels."""

import copy
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect
from scmc_torch.completer import Model
from scmc_torch.errors import InputError
from scmc_torch.rules.base import Forecast, Rule
from scmc_torch.rules.laws import LatticeLaw, Law, running
from scmc_torch.rules.model_hooks import MAX_OWN_LEVELS, predict_probabilities

__all__ = ["LevelRule", "OwnLevels"]

_BEYOND = 10.0
"""The surprise that each step past an end adds. Any number is valid, but saved models need this."""
_LEAST_CHANCE = 1e-9
"""Keeps the surprise of a level finite, whatever the model says."""


def _steps_until(margins: Tensor) -> Tensor:
    """How many steps in from the first level the best margin so far, interpolated, reaches 0."""
    best = running(torch.maximum, margins, reuse=True)
    rises = best.diff(dim=0)
    crossed = torch.div(best[:-1], rises, out=rises).clamp_(-1, 0).sum(0)
    steps = crossed.add_(best[0].relu(), alpha=1 / _BEYOND).neg_()
    return steps.nan_to_num_(0)  # 0/0 where a margin is exactly 0, which the wide answer covers


def _log_chance_at(log_chances: Tensor, steps: Tensor) -> Tensor:
    """The best log chance so far, interpolated, at some steps in from the first level."""
    best = running(torch.maximum, log_chances)
    inside = steps.clamp(0, len(best) - 1)
    outer, inner = (best.gather(0, at.long()[None])[0] for at in (inside.floor(), inside.ceil()))
    return torch.lerp(outer, inner, inside.frac()) + _BEYOND * steps.clamp(max=0)


def _given_logits(chances: Tensor) -> Tensor:
    """`[L, k, m]` logs of `[m, k, L]` chances."""
    return chances.permute(2, 1, 0).contiguous().clamp(min=_LEAST_CHANCE).log_()


class LevelRule(Rule):
    """The ratings whose surprise, −log P(level), is at most t.

    Surprise is interpolated linearly between levels, so bounds move smoothly and are not rounded.
    The region is the least interval that holds those ratings and the prediction.

    Attributes:
        levels: `[L]` evenly spaced ratings: the stars, or the middles of bins.
        tilt: `[L]` terms that are added to the logits, to undo a selection bias.
    """

    by_member = True

    def __init__(self, levels: Tensor, tilt: Tensor | None = None) -> None:
        super().__init__()
        self.levels = expect(levels, "levels", None)
        if not 2 <= len(levels) <= MAX_OWN_LEVELS or not (levels.diff() > 0).all():
            raise InputError(f"levels must be 2 to {MAX_OWN_LEVELS} increasing numbers")
        self.tilt = None if tilt is None else expect(tilt, "tilt", len(levels))
        self.n_points = len(levels)
        self.first = float(levels[0])
        self.last = float(levels[-1])
        self.step = (self.last - self.first) / (len(levels) - 1)
        # Both bounds are found in one pass, going inwards from each end.
        places = torch.arange(len(levels), device=levels.device)
        self.from_each_end = torch.stack([places, places.flip(0)], 1).flatten()
        self.ends = levels.new_tensor([self.first, self.last])[:, None, None]
        self.inwards = levels.new_tensor([self.step, -self.step])[:, None, None]

    @abstractmethod
    def logits(self, forecast: Forecast) -> Tensor:
        """`[L, k, m]` log chances up to a constant, in a tensor that the caller may change."""

    def _tilted_logits(self, forecast: Forecast) -> Tensor:
        logits = self.logits(forecast) if forecast.reach is None else _given_logits(forecast.reach)
        return logits if self.tilt is None else logits.add_(self.tilt[:, None, None])

    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        log_chances = self._tilted_logits(forecast).log_softmax(0)
        center = forecast.center.T.clamp(self.first, self.last)
        values = values.T
        steps = (values - self.first) / self.step
        steps = steps.round().where((steps - steps.round()).abs() < 1e-9, steps)
        below = -_log_chance_at(log_chances, steps)
        above = -_log_chance_at(log_chances.flip(0), len(log_chances) - 1 - steps)
        return below.where(values < center, above.where(values > center, 0)).amax(0)

    def bounds(self, forecast: Forecast, threshold: Tensor) -> tuple[Tensor, Tensor]:
        # The extra keeps a level whose score ties with the threshold inside, despite rounding.
        margins = self._tilted_logits(forecast).log_softmax(0).add_(threshold + 1e-12)
        both_ways = margins.index_select(0, self.from_each_end).view(
            self.n_points, 2, *margins.shape[1:]
        )
        lower, upper = torch.addcmul(self.ends, _steps_until(both_ways), self.inwards).unbind()
        center = forecast.center.T.contiguous().clamp(self.first, self.last)
        return lower.clamp_(max=center).T, upper.clamp_(min=center).T

    def moments(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        chances = self._tilted_logits(forecast).softmax(0)
        steps = torch.arange(len(chances), device=chances.device)[:, None, None]
        mean = (chances * steps).sum(0)
        # A floor of a twentieth of a step, so that a surprise is never infinitely many deviations.
        variance = (chances * (steps - mean).square()).sum(0) + 1 / 400
        return (self.first + self.step * mean).T, (self.step * variance.sqrt()).T

    def law(self, forecast: Forecast, strategy: str) -> Law:
        chances = self._tilted_logits(forecast).softmax(0)
        return LatticeLaw.of_members(chances, self.first, self.step, strategy)

    def detached(self, forecast: Forecast) -> Forecast:
        if forecast.reach is not None:
            return forecast
        return forecast._replace(reach=self.logits(forecast).softmax(0).permute(2, 1, 0))

    def tilted(self, log_bias: Callable[[Tensor], Tensor]) -> Rule:
        rule = copy.deepcopy(self)
        rule.tilt = -log_bias(self.levels.cpu()).to(self.levels.device)
        return rule


class OwnLevels(LevelRule):
    """The distribution that the completer gives, by `levels` and `predict_probabilities`."""

    saved = ("levels", "tilt")

    def ask(self, model: Model, rows: Tensor, cols: Tensor, center: Tensor) -> Tensor:
        return predict_probabilities(model, rows, cols, len(self.levels))

    def logits(self, forecast: Forecast) -> Tensor:
        assert forecast.reach is not None
        return _given_logits(forecast.reach)
