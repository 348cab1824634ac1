"""Learning the links of a chance from held-out groups, by penalised logistic regression."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.indexing import add_at
from scmc_torch._internal.precision import rounding
from scmc_torch._internal.randomness import keyed_uniform
from scmc_torch.calibration.chance import NODES, Axis, Links
from scmc_torch.calibration.scored_groups import LAW_ENTRIES
from scmc_torch.rules import Forecast, Rule
from scmc_torch.rules.laws import LOGIT_PER_DEVIATION, aggregate
from scmc_torch.rules.learning import minimise
from scmc_torch.splits.grouping import cut_into_groups

__all__ = ["MOST_ENTRIES", "PRIOR_RATINGS", "Examples", "Leans", "learn_links", "regrouped"]

MOST_ENTRIES = 24_000
"""The held-out ratings to learn from. A twentieth of them settles a chance of 0.9 to 0.01."""
PRIOR_RATINGS = 3
"""A judgement of what a model's prior on the mean of a user, or of an item, is worth."""
_MOST_KNOTS = 16
"""A budget: a chance costs a step for each knot below its rating."""
_BLURS = (math.inf, 1.0, 0.5)
"""Strangers are grouped once for each: by their keys plus so many deviations of noise. The first is
at random. The others give many groups that all like an item, which picks are and few others."""
_EXPECTED_LINK = (-19.0, -1.75, 0.0, 1.75, 19.0)
"""At the `NODES`, before any example. In the `picks` benchmark the laws are too sure at the ends,
and for large groups there are few examples there to show it."""
_WARINESS = 6.0
"""Odds far from even are drawn in by so many variances of their estimate. A link that is too high
by chance lets more rows pass than one that is too low, so the rows that pass are biased. Chosen by
the rare bounds above the bottom in the `picks` benchmark."""
_SHARED_PRIOR = 0.5
_OWN_PRIOR = 0.25
"""Deviations of the changes to a link that all bands share, and of one band's own. They were judged
by the gaps of the `picks` benchmark."""
_LEAST_SLOPE = 0.05
"""Keeps a link increasing for a model that predicts nothing. Any small number would do."""
_SURE = 6.0
"""Log odds of 400 to 1. A judgement: past it, a few surprises would decide the pull of a lean."""
_BIN = 0.25
"""Examples whose log odds are this close are fitted as one. It moves a chance by 0.03 at most."""


class Leans(NamedTuple):
    """`[n_rows]` sums of each user's errors in the pool, and counts of their ratings."""

    sums: Tensor
    counts: Tensor

    @classmethod
    def of(cls, rows: Tensor, errors: Tensor, counts: Tensor) -> "Leans":
        sums = add_at(errors.new_zeros(len(counts)), rows, errors.nan_to_num(0, 0, 0))
        return cls(sums, counts + PRIOR_RATINGS)


class Examples(NamedTuple):
    """n held-out groups.

    Attributes:
        values: `[n, k]` ratings, which may have been moved to stand for other people's.
        weights: `[n]`.
        errors: `[n, k]` the model's errors on the ratings as they were given.
    """

    forecast: Forecast
    values: Tensor
    weights: Tensor
    errors: Tensor


