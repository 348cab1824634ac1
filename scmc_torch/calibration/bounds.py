"""From a forecast and the calibration of its kind to bounds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.calibration.chance import Axis
from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.calibration.scored_groups import Calibration, Scorer
from scmc_torch.conformal.metadata import Basis
from scmc_torch.rules import Forecast
from scmc_torch.rules.aggregate import Aggregate
from scmc_torch.rules.laws import COMBINE, Law, aggregate, interval

__all__ = ["Answer", "Bounder", "Question", "at_thresholds", "bound", "chances", "from_singles"]

Part = Tensor | slice
_STAND_INS = ("pairs", "unmeasured")


class Question(NamedTuple):
    """What is asked about each group.

    Attributes:
        strategy: The aggregate to bound, or `None` for the members' own ratings.
        supported: Whether an aggregate's bounds must claim no more than its chance supports.
    """

    alpha: float
    snap: bool
    strategy: str | None = None
    one_sided: bool = False
    supported: bool = False


class Answer(NamedTuple):
    """`[m]` thresholds, with the `[m, k]` bounds of the members or the `[m]` of an aggregate."""

    threshold: Tensor
    lower: Tensor
    upper: Tensor


def _either(
    flags: Tensor, if_set: Callable[[Part], Answer], otherwise: Callable[[Part], Answer]
) -> Answer:
    """For each of m queries, the answer of one function or the other. Each is given a part."""
    everything = slice(None)
    if not flags.is_cpu:  # picking out the flagged queries would wait for the device
        pairs = zip(if_set(everything), otherwise(everything), strict=True)
        return Answer(*(a.where(flags.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
    flagged = flags.nonzero()[:, 0]
    if flagged.shape[0] in (0, flags.shape[0]):
        return (if_set if flagged.shape[0] else otherwise)(everything)
    others = (~flags).nonzero()[:, 0]
    results = []
    for of_flagged, of_others in zip(if_set(flagged), otherwise(others), strict=True):
        result = of_flagged.new_empty(flags.shape[0], *of_flagged.shape[1:])
        results.append(result.index_copy_(0, flagged, of_flagged).index_copy_(0, others, of_others))
    return Answer(*results)


def at_thresholds(
    scorer: Scorer, forecast: Forecast, threshold: Tensor, axis: Axis, snap: bool
) -> tuple[Tensor, Tensor]:
    """A scorer's bounds within the scale, for `[m]` thresholds that may be infinite."""
    endless = threshold.isposinf()
    lower, upper = scorer.bounds(forecast, threshold.masked_fill(endless, 0))
    if not endless.is_cpu or endless.any():  # asking another device would wait for it
        # This is several times faster than filling through a mask that broadcasts.
        limit = torch.where(endless if lower.ndim == 1 else endless[:, None], -torch.inf, torch.inf)
        lower, upper = lower.minimum(limit), upper.maximum(-limit)
    return axis.within(lower, upper, snap)


def _endless(cols: Tensor) -> Tensor:
    """The thresholds of queries for which the held-out set gives no group."""
    return torch.full_like(cols, torch.inf, dtype=torch.float64)


