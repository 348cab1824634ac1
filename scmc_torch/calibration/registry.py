"""Which calibration answers which query.

| Query | Calibrated on |
|---|---|
| A known group, whose size has enough cells | The items that whole known groups rated |
| Another known group, for an aggregate | Strangers, with errors made to correlate as its do |
| Strangers, on a rare item | Single entries of the rare items, at α / k |
| Strangers otherwise | Groups of their size, cut from the pool |
| Any, if there is no pool | The groups of K, with the query filled up to K |

Each calibration is made when it is first needed, and kept.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.caching import Cache
from scmc_torch.calibration.audiences import Households
from scmc_torch.calibration.held_out import SetAside
from scmc_torch.calibration.scored_groups import Calibration, Scorer
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.conformal.forecasts import Forecaster
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.metadata import LayerMetadata
from scmc_torch.conformal.search import QuantileSearch
from scmc_torch.data.pattern import Pattern
from scmc_torch.rules import Forecast, Rule
from scmc_torch.rules.aggregate import Aggregate, aggregate
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.pool import Cut

__all__ = ["Answer", "Routes", "either"]

Part = Tensor | slice
Filler = Callable[[Tensor, Tensor], Tensor]


class Answer(NamedTuple):
    """`[m]` thresholds, the bounds, and `[m]` flags of the regions made from single entries."""

    threshold: Tensor
    lower: Tensor
    upper: Tensor
    by_singles: Tensor


def either(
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
    places = flags.new_empty(flags.shape, dtype=torch.long)
    places[torch.cat([flagged, others])] = torch.arange(len(flags), device=flags.device)
    pairs = zip(if_set(flagged), otherwise(others), strict=True)
    return tuple(torch.cat(pair).index_select(0, places) for pair in pairs)


class Routes:
    """The calibrations of one layer, on one device.

    Args:
        fill: Extends `[k, m]` members in their columns to K, for a layer with no pool.
    """

    def __init__(
        self,
        search: QuantileSearch,
        forecaster: Forecaster,
        values: Tensor,
        set_aside: SetAside | None,
        about: LayerMetadata,
        pattern: Pattern,
        fill: Filler,
    ) -> None:
        weighting = search.weighting
        self.search = search
        self.forecaster = forecaster
        self.values = values
        self.set_aside = set_aside
        self.about = about
        self.pattern = pattern
        self.fill = fill
        self.known = None if set_aside is None else set_aside.known
        self.cutter = None
        if set_aside is not None:
            newcomers = about.growth.of_role(about.row_ids.role)
            self.cutter = Cutter(
                set_aside.pool, weighting.design, weighting.split_design, newcomers
            )
        self.cache = Cache(512)
        self.small_results = Cache(1024)  # apart, since callers can ask for any number of them

    def groups(self, size: int) -> tuple[Calibration | None, Tensor | None]:
        """The calibration for strangers, and the flags of the columns that are too rare for it."""

        def make() -> tuple[Calibration | None, Tensor | None]:
            if self.cutter is not None and size < self.search.weighting.size:
                cut, rare = self.cutter.plan(size)
                return self._from_cut(cut, size), rare
            forecast = self.forecaster.calibration(size)
            rare = None if self.set_aside is None else self.set_aside.rare
            return Calibration(self.search, forecast, self.values[:, :size]), rare

        return self.cache.get(("groups", size), make)

    def singles(self, size: int, rare: Tensor) -> Calibration | None:
        """The calibration for the members of groups of this size, on rare items."""
        cutter = self.cutter
        assert cutter is not None
        return self.cache.get(("singles", size), lambda: self._from_cut(cutter.singles(rare), size))

    def households(self, size: int) -> Households | None:
        """The known groups of this size, if whole ones rated enough items."""
        known, cutter = self.known, self.cutter
        if known is None or cutter is None or size not in known.by_size:
            return None
        return self.cache.get(
            ("households", size), lambda: Households(cutter, known.groups, known.by_size[size])
        )

    def cells(self, audience: Households) -> Calibration:
        cut = audience.cells.cut
        return self.cache.get(
            ("cells", audience.size),
            lambda: self.calibrate(FlatSearch(audience, cut, by_test_weights=True), cut),
        )

    def calibrate(self, search: QuantileSearch | FlatSearch, cut: Cut) -> Calibration:
        # A calibration is kept, so it must not be made with a model that has changed.
        self.forecaster.check_unchanged()
        forecast = self.forecaster.forecast(cut.rows, cut.cols, self.about.name)
        return Calibration(search, forecast, cut.values)

    def _from_cut(self, cut: Cut, least_missing: int) -> Calibration | None:
        if not len(cut):
            return None
        assert cut.eligible is not None
        main = self.search.weighting
        draw = cut.rows, cut.cols, cut.eligible, cut.log_rate
        weighting = ConformalWeights(main.design, *draw, main.split_design, least_missing)
        return self.calibrate(QuantileSearch(weighting), cut)

    def is_known(self, members: Tensor) -> Tensor | None:
        """`[m]` flags of the known groups among `[k, m]` members, if there are any of that size."""
        if self.known is None or members.shape[0] == 1 or members.shape[0] not in self.known.sizes:
            return None
        return self.known.groups.find(members)[1]

    def known_route(self, size: int) -> str:
        """How known groups of this size are calibrated, as `LayerMetadata.terms` names it."""
        assert self.known is not None
        if size in self.known.by_size:
            return "known"
        return "unmeasured" if self.known.alike is None else "pairs"

    def taken_by(self, members: Tensor, scorer: Scorer) -> set[str]:
        """The routes that `answer` takes for `[k, m]` members, by those names."""
        if self.known is None or members.shape[0] == 1:
            return {"strangers"}
        known = self.is_known(members)
        taken = set() if known is not None and known.all() else {"other"}
        if known is not None and known.any():
            route = self.known_route(members.shape[0])
            taken.add(route if route == "known" or isinstance(scorer, Aggregate) else "joint")
        return taken

    def terms(self, alpha: float, routes: Collection[str]) -> tuple[Guarantee, str]:
        """The guarantee of these routes, and its sentence."""

        def make() -> tuple[Guarantee, str]:
            terms = self.about.terms(alpha, routes)
            return terms, str(terms)

        return self.small_results.get((alpha, frozenset(routes)), make)

    def for_pairs(self, scorer: Scorer) -> Scorer:
        """The score that makes strangers stand in for a known group. Joint regions need none."""
        assert self.known is not None
        return replace(scorer, alike=self.known.alike) if isinstance(scorer, Aggregate) else scorer

    def answer(
        self, scorer: Scorer, forecast: Forecast, members: Tensor, alpha: float, snap: bool
    ) -> Answer:
        """The regions of m groups of one size, whose `members` are `[k, m]`."""

        def as_strangers(part: Part, scorer: Scorer = scorer) -> Answer:
            return self._strangers(scorer, forecast.take(part), members[:, part], alpha, snap)

        def as_known(part: Part) -> Answer:
            audience = self.households(members.shape[0])
            if audience is None:
                return as_strangers(part, self.for_pairs(scorer))
            some = forecast.take(part)
            return self._answer(self.cells(audience), scorer, some, members[:, part], alpha, snap)

        known = self.is_known(members)
        if known is None:
            return self._strangers(scorer, forecast, members, alpha, snap)
        return Answer(*either(known, as_known, as_strangers))

    def _strangers(
        self, scorer: Scorer, forecast: Forecast, members: Tensor, alpha: float, snap: bool
    ) -> Answer:
        calibration, rare = self.groups(members.shape[0])
        if rare is None:
            filled = members if self.cutter else self.fill(members, forecast.cols)
            return self._answer(calibration, scorer, forecast, filled, alpha, snap)

        cols = forecast.cols
        is_rare = gather(rare, cols)
        alone = replace(scorer, alike=None) if isinstance(scorer, Aggregate) else scorer

        def group_thresholds(part: Part) -> tuple[Tensor]:
            return (_thresholds(calibration, scorer, *_some(members, cols, part), alpha),)

        def single_thresholds(part: Part) -> tuple[Tensor]:
            singles = self.singles(members.shape[0], rare)
            return (_union_thresholds(singles, alone, *_some(members, cols, part), alpha),)

        (threshold,) = either(is_rare, single_thresholds, group_thresholds)

        def group_bounds(part: Part) -> tuple[Tensor, Tensor]:
            return self.about.bounds(scorer, forecast.take(part), threshold[part], snap)

        def single_bounds(part: Part) -> tuple[Tensor, Tensor]:
            return self._union_bounds(alone, forecast.take(part), threshold[part], snap)

        if isinstance(scorer, Rule) and scorer.by_member:
            lower, upper = self.about.bounds(scorer, forecast, threshold, snap)
        else:
            lower, upper = either(is_rare, single_bounds, group_bounds)
        return Answer(threshold, lower, upper, is_rare)

    def _answer(
        self,
        calibration: Calibration | None,
        scorer: Scorer,
        forecast: Forecast,
        members: Tensor,
        alpha: float,
        snap: bool,
    ) -> Answer:
        threshold = _thresholds(calibration, scorer, members, forecast.cols, alpha)
        lower, upper = self.about.bounds(scorer, forecast, threshold, snap)
        return Answer(threshold, lower, upper, torch.zeros_like(threshold, dtype=torch.bool))

    def _union_bounds(
        self, scorer: Scorer, forecast: Forecast, threshold: Tensor, snap: bool
    ) -> tuple[Tensor, Tensor]:
        """Each member's own interval at the group's threshold, or the aggregate of those."""
        shape = forecast.rows.shape
        shared = threshold[:, None].expand(shape).reshape(-1)
        ends = self.about.bounds(scorer, forecast.singles(), shared, snap)
        lower, upper = (end.reshape(shape) for end in ends)
        if isinstance(scorer, Aggregate):
            return aggregate(lower, scorer.strategy), aggregate(upper, scorer.strategy)
        return lower, upper


def _some(members: Tensor, cols: Tensor, part: Part) -> tuple[Tensor, Tensor]:
    """The `[k, m]` members and `[m]` columns of a part of the queries."""
    if isinstance(part, slice):
        return members, cols
    return members.gather(1, part.expand(len(members), -1)), cols.index_select(0, part)


def _union_thresholds(
    calibration: Calibration | None, scorer: Scorer, members: Tensor, cols: Tensor, alpha: float
) -> Tensor:
    """The highest of the members' own thresholds at α / k."""
    size = members.shape[0]
    entries = members.reshape(1, -1), cols.repeat(size)
    return _thresholds(calibration, scorer, *entries, alpha / size).view(size, -1).amax(0)


def _thresholds(
    calibration: Calibration | None, scorer: Scorer, members: Tensor, cols: Tensor, alpha: float
) -> Tensor:
    if calibration is None:
        return torch.full_like(cols, torch.inf, dtype=torch.float64)
    return calibration.thresholds(scorer, members, cols, alpha)
