"""Which calibration answers which query.

A query's **route** says whose groups speak for it. With its size and its target, that gives a
`QueryKind`, and each kind has one calibration, which is made when it is first needed.

| Route | The members | Audience |
|---|---|---|
| `strangers` | Anyone, if no groups are known | Strangers |
| `other` | Not one of the known groups | Strangers |
| `known` | A known group, whose size has enough cells | Known |
| `pairs` | Another known group | Strangers, with errors made to correlate as its pairs' do |
| `unmeasured` | The same, if there are too few pairs | Strangers |
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.caching import BOOKKEEPING, Cache
from scmc_torch._internal.precision import as_rated, needs_double
from scmc_torch.calibration.audiences import Audience, Households, Strangers
from scmc_torch.calibration.chance import Axis, Chance, Links
from scmc_torch.calibration.held_out import HeldOut
from scmc_torch.calibration.like_minded import like_minded
from scmc_torch.calibration.link_learning import (
    MOST_ENTRIES,
    Examples,
    Leans,
    learn_links,
    regrouped,
)
from scmc_torch.calibration.rare_averages import SharedErrors
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.completer import evaluating
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.metadata import Basis, LayerMetadata
from scmc_torch.data.pattern import Pattern
from scmc_torch.picks.catalogue import Catalogue
from scmc_torch.picks.plans import USUAL_LENGTH, PickPlan, Planning, Shortlist
from scmc_torch.picks.screens import Screen
from scmc_torch.rules.aggregate import Alike
from scmc_torch.rules.goals import Goal

__all__ = ["QueryKind", "Registry"]

_LARGEST_POOL = 300_000
"""A larger pool is under a tenth of the ratings, and not worth predicting for its leans."""
_STORED_SIZES = 6
"""A budget for the time of `save`: it decides for groups up to this size, and of K."""


class QueryKind(NamedTuple):
    """All that decides which calibration a query needs.

    Attributes:
        audience: `"strangers"` or `"known"`.
        size: The number of members.
        target: What is asked about: an `"item"` drawn by `w*`, a `"rare item"`, a `"pick"`, or
            `"every item"` that can be.
        shortlist: For a pick: how it was chosen.
        screen: For a selection: what a query had to pass.
    """

    audience: str
    size: int
    target: str = "item"
    shortlist: Shortlist | None = None
    screen: Screen | None = None


class Registry:
    """The calibrations of one layer, on one device. Threads may share it.

    Attributes:
        calibrations: By `QueryKind`. One is `None` if the held-out set gives no group for it.
        chances: By route, size and strategy.
        axes: By size and strategy, which is `None` for the members' own ratings.
        thresholds: By a rating that the caller gave: that rating `as_rated`.
        rare: By size: `[n_cols]` flags of the columns too rare for such groups, or `None`.
        plannings: By whether low is good.
        screens: By audience, size, goal and whether the screen is lenient.
        shared_errors: By size: what bounds an average on a rare item, or `None`.
        bases: What random queries rest on, by route, size and whether the region is joint.
        promises: By α and `Basis`: the guarantee, and its words.
        derived: By a maker and any arguments: `maker(registry, *arguments)`. It keeps what later
            steps work out from a request alone, so that a query does only its own arithmetic.
    """

    def __init__(self, held_out: HeldOut, pattern: Pattern, about: LayerMetadata) -> None:
        self.held_out = held_out
        self.pattern = pattern
        self.about = about
        self.forecaster = held_out.forecaster
        self.rule = held_out.forecaster.rule
        self.known = held_out.known
        # Callers can ask for any number of kinds and levels, so each cache has a limit.
        self.calibrations = Cache(self._calibration, 512)
        self.chances = Cache(self._chance, 512)
        self.axes = Cache(self._axis, 512)
        self.thresholds = Cache(partial(as_rated, values=held_out.values))
        self.rare = Cache(held_out.rare, 128)
        self.plannings = Cache(self._planning)
        self.screens = Cache(self._screen)
        self.shared_errors = Cache(self._shared_errors, 128)
        self.bases = Cache(self._basis, 512)
        self.promises = Cache(self._promise, 1024)
        self.derived = Cache(self._derive, 1024)

    def _derive(self, key: Any) -> Any:
        maker, *arguments = key if isinstance(key, tuple) else [key]
        return maker(self, *arguments)

    def route(self, size: int, is_known: bool) -> str:
        if self.known is None or size == 1:
            return "strangers"
        if not is_known:
            return "other"
        return "known" if size in self.known.by_size else self.stand_in_route

    @property
    def stand_in_route(self) -> str:
        """The route of a known group for which strangers must stand in."""
        return "unmeasured" if self.known is None or self.known.alike is None else "pairs"

    def by_route(self, members: Tensor) -> list[tuple[str, Tensor | None]]:
        """The routes of `[k, m]` members, each with its positions, or `None` for all."""
        if self.known is None:
            return [("strangers", None)]
        size = members.shape[0]
        if size == 1 or size not in self.known.sizes:
            return [(self.route(size, False), None)]
        is_known = self.known.groups.find(members)[1]
        parts = [
            (self.route(size, flag), (is_known == flag).nonzero()[:, 0]) for flag in (True, False)
        ]
        parts = [(route, positions) for route, positions in parts if len(positions)]
        return [(parts[0][0], None)] if len(parts) == 1 else [*parts]

    def askable(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Whether each entry is missing and has a positive test weight. The two broadcast."""
        rated, test = self.pattern.contains(rows, cols), self.held_out.design.test
        if test.all_positive:
            return rated.logical_not_()
        return (test(*torch.broadcast_tensors(rows, cols)) > 0) > rated

    def alike(self, route: str) -> Alike | None:
        """How strangers' errors must be moved to stand for a route's, if at all."""
        return self.known.alike if route == "pairs" and self.known is not None else None

    def plan(self, route: str, size: int, wanted: Shortlist) -> tuple[PickPlan | None, str]:
        """The plan for a route's picks, if they can be calibrated, and the route that they take."""
        if route == "known":
            if (plan := self.calibrations[QueryKind("known", size, "pick", wanted)]) is not None:
                return plan, route
            route = self.stand_in_route
        return self.calibrations[QueryKind("strangers", size, "pick", wanted)], route

    def audience(self, name: str, size: int) -> Audience:
        pooled = self.held_out.need_pool("this query")
        if name != "known":
            return Strangers(pooled.cutter, size, pooled.planner)
        assert self.known is not None
        return Households(pooled.cutter, self.known.groups, self.known.by_size[size])

    @cached_property
    def has_distribution(self) -> bool:
        """Whether the rule says how ratings are spread, and not only where."""
        return self.rule.moments(self.forecaster.calibration(1).take(slice(1))) is not None

    def _planning(self, low_is_good: bool) -> Planning:
        pooled = self.held_out.need_pool("a search of the catalogue")
        if low_is_good:
            catalogue = self.plannings[False].catalogue.negated()
        else:
            trained = pooled.record.trained(self.pattern)
            spread, mean = map(float, torch.std_mean(pooled.values, correction=0))
            dtype = torch.float64 if needs_double(mean, spread) else torch.float32
            model, device = self.forecaster.model, pooled.decisions.device
            catalogue = Catalogue(model, pooled.design.test, trained, device, dtype)
        return Planning(pooled, catalogue, self.pattern, self.axes[1, None].low)

    def _screen(self, key: tuple[str, int, Goal, bool]) -> Screen:
        name, size, goal, lenient = key
        planning = self.plannings[goal.low_is_good]
        lenient = lenient or not self.has_distribution  # whose raw chances mean nothing
        with evaluating(self.forecaster.model):
            return Screen(
                planning.held_out, planning.catalogue, self.audience(name, size), goal, lenient
            )

    def _calibration(self, kind: QueryKind) -> Calibration | None:
        held_out, pooled = self.held_out, self.held_out.pooled
        if kind.screen is not None:
            return kind.screen.calibration(evenly=kind.target == "every item")
        if kind.audience == "strangers" and kind.target == "item":
            return held_out.groups(kind.size)
        if pooled is None:
            return None
        if kind.target == "rare item":
            return pooled.singles(kind.size, self.rare[kind.size])
        audience = self.audience(kind.audience, kind.size)
        if kind.shortlist is not None:
            return self.plannings[kind.shortlist.order.low_is_good].plan(audience, kind.shortlist)
        assert isinstance(audience, Households)
        cut = audience.cells.cut
        search = FlatSearch(audience, cut, by_test_weights=True)
        return Calibration(search, held_out.forecast(cut.rows, cut.cols), cut.values)

    def _axis(self, key: tuple[int, str | None]) -> Axis:
        size, strategy = key
        low, high = self.about.scale or (-math.inf, math.inf)
        pieces = size if strategy == "average" else 1
        return Axis(low, high, self.about.grid, pieces, self.forecaster.typical_size)

    @cached_property
    def unit_of_odds(self) -> float:
        """1; or the ratings' deviation, for a rule whose raw log odds are in the ratings' units."""
        return 1.0 if self.has_distribution else float(self.held_out.values.std(correction=0)) or 1

    @cached_property
    def _leans(self) -> Leans | None:
        pooled = self.held_out.pooled
        if pooled is None or pooled.was_trained_on or len(pooled.pool) > _LARGEST_POOL:
            return None
        rows, cols, values = pooled.entries()
        errors = values - self.forecaster.forward(rows[:, None], cols)[:, 0, 0]
        return Leans.of(rows, errors, pooled.record.counted(self.pattern)[0].to(rows.device))

    def _links(self, route: str, size: int, strategy: str) -> Links:
        def learn() -> Links:
            if route == "known":
                cells = self.calibrations[QueryKind("known", size)]
                weights = torch.ones_like(cells.values[:, 0])
                errors = cells.values - cells.forecast.center
                examples = Examples(cells.forecast, cells.values, weights, errors)
            else:
                sample = self.held_out.sample(size, MOST_ENTRIES // size)
                mass = self.held_out.design.mass.clamp(min=1e-300)
                examples = regrouped(self.rule, *sample, size, mass)
            if route == "pairs":
                examples = like_minded(self.held_out.need_pool("known groups"), examples)
            axis = self.axes[size, strategy]
            return learn_links(self.rule, examples, strategy, axis, self._leans)

        return self.held_out.decisions.get(f"chance {route} {size} {strategy}", learn)

    def _chance(self, key: tuple[str, int, str]) -> Chance:
        route, size, strategy = key
        route = route if route in ("known", "pairs") else "strangers"
        links = self._links(route, size, strategy if size > 1 else "least_misery")
        leans = self._leans
        example = self.rule.law(self.forecaster.calibration(size).take(slice(1)), strategy)
        return Chance(
            links, self.axes[size, strategy], leans and leans.sums / leans.counts, example
        )

    @cached_property
    def item_counts(self) -> Tensor:
        """`[n_cols]` numbers of ratings that the model has learned from."""
        pooled = self.held_out.need_pool("counting")
        with torch.inference_mode(False):
            counts = pooled.record.counted(self.pattern)[1].to(pooled.decisions.device)
            if pooled.was_trained_on:
                return counts
            return counts - pooled.pool.cols.bincount(minlength=len(counts))

    def _shared_errors(self, size: int) -> SharedErrors | None:
        pooled = self.held_out.pooled
        if pooled is None or not pooled.tuning.rare_averages or self.rare[size] is None:
            return None

        def learn() -> SharedErrors | None:
            singles = self.calibrations[QueryKind("strangers", size, "rare item")]
            if singles is None:
                return None
            folds = pooled.folds_of(singles.forecast.rows[:, 0], singles.forecast.cols)
            return SharedErrors.learn(self.rule, singles, self.item_counts, folds)

        return pooled.decisions.get(f"average {size}", learn)

    def _basis(self, key: tuple[str, int, bool]) -> Basis:
        route, size, joint = key
        kind = QueryKind("known" if route == "known" else "strangers", size)
        calibration = self.calibrations[kind]
        effective = 0.0 if calibration is None else calibration.effective_size
        rare = None if route == "known" else self.rare[size]
        if rare is not None:
            # Each kind of column adds its own variance, by the square of its share of the queries.
            mass = self.held_out.design.mass
            share = float(mass @ rare.double() / mass.sum())
            singles = self.calibrations[kind._replace(target="rare item")]
            of_singles = 0.0 if singles is None else singles.effective_size / size
            effective = 1 / ((1 - share) ** 2 / (effective + 1) + share**2 / (of_singles + 1))
        route = "joint" if joint and route in ("pairs", "unmeasured") else route
        return Basis(frozenset([route]), effective)

    def _promise(self, key: tuple[float, Basis]) -> tuple[Guarantee, str]:
        alpha, basis = key
        terms = self.about.terms(alpha, *basis)
        return terms, str(terms)

    def usual_promise(self, alpha: float) -> Guarantee:
        """The guarantee of regions for the known groups, if any, and else for K strangers."""
        sizes = set() if self.known is None else self.known.sizes - {1}
        kinds = [(self.route(size, True), size) for size in sizes]
        kinds = kinds or [("strangers", self.held_out.main.size)]
        fewest = min(self.bases[route, size, True].effective_groups for route, size in kinds)
        return self.about.terms(alpha, {route for route, _ in kinds}, fewest)

    @torch.no_grad()
    def decide_usual(self) -> dict[str, Any]:
        """Make the decisions that the usual queries need, and return those for a file to keep."""
        pooled, largest = self.held_out.pooled, self.held_out.search.weighting.size
        made = self.held_out.decisions.made
        sizes = sorted({*range(1, min(largest, _STORED_SIZES) + 1), largest})
        for size in sizes if pooled is not None else ():
            self.rare[size], self.shared_errors[size]
            routes = {"strangers", self.route(size, True)} - {"unmeasured"}
            for strategy in ("least_misery", "average")[:size]:
                for route in sorted(routes):
                    self.chances[route, size, strategy]
                    self.plannings[False].contenders(
                        self.audience(route, size), strategy, USUAL_LENGTH
                    )
        if pooled is not None:
            pooled.singles_rate()
        with BOOKKEEPING:
            return dict(made)
