"""The best items for groups of one size, with their bounds and what those rest on."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather, without_autograd
from scmc_torch._internal.devices import block_size
from scmc_torch.calibration.bounds import bound, chances, supported_interval
from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.completer import evaluating
from scmc_torch.conformal.metadata import Basis
from scmc_torch.picks.catalogue import CELLS, Shelf
from scmc_torch.picks.offers import Numbers, Offers, OwnLists, Request, best_first
from scmc_torch.picks.plans import PickPlan, Shortlist
from scmc_torch.picks.shortlists import Order, batch_size, depth_for
from scmc_torch.rules import Forecast
from scmc_torch.rules.aggregate import Aggregate, aggregate
from scmc_torch.rules.laws import Law
from scmc_torch.weights.forms import ProductWeights

__all__ = ["Ranked", "Ranker", "askable", "first_slots", "plan_for"]

FurtherOffers = Callable[[Tensor, Tensor], Offers]
"""From `[k, G]` members, and `[G, N]` columns that they may be offered or else −1, to offers."""


class Ranked(NamedTuple):
    """R picks of several groups, each group's best first.

    Attributes:
        group: `[R]` the group of each pick.
        cols: `[R]` the items.
        numbers: `[R]` each.
        basis: What the bounds rest on.
        n_groups: How many groups were ranked, with picks or without.
    """

    group: Tensor
    cols: Tensor
    numbers: Numbers
    basis: Basis
    n_groups: int = 0


def askable(registry: Registry, members: Tensor, cols: Tensor) -> Tensor:
    """`[G, N]` flags for `[k, G]` members and `[G, N]` columns: unrated, and within `w*`."""
    grid = members[..., None].expand(-1, -1, cols.shape[1])
    closed, test = registry.pattern.contains(grid, cols), registry.held_out.design.test
    return ~(closed if test.all_positive else closed | (test(grid, cols) == 0)).any(0)


def plan_for(
    registry: Registry, route: str, size: int, wanted: Shortlist
) -> tuple[PickPlan | None, str]:
    """The plan for a route's picks, if they can be calibrated, and the route that they take."""
    if route == "known":
        if (plan := registry.calibrations[QueryKind("known", size, "pick", wanted)]) is not None:
            return plan, route
        route = registry.stand_in_route
    return registry.calibrations[QueryKind("strangers", size, "pick", wanted)], route


def first_slots(
    registry: Registry,
    plan: PickPlan,
    members: Tensor,
    width: int,
    amend: Callable[[Tensor, slice], object] | None = None,
) -> tuple[Forecast, Law, Tensor]:
    """The first `width` slots of G shortlists: their forecast, law and `[G, width]` flags."""
    first_cut, real = plan.shelf.first_cut(members, plan.order.strategy, plan.depth, amend)
    test = registry.held_out.design.test
    if isinstance(test, ProductWeights) and not test.same_rows:
        real &= (gather(test.row, members) > 0).all(0)[:, None]
    lists = registry.plannings[False].shortlister(plan.order, members, first_cut, real)
    listed = lists.order[:, :width]
    if members.shape[1] > 1:
        starts = torch.arange(0, first_cut.numel(), first_cut.shape[1], device=listed.device)
        listed = listed + starts[:, None]
    listed = listed.reshape(-1)
    return lists.forecast.take(listed), lists.law.take(listed), lists.open[:, :width]