def _laws(rule: Rule, forecast: Forecast, strategy: str) -> list:
    step = max(1, LAW_ENTRIES // forecast.rows.shape[1])
    starts = range(0, len(forecast.cols), step)
    return [rule.law(forecast.take(slice(at, at + step)), strategy) for at in starts]


def regrouped(
    rule: Rule, forecast: Forecast, values: Tensor, size: int, column_mass: Tensor
) -> Examples:
    """Groups of strangers, cut several times from the entries of some groups.

    Args:
        column_mass: `[n_cols]` how often random queries are about each column.
    """
    singles, values = forecast.singles(), values.flatten()
    keys = torch.cat([law.quantile(0.1) for law in _laws(rule, singles, "least_misery")])
    keys = (keys - keys.mean()) / keys.std(correction=0).clamp(min=1e-300)
    places = torch.arange(len(keys), device=keys.device)
    rounds = []
    for turn, blur in enumerate(_BLURS if size > 1 else _BLURS[:1]):
        noise = keyed_uniform(places + turn * len(keys)).logit() / LOGIT_PER_DEVIATION
        order = (keys / blur + noise).argsort(descending=True)
        rounds.append(cut_into_groups(order, singles.cols, size))
    groups = torch.cat(rounds)
    reach = None if singles.reach is None else singles.reach[groups, 0]
    cols = singles.cols[groups[:, 0]]
    grouped = Forecast(singles.rows[groups, 0], cols, singles.center[groups, 0], reach)
    # Halfway between what random queries ask about and what picks do, which is what is rated most.
    weights = (column_mass[cols] / cols.bincount()[cols]).sqrt()
    # Cutting the same entries again tells less than new ones would.
    weights = weights / weights.mean() / math.sqrt(len(rounds))
    return Examples(grouped, values[groups], weights, values[groups] - grouped.center)


def _knots(outcomes: Tensor, axis: Axis) -> tuple[Tensor, Tensor]:
    """The bands' upper ends, and the value at which each band's link is learned.

    The ends are a point below each level; or, if those are many or there is no grid, quantiles.
    """
    if axis.grid is not None and axis.steps(axis.high) < _MOST_KNOTS + 0.5:
        knots = axis.level(torch.arange(round(axis.steps(axis.high))).double() + 0.5)
        return knots, knots
    shares = torch.linspace(-3.5, 3.5, _MOST_KNOTS).sigmoid()  # from 3% to 97%
    ordered = outcomes.sort().values
    knots = ordered[(shares * len(ordered)).long()].unique()
    if axis.grid is not None:
        knots = axis.level(axis.steps(knots).round().clamp(min=1) - 0.5).unique()
        return knots, knots
    # Averages that differ only by rounding are one value.
    knots = knots[pad(knots.diff() > rounding(knots[1:], axis.size), (1, 0), value=True)]
    slack = rounding(knots, axis.size)
    ties = torch.searchsorted(ordered, knots + slack) - torch.searchsorted(ordered, knots - slack)
    # Just past a value that many share, such as no hours played, the chance drops at once.
    piles = knots[ties > 0.01 * len(ordered) + 1]
    past_piles = piles.new_tensor([axis.above(pile) for pile in piles.tolist()])
    knots = torch.cat([knots, past_piles]).unique()
    is_uncertain = knots - rounding(knots, axis.size) > axis.low  # all reach the bottom
    knots = knots[is_uncertain] if is_uncertain.any() else knots
    middles = (knots + torch.cat([knots[:1], knots[:-1]])) / 2
    points = knots.where(torch.isin(knots, piles), middles)
    return knots, points - rounding(points, axis.size)


def _logistic(
    start: Tensor, features: Tensor, hits: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """θ and its covariance, for log odds of `start + features @ θ` and a unit normal prior."""

    def loss(theta: Tensor) -> Tensor:
        log_odds = start + features @ theta
        return weights @ softplus(log_odds) - hits @ log_odds

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        chance = (start + features @ theta).sigmoid()
        curvature = (features.T * (weights * chance * (1 - chance))) @ features
        return features.T @ (weights * chance - hits), curvature

    theta = minimise(loss, derivatives, features.shape[1], tolerance=1e-3)
    return theta, torch.linalg.inv(derivatives(theta)[1] + torch.eye(len(theta)))


def _pull_of_lean(raw: Tensor, lean: Tensor, reached: Tensor, weights: Tensor, size: int) -> float:
    """The log odds for a mean lean of one typical error. The prior is that it acts as an error."""
    expected = LOGIT_PER_DEVIATION * math.sqrt(size)
    some = slice(None, None, raw.numel() // MOST_ENTRIES + 1)
    raw, reached, lean, weights = (
        side[:, some].flatten() for side in torch.broadcast_tensors(raw, reached, lean, weights)
    )
    raw = raw.clamp(-_SURE, _SURE)
    features = torch.stack([torch.ones_like(raw), raw / 2, lean], 1)
    theta = _logistic(raw + expected * lean, features, weights * reached, weights)[0].tolist()
    return max(expected + theta[2], 0) / max(1 + theta[1] / 2, 0.5)


def _hats(log_odds: Tensor) -> Tensor:
    """`[..., 5]` weights of the `NODES` that interpolate between them."""
    nodes = log_odds.new_tensor(NODES)
    passed = ((log_odds[..., None] - nodes[:-1]) / nodes.diff()).clamp_(0, 1)
    return -pad(pad(passed, (1, 0), value=1), (0, 1)).diff()


def _table(raw: Tensor, reached: Tensor, weights: Tensor) -> Tensor:
    """`[J, 5]` links, from `[J, n]` raw log odds and outcomes."""
    n_bands, nodes = len(raw), torch.tensor(NODES).double()
    bins = torch.arange(NODES[0], NODES[-1] + _BIN / 2, _BIN).double()
    cells = ((raw.clamp(NODES[0], NODES[-1]) - NODES[0]) / _BIN).round().long()
    cells = (cells + torch.arange(n_bands)[:, None] * len(bins)).flatten()
    totals, hits = (
        cells.bincount(term.expand_as(raw).flatten(), n_bands * len(bins))
        for term in (weights, weights * reached)
    )
    # A link may shift, tilt as a whole, and bend at each of its middle nodes.
    hinges = [side.clamp(min=0) / 2 for side in (NODES[1] - nodes, nodes, nodes - NODES[3])]
    changes = torch.stack([2 * torch.ones_like(nodes), nodes / 2, *hinges], 1)
    sharing = [torch.full((n_bands, 1), _SHARED_PRIOR), _OWN_PRIOR * torch.eye(n_bands)]
    by_band = torch.cat(sharing, 1).double()
    features = torch.kron(by_band, _hats(bins) @ changes)
    used, expected = totals > 0, torch.tensor(_EXPECTED_LINK).double()
    start = (_hats(bins) @ expected).repeat(n_bands)
    theta, covariance = _logistic(start[used], features[used], hits[used], totals[used])
    table = expected + by_band @ theta.view(n_bands + 1, -1) @ changes.T
    bends = torch.kron(by_band, changes[[1, 3]])
    low, high = (_WARINESS * bends @ covariance * bends).sum(1).view(-1, 2, 1).unbind(1)
    table[:, :2] += low
    table[:, 3:] -= high
    # Each piece must rise. The middle is best known, so it stays and the ends give way.
    rises = pad(table.diff().maximum(_LEAST_SLOPE * nodes.diff()), (1, 0)).cumsum(1)
    return rises - rises[:, 2:3] + table[:, 2:3]


def learn_links(
    rule: Rule,
    examples: Examples,
    strategy: str,
    axis: Axis,
    leans: Leans | None,
) -> Links:
    """The links for a strategy."""
    forecast, values, weights, errors = examples
    size = values.shape[1]
    typical_error = max(float(errors.square().mean().sqrt()), 1e-300)
    lean = torch.zeros_like(weights)
    if leans is not None:  # without the group's own ratings, as a query's lean is
        others = gather(leans.sums, forecast.rows) - errors
        lean = (others / (gather(leans.counts, forecast.rows) - 1)).mean(1) / typical_error
    outcomes = aggregate(values, strategy)

    per_raw = 1.0
    if rule.moments(forecast.take(slice(1))) is None:  # its odds are in the units of the ratings
        misses = outcomes - aggregate(forecast.center, strategy)
        per_raw = 1 / max(float(misses.square().mean().sqrt()), 1e-150)
    with on_cpu():
        knots, points = _knots(outcomes.cpu(), axis)
    points = points.to(outcomes.device)[:, None]
    raw = torch.cat([law.log_odds_above(points) for law in _laws(rule, forecast, strategy)], 1)

    with on_cpu():
        raw, lean, weights = per_raw * raw.cpu(), lean.cpu(), weights.cpu()
        reached = (outcomes >= points).cpu().double()
        pull = 0.0 if leans is None else _pull_of_lean(raw, lean, reached, weights, size)
        table = _table(raw + pull * lean, reached, weights)
        scales = torch.tensor([per_raw, pull / (size * typical_error)], dtype=torch.float64)
    return Links(knots, table, scales).to(outcomes.device)
