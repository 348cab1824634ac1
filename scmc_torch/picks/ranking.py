"""The best items for groups of one size, with their bounds and what those rest on."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.devices import block_size
from scmc_torch.calibration.bounds import Answer, Bounder, Question, bound, chances
from scmc_torch.calibration.registry import Registry
from scmc_torch.completer import evaluating
from scmc_torch.conformal.metadata import Basis
from scmc_torch.data.pattern import find_keys
from scmc_torch.picks.catalogue import CELLS, Shelf
from scmc_torch.picks.offers import Offers, OwnLists, Request, best_first
from scmc_torch.picks.plans import Shortlist
from scmc_torch.picks.shortlists import Order, batch_size, depth_for
from scmc_torch.rules import Forecast
from scmc_torch.rules.laws import COMBINE, Law

__all__ = ["Ranked", "Ranker"]

FurtherOffers = Callable[[Tensor, Tensor], Offers]
"""From `[k, G]` members, and `[G, N]` columns that they may be offered or else −1, to offers."""


class Ranked(NamedTuple):
    """The picks of several groups, by their positions in the caller's list, and their basis."""

    picks: Offers
    basis: Basis

    @classmethod
    def joined(cls, parts: Iterable["Ranked"]) -> "Ranked":
        """One or more parts as one, in the order of their groups."""
        picks, bases = zip(*parts, strict=True)
        return cls(Offers.joined(picks), reduce(Basis.joined, set(bases)))


def _shortlist(registry: Registry, request: Request, size: int) -> Shortlist:
    axis = registry.axes[1, None]
    strategy = "least_misery" if size == 1 or request.by_chance else request.strategy
    above = floor = None
    if request.by_chance and request.at_least is not None:
        above = axis.cut_point(request.at_least)
    if request.everyone_at_least is not None and registry.has_distribution:
        miss = request.alpha / (1 if request.one_sided else 2)
        if request.everyone_at_least > axis.low:
            floor = axis.cut_point(request.everyone_at_least), math.log((1 - miss) / miss)
    order = Order(strategy, above, floor, request.excluded)
    return Shortlist(order, request.top, request.alpha, request.candidates)