class Ranker:
    """Answers one request.

    Args:
        own: The groups' own exclusions and candidates, if any have some.
        further: Makes offers beyond the items that no member has rated.
    """

    def __init__(
        self,
        registry: Registry,
        request: Request,
        own: OwnLists | None = None,
        further: FurtherOffers | None = None,
    ) -> None:
        self.registry = registry
        self.request = request
        self.own = own
        self.further = further

    def rank(self, members: Tensor, groups: Tensor | None = None) -> Iterator[Ranked]:
        """The picks for `[k, G]` members, a few groups at a time.

        Args:
            groups: `[G]` their positions in the caller's list; their own places by default.
        """
        registry, size = self.registry, members.shape[0]
        groups = torch.arange(members.shape[1], device=members.device) if groups is None else groups
        for route, places, as_picks in self._kinds(members, groups):
            plan = None
            if as_picks:
                plan, route = plan_for(registry, route, size, self._shortlist(size))
            basis = self._basis(plan, route, size, as_picks)
            chosen, some = (
                (groups, members) if places is None else (groups[places], members[:, places])
            )
            count = step = chosen.shape[0]
            if count > 1:
                step = max(
                    1, block_size(CELLS // 8, some.device) // (size * registry.pattern.n_cols)
                )
                if plan is not None and self.further is None:
                    step = batch_size(size, plan.depth, some.device)
            for start in range(0, count, step):
                part = slice(start, start + step)
                batch = (some, chosen) if count <= step else (some[:, part], chosen[part])
                with evaluating(), without_autograd(members):
                    offers, went_beyond = self._offers(*batch, plan, route)
                    place, cols, numbers = best_first(offers, self.request)
                    group = batch[1].index_select(0, place)
                own_basis = basis.via("beyond") if went_beyond else basis
                yield Ranked(group, cols, numbers, own_basis, batch[1].shape[0])

    def _kinds(self, members: Tensor, groups: Tensor) -> list[tuple[str, Tensor | None, bool]]:
        """Parts of the groups: their route, their places, and whether shortlists can serve them."""
        routes = self.registry.by_route(members)
        if self.own is None:
            return [(route, places, True) for route, places in routes]
        kinds: list[tuple[str, Tensor | None, bool]] = []
        for route, places in routes:
            places = torch.arange(len(groups), device=groups.device) if places is None else places
            listed = self.own.has_candidates[groups[places]]
            parts = (places[~listed], True), (places[listed], False)
            kinds += [(route, part, as_picks) for part, as_picks in parts if len(part)]
        return kinds

    def _shortlist(self, size: int) -> Shortlist:
        request, axis = self.request, self.registry.axes[1, None]
        strategy = "least_misery" if size == 1 or request.by_chance else request.strategy
        above = floor = None
        if request.by_chance and request.at_least is not None:
            above = axis.cut_point(request.at_least)
        if request.everyone_at_least is not None and self.registry.has_distribution:
            miss = request.alpha / (1 if request.one_sided else 2)
            if request.everyone_at_least > axis.low:
                floor = axis.cut_point(request.everyone_at_least), math.log((1 - miss) / miss)
        order = Order(strategy, above, floor, request.excluded)
        return Shortlist(order, request.top, request.alpha, request.candidates)

    def _basis(self, plan: PickPlan | None, route: str, size: int, as_picks: bool) -> Basis:
        if plan is not None:
            basis = Basis(frozenset([route]), plan.effective_size, plan.length)
            excludes = self.own is not None and self.own.excluded is not None
            return basis.via("own exclusions") if excludes else basis
        if self.registry.held_out.pooled is None:
            return Basis(frozenset([route, "no pool"]))
        if as_picks:
            return Basis(frozenset([route, "too few"]))
        return self.registry.bases[route, size, False].via("own candidates")

    def _offers(
        self, members: Tensor, groups: Tensor, plan: PickPlan | None, route: str
    ) -> tuple[Offers, bool]:
        """The offers, and whether any had to be found beyond a shortlist."""
        request, went_beyond = self.request, False
        if plan is None:
            cols = self._allowed(groups)
            shown = (cols >= 0) & askable(self.registry, members, cols.clamp(min=0))
            offers = self._as_random_items(members, cols, shown)
        else:
            offers = self._as_picks(members, groups, plan, route)
            is_full = offers.shown.shape[1] >= request.top and offers.shown[:, -1].all()
            if request.everyone_at_least is None and not is_full:
                others = self._other_items(members, groups, offers)
                offers, went_beyond = offers.followed_by(others), bool(others.shown.any())
        if self.further is not None:
            more = self.further(members, self._allowed(groups))
            offers = offers.followed_by(more.reaching(request.everyone_at_least))
        return offers, went_beyond

    def _allowed(self, groups: Tensor) -> Tensor:
        """`[G, N]` columns, with −1 for those that a group's own lists bar."""
        cols = self.request.allowed(self.registry.pattern.n_cols, groups.device)
        cols = cols.expand(len(groups), -1)
        return cols if self.own is None else cols.masked_fill(self.own.barred(groups, cols), -1)

    def _numbers(
        self,
        forecast: Forecast,
        interval: Callable[[Aggregate], tuple[Tensor, Tensor, Tensor, Tensor]],
    ) -> Numbers:
        """Those of m queries, given how to get a scorer's centers, thresholds and bounds."""
        request, rule = self.request, self.registry.rule
        scorer = Aggregate(rule, request.strategy, request.one_sided)
        center, threshold, lower, upper = interval(scorer)
        numbers = {"center": center, "lower": lower, "upper": upper}
        numbers["unbounded"] = threshold.isposinf()
        if request.at_least is not None:
            numbers["chance"] = chances(self.registry, forecast, "least_misery", request.at_least)
        if request.everyone_at_least is not None:
            if request.strategy != "least_misery":
                _, threshold, lower, _ = interval(
                    Aggregate(rule, "least_misery", request.one_sided)
                )
            numbers["least"] = lower.masked_fill(threshold.isposinf(), torch.nan)
        return numbers

    def _as_picks(self, members: Tensor, groups: Tensor, plan: PickPlan, route: str) -> Offers:
        """The first `top` of each shortlist, with bounds that are calibrated on shortlists."""
        registry, request, own = self.registry, self.request, self.own

        def bar(scores: Tensor, part: slice) -> None:
            assert own is not None
            scores.masked_fill_(own.barred(groups[part], plan.shelf.cols), -torch.inf)

        filtered = request.everyone_at_least is not None
        width = plan.length if filtered else min(request.top, plan.length)
        forecast, law, shown = first_slots(registry, plan, members, width, own and bar)

        def interval(scorer: Aggregate) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            is_ordered_by = scorer.strategy == plan.order.strategy
            its_law = law if is_ordered_by else registry.rule.law(forecast, scorer.strategy)
            return supported_interval(
                registry, route, plan, scorer, forecast, its_law, request.alpha, request.snap
            )

        numbers = self._numbers(forecast, interval)
        for name in numbers:
            numbers[name] = numbers[name].view(shown.shape)
        offers = Offers(forecast.cols.view(shown.shape), shown, numbers)
        return offers.reaching(request.everyone_at_least).first(request.top) if filtered else offers

    def _as_random_items(self, members: Tensor, cols: Tensor, shown: Tensor) -> Offers:
        """The flagged items, with the bounds that they would get if they were drawn at random."""
        registry, request = self.registry, self.request
        rows = members.T[shown.nonzero()[:, 0]]
        if not len(rows):
            none = cols.new_empty(0, dtype=torch.float64)
            return Offers.of_flagged(cols, shown, request.no_numbers(none), none)
        forecast = registry.forecaster.forecast(rows, cols[shown], asked=len(rows))

        def interval(scorer: Aggregate) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            answer = bound(registry, scorer, forecast, request.alpha, request.snap, True)[0]
            return aggregate(forecast.center, scorer.strategy), *answer[:3]

        numbers = self._numbers(forecast, interval)
        law = registry.rule.law(forecast, request.strategy)
        key = law.prospect(registry.axes[1, None].low)
        offers = Offers.of_flagged(cols, shown, numbers, key)
        return offers.reaching(request.everyone_at_least)

    def _other_items(self, members: Tensor, groups: Tensor, picks: Offers) -> Offers:
        """For groups whose shortlist is too short: enough of their best other items to fill it."""
        registry, request = self.registry, self.request
        room = request.top - picks.shown.sum(1)
        short = room.nonzero()[:, 0]
        shelf = Shelf(
            registry.plannings[False].catalogue,
            request.allowed(registry.pattern.n_cols, members.device),
        )

        def strike_off(scores: Tensor, part: slice) -> None:
            at = short[part]
            closed = ~askable(registry, members[:, at], shelf.cols.expand(len(at), -1))
            if self.own is not None:
                closed |= self.own.barred(groups[at], shelf.cols)
            group, slot = picks.shown[at].nonzero(as_tuple=True)
            closed[group, shelf.place[picks.cols[at][group, slot]]] = True
            scores.masked_fill_(closed, -torch.inf)

        depth = depth_for(request.top)
        found, real = shelf.first_cut(members[:, short], request.strategy, depth, strike_off)
        cols = found.new_zeros(len(groups), found.shape[1]).index_copy_(0, short, found)
        shown = real.new_zeros(cols.shape).index_copy_(0, short, real)
        return self._as_random_items(members, cols, shown).first(room[:, None])
