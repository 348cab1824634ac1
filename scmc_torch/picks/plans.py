"""Choosing the length of a shortlist, and calibrating on the groups that it keeps."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.caching import Cache
from scmc_torch.calibration.audiences import Audience, Strangers
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.completer import evaluating
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.picks.catalogue import Catalogue, Shelf
from scmc_torch.picks.contenders import WANTED_BEYOND, Contenders, find_contenders
from scmc_torch.picks.shortlists import Order, places_of_own_items, shortlist
from scmc_torch.rules import STRATEGIES

__all__ = ["PickPlan", "Picker"]

_FEWEST_BEYOND = 3
"""With fewer calibration groups expected past the bound, picks get no guarantee."""
_USUAL_LENGTH = 10
_PREPARED_SIZES = 6
_SMALL_PATTERN = 2_000_000


class PickPlan(NamedTuple):
    """How the picks of one request are found and calibrated.

    Attributes:
        length: N, the length of a shortlist.
        effective_groups: The effective number of calibration groups.
    """

    shelf: Shelf
    depth: int
    order: Order
    length: int
    calibration: Calibration
    effective_groups: float


def _rung(length: int) -> int:
    """Lengths are rounded up to 10, 20, 40…, so that most requests share their contenders."""
    return _USUAL_LENGTH * 2 ** max(0, math.ceil(math.log2(length / _USUAL_LENGTH)))


class Picker:
    """The calibrations for picks of a layer that has a pool. Each is made once, on first use."""

    def __init__(self, layer: ConformalLayer) -> None:
        self.layer = layer
        self._contenders = Cache()
        self._plans = Cache(256)

    @classmethod
    def of(cls, layer: ConformalLayer) -> "Picker":
        return layer.cache.get("picker", lambda: cls(layer))

    @cached_property
    def catalogue(self) -> Catalogue:
        return self.layer.cache.get("catalogue", lambda: Catalogue(self.layer))

    def strangers(self, size: int) -> Strangers:
        cutter = self.layer.routes.cutter
        assert cutter is not None
        return Strangers(cutter, size)

    def contenders(
        self, audience: Audience, strategy: str, length: int, candidates: Tensor | None
    ) -> Contenders | None:
        """Those for a rung of lengths, within some `candidates` if they are given."""
        layer = self.layer
        name = f"{audience.name} {audience.size} {strategy} {length}"

        def make() -> Contenders | None:
            if candidates is None and name in layer.prepared:
                return copy.deepcopy(layer.prepared[name]).to(layer.device)
            layer.forecaster.check_unchanged()
            flags = None
            if candidates is not None:
                flags = torch.zeros(layer.pattern.n_cols, dtype=torch.bool, device=layer.device)
                flags[candidates] = True
            found = find_contenders(layer, self.catalogue, audience, strategy, length, flags)
            if candidates is None and found is not None:
                layer.prepared[name] = found
            return found

        return self._contenders.get((name, _key(candidates)), make)

    def plan(
        self, audience: Audience, order: Order, top: int, alpha: float, candidates: Tensor | None
    ) -> PickPlan | None:
        """The plan for a request, or `None` if the pool is too small to speak for its picks."""
        key = audience.name, audience.size, order, top, alpha, _key(candidates)

        def make() -> PickPlan | None:
            self.layer.forecaster.check_unchanged()  # since the plan is kept
            with evaluating(self.layer.model):
                return self._plan(audience, order, top, alpha, candidates)

        return self._plans.get(key, make)

    def _plan(
        self, audience: Audience, order: Order, top: int, alpha: float, candidates: Tensor | None
    ) -> PickPlan | None:
        n_cols = self.layer.pattern.n_cols
        top = min(top, n_cols)
        found = self.contenders(audience, order.first_cut_by, _rung(top), candidates)
        if found is None:
            return None
        # A shortlist of more than half the items would say little about picks.
        wanted = math.ceil(WANTED_BEYOND / alpha * float(found.cost) - 1e-9)
        length = max(top, min(wanted, len(found.columns) // 2))
        if length > found.longest and _rung(length) > _rung(top):
            found = self.contenders(audience, order.first_cut_by, _rung(length), candidates)
            assert found is not None
        length = min(length, found.depth)
        expected_beyond = alpha * length / float(found.cost)
        if expected_beyond < _FEWEST_BEYOND:
            return None

        if order.excluded:
            excluded = torch.isin(found.columns, found.columns.new_tensor(order.excluded))
            if int(excluded.sum()) > found.longest and found.depth < len(found.columns):
                # So many would empty the first cuts, which must then be made without them.
                allowed = (
                    torch.arange(n_cols, device=excluded.device)
                    if candidates is None
                    else candidates
                )
                allowed = allowed[~torch.isin(allowed, allowed.new_tensor(order.excluded))]
                return self._plan(audience, replace(order, excluded=()), top, alpha, allowed)
        shelf = Shelf(self.catalogue, found.columns)
        if order.floor is not None:
            filled = self._filled_share(audience, shelf, found.depth, order, length)
            if expected_beyond * filled < WANTED_BEYOND / 2:
                order = replace(order, floor=None)
        return self._calibrated(audience, found, shelf, order, length)

    def _filled_share(
        self, audience: Audience, shelf: Shelf, depth: int, order: Order, length: int
    ) -> float:
        """The share of typical groups' shortlists that still holds an item under this order."""
        members = audience.sample(200)
        first_cut = shelf.first_cut(members, order.first_cut_by, depth)
        return float(
            shortlist(self.layer, order, members, *first_cut).open[:, :length].double().mean()
        )

    def _calibrated(
        self, audience: Audience, found: Contenders, shelf: Shelf, order: Order, length: int
    ) -> PickPlan | None:
        cut, places = found.cut, found.places
        if order != Order(order.first_cut_by):
            tabled = Shelf(self.catalogue, found.columns, tabled=True)
            places = places_of_own_items(self.layer, tabled, found.depth, order, cut.rows, cut.cols)
        kept = cut.take(places < length)
        if not len(kept):
            return None
        # If the query shares a member with a group, the swap may strike one more item off that
        # group's list. Its own item then moves up a place, so those next in line may count too.
        reserve = cut.take((places == length) & (places < found.depth))
        calibration = self.layer.routes.calibrate(FlatSearch(audience, kept, reserve), kept)
        return PickPlan(shelf, found.depth, order, length, calibration, calibration.effective_size)

    @torch.no_grad()
    def prepare(self) -> dict[str, Contenders]:
        """The contenders of the usual requests, by name, for a model file to keep."""
        layer = self.layer
        largest = layer.group_size
        sizes = sorted({*range(1, min(largest, _PREPARED_SIZES) + 1), largest})
        audiences: list[Audience] = [self.strangers(size) for size in sizes]
        audiences += filter(None, map(layer.routes.households, sizes))
        quick = self.catalogue.factors is not None and len(layer.pattern.keys) <= _SMALL_PATTERN
        prepared = {}
        with evaluating(layer.model):
            for audience in audiences:
                strategies = STRATEGIES if quick else ("least_misery", "average")
                for strategy in strategies if audience.size > 1 else ("least_misery",):
                    found = self.contenders(audience, strategy, _USUAL_LENGTH, None)
                    if found is not None:
                        prepared[f"{audience.name} {audience.size} {strategy} 10"] = found
        return prepared


def _key(candidates: Tensor | None) -> bytes | None:
    return None if candidates is None else candidates.cpu().numpy().tobytes()
