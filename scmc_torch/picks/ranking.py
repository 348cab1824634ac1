"""The best items for groups of one size, with their bounds and what those promise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather, without_autograd
from scmc_torch.calibration.chance import chances, cut_point
from scmc_torch.completer import evaluating
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import split_endless, steps_per_level
from scmc_torch.data.groups import Groups
from scmc_torch.picks.catalogue import CELLS, Shelf
from scmc_torch.picks.plans import Picker, PickPlan
from scmc_torch.picks.shortlists import Order, batch_size, shortlist
from scmc_torch.rules.aggregate import Aggregate, aggregate
from scmc_torch.rules.laws import Law
from scmc_torch.weights.forms import ProductWeights

__all__ = ["Ranked", "Request", "rank"]

NO_POOL = "this model has no pool to calibrate picks on"
TOO_FEW = "there are too few ratings to calibrate picks on"


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `recommend`, checked, with items as sorted column indices."""

    top: int
    strategy: str
    alpha: float
    one_sided: bool = False
    snap: bool = False
    everyone_at_least: float | None = None
    at_least: float | None = None
    by_chance: bool = False
    candidates: Tensor | None = None
    excluded: Tensor | None = None


class Ranked(NamedTuple):
    """R picks of several groups, each group's best first.

    Attributes:
        group: `[R]` the group of each pick.
        cols: `[R]` the items.
        numbers: `[R]` each: `center`, `lower`, `upper`, `unbounded` and, if asked for, `chance`.
        terms: What the bounds promise.
        n_groups: How many groups were ranked, with picks or without.
    """

    group: Tensor
    cols: Tensor
    numbers: dict[str, Tensor]
    terms: Guarantee
    n_groups: int = 0


class _Offers(NamedTuple):
    """`[G, N]` items for G groups, flags of those that may be shown, and their numbers."""

    cols: Tensor
    shown: Tensor
    numbers: dict[str, Tensor]


