"""From a forecast and the calibration of its kind to bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.calibration.chance import Axis
from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.calibration.scored_groups import Calibration, Scorer
from scmc_torch.conformal.metadata import Basis
from scmc_torch.rules import Forecast, Rule
from scmc_torch.rules.aggregate import Aggregate, aggregate
from scmc_torch.rules.laws import Law

__all__ = ["Answer", "at_thresholds", "bound", "chances", "supported_interval"]

Part = Tensor | slice
_STAND_INS = ("pairs", "unmeasured")


class Answer(NamedTuple):
    """`[m]` thresholds, the bounds, and `[m]` flags of the regions made from single entries."""

    threshold: Tensor
    lower: Tensor
    upper: Tensor
    by_singles: Tensor


def _either(
    flags: Tensor,
    if_set: Callable[[Part], tuple[Tensor, ...]],
    otherwise: Callable[[Part], tuple[Tensor, ...]],
) -> tuple[Tensor, ...]:
    """For each of m queries, the results of one function or the other. Each is given a part."""
    everything = slice(None)
    if not flags.is_cpu:  # picking out the flagged queries would wait for the device
        pairs = zip(if_set(everything), otherwise(everything), strict=True)
        return tuple(a.where(flags.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs)
    flagged = flags.nonzero()[:, 0]
    if flagged.shape[0] in (0, flags.shape[0]):
        return (if_set if flagged.shape[0] else otherwise)(everything)
    others = (~flags).nonzero()[:, 0]
    results = []
    for of_flagged, of_others in zip(if_set(flagged), otherwise(others), strict=True):
        result = of_flagged.new_empty(flags.shape[0], *of_flagged.shape[1:])
        results.append(result.index_copy_(0, flagged, of_flagged).index_copy_(0, others, of_others))
    return tuple(results)


def at_thresholds(
    ends_at: Callable[[Tensor], tuple[Tensor, Tensor]], threshold: Tensor, axis: Axis, snap: bool
) -> tuple[Tensor, Tensor]:
    """Bounds within the scale, for `[m]` thresholds that may be infinite."""
    endless = threshold.isposinf()
    lower, upper = ends_at(threshold.masked_fill(endless, 0))
    if not endless.is_cpu or endless.any():  # asking another device would wait for it
        # This is several times faster than filling through a mask that broadcasts.
        limit = torch.where(endless if lower.ndim == 1 else endless[:, None], -torch.inf, torch.inf)
        lower, upper = lower.minimum(limit), upper.maximum(-limit)
    lower, upper = lower.clamp(axis.low, axis.high), upper.clamp(axis.low, axis.high)
    return axis.inward(lower, upper) if snap else (lower, upper)


def _thresholds(
    calibration: Calibration | None, scorer: Scorer, members: Tensor, cols: Tensor, alpha: float
) -> Tensor:
    if calibration is None:
        return torch.full_like(cols, torch.inf, dtype=torch.float64)
    return calibration.thresholds(scorer, members, cols, alpha)


def supported_interval(
    registry: Registry,
    route: str,
    calibration: Calibration | None,
    scorer: Aggregate,
    forecast: Forecast,
    law: Law,
    alpha: float,
    snap: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`[m]` centers, thresholds and bounds of picks. No bound claims more than its chance."""
    members, strategy = forecast.rows.T, scorer.strategy
    scored = replace(scorer, alike=registry.alike(route)) if route == "pairs" else scorer
    threshold = _thresholds(calibration, scored, members, forecast.cols, alpha)
    center = aggregate(forecast.center, strategy)
    # A known group's chance is its own, even where strangers calibrate its picks.
    own_route = registry.route(members.shape[0], True) if route in _STAND_INS else route
    chance = registry.chances[own_route, members.shape[0], strategy]
    ends = at_thresholds(partial(scorer.interval, law, center), threshold, chance.axis, snap)
    lower, upper = chance.widened(law, members, ends, alpha, scorer.one_sided)
    return center, threshold, lower, upper


def _by_groups(
    registry: Registry, route: str, scorer: Scorer, forecast: Forecast, alpha: float, snap: bool
) -> tuple[Tensor, Tensor, Tensor]:
    size = forecast.rows.shape[1]
    calibration = registry.calibrations[
        QueryKind("known" if route == "known" else "strangers", size)
    ]
    strategy = None
    if isinstance(scorer, Aggregate):
        scorer, strategy = replace(scorer, alike=registry.alike(route)), scorer.strategy
    threshold = _thresholds(calibration, scorer, forecast.rows.T, forecast.cols, alpha)
    axis = registry.axes[size, strategy]
    return threshold, *at_thresholds(lambda at: scorer.bounds(forecast, at), threshold, axis, snap)


