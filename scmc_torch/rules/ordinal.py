"""A distribution over levels that is learned from the completer's errors."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect
from scmc_torch.data.ratings import Ratings
from scmc_torch.rules.base import Evidence, Forecast, Rule
from scmc_torch.rules.laws import Law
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
from scmc_torch.rules.levels import LevelRule

__all__ = ["LearnedLevels", "Ordinal"]

_PER_SIDE = 2 * N_FEATURES + 1
"""Coefficients for the users, or for the items: of precision, of lean, and one of habit."""


def _unit(values: Tensor, first: float, last: float) -> Tensor:
    """Ratings on a scale from −2 to 2."""
    return (values - (first + last) / 2).mul_(4 / (last - first)).clamp_(-2, 2)


def _level_terms(n_levels: int) -> Tensor:
    """`[L, 3 + L]`: what a rating at each level adds to the sums that `describe` takes."""
    y = torch.linspace(-2, 2, n_levels, dtype=torch.float64)
    return torch.cat([y[:, None] ** torch.arange(3), torch.eye(n_levels)], 1)


def _nearest_level(values: Tensor, levels: Tensor) -> Tensor:
    return torch.bucketize(values.contiguous(), (levels[1:] + levels[:-1]) / 2, out_int32=True)


def _sums(levels: Tensor, blocks: Blocks, size: int) -> Tensor:
    """`[size, 3 + L]` sums of `_level_terms`, for each user or each item."""
    histogram = torch.zeros(size * len(levels), dtype=torch.long)
    for index, values in blocks:
        cells = torch.add(_nearest_level(values, levels), index, alpha=len(levels))
        histogram.index_add_(0, cells, torch.ones_like(cells))
    return histogram.view(size, len(levels)).double() @ _level_terms(len(levels))


def _table(features: Tensor, log_habit: Tensor, coefficients: Tensor, fewest: Tensor) -> Tensor:
    """`[n, L + 1]` terms of each level's logit, and of the log precision."""
    y = torch.linspace(-2, 2, log_habit.shape[1], dtype=torch.float64)
    features, log_spread = within_experience(features, fewest)
    log_precision, lean = (features @ part[:, None] for part in coefficients[:-1].chunk(2))
    return torch.cat(
        [lean * y + coefficients[-1] * log_habit, log_precision - 2 * log_spread[:, None]], 1
    )