def rank(layer: ConformalLayer, members: Tensor, request: Request) -> Iterator[Ranked]:
    """The picks for `[k, G]` members, a few groups at a time."""
    routes, size = layer.routes, members.shape[0]
    groups = torch.arange(members.shape[1], device=members.device)
    known = routes.is_known(members)
    kinds = [(groups, False)] if known is None else [(groups[known], True), (groups[~known], False)]
    for chosen, is_known in kinds:
        if not len(chosen):
            continue
        plan, route = _plan(layer, size, request, is_known)
        terms = _terms(layer, plan, route, request)
        step = max(1, CELLS // 8 // (size * layer.pattern.n_cols))
        step = step if plan is None else batch_size(size, plan.depth)
        for part in chosen.split(step) if len(chosen) > step else [chosen]:
            some = members if len(part) == len(groups) else members[:, part]
            with evaluating(layer.model), without_autograd(some):
                if plan is None:
                    offers = _as_random_items(layer, some, request)
                else:
                    offers = _as_picks(layer, some, request, plan, route)
                    offers = _topped_up(layer, some, request, offers)
                ranked = _best(offers, part, request, terms)
            yield ranked


def _plan(
    layer: ConformalLayer, size: int, request: Request, known: bool
) -> tuple[PickPlan | None, str]:
    """The plan, if picks can be calibrated, and the route as `LayerMetadata.terms` names it."""
    routes = layer.routes
    route = "strangers" if routes.known is None or size == 1 else "other"
    if layer.set_aside is None:
        return None, route
    order = Order(request.strategy if size > 1 else "least_misery")
    if request.by_chance and request.at_least is not None:
        order = replace(order, chance_above=cut_point(layer.about, request.at_least))
    if request.everyone_at_least is not None and layer.has_distribution:
        chance = request.alpha / (1 if request.one_sided else 2)
        order = replace(order, floor=(request.everyone_at_least, chance))
    if request.excluded is not None:
        order = replace(order, excluded=tuple(request.excluded.tolist()))

    picker = Picker.of(layer)
    asked = order, request.top, request.alpha, request.candidates
    households = routes.households(size) if known else None
    if households is not None and (plan := picker.plan(households, *asked)) is not None:
        return plan, "known"
    if known and routes.known is not None:
        route = "unmeasured" if routes.known.alike is None else "pairs"
    return picker.plan(picker.strangers(size), *asked), route


def _terms(layer: ConformalLayer, plan: PickPlan | None, route: str, request: Request) -> Guarantee:
    terms = layer.routes.terms(request.alpha, (route,))[0]
    if plan is not None:
        return replace(terms, shortlist=plan.length, effective_groups=plan.effective_groups)
    flaws = terms.reasons if terms.status == "none" else ()
    reason = NO_POOL if layer.set_aside is None else TOO_FEW
    return Guarantee("none", terms.coverage, "picks", reasons=(*flaws, reason))


def _as_picks(
    layer: ConformalLayer, members: Tensor, request: Request, plan: PickPlan, route: str
) -> _Offers:
    """The shortlists, with bounds that are calibrated on shortlists."""
    first_cut, real = plan.shelf.first_cut(members, plan.order.first_cut_by, plan.depth)
    test = layer.weighting.design.test
    if isinstance(test, ProductWeights) and not test.same_rows:
        real &= (gather(test.row, members) > 0).all(0)[:, None]
    lists = shortlist(layer, plan.order, members, first_cut, real)
    order = lists.order[:, : plan.length]
    shown = lists.open[:, : plan.length]
    starts = torch.arange(0, first_cut.numel(), first_cut.shape[1], device=order.device)
    listed = (order + starts[:, None]).view(-1)
    forecast = lists.forecast.take(listed)
    queries = forecast.rows.T
    laws = {strategy: law.take(listed) for strategy, law in lists.laws.items()}

    def law_of(strategy: str) -> Law:
        if strategy not in laws:
            laws[strategy] = layer.rule.law(forecast, strategy)
        return laws[strategy]

    def numbers_for(strategy: str) -> dict[str, Tensor]:
        scorer = Aggregate(layer.rule, strategy, request.one_sided)
        scored = layer.routes.for_pairs(scorer) if route == "pairs" else scorer
        threshold = plan.calibration.thresholds(scored, queries, forecast.cols, request.alpha)
        finite, endless = split_endless(threshold)
        center = aggregate(forecast.center, strategy)
        ends = scorer.interval(law_of(strategy), center, finite)
        pieces = steps_per_level(scorer, len(members)) if request.snap else None
        lower, upper = layer.about.finish(*ends, pieces, endless)
        unbounded = threshold.isposinf()
        return {"center": center, "lower": lower, "upper": upper, "unbounded": unbounded}

    numbers = numbers_for(request.strategy)
    if request.everyone_at_least is not None:
        least = numbers if request.strategy == "least_misery" else numbers_for("least_misery")
        reaches = (least["lower"] >= request.everyone_at_least) & ~least["unbounded"]
        shown = shown & reaches.view(shown.shape)
    if request.at_least is not None:
        law = law_of("least_misery")
        numbers["chance"] = chances(layer.routes, layer.rule, law, queries, request.at_least)
    numbers = {name: tensor.view(shown.shape) for name, tensor in numbers.items()}
    return _Offers(forecast.cols.view(shown.shape), shown, numbers)


def _allowed(layer: ConformalLayer, request: Request) -> Tensor:
    cols = request.candidates
    cols = torch.arange(layer.pattern.n_cols, device=layer.device) if cols is None else cols
    return cols if request.excluded is None else cols[~torch.isin(cols, request.excluded)]


def _spread(values: Tensor, shown: Tensor) -> Tensor:
    return values.new_zeros(shown.shape).masked_scatter_(shown, values)


def _groups(members: Tensor, cols: Tensor, shown: Tensor) -> Groups:
    return Groups(members.T[shown.nonzero()[:, 0]], cols[shown])


def _askable(layer: ConformalLayer, members: Tensor, cols: Tensor) -> Tensor:
    """`[G, N]` flags for `[k, G]` members and `[G, N]` columns."""
    return layer.askable(members[..., None].expand(-1, -1, cols.shape[1]), cols).all(0)


def _as_random_items(layer: ConformalLayer, members: Tensor, request: Request) -> _Offers:
    """Every open item, with the bounds that it would get if it had been drawn at random."""
    cols = _allowed(layer, request).expand(members.shape[1], -1)
    shown = _askable(layer, members, cols)
    groups = _groups(members, cols, shown)

    def numbers_for(strategy: str) -> dict[str, Tensor]:
        region = layer.aggregate(
            groups, strategy, request.alpha, one_sided=request.one_sided, snap=request.snap,
            check="model",
        )  # fmt: skip
        names = "center", "lower", "upper", "unbounded"
        return {name: _spread(getattr(region, name), shown) for name in names}

    numbers = numbers_for(request.strategy)
    if request.at_least is not None:
        numbers["chance"] = _spread(layer.chance(groups, request.at_least, check=False), shown)
    if request.everyone_at_least is not None:
        least = numbers if request.strategy == "least_misery" else numbers_for("least_misery")
        shown = shown & (least["lower"] >= request.everyone_at_least) & ~least["unbounded"]
    return _Offers(cols, shown, numbers)


def _topped_up(
    layer: ConformalLayer, members: Tensor, request: Request, offers: _Offers
) -> _Offers:
    """For groups whose shortlist is too short: their best other items, which are unbounded."""
    length = offers.shown.shape[1]
    if request.everyone_at_least is not None:
        return offers
    if length >= request.top and offers.shown[:, request.top - 1].all():
        return offers
    short = (offers.shown.sum(1) < request.top).nonzero()[:, 0]
    shelf = Shelf(Picker.of(layer).catalogue, _allowed(layer, request))
    width = min(request.top, len(shelf.cols))
    cols = offers.cols.new_zeros(members.shape[1], width)
    shown = torch.zeros_like(cols, dtype=torch.bool)
    for part in short.split(shelf.batch(len(members))):
        some = members[:, part]
        scores = torch.nn.functional.pad(shelf.scores(some, request.strategy), (0, 1))
        listed = gather(shelf.place, offers.cols[part]).where(offers.shown[part], len(shelf.cols))
        scores = scores.scatter_(1, listed, -torch.inf)[:, :-1]
        scores.masked_fill_(~_askable(layer, some, shelf.cols.expand(len(part), -1)), -torch.inf)
        best, places = scores.topk(width)
        cols[part] = gather(shelf.cols, places)
        room = request.top - offers.shown[part].sum(1, keepdim=True)
        shown[part] = (best != -torch.inf) & (torch.arange(width, device=room.device) < room)

    groups = _groups(members, cols, shown)
    forecast = layer.forecaster.forecast(groups.rows, groups.cols, layer.about.name)
    center = _spread(aggregate(forecast.center, request.strategy), shown)
    endless = torch.ones_like(shown)
    ends = layer.about.finish(center.flatten(), center.flatten(), None, endless.flatten())
    lower, upper = (end.view(shown.shape) for end in ends)
    more = {"center": center, "lower": lower, "upper": upper, "unbounded": endless}
    if request.at_least is not None:
        more["chance"] = _spread(layer.chance(groups, request.at_least, check=False), shown)
    numbers = {name: torch.cat([offers.numbers[name], more[name]], 1) for name in more}
    return _Offers(torch.cat([offers.cols, cols], 1), torch.cat([offers.shown, shown], 1), numbers)


def _best(offers: _Offers, groups: Tensor, request: Request, terms: Guarantee) -> Ranked:
    """Each group's best `top` offers.

    Bounded ones come first, then higher lower bounds, and then higher predictions, which settle
    the many ties at the bottom of the scale. A ranking by chance puts that before all of these.
    """
    numbers, hidden = offers.numbers, ~offers.shown
    keys = [numbers["center"], numbers["lower"].masked_fill(numbers["unbounded"], -torch.inf)]
    keys += [numbers["chance"]] if request.by_chance else []
    order = keys[0].masked_fill(hidden, -torch.inf).argsort(dim=1, descending=True, stable=True)
    for key in keys[1:]:
        key = key.masked_fill(hidden, -torch.inf).gather(1, order)
        order = order.gather(1, key.argsort(dim=1, descending=True, stable=True))
    order = order[:, : request.top]
    group, place = offers.shown.gather(1, order).nonzero(as_tuple=True)
    chosen = order[group, place].add_(group, alpha=hidden.shape[1])
    numbers = {name: tensor.take(chosen) for name, tensor in numbers.items()}
    return Ranked(
        groups.index_select(0, group), offers.cols.take(chosen), numbers, terms, len(groups)
    )
