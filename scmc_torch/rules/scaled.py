"""Rules that divide each error by a spread, one below the prediction and one above."""

from abc import abstractmethod
from functools import partial

import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect, gather
from scmc_torch._internal.precision import rounding
from scmc_torch.data.blocks import in_blocks
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.rules.base import Evidence, Forecast, Rule
from scmc_torch.rules.laws import LatticeLaw, Law, floored
from scmc_torch.rules.learning import (
    N_FEATURES,
    Blocks,
    Examples,
    Profiles,
    describe,
    entries_of,
    examples,
    minimise,
    rewritten,
    within_experience,
)
from scmc_torch.rules.model_hooks import predict_reach

__all__ = ["LearnedSpread", "OwnSpread"]

_KNOTS = 161
"""A step of 1/16 in asinh. Model files hold tables of this length."""
_WIDEST = 5.0
"""The table of errors runs from −sinh(5) to sinh(5), which is 74 spreads."""
_POINTS = 40
"""A budget for time: the points of the lattice on which a member's distribution is laid."""
_TAIL = 0.002
"""A judgement: the chance that is left beyond each end of that lattice, and added to the end."""


def _error_table(errors: Tensor | None) -> Tensor:
    """The distribution function of errors in units of their spread, at evenly spaced asinh.

    Thirty errors from a logistic law are mixed in, so that few examples still give smooth tails.
    """
    knots = torch.linspace(-_WIDEST, _WIDEST, _KNOTS, dtype=torch.float64).sinh()
    prior = (1.8 * knots).sigmoid()
    if errors is None:
        return prior
    counts = torch.searchsorted(errors.flatten().sort().values, knots)
    return (counts + 30 * prior) / (errors.numel() + 30)


