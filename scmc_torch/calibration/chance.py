"""The chance that every member rates an item at least so highly. It is measured, not guaranteed.

The rule's law of the lowest rating gives raw log odds. A logistic regression on the calibration
groups (Platt scaling) then mends what that law gets wrong, such as members' errors going together.
It also knows how the members' ratings in the pool lean, which the model was not allowed to learn.
"""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.checks import quote
from scmc_torch.calibration.registry import Part, Routes, either
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.completer import predict_entries
from scmc_torch.conformal.metadata import LayerMetadata
from scmc_torch.data.pattern import key_entries
from scmc_torch.errors import InputError
from scmc_torch.rules import Rule
from scmc_torch.rules.aggregate import Alike
from scmc_torch.rules.laws import Law
from scmc_torch.rules.learning import minimise

__all__ = ["chances", "check_rating", "cut_point"]

_HEAVIEST = 0.98
"""The quantile at which the groups' weights are capped, since a few would otherwise decide."""
_PRIOR_SPREAD = 0.5
_PRIOR_RATINGS = 3
_LARGEST_POOL = 300_000
"""A larger pool is a small share of the ratings, and not worth predicting for its leans."""


class Platt(NamedTuple):
    """Calibrated log odds = intercept + slope · raw log odds + lean · the members' mean lean."""

    intercept: float
    slope: float
    lean: float = 0.0


class Leans(NamedTuple):
    """How far each user's mean would move if the model took in their ratings in the pool.

    Attributes:
        sums: `[n_rows]` sums of their errors there.
        counts: `[n_rows]` numbers of all their ratings, and a few more for the prior.
    """

    sums: Tensor
    counts: Tensor


def _leans(routes: Routes) -> Leans | None:
    def make() -> Leans | None:
        if routes.set_aside is None or len(routes.set_aside.pool) > _LARGEST_POOL:
            return None
        pool, pattern = routes.set_aside.pool, routes.pattern
        errors = pool.values - predict_entries(routes.forecaster.model, pool.rows, pool.cols)
        sums = errors.new_zeros(pattern.n_rows).index_add_(0, pool.rows, errors.nan_to_num(0, 0, 0))
        counts = key_entries(pattern.keys, pattern.n_rows)[0].bincount(minlength=pattern.n_rows)
        return Leans(sums, counts + _PRIOR_RATINGS)

    return routes.cache.get("leans", make)


def check_rating(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a rating, got {quote(value)}")
    return float(value)


def cut_point(about: LayerMetadata, at_least: float) -> float:
    """The value to exceed: on a grid, halfway down from the lowest level that counts."""
    if about.grid is None or math.isinf(at_least):
        return at_least
    start, step = about.grid
    return start + (math.ceil((at_least - start) / step - 1e-6) - 0.5) * step


def _fit(
    calibration: Calibration | None,
    rule: Rule,
    point: float,
    leans: Leans | None,
    alike: Alike | None,
) -> Platt:
    if calibration is None:
        return Platt(0.0, 1.0)
    forecast, values = calibration.forecast, calibration.values
    errors = values - forecast.center
    typical_error = max(float(errors.square().mean().sqrt()), 1e-300)
    laws = (rule.law(forecast.take(part), "least_misery") for part in calibration.parts())
    raw = torch.cat([law.log_odds_above(point) for law in laws]).cpu()
    # A rule with no distribution gives odds in the units of the ratings.
    unit = typical_error if rule.moments(forecast.take(slice(1))) is None else 1.0
    raw = (raw / unit).clamp(-30, 30)
    lean = torch.zeros_like(raw)
    if leans is not None:  # without the group's own ratings, as a query's lean is
        others = (gather(leans.sums, forecast.rows) - errors) / (
            gather(leans.counts, forecast.rows) - 1
        )
        lean = others.mean(1).cpu() / typical_error
    if alike is not None:
        values = alike.imitate(forecast.center, values)
    reached = (values.amin(1) >= point).double().cpu()

    weights = calibration.search.other_column_weight.cpu()
    weights = weights.clamp(max=weights[weights > 0].quantile(_HEAVIEST) if weights.any() else 1)
    weights = weights * (weights.sum() / weights.square().sum()).nan_to_num()  # to effective size
    # The prior is that the raw odds are right, and that a lean shifts them as an error would.
    expected_lean = 1.7 * math.sqrt(values.shape[1])
    start = raw + expected_lean * lean
    features = _PRIOR_SPREAD * torch.stack([torch.ones_like(raw), raw / 2, 2 * lean], 1)

    def loss(theta: Tensor) -> Tensor:
        log_odds = start + features @ theta
        return weights @ (softplus(log_odds) - reached * log_odds)

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        chance = (start + features @ theta).sigmoid()
        curvature = (features.T * (weights * chance * (1 - chance))) @ features
        return features.T @ (weights * (chance - reached)), curvature

    theta = (_PRIOR_SPREAD * minimise(loss, derivatives, 3, tolerance=1e-4)).tolist()
    slope = max(1 + theta[1] / 2, 0.05) / unit
    return Platt(theta[0], slope, (expected_lean + 2 * theta[2]) / typical_error)


def chances(routes: Routes, rule: Rule, law: Law, members: Tensor, at_least: float) -> Tensor:
    """`[m]` chances for `[k, m]` members, from the law of their lowest rating."""
    about, size = routes.about, len(members)
    low, high = about.scale or (-math.inf, math.inf)
    if at_least <= low or at_least > high or at_least == math.inf:
        return torch.full_like(members[0], at_least <= low, dtype=torch.float64)
    point = cut_point(about, at_least)
    raw = law.log_odds_above(point)

    leans = _leans(routes)

    def scaled(part: Part, known: bool) -> tuple[Tensor]:
        def fit() -> Platt:
            audience = routes.households(size) if known else None
            if audience is not None:
                return _fit(routes.cells(audience), rule, point, leans, None)
            alike = routes.known.alike if known and routes.known else None
            return _fit(routes.groups(size)[0], rule, point, leans, alike)

        platt = routes.small_results.get(("chance", size, point, known), fit)
        log_odds = (raw[part] * platt.slope).add_(platt.intercept)
        if leans is not None:
            rows = members[:, part]
            lean = gather(leans.sums, rows).div_(gather(leans.counts, rows)).mean(0)
            log_odds.add_(lean, alpha=platt.lean)
        return (log_odds.sigmoid_(),)

    known = routes.is_known(members)
    if known is None:
        return scaled(slice(None), False)[0]
    return either(known, lambda part: scaled(part, True), lambda part: scaled(part, False))[0]