class LearnedLevels(LevelRule):
    """With z the prediction on a scale from −2 to 2, the logit of level l is

        row[r, l] + intercept[l] + precision · (col[c, l] + a[l] + b[l] · z + c[l] · z²),

    where precision = exp(row[r, −1] + col[c, −1]). The precision is positive and the bracket's
    slope in z rises with the level. So for every user a higher prediction moves the whole
    distribution up, however erratic their ratings are. The item's own terms are inside the
    bracket, or they would outweigh the prediction for a user whose precision is low.

    Attributes:
        row: `[n_rows, L + 1]` terms.
        col: `[n_cols, L + 1]` terms.
        curves: `[4, L]`: the intercept, a, b and c.
        coefficients: `[2, 9]` what turns a user's or an item's features into its terms.
        typical: `[3 + L]` means of the statistics behind those features.
        fewest: `[2]` the fewest ratings that the examples' users, and items, had.
    """

    saved = ("levels", "row", "col", "curves", "coefficients", "typical", "fewest", "tilt")

    def __init__(
        self,
        levels: Tensor,
        row: Tensor,
        col: Tensor,
        curves: Tensor,
        coefficients: Tensor,
        typical: Tensor,
        fewest: Tensor,
        tilt: Tensor | None = None,
    ) -> None:
        super().__init__(levels, tilt)
        self.row = expect(row, "row", None, len(levels) + 1)
        self.col = expect(col, "col", None, len(levels) + 1)
        self.shape = len(row), len(col)
        self.curves = expect(curves, "curves", 4, len(levels))
        self.coefficients = expect(coefficients, "coefficients", 2, _PER_SIDE)
        self.typical = expect(typical, "typical", 3 + len(levels))
        self.fewest = expect(fewest, "fewest", 2)
        # Level by level, so that arithmetic runs along the queries.
        self.by_row = row.T.clone(memory_format=torch.contiguous_format)
        self.by_col = col.T[:, None].clone(memory_format=torch.contiguous_format)
        self.by_row[:-1] += curves[0, :, None]
        self.by_col[:-1] += curves[1, :, None, None]
        self.b, self.c = (curve[:, None, None].clone() for curve in curves[2:])

    def logits(self, forecast: Forecast) -> Tensor:
        members, parts = forecast.rows.T, (self.n_points, 1)
        of_rows = self.by_row.gather(1, members.reshape(1, -1).expand(self.n_points + 1, -1))
        of_cols = self.by_col.gather(2, forecast.cols.expand(self.n_points + 1, 1, -1))
        row_terms, row_precision = of_rows.view(sum(parts), *members.shape).split_with_sizes(parts)
        col_terms, col_precision = of_cols.split_with_sizes(parts)
        z = _unit(forecast.center.T.contiguous(), self.first, self.last)
        bracket = torch.addcmul(self.b, self.c, z).mul_(z).add_(col_terms)
        precision = row_precision.add(col_precision).clamp_(max=30).exp_()
        return row_terms.addcmul(bracket, precision)

    def extended(self, train: Ratings, rows: Tensor, cols: Tensor) -> Rule:
        levels, tables = self.levels.cpu(), []
        for side, (table, changed) in enumerate([(self.row, rows), (self.col, cols)]):
            sums = _sums(levels, entries_of(train, side, changed), len(changed))
            described = describe(sums, self.typical.cpu())
            terms = _table(*described, self.coefficients[side].cpu(), self.fewest[side].cpu())
            # At the fit, having no rating may go with liking little. For a newcomer it need not.
            if (unrated := sums[:, 0] == 0).any() and len(changed) < train.shape[side]:
                others = torch.isin(torch.arange(len(table)), changed, invert=True)
                terms[unrated, :-1] = table.cpu()[others, :-1].mean(0)
            tables.append(rewritten(table, train.shape[side], changed, terms))
        rest = self.curves.cpu(), self.coefficients.cpu(), self.typical.cpu(), self.fewest.cpu()
        tilt = None if self.tilt is None else self.tilt.cpu()
        return LearnedLevels(levels, tables[0], tables[1], *rest, tilt)

    @classmethod
    def learn(cls, evidence: Evidence, levels: Tensor) -> "LearnedLevels":
        """Fit the logits to held-out ratings by maximum likelihood.

        A user's terms come from their number of ratings, the mean and variance of those, the size
        of their errors, and their habit of using each level. An item's come likewise.
        """
        train, seen = evidence.train, examples(evidence)
        profiles = [Profiles(partial(_sums, levels), side, train, seen) for side in (0, 1)]
        curves, coefficients = _maximise_likelihood(seen, profiles, levels)
        fewest = torch.stack([side.fewest() for side in profiles])
        row, col = (_table(*profiles[s].of_everyone(), coefficients[s], fewest[s]) for s in (0, 1))
        return cls(levels.clone(), row, col, curves, coefficients, profiles[0].typical, fewest)


class _Design(NamedTuple):
    """What the logits of n examples are made of.

    Attributes:
        truth: `[n]` observed levels.
        features: `[n, 9]` a constant, and the user's and the item's features.
        outside: `[n, L, 5]` the user's features times the level, and their habit.
        bracket: `[n, L]` the fixed part of what the precision multiplies.
        bends: `[n, L, B]` the parts of it that have coefficients, the item's five first.
    """

    truth: Tensor
    features: Tensor
    outside: Tensor
    bracket: Tensor
    bends: Tensor