class Bounder:
    """Answers one question, for groups of one size that take one route.

    Args:
        picks: The calibration of a plan, if the items were picked and not drawn at random.

    Attributes:
        rare: `[n_cols]` flags of the items that are too rare for such groups, or `None`.
    """

    def __init__(
        self,
        registry: Registry,
        route: str,
        size: int,
        question: Question,
        picks: Calibration | None = None,
    ) -> None:
        strategy = question.strategy
        self.registry = registry
        self.route = route
        self.size = size
        self.question = question
        self.axis = registry.axes[size, strategy]
        self.scorer: Scorer = registry.rule
        if strategy is not None:
            self.scorer = Aggregate(
                registry.rule, strategy, question.one_sided, registry.alike(route)
            )

        self.calibration, self.rare = picks, None
        if picks is None:
            audience = "known" if route == "known" else "strangers"
            self.calibration = registry.calibrations[QueryKind(audience, size)]
            self.rare = None if route == "known" else registry.rare[size]
        self.shared_errors = None
        if self.rare is not None and strategy == "average":
            self.shared_errors = registry.shared_errors[size]
        self.chance = None
        if question.supported:
            # A known group's chance is its own, even where strangers calibrate its picks.
            own_route = registry.route(size, True) if route in _STAND_INS else route
            self.chance = registry.chances[own_route, size, strategy]

    def __call__(self, forecast: Forecast, law: Law | None = None) -> Answer:
        """The answer for m groups. A caller that has the aggregate's `law` may give it."""
        alpha, _, strategy, one_sided, _ = self.question
        if law is None and strategy is not None:
            law = self.registry.rule.law(forecast, strategy)
        if self.rare is None:
            answer = self._by_groups(forecast, law)
        else:

            def some(way: Callable[..., Answer], part: Part) -> Answer:
                return way(forecast.take(part), None if law is None else law.take(part))

            on_rare = self._by_singles if self.shared_errors is None else self._by_shared_errors
            is_rare = self.rare.index_select(0, forecast.cols)
            answer = _either(is_rare, partial(some, on_rare), partial(some, self._by_groups))
        if self.chance is None or law is None:
            return answer
        threshold, lower, upper = answer
        widened = self.chance.widened(law, forecast.rows.T, lower, upper, alpha, one_sided)
        return Answer(threshold, *widened)

    def basis(self, cols: Tensor) -> Basis:
        """What the answers rest on, for `[m]` items that were drawn at random."""
        basis = self.registry.bases[self.route, self.size, self.question.strategy is None]
        if self.rare is None or self.shared_errors is None:
            return basis
        return basis.via("rare average") if not cols.is_cpu or self.rare[cols].any() else basis

    def _by_groups(self, forecast: Forecast, law: Law | None) -> Answer:
        alpha, snap, strategy, one_sided, _ = self.question
        members, cols = forecast.rows.T, forecast.cols
        if self.calibration is None:
            threshold = _endless(cols)
        else:
            threshold = self.calibration.thresholds(self.scorer, members, cols, alpha)
        if law is None or strategy is None:
            ends = at_thresholds(self.scorer, forecast, threshold, self.axis, snap)
        else:
            center = None if one_sided else COMBINE[strategy](forecast.center, 1)
            ends = self.axis.within(*interval(law, threshold, center), snap)
        return Answer(threshold, *ends)

    def _by_singles(self, forecast: Forecast, law: Law | None) -> Answer:
        """The union bound: each member's own interval, at their highest threshold for α / k."""
        alpha, snap, strategy, one_sided, _ = self.question
        registry, rule = self.registry, self.registry.rule
        count, size = forecast.rows.shape
        scorer = rule if strategy is None else Aggregate(rule, strategy, one_sided)
        calibration = registry.calibrations[QueryKind("strangers", size, "rare item")]
        threshold = _endless(forecast.cols)
        if calibration is not None:
            entries = forecast.rows.T.reshape(1, -1), forecast.cols.repeat(size)
            of_members = calibration.thresholds(scorer, *entries, alpha / size)
            threshold = of_members.view(size, count).amax(0)
        axis = registry.axes[1, None]
        if strategy is None and rule.by_member:
            return Answer(threshold, *at_thresholds(rule, forecast, threshold, axis, snap))
        shared = threshold.repeat_interleave(size)
        ends = at_thresholds(scorer, forecast.singles(), shared, axis, snap)
        lower, upper = (end.reshape(count, size) for end in ends)
        if strategy is not None:
            lower, upper = aggregate(lower, strategy), aggregate(upper, strategy)
        return Answer(threshold, lower, upper)

    def _by_shared_errors(self, forecast: Forecast, law: Law) -> Answer:
        alpha, snap, _, one_sided, _ = self.question
        alike = self.registry.alike(self.route)
        assert self.shared_errors is not None
        deviations = self.shared_errors.deviations(
            self.registry.item_counts.index_select(0, forecast.cols),
            self.size,
            alpha if one_sided else alpha / 2,
            0 if alike is None else alike.within - alike.strangers,
        )
        threshold = law.score_of(deviations)
        center = None if one_sided else forecast.center.mean(1)
        return Answer(threshold, *self.axis.within(*interval(law, threshold, center), snap))


def bound(registry: Registry, question: Question, forecast: Forecast) -> tuple[Answer, Basis]:
    """The regions of m groups of one size, on items that were drawn at random."""
    size = forecast.rows.shape[1]
    (route, positions), *others = registry.by_route(forecast.rows.T)
    first = registry.derived[Bounder, route, size, question]
    if positions is None:
        return first(forecast), first.basis(forecast.cols)
    other_route, elsewhere = others[0]
    second = registry.derived[Bounder, other_route, size, question]
    flags = torch.zeros_like(forecast.cols, dtype=torch.bool).index_fill_(0, positions, True)
    answer = _either(
        flags, lambda part: first(forecast.take(part)), lambda part: second(forecast.take(part))
    )
    basis = first.basis(forecast.cols[positions]).joined(second.basis(forecast.cols[elsewhere]))
    return answer, basis


def from_singles(registry: Registry, forecast: Forecast) -> Tensor:
    """`[m]` flags of the groups whose regions are made of each member's own interval."""
    flags = torch.zeros_like(forecast.cols, dtype=torch.bool)
    for route, positions in registry.by_route(forecast.rows.T):
        rare = None if route == "known" else registry.rare[forecast.rows.shape[1]]
        if rare is not None:
            part = slice(None) if positions is None else positions
            flags[part] = rare.index_select(0, forecast.cols[part])
    return flags


def chances(registry: Registry, forecast: Forecast, strategy: str, rating: float) -> Tensor:
    """`[m]` chances that the aggregates of m groups of one size reach a rating."""
    result = torch.empty_like(forecast.cols, dtype=torch.float64)
    if not len(result):
        return result
    members, law = forecast.rows.T, registry.rule.law(forecast, strategy)
    rating = registry.thresholds[rating]
    for route, positions in registry.by_route(members):
        chance = registry.chances[route, members.shape[0], strategy]
        if positions is None:
            return chance.at_least(law, members, rating)
        result[positions] = chance.at_least(law.take(positions), members[:, positions], rating)
    return result
