"""The p-value and the chance of each query that might meet a goal."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from scmc_torch._internal.devices import block_size
from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.calibration.scored_groups import LAW_ENTRIES, Calibration
from scmc_torch.completer import evaluating
from scmc_torch.picks.catalogue import Shelf
from scmc_torch.picks.plans import Shortlist
from scmc_torch.picks.screens import Screen
from scmc_torch.picks.shortlists import Order, batch_size
from scmc_torch.picks.step_up import Tally
from scmc_torch.rules import Forecast
from scmc_torch.rules.goals import MIRRORED, Goal
from scmc_torch.rules.laws import Law, aggregate

__all__ = ["Selector"]


_PILOT_QUERIES = 200_000
_MOST_STRIDE = 32
"""A large campaign first weighs about so many queries, from at least one group in so many. They
show which scores can be selected at all, which spares the rest."""
_FEWEST_HOPEFUL = 50
"""So that a rare few that the pilot happened to miss can still be selected. A judgement."""


def _floor(pilot: list[Tensor], highest_p: float) -> float:
    """The score that 99% of a pilot's hopeful queries reach. Its best few count as hopeful."""
    if not pilot:
        return -math.inf
    scores, p_values = torch.cat(pilot, 1)
    count = max(int((p_values <= highest_p).sum()), min(_FEWEST_HOPEFUL, len(scores)))
    hopeful = scores[p_values.topk(count, largest=False).indices]
    return float(hopeful.kthvalue(1 + count // 100).values)


class Selector:
    """Weighs the queries of one selection into a `Tally`.

    Args:
        strategy: As the caller names it: where low is good, the least miserable has the highest.
        rating: The one to reach; or, if `low_is_good`, not to pass.

    Attributes:
        routes: Those that the queries have taken.
        largest: The size of the largest group.
        n_queries: How many have been considered. From all items, a few rated ones count too.
    """

    def __init__(
        self, registry: Registry, strategy: str, rating: float, low_is_good: bool, hit_rate: float
    ) -> None:
        self.registry = registry
        self.strategy = strategy
        self.aggregate = MIRRORED[strategy] if low_is_good else strategy
        self.rating = registry.thresholds[rating]
        self.low_is_good = low_is_good
        self.tally = Tally(hit_rate)
        self.routes = {"selection"}
        self.n_queries = 0
        self.largest = 1

    def _divider(self, size: int) -> float:
        """The least value on the upper side of the goal."""
        axis = self.registry.axes[size, self.aggregate]
        return axis.above(self.rating) if self.low_is_good else self.rating

    def _goal(self, size: int) -> Goal:
        registry = self.registry
        point = registry.axes[size, self.aggregate].cut_point(self._divider(size))
        unit = registry.unit_of_odds
        return Goal(registry.rule, self.aggregate, point, self.low_is_good, unit=unit)

    def _screened(self, route: str, size: int, target: str) -> tuple[Screen, Calibration | None]:
        audience = "known" if route == "known" else "strangers"
        lenient = self.tally.hit_rate < 0.5  # such lists reach below the screen
        screen = self.registry.screens[audience, size, self._goal(size), lenient]
        return screen, self.registry.calibrations[QueryKind(audience, size, target, None, screen)]

    def _weigh(
        self,
        route: str,
        calibration: Calibration | None,
        forecast: Forecast,
        queries: Tensor,
        law: Law | None = None,
    ) -> Tensor:
        """Add m queries to the tally, and return their p-values."""
        if not len(queries):
            return queries.double()
        registry, members = self.registry, forecast.rows.T.contiguous()
        size = len(members)
        law = registry.rule.law(forecast, self.aggregate) if law is None else law
        goal = self._goal(size)._replace(alike=registry.alike(route))
        p_values = torch.ones_like(queries, dtype=torch.float64)
        if calibration is not None:
            p_values = calibration.p_values(goal, members, forecast.cols, goal.merit(law))
        chance = registry.chances[route, size, self.aggregate]
        reached = chance.at_least(law, members, self._divider(size))
        columns = {"query": queries, "col": forecast.cols}
        columns["center"] = aggregate(forecast.center, self.aggregate)
        columns["chance"] = 1 - reached if self.low_is_good else reached
        self.tally.add(columns | {"p_value": p_values})
        return p_values

    def _by_route(self, members: Tensor) -> Iterator[tuple[str, Tensor]]:
        for route, places in self.registry.by_route(members):
            self.routes.add(route)
            self.largest = max(self.largest, len(members))
            everyone = torch.arange(members.shape[1], device=members.device)
            yield route, everyone if places is None else places

    def add_queries(self, forecast: Forecast, queries: Tensor) -> None:
        """Consider m groups of one size, each with its item. `queries` are their positions."""
        registry, size = self.registry, forecast.rows.shape[1]
        self.n_queries += len(queries)
        for route, places in self._by_route(forecast.rows.T):
            if registry.held_out.pooled is None:
                calibration = registry.calibrations[QueryKind("strangers", size)]
            else:
                screen, calibration = self._screened(route, size, "item")
                with evaluating(registry.forecaster.model):
                    places = places[screen.scores(forecast.take(places)) >= screen.floor]
            self._weigh(route, calibration, forecast.take(places), queries[places])

    def add_groups(self, parts: list[tuple[Tensor, Tensor]], limit: int | None) -> Iterator[int]:
        """Consider what some groups have not rated, and yield how many each step has done.

        Args:
            parts: For each size: the `[k, G]` members, and their `[G]` positions.
            limit: If set, only so many of each group's likeliest items are considered.
        """
        self.registry.held_out.need_pool("selecting from all the items")
        batches = [
            (route, members[:, places], groups[places])
            for members, groups in parts
            for route, places in self._by_route(members)
        ]
        if limit is not None:
            for batch in batches:
                yield from self._best(*batch, limit)
            return

        n_groups = sum(len(groups) for _, _, groups in batches)
        stride = min(
            max(n_groups * self.registry.pattern.n_cols // _PILOT_QUERIES, 1), _MOST_STRIDE
        )
        pilots: list[list[Tensor]] = [[] for _ in batches]
        for (route, members, groups), pilot in zip(batches, pilots, strict=True):
            record = pilot if stride > 1 else None
            yield from self._scan(route, members[:, ::stride], groups[::stride], -math.inf, record)
        if stride == 1:
            return
        highest_p = self.tally.end_pilot()
        for (route, members, groups), pilot in zip(batches, pilots, strict=True):
            rest = (torch.arange(len(groups), device=groups.device) % stride).nonzero()[:, 0]
            yield from self._scan(route, members[:, rest], groups[rest], _floor(pilot, highest_p))

    def _scan(
        self,
        route: str,
        members: Tensor,
        groups: Tensor,
        floor: float,
        record: list[Tensor] | None = None,
    ) -> Iterator[int]:
        """Weigh the items that pass the screen. Those below `floor` get a p-value of 1 unseen.

        Args:
            record: Receives `[2, m]` first-cut scores and p-values.
        """
        registry, size = self.registry, len(members)
        screen, calibration = self._screened(route, size, "every item")
        shelf = Shelf(screen.catalogue, registry.held_out.design.mass.nonzero()[:, 0])
        # A rated item scores −∞, and must not pass.
        screened_at = max(screen.floor, torch.finfo(screen.catalogue.dtype).min)
        step = shelf.batch(size)
        n_passed = n_open = n_unseen = 0
        for start in range(0, len(groups), step):
            some, their_groups = members[:, start : start + step], groups[start : start + step]
            with evaluating(registry.forecaster.model):
                scores = shelf.scores(some, screen.strategy)
            passed = (scores >= max(floor, screened_at)).nonzero()
            self.n_queries += scores.numel() - int(scores.isneginf().count_nonzero())
            n_passed += len(passed)
            n_unseen += int((scores >= screened_at).count_nonzero()) - len(passed)
            for cells in passed.split(block_size(8 * LAW_ENTRIES, passed.device) // size):
                is_open = registry.askable(some[:, cells[:, 0]], shelf.cols[cells[:, 1]]).all(0)
                cells = cells[is_open]
                group, place = cells.unbind(1)
                n_open += len(cells)
                if len(cells):
                    forecast = registry.forecaster.forecast(some.T[group], shelf.cols[place], 0)
                    p_values = self._weigh(route, calibration, forecast, their_groups[group])
                    if record is not None:
                        record.append(torch.stack([scores[group, place].double(), p_values]))
            yield len(their_groups)
        # A score does not show a rating in the pool, so some of the unseen are no queries at all.
        self.tally.n_weighed += math.ceil(n_unseen * (n_open + 1) / (n_passed + 1))

    def _best(self, route: str, members: Tensor, groups: Tensor, limit: int) -> Iterator[int]:
        registry, size = self.registry, len(members)
        strategy = self.strategy if size > 1 else "least_misery"
        order = Order(strategy, self._goal(size).point, low_is_good=self.low_is_good)
        plan, route = registry.plan(route, size, Shortlist(order, limit, None))
        self.routes.add(route if plan is not None else "too few")
        if plan is None:
            return
        step = batch_size(size, plan.depth, members.device)
        for some, their_groups in zip(members.split(step, 1), groups.split(step), strict=True):
            with evaluating(registry.forecaster.model):
                group, forecast, law = plan.first_slots(some, plan.length)
            self.n_queries += len(group)
            self._weigh(route, plan, forecast, their_groups[group], law)
            yield len(their_groups)
