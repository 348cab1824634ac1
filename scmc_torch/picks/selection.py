"""The p-value and the chance of each query that might meet a goal."""

from collections.abc import Iterator

import torch
from torch import Tensor

from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.calibration.scored_groups import LAW_ENTRIES, Calibration
from scmc_torch.completer import evaluating
from scmc_torch.picks.catalogue import Shelf
from scmc_torch.picks.plans import Shortlist
from scmc_torch.picks.ranking import askable, first_slots, plan_for
from scmc_torch.picks.screens import Screen
from scmc_torch.picks.shortlists import Order, batch_size
from scmc_torch.picks.step_up import Tally
from scmc_torch.rules import Forecast
from scmc_torch.rules.goals import MIRRORED, Goal
from scmc_torch.rules.laws import Law, aggregate

__all__ = ["Selector"]


class Selector:
    """Weighs the queries of one selection into a `Tally`.

    Args:
        strategy: As the caller names it: where low is good, the least miserable has the highest.
        rating: The one to reach; or, if `low_is_good`, not to pass.

    Attributes:
        routes: Those that the queries have taken.
        n_queries: How many have been considered. From all items, a few rated ones count too.
    """

    def __init__(
        self, registry: Registry, strategy: str, rating: float, low_is_good: bool, hit_rate: float
    ) -> None:
        self.registry = registry
        self.strategy = strategy
        self.aggregate = MIRRORED[strategy] if low_is_good else strategy
        self.rating = rating
        self.low_is_good = low_is_good
        self.tally = Tally(hit_rate)
        self.routes = {"selection"}
        self.n_queries = 0

    def _divider(self, size: int) -> float:
        """The least value on the upper side of the goal."""
        axis = self.registry.axes[size, self.aggregate]
        return axis.above(self.rating) if self.low_is_good else self.rating

    def _goal(self, size: int) -> Goal:
        point = self.registry.axes[size, self.aggregate].cut_point(self._divider(size))
        return Goal(self.registry.rule, self.aggregate, point, self.low_is_good)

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
    ) -> None:
        if not len(queries):
            return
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

    def _by_route(self, members: Tensor) -> Iterator[tuple[str, Tensor]]:
        for route, places in self.registry.by_route(members):
            self.routes.add(route)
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

    def add_groups(self, members: Tensor, groups: Tensor, limit: int | None) -> Iterator[int]:
        """Consider the unrated items of `[k, G]` members, and yield the groups done at each step.

        With a `limit`, only so many of each group's likeliest items are considered.
        """
        self.registry.held_out.need_pool("selecting from all the items")
        for route, places in self._by_route(members):
            some = members[:, places], groups[places]
            yield from (
                self._all_items(route, *some) if limit is None else self._best(route, *some, limit)
            )

    def _all_items(self, route: str, members: Tensor, groups: Tensor) -> Iterator[int]:
        registry, size = self.registry, len(members)
        screen, calibration = self._screened(route, size, "every item")
        cols = registry.held_out.design.mass.nonzero()[:, 0]
        shelf = Shelf(screen.catalogue, cols)
        floor = max(screen.floor, torch.finfo(torch.float32).min)  # a rated item scores −∞
        step = shelf.batch(size)
        pending: list[tuple[Tensor, Tensor]] = []
        for start in range(0, len(groups), step):
            some = members[:, start : start + step]
            with evaluating(registry.forecaster.model):
                scores = shelf.scores(some, screen.strategy)
            self.n_queries += scores.numel() - int(scores.isneginf().count_nonzero())
            group, place = (scores >= floor).nonzero(as_tuple=True)
            pending.append((group + start, cols[place]))
            is_last = start + step >= len(groups)
            if is_last or size * sum(len(group) for group, _ in pending) >= 4 * LAW_ENTRIES:
                group, col = map(torch.cat, zip(*pending, strict=True))
                pending = []
                for part in torch.arange(len(col), device=col.device).split(
                    8 * LAW_ENTRIES // size
                ):
                    self._weigh_entries(route, calibration, members, groups, group[part], col[part])
            yield some.shape[1]

    def _weigh_entries(
        self,
        route: str,
        calibration: Calibration | None,
        members: Tensor,
        groups: Tensor,
        places: Tensor,
        cols: Tensor,
    ) -> None:
        """Weigh those pairs of a group's place and a column that can be asked about."""
        is_open = askable(self.registry, members[:, places], cols[:, None])[:, 0]
        places, cols = places[is_open], cols[is_open]
        forecast = self.registry.forecaster.forecast(members.T[places], cols, asked=0)
        self._weigh(route, calibration, forecast, groups[places])

    def _best(self, route: str, members: Tensor, groups: Tensor, limit: int) -> Iterator[int]:
        registry, size = self.registry, len(members)
        strategy = self.strategy if size > 1 else "least_misery"
        order = Order(strategy, self._goal(size).point, low_is_good=self.low_is_good)
        plan, route = plan_for(registry, route, size, Shortlist(order, limit, None))
        self.routes.add(route if plan is not None else "too few")
        if plan is None:
            return
        step = batch_size(size, plan.depth, members.device)
        for some, their_groups in zip(members.split(step, 1), groups.split(step), strict=True):
            with evaluating(registry.forecaster.model):
                forecast, law, shown = first_slots(registry, plan, some, plan.length)
            slots = shown.flatten().nonzero()[:, 0]
            self.n_queries += len(slots)
            queries = their_groups[slots // shown.shape[1]]
            self._weigh(route, plan, forecast.take(slots), queries, law.take(slots))
            yield len(their_groups)