class Picker:
    """Makes the offers of one request, to groups of one size that take one route.

    Args:
        as_picks: False for groups with candidates of their own, which no shortlist can serve.

    Attributes:
        plan: The calibration of their shortlists. With none, every item is bounded as a random one.
        questions: By strategy: the request's, and the one that `everyone_at_least` needs.
    """

    def __init__(
        self, registry: Registry, request: Request, route: str, size: int, as_picks: bool
    ) -> None:
        self.registry = registry
        self.request = request
        strategies = [request.strategy, *["least_misery"] * (request.everyone_at_least is not None)]
        self.questions = {
            strategy: Question(request.alpha, request.snap, strategy, request.one_sided, True)
            for strategy in strategies
        }
        self.plan = None
        if as_picks:
            self.plan, route = registry.plan(route, size, _shortlist(registry, request, size))
        if self.plan is not None:
            self.basis = Basis(frozenset([route]), self.plan.effective_size, self.plan.length)
            self.bounders = {
                strategy: Bounder(registry, route, size, question, self.plan)
                for strategy, question in self.questions.items()
            }
        elif registry.held_out.pooled is None:
            self.basis = Basis(frozenset([route, "no pool"]))
        elif as_picks:
            self.basis = Basis(frozenset([route, "too few"]))
        else:
            self.basis = registry.bases[route, size, False].via("own candidates")

    def ranked(
        self, members: Tensor, groups: Tensor, own: OwnLists | None, further: FurtherOffers | None
    ) -> Ranked:
        """The picks for `[k, G]` members, who are at `[G]` positions in the caller's list."""
        request, plan, basis = self.request, self.plan, self.basis
        count, least = groups.shape[0], request.everyone_at_least
        if plan is None:
            cols = self._allowed(groups, own)
            askable = self.registry.askable(members.unsqueeze(2), cols.clamp(min=0)).all(0)
            offers = self._as_random_items(members, cols, askable & (cols >= 0))
        else:
            if own is not None and own.excluded is not None:
                basis = basis.via("own exclusions")
            bar = None if own is None else partial(own.bar, groups, plan.shelf.cols)
            width = request.top if least is None else plan.length
            group, forecast, law = plan.first_slots(members, width, bar)
            offers = self._offers(group, count, forecast, law)
            if least is not None:
                offers = offers.reaching(least).first(request.top)
            elif group.shape[0] < count * request.top:
                others = self._other_items(members, groups, own, offers)
                basis = basis.via("beyond") if len(others.cols) else basis
                offers = Offers.joined([offers, others])
        if further is not None:
            more = further(members, self._allowed(groups, own))
            offers = Offers.joined([offers, more.reaching(least)])
        picks = best_first(offers, request.by_chance)
        if plan is None or further is not None:
            picks = picks.first(request.top)
        return Ranked(Offers(groups.take(picks.group), *picks[1:]), basis)

    def _allowed(self, groups: Tensor, own: OwnLists | None) -> Tensor:
        """`[G, N]` columns, with −1 for those that a group's own lists bar."""
        cols = self.request.allowed(self.registry.pattern.n_cols, groups.device)
        cols = cols.expand(len(groups), -1)
        return cols if own is None else cols.masked_fill(own.barred(groups, cols), -1)

    def _offers(self, group: Tensor, count: int, forecast: Forecast, law: Law | None) -> Offers:
        """Offers to `[m]` of `count` groups: from shortlists with this `law`, or else at random."""
        registry, request = self.registry, self.request
        if not group.shape[0]:
            return Offers.none(request, count, group)
        answers: dict[str, Answer] = {}
        for strategy, question in self.questions.items():
            if self.plan is None or law is None:
                answers[strategy] = bound(registry, question, forecast)[0]
            else:
                its_law = law if strategy == self.plan.order.strategy else None
                answers[strategy] = self.bounders[strategy](forecast, its_law)
        threshold, lower, upper = answers[request.strategy]
        center = COMBINE[request.strategy](forecast.center, 1)
        numbers = {"center": center, "lower": lower, "upper": upper}
        numbers["unbounded"] = threshold.isposinf()
        if request.at_least is not None:
            numbers["chance"] = chances(registry, forecast, "least_misery", request.at_least)
        if request.everyone_at_least is not None:
            threshold, lower, _ = answers["least_misery"]
            numbers["least"] = lower.masked_fill(threshold.isposinf(), torch.nan)
        return Offers(group, forecast.cols, numbers, count)

    def _as_random_items(self, members: Tensor, cols: Tensor, shown: Tensor) -> Offers:
        """The flagged of `[G, N]` items, with the bounds that they would get if drawn at random."""
        registry, request = self.registry, self.request
        group = shown.nonzero()[:, 0]
        if not len(group):
            return Offers.none(request, len(cols), group).reaching(request.everyone_at_least)
        forecast = registry.forecaster.forecast(members.T[group], cols[shown], asked=len(group))
        key = registry.rule.law(forecast, request.strategy).prospect(registry.axes[1, None].low)
        offers = self._offers(group, len(cols), forecast, None)
        return offers.sorted_by(key).reaching(request.everyone_at_least)

    def _other_items(
        self, members: Tensor, groups: Tensor, own: OwnLists | None, picks: Offers
    ) -> Offers:
        """For groups whose shortlist is too short: enough of their best other items to fill it."""
        registry, request = self.registry, self.request
        n_cols = registry.pattern.n_cols
        room = request.top - picks.group.bincount(minlength=len(groups))
        short = room.nonzero()[:, 0]
        shelf = Shelf(registry.plannings[False].catalogue, request.allowed(n_cols, members.device))

        def strike_off(scores: Tensor, part: slice) -> None:
            at = short[part]
            closed = ~registry.askable(members[:, at, None], shelf.cols).all(0)
            if own is not None:
                closed |= own.barred(groups[at], shelf.cols)
            line, is_here = find_keys(at, picks.group)
            closed[line[is_here], shelf.place[picks.cols[is_here]]] = True
            scores.masked_fill_(closed, -torch.inf)

        depth = depth_for(request.top)
        found, real = shelf.first_cut(members[:, short], request.strategy, depth, strike_off)
        cols = found.new_zeros(len(groups), found.shape[1]).index_copy_(0, short, found)
        shown = real.new_zeros(cols.shape).index_copy_(0, short, real)
        return self._as_random_items(members, cols, shown).first(room)


class Ranker(NamedTuple):
    """Answers one request.

    Attributes:
        own: The groups' own exclusions and candidates, if any have some.
        further: Makes offers beyond the items that no member has rated.
    """

    registry: Registry
    request: Request
    own: OwnLists | None = None
    further: FurtherOffers | None = None

    def rank(self, members: Tensor, groups: Tensor | None = None) -> Iterator[Ranked]:
        """The picks for `[k, G]` members, a few groups at a time.

        Args:
            groups: `[G]` their positions in the caller's list; their own places by default.
        """
        registry, request, own, further = self
        (size, count), device = members.shape, members.device
        groups = torch.arange(count, device=device) if groups is None else groups
        for route, places in registry.by_route(members):
            kinds = [(places, True)] if own is None else own.by_candidates(groups, places)
            for part, as_picks in kinds:
                picker = registry.derived[Picker, request, route, size, as_picks]
                some, chosen = (
                    (members, groups) if part is None else (members[:, part], groups[part])
                )
                batches: Iterable[tuple[Tensor, Tensor]] = [(some, chosen)]
                if count > 1:
                    step = self._batch_size(picker, size, device)
                    batches = zip(some.split(step, 1), chosen.split(step), strict=True)
                for batch in batches:
                    # On the CPU, autograd's bookkeeping would be a fifth of a small query.
                    with torch.inference_mode(members.is_cpu), evaluating():
                        ranked = picker.ranked(*batch, own, further)
                    yield ranked

    def _batch_size(self, picker: Picker, size: int, device: torch.device) -> int:
        if picker.plan is not None and self.further is None:
            return batch_size(size, picker.plan.depth, device)
        return max(1, block_size(CELLS // 8, device) // (size * self.registry.pattern.n_cols))