class Scaled(Rule):
    """From center − t · below to center + t · above.

    Attributes:
        errors: The distribution of an error over its spread, as `_error_table` gives it. Files
            of format 1 have none, and take aggregates to be normal.
    """

    n_points = _POINTS

    def __init__(self, errors: Tensor | None = None) -> None:
        super().__init__()
        self.errors = None if errors is None else expect(errors, "errors", _KNOTS)
        if errors is not None:
            if (errors.diff() < 0).any():
                raise InputError("the distribution of errors must not fall")
            ends = torch.searchsorted(errors.cpu(), torch.tensor([_TAIL, 1 - _TAIL], device="cpu"))
            ends = (ends * (2 * _WIDEST / (_KNOTS - 1)) - _WIDEST).sinh()
            self.lowest = min(float(ends[0]), -0.1)
            self.highest = max(float(ends[1]), 0.1)

    @abstractmethod
    def spreads(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        """`[m, k]` positive spreads below and above."""

    def scaled_errors(self, forecast: Forecast, values: Tensor) -> Tensor:
        below, above = self.spreads(forecast)
        errors = values - forecast.center
        return errors / below.where(errors < 0, above)

    def score(self, forecast: Forecast, values: Tensor) -> Tensor:
        return self.scaled_errors(forecast, values).abs().amax(1)

    def bounds(self, forecast: Forecast, threshold: Tensor) -> tuple[Tensor, Tensor]:
        below, above = self.spreads(forecast)
        threshold = threshold[:, None]
        return forecast.center - threshold * below, forecast.center + threshold * above

    def moments(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        below, above = self.spreads(forecast)
        return forecast.center, (below + above) / 2

    def law(self, forecast: Forecast, strategy: str) -> Law:
        if self.errors is None:
            return super().law(forecast, strategy)
        below, above = (spread.T.contiguous() for spread in self.spreads(forecast))
        center = forecast.center.T.contiguous()
        low = center + self.lowest * below
        high = center + self.highest * above
        if strategy != "average":  # an extreme needs one lattice for all the members
            extreme = torch.amin if strategy == "least_misery" else torch.amax
            low, high = extreme(low, 0, keepdim=True), extreme(high, 0, keepdim=True)
        step = floored(((high - low).amax(0) / (_POINTS - 1)).maximum(rounding(low, high).amax(0)))

        halfway = torch.arange(_POINTS - 1, device=step.device)[:, None, None] + 0.5
        errors = (low - center) + halfway * step
        place = (errors / below.where(errors < 0, above)).asinh_()
        place = place.add_(_WIDEST).mul_((_KNOTS - 1) / (2 * _WIDEST)).clamp_(0, _KNOTS - 1)
        left = place.long().clamp_(max=_KNOTS - 2)
        chances = torch.lerp(gather(self.errors, left), gather(self.errors[1:], left), place - left)
        ends = torch.zeros_like(chances[:1])
        mass = chances.diff(dim=0, prepend=ends, append=ends + 1)
        return LatticeLaw.of_members(mass, low.mean(0), step, strategy)


class OwnSpread(Scaled):
    """The spreads that the completer gives, by `predict_spread` or `predict_quantiles`."""

    saved = ("errors",)
    by_member = True
    uses_reach = True

    def spreads(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        assert forecast.reach is not None
        # The floor follows the prediction, so that center ± t · spread can differ from center.
        spread = floored(torch.maximum(forecast.reach, rounding(forecast.center, 0)[..., None]))
        return spread[..., 0], spread[..., 1]

    @classmethod
    def learn(cls, evidence: Evidence) -> "OwnSpread":
        """Learn only the shape of the errors, if there are held-out ones to learn it from."""
        if evidence.holdout is None or not len(evidence.holdout):
            return cls(_error_table(None))
        forecast, values = _as_forecast(examples(evidence))
        reach = predict_reach(
            evidence.model, forecast.rows[:, 0], forecast.cols, forecast.center[:, 0]
        )
        errors = cls().scaled_errors(forecast._replace(reach=reach[:, None]), values)
        return cls(_error_table(errors.nan_to_num()))


def _as_forecast(seen: Examples) -> tuple[Forecast, Tensor]:
    """A sample of the examples as groups of one, and their `[n, 1]` ratings."""
    which = seen.sample()
    forecast = Forecast(seen.rows[which, None], seen.cols[which], seen.predictions[which, None])
    return forecast, seen.values[which, None]


def _standardised(values: Tensor, frame: Tensor) -> Tensor:
    return (values - frame[0]) / frame[1]


def _sums(frame: Tensor, blocks: Blocks, size: int) -> Tensor:
    """`[size, 3]` sums of 1, y and y², for standardised ratings y."""
    sums = frame.new_zeros(3, size)
    for index, values in blocks:
        y = _standardised(values, frame)
        for total, term in zip(sums, (torch.ones_like(y), y, y.square()), strict=True):
            total.index_add_(0, index, term)
    return sums.T.contiguous()


def _frame(train: Ratings) -> Tensor:
    """The mean and the deviation of the ratings."""
    mean, variance = torch.zeros(2, dtype=torch.float64)
    for (values,) in in_blocks(train, "values"):
        mean += values.sum()
    mean /= len(train)
    for (values,) in in_blocks(train, "values"):
        variance += (values - mean).square().sum() / len(train)
    return torch.stack([mean, floored(variance.sqrt())])


def _terms(features: Tensor, coefficients: Tensor, fewest: Tensor) -> Tensor:
    features, log_spread = within_experience(features, fewest)
    return features @ coefficients + log_spread


class LearnedSpread(Scaled):
    """log spread = row[r] + col[c] + a parabola in the prediction, one for each side.

    Attributes:
        row: `[n_rows]` terms.
        col: `[n_cols]` terms.
        curves: `[2, 3]` coefficients of 1, z and z², below and above.
        frame: The mean and deviation that turn a prediction into z.
        coefficients: `[2, 4]` what turns a user's or an item's features into its term.
        fewest: `[2]` the fewest ratings that the examples' users, and items, had.
    """

    saved = ("row", "col", "curves", "frame", "errors", "coefficients", "fewest")
    by_member = True

    def __init__(
        self,
        row: Tensor,
        col: Tensor,
        curves: Tensor,
        frame: Tensor,
        errors: Tensor | None = None,
        coefficients: Tensor | None = None,
        fewest: Tensor | None = None,
    ) -> None:
        super().__init__(errors)
        self.row = expect(row, "row", None)
        self.col = expect(col, "col", None)
        self.curves = expect(curves, "curves", 2, 3)
        self.frame = expect(frame, "frame", 2)
        self.coefficients = (
            None if coefficients is None else expect(coefficients, "coefficients", 2, N_FEATURES)
        )
        self.fewest = None if fewest is None else expect(fewest, "fewest", 2)
        self.shape = len(row), len(col)

    def spreads(self, forecast: Forecast) -> tuple[Tensor, Tensor]:
        if forecast.reach is not None:
            return forecast.reach[..., 0], forecast.reach[..., 1]
        base = gather(self.row, forecast.rows) + gather(self.col, forecast.cols)[:, None]
        z = _standardised(forecast.center, self.frame).clamp(-3, 3)
        a, b, c = self.curves.T[:, :, None, None]
        below, above = floored(torch.addcmul(a + base, torch.addcmul(b, c, z), z).exp_())
        return below, above

    def detached(self, forecast: Forecast) -> Forecast:
        return forecast._replace(reach=torch.stack(self.spreads(forecast), 2))

    def extended(self, train: Ratings, rows: Tensor, cols: Tensor) -> Rule:
        assert self.coefficients is not None
        assert self.errors is not None
        assert self.fewest is not None
        frame, tables = self.frame.cpu(), []
        for side, (table, changed) in enumerate([(self.row, rows), (self.col, cols)]):
            sums = _sums(frame, entries_of(train, side, changed), len(changed))
            features = describe(sums, sums.new_tensor([1, 0, 1]))[0]
            terms = _terms(features, self.coefficients[side].cpu(), self.fewest[side].cpu())
            tables.append(rewritten(table, train.shape[side], changed, terms))
        rest = self.errors.cpu(), self.coefficients.cpu(), self.fewest.cpu()
        return LearnedSpread(tables[0], tables[1], self.curves.cpu(), frame, *rest)

    @classmethod
    def learn(cls, evidence: Evidence) -> "LearnedSpread":
        """Fit a two-piece normal law to out-of-sample errors, and then tabulate their shape."""
        train, seen = evidence.train, examples(evidence)
        which = seen.sample()
        frame = _frame(train)
        profiles = [Profiles(partial(_sums, frame), side, train, seen) for side in (0, 1)]

        own_terms = _standardised(seen.values[which, None], frame) ** torch.arange(3)
        errors = seen.errors[which]
        unit = floored(errors.square().mean().sqrt())
        z = _standardised(seen.predictions[which, None], frame).clamp(-3, 3)
        powers = z ** torch.arange(3)
        features = [side.of_examples(which, own_terms)[0] for side in profiles]
        x = torch.cat([*features, powers, powers * errors.sign()[:, None]], 1)
        squares = (errors / unit).square() + 1e-6

        def loss(theta: Tensor) -> Tensor:
            return (x @ theta + squares * (-2 * x @ theta).exp() / 2).sum()

        def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
            ratio = squares * (-2 * x @ theta).exp()
            return x.T @ (1 - ratio), 2 * (x.T * ratio) @ x

        theta = minimise(loss, derivatives, x.shape[1])
        by_side, both, skew = theta.split([2 * N_FEATURES, 3, 3])
        coefficients = by_side.view(2, -1).clone()
        curves = torch.stack([both - skew, both + skew])
        curves[:, 0] += unit.log()
        fewest = torch.stack([side.fewest() for side in profiles])
        row, col = (
            _terms(profiles[s].of_everyone()[0], coefficients[s], fewest[s]) for s in (0, 1)
        )
        table = _error_table(errors / unit * (-x @ theta).exp())
        return cls(row, col, curves, frame, table, coefficients, fewest)
