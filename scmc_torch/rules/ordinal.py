"""A rule for ratings on a grid, built on a predicted distribution over its levels."""

import itertools

import torch
from torch import Tensor

from scmc_torch.errors import InputError
from scmc_torch.part import expect, gather
from scmc_torch.rules.base import Evidence, Forecast, Rule
from scmc_torch.rules.learning import Side, examples, minimise, relative_errors
from scmc_torch.scale import MAX_LEVELS

__all__ = ["Ordinal"]

_BEYOND = 10.0
"""The surprise that each step past the first or last level adds."""


def _unit(values: Tensor, levels: Tensor) -> Tensor:
    """Ratings on a scale from −2 to 2."""
    return ((values - levels[0]) * (4 / (levels[-1] - levels[0]))).sub_(2).clamp_(-2, 2)


def _running_least(surprise: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The least surprise so far, walking up from the lowest level and down from the highest."""
    levels = surprise.unbind()
    up, down = [levels[0]], [levels[-1]]
    for low, high in zip(levels[1:], levels[-2::-1], strict=True):
        up.append(torch.minimum(up[-1], low))
        down.append(torch.minimum(down[-1], high))
    return up, down


def _steps_until(least: list[Tensor], threshold: Tensor) -> Tensor:
    """How many steps in from the end the interpolated surprise first falls to the threshold."""
    steps = (least[0] - threshold).clamp_(max=0).div_(_BEYOND)
    for outer, inner in itertools.pairwise(least):
        steps += (outer - threshold).div_((outer - inner).clamp_(min=1e-300)).clamp_(0, 1)
    return steps


def _surprise_at(least: list[Tensor], steps: Tensor) -> Tensor:
    """The inverse of `_steps_until`."""
    table, inside = torch.stack(least), steps.clamp(0, len(least) - 1)
    outer, inner = (table.gather(0, at.long()[None])[0] for at in (inside.floor(), inside.ceil()))
    return torch.lerp(outer, inner, inside.frac()) - _BEYOND * steps.clamp(max=0)


class Ordinal(Rule):
    """The ratings whose surprise, −log P(level), is at most t.

    Surprise is interpolated linearly between levels, so bounds move smoothly and are not rounded.
    The region is the least interval that holds those ratings and the prediction. With z the
    prediction and y a level, both on a scale from −2 to 2, a level's logit is

        row[r, level] + col[c, level] + z · y · (row[r, −1] + col[c, −1]) + z · b + z² · c.

    Attributes:
        levels: `[L]` evenly spaced ratings.
        row: `[n_rows, L + 1]` terms.
        col: `[n_cols, L + 1]` terms.
        curves: `[2, L]` coefficients b and c.
    """

    saved = ("levels", "row", "col", "curves")

    def __init__(self, levels: Tensor, row: Tensor, col: Tensor, curves: Tensor) -> None:
        super().__init__()
        self.levels, count = expect(levels, "levels", None), len(levels)
        if not 2 <= count <= MAX_LEVELS or not (levels.diff() > 0).all():
            raise InputError(f"levels must be 2 to {MAX_LEVELS} increasing numbers")
        self.row, self.col = (
            expect(row, "row", None, count + 1),
            expect(col, "col", None, count + 1),
        )
        self.curves = expect(curves, "curves", 2, count)
        self.shape = len(row), len(col)

    def _surprise(self, forecast: Forecast) -> Tensor:
        """`[L, k, m]`, with the long axis last so that every step is vectorised."""
        rows = forecast.rows.T
        z = _unit(forecast.center.T.contiguous(), self.levels)
        terms = gather(self.row, rows).add_(gather(self.col, forecast.cols)).permute(2, 0, 1)
        y = _unit(self.levels, self.levels)[:, None, None]
        b, c = self.curves[:, :, None, None]
        logits = torch.addcmul(b, c, z).addcmul_(y, terms[-1].contiguous()).mul_(z).add_(terms[:-1])
        logits -= logits.amax(0)
        return logits.exp().sum(0).log_() - logits

    def _steps(self, values: Tensor) -> Tensor:
        """Positions on the grid, from 0 to L − 1. A level that is off by rounding is made exact."""
        steps = (values - self.levels[0]) / (self.levels[-1] - self.levels[0])
        steps = steps * (len(self.levels) - 1)
        return steps.round().where((steps - steps.round()).abs() < 1e-9, steps)

    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        up, down = _running_least(self._surprise(forecast))
        center, values = forecast.center.T.clamp(self.levels[0], self.levels[-1]), values.T
        steps = self._steps(values)
        below, above = _surprise_at(up, steps), _surprise_at(down, len(down) - 1 - steps)
        return below.where(values < center, above.where(values > center, 0)).amax(0)

    def bounds(self, forecast: Forecast, threshold: Tensor) -> tuple[Tensor, Tensor]:
        up, down = _running_least(self._surprise(forecast))
        first, last = self.levels[0], self.levels[-1]
        center, step = forecast.center.T.clamp(first, last), (last - first) / (len(up) - 1)
        lower = _steps_until(up, threshold).mul_(step).add_(first)
        upper = _steps_until(down, threshold).mul_(-step).add_(last)
        return torch.minimum(lower, center).T, torch.maximum(upper, center).T

    def moments(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        chance = self._surprise(forecast).neg_().exp_()
        away = (self.levels - self.levels[0])[:, None, None]
        mean = chance.mul_(away).sum(0)
        variance = (chance.mul_(away).sum(0) - mean.square()).clamp_(min=0)
        return (mean + self.levels[0]).T, (variance + (away[1] / 20).square()).sqrt_().T

    @classmethod
    def learn(cls, evidence: Evidence, levels: Tensor) -> "Ordinal":
        """A multinomial logistic regression of held-out ratings on the prediction, and on how
        each user and item have used the levels."""
        train, seen, count = evidence.train, examples(evidence), len(levels)
        y, edges = _unit(levels, levels), (levels[1:] + levels[:-1]) / 2
        level, errors, which = (
            torch.bucketize(train.values, edges),
            relative_errors(seen),
            seen.thinned(),
        )
        terms = torch.cat([y[:, None] ** torch.arange(3), torch.eye(count)], 1)
        sides = []
        for at, index, size in zip((train.rows, train.cols), seen[:2], train.shape, strict=True):
            histogram = (
                level.add(at, alpha=count).bincount(minlength=size * count).view(size, count)
            )
            sides.append(Side(histogram.double() @ terms, index, errors))
        truth = torch.bucketize(seen.values[which].contiguous(), edges)
        z = _unit(seen.predictions[which], levels)[:, None]

        # Each level has its own intercept; the prediction acts through a few smooth shapes.
        shapes = torch.stack([y, y.square() / 2, y**3 / 4, y**4 / 8], 1)
        miss = -(y - z).square() / 2
        columns = [torch.eye(count).expand(len(z), -1, -1), miss[..., None]]
        columns += [z[..., None] * shapes, z[..., None].square() * shapes / 2]
        for side in sides:
            features, habit = side.without(which, terms[truth])
            columns += [miss[..., None] * features[:, None], (y - z)[..., None] * features[:, None]]
            columns += [habit.log()[..., None]]
        x = torch.cat(columns, 2)
        flat, hit = x.flatten(0, 1), x[torch.arange(len(x)), truth].sum(0)

        def loss(theta: Tensor) -> Tensor:
            return (x @ theta).logsumexp(1).sum() - hit @ theta

        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            weighted = x * (x @ theta).softmax(1)[..., None]
            mean = weighted.sum(1)
            return mean.sum(0) - hit, weighted.flatten(0, 1).T @ flat - mean.T @ mean

        theta = minimise(loss, derivatives, x.shape[2])
        intercept, sharp, linear, square, *per_side = theta.split([count, 1, 4, 4, 9, 9])
        tables = []
        for side, coefficients in zip(sides, per_side, strict=True):
            features, habit = side.table()
            precision, tilt = (features @ part[:, None] for part in coefficients[:8].split(4))
            logits = tilt * y - precision * y.square() / 2 + coefficients[8] * habit.log()
            tables.append(torch.cat([logits, precision], 1))
        tables[1] += torch.cat([intercept - sharp * y.square() / 2, sharp])
        curves = torch.stack([shapes @ linear, shapes @ square / 2])
        return cls(levels.clone(), tables[0], tables[1], curves)