def _by_singles(
    registry: Registry, route: str, scorer: Scorer, forecast: Forecast, alpha: float, snap: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The union bound: each member's own interval, at the highest of their thresholds at α / k."""
    count, size = forecast.rows.shape
    calibration = registry.calibrations[QueryKind("strangers", size, "rare item")]
    entries = forecast.rows.T.reshape(1, -1), forecast.cols.repeat(size)
    threshold = _thresholds(calibration, scorer, *entries, alpha / size).view(size, count).amax(0)
    axis = registry.axes[1, None]
    if isinstance(scorer, Rule) and scorer.by_member:
        ends = at_thresholds(lambda at: scorer.bounds(forecast, at), threshold, axis, snap)
        return threshold, *ends
    singles, shared = forecast.singles(), threshold.repeat_interleave(size)
    ends = at_thresholds(lambda at: scorer.bounds(singles, at), shared, axis, snap)
    lower, upper = (end.reshape(count, size) for end in ends)
    if isinstance(scorer, Aggregate):
        lower, upper = aggregate(lower, scorer.strategy), aggregate(upper, scorer.strategy)
    return threshold, lower, upper


def _by_shared_errors(
    registry: Registry, route: str, scorer: Aggregate, forecast: Forecast, alpha: float, snap: bool
) -> tuple[Tensor, Tensor, Tensor]:
    size, alike = forecast.rows.shape[1], registry.alike(route)
    deviations = registry.shared_errors[size].deviations(
        registry.item_counts.index_select(0, forecast.cols),
        size,
        alpha if scorer.one_sided else alpha / 2,
        0 if alike is None else alike.within - alike.strangers,
    )
    law, center = registry.rule.law(forecast, "average"), forecast.center.mean(1)
    threshold, axis = law.score_of(deviations), registry.axes[size, "average"]
    return threshold, *at_thresholds(partial(scorer.interval, law, center), threshold, axis, snap)


def _along(
    registry: Registry,
    route: str,
    scorer: Scorer,
    forecast: Forecast,
    alpha: float,
    snap: bool,
    supported: bool,
) -> tuple[Answer, Basis]:
    """The answer for groups that all take one route."""
    size = forecast.rows.shape[1]
    basis = registry.bases[route, size, not isinstance(scorer, Aggregate)]
    rare = None if route == "known" else registry.rare[size]
    if rare is None:
        threshold, lower, upper = _by_groups(registry, route, scorer, forecast, alpha, snap)
        is_rare = torch.zeros_like(threshold, dtype=torch.bool)
    else:
        is_rare = rare.index_select(0, forecast.cols)
        on_rare_items: Callable[..., tuple[Tensor, Tensor, Tensor]] = _by_singles
        is_average = isinstance(scorer, Aggregate) and scorer.strategy == "average"
        if is_average and registry.shared_errors[size] is not None:
            on_rare_items = _by_shared_errors
            basis = basis.via("rare average") if not is_rare.is_cpu or is_rare.any() else basis
        threshold, lower, upper = _either(
            is_rare,
            lambda part: on_rare_items(registry, route, scorer, forecast.take(part), alpha, snap),
            lambda part: _by_groups(registry, route, scorer, forecast.take(part), alpha, snap),
        )
    if supported and isinstance(scorer, Aggregate):
        law = registry.rule.law(forecast, scorer.strategy)
        chance = registry.chances[route, size, scorer.strategy]
        lower, upper = chance.widened(law, forecast.rows.T, (lower, upper), alpha, scorer.one_sided)
    return Answer(threshold, lower, upper, is_rare), basis


def bound(
    registry: Registry,
    scorer: Scorer,
    forecast: Forecast,
    alpha: float,
    snap: bool,
    supported: bool = False,
) -> tuple[Answer, Basis]:
    """The regions of m groups of one size, on items that were drawn at random.

    Args:
        supported: Whether an aggregate's bounds must claim no more than its chance supports.
    """
    (route, positions), *others = registry.by_route(forecast.rows.T)
    if positions is None:
        return _along(registry, route, scorer, forecast, alpha, snap, supported)
    bases = []

    def along(route: str, part: Part) -> Answer:
        answer, basis = _along(registry, route, scorer, forecast.take(part), alpha, snap, supported)
        bases.append(basis)
        return answer

    flags = torch.zeros_like(forecast.cols, dtype=torch.bool).index_fill_(0, positions, True)
    answer = Answer(*_either(flags, partial(along, route), partial(along, others[0][0])))
    return answer, bases[0].joined(bases[1])


def chances(registry: Registry, forecast: Forecast, strategy: str, rating: float) -> Tensor:
    """`[m]` chances that the aggregates of m groups of one size reach a rating."""
    result = torch.empty_like(forecast.cols, dtype=torch.float64)
    if not len(result):
        return result
    members, law = forecast.rows.T, registry.rule.law(forecast, strategy)
    for route, positions in registry.by_route(members):
        chance = registry.chances[route, members.shape[0], strategy]
        if positions is None:
            return chance.at_least(law, members, rating)
        result[positions] = chance.at_least(law.take(positions), members[:, positions], rating)
    return result