def _fisher_scoring(design: _Design) -> list[Tensor]:
    """The coefficients of the intercepts, the bends, the log precision and the user's terms."""
    # With the examples last, arithmetic runs along them, and not along a handful of terms.
    truth, features, outside, bracket, bends = (
        part.transpose(0, -1).contiguous() for part in design
    )
    sizes = [len(bracket), len(bends), len(features), len(outside)]
    is_truth = (torch.arange(len(bracket))[:, None] == truth).double()
    jacobian = bracket.new_empty(sum(sizes[1:]), *bracket.shape)  # of all but the intercepts
    by_bend, by_sharpness, by_user = jacobian.split(sizes[1:])
    by_user.copy_(outside)

    def forward(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        intercept, bend, sharpness, of_user = theta.split(sizes)
        precision = (sharpness @ features).clamp(max=30).exp()
        pulled = precision * (bracket + torch.tensordot(bend, bends, 1))
        return intercept[:, None] + pulled + torch.tensordot(of_user, outside, 1), precision, pulled

    def loss(theta: Tensor) -> Tensor:
        return -forward(theta)[0].log_softmax(0).gather(0, truth[None]).sum()

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        logits, precision, pulled = forward(theta)
        chances = logits.softmax(0)
        torch.mul(bends, precision, out=by_bend)
        torch.mul(pulled, features[:, None], out=by_sharpness)
        weighted = jacobian * chances
        expected = torch.cat([chances, weighted.sum(1)])
        across = weighted.sum(2)
        within = weighted.flatten(1) @ jacobian.flatten(1).T
        rows = [chances.sum(1).diag(), across.T], [across, within]
        second = torch.cat([torch.cat(row, 1) for row in rows])
        observed = torch.cat([is_truth.sum(1), jacobian.flatten(1) @ is_truth.flatten()])
        return expected.sum(1) - observed, second - expected @ expected.T

    return list(minimise(loss, derivatives, sum(sizes)).split(sizes))


def _maximise_likelihood(
    seen: Examples, profiles: list[Profiles], levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The `curves` and `coefficients` of `LearnedLevels`."""
    n_levels, which = len(levels), seen.sample()
    truth = _nearest_level(seen.values[which], levels).long()
    y = torch.linspace(-2, 2, n_levels, dtype=torch.float64)
    z = _unit(seen.predictions[which], float(levels[0]), float(levels[-1]))[:, None]
    precision = 1 / (float((y[truth] - z[:, 0]).square().mean()) + (2 / n_levels) ** 2)
    described = [side.of_examples(which, _level_terms(n_levels)[truth]) for side in profiles]
    features = torch.cat([torch.ones_like(z), described[0][0], described[1][0]], 1)
    user_terms, item_terms = (
        torch.cat([(y - z)[..., None] * own[:, None], log_habit[..., None]], 2)
        for own, log_habit in described
    )

    # The bracket is that of a normal law about z, bent by a few smooth shapes in y.
    shapes = torch.stack([y, y.square() / 2, y**3 / 4, y**4 / 8], 1) * (precision / 4)
    bends = torch.cat([item_terms, z[..., None] * shapes, z[..., None].square() * shapes / 2], 2)
    design = _Design(truth, features, user_terms, -precision * (y - z).square() / 2, bends)
    intercept, bend, sharpness, of_user = _fisher_scoring(design)
    of_item, linear, square = bend.split([N_FEATURES + 1, 4, 4])

    # Its slope in z is linear in z, so it rises with the level everywhere if it does at z = ±2.
    slopes = precision * y + shapes @ linear + torch.tensor([[-2], [2]]) * (shapes @ square)
    low, high = (slopes.cummax(1).values + slopes.flip(1).cummin(1).values.flip(1)) / 2
    bracket = torch.stack([-precision * y.square() / 2, (low + high) / 2, (high - low) / 8])
    if (slopes.diff() < 0).any():  # the other terms must then suit the mended bracket
        design = design._replace(bracket=z ** torch.arange(3) @ bracket, bends=item_terms)
        intercept, of_item, sharpness, of_user = _fisher_scoring(design)
    curves = torch.cat([intercept[None], bracket * sharpness[0].exp()])
    by_side = [sharpness[1:].view(2, -1), torch.stack([of_user, of_item * sharpness[0].exp()])]
    return curves, torch.cat(by_side, 1)


class Ordinal(LevelRule):
    """The rule in files of format 1, which keep their answers. The logit of level y is

        row[r, y] + col[c, y] + z · y · (row[r, −1] + col[c, −1]) + z · b + z² · c,

    and aggregates are taken to be normal.
    """

    saved = ("levels", "row", "col", "curves")

    def __init__(self, levels: Tensor, row: Tensor, col: Tensor, curves: Tensor) -> None:
        super().__init__(levels)
        self.row = expect(row, "row", None, len(levels) + 1)
        self.col = expect(col, "col", None, len(levels) + 1)
        self.shape = len(row), len(col)
        self.curves = expect(curves, "curves", 2, len(levels))

    def logits(self, forecast: Forecast) -> Tensor:
        terms = (self.row[forecast.rows] + self.col[forecast.cols, None]).permute(2, 1, 0)
        z = _unit(forecast.center.T, self.first, self.last)
        y = _unit(self.levels, self.first, self.last)[:, None, None]
        b, c = self.curves[:, :, None, None]
        return (terms[:-1] + z * (y * terms[-1] + b + c * z)).clamp_(-600, 600).contiguous()

    def law(self, forecast: Forecast, strategy: str) -> Law:
        return Rule.law(self, forecast, strategy)
