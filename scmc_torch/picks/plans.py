"""Choosing the length of a shortlist, and calibrating on the groups that it keeps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch._internal.caching import Cache
from scmc_torch.calibration.audiences import Audience
from scmc_torch.calibration.held_out import Pooled
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.completer import evaluating
from scmc_torch.conformal.flat_search import FlatSearch
from scmc_torch.data.pattern import Pattern
from scmc_torch.picks.catalogue import Amend, Catalogue, Shelf
from scmc_torch.picks.contenders import Contenders, find_contenders, first_cut_depth
from scmc_torch.picks.shortlists import Order, Shortlister
from scmc_torch.rules import Forecast
from scmc_torch.rules.laws import Law
from scmc_torch.weights.forms import ProductWeights

__all__ = ["USUAL_LENGTH", "PickPlan", "Planning", "Shortlist"]

USUAL_LENGTH = 10
"""The default `top` of a ranking."""
_TYPICAL_GROUPS = 200
"""Enough to estimate a share to 0.035."""


class Shortlist(NamedTuple):
    """What a request says about its shortlists.

    Attributes:
        top: The least length.
        alpha: The level that the length must suffice for; `None` for a length of just `top`.
        candidates: The columns to choose from, if not all.
    """

    order: Order
    top: int
    alpha: float | None
    candidates: tuple[int, ...] | None = None


class PickPlan(Calibration):
    """The calibration for the picks of one request, with the way to find them.

    Attributes:
        depth: M, the length of a first cut.
        length: N, the length of a shortlist.
    """

    shelf: Shelf
    depth: int
    order: Order
    length: int
    shortlister: Shortlister

    def first_slots(
        self, members: Tensor, width: int, amend: Amend | None = None
    ) -> tuple[Tensor, Forecast, Law]:
        """The items in the first `width` slots of the shortlists of `[k, G]` members, in order.

        Returns:
            `[R]` places of their groups, their forecast, and its law under the order's strategy.
        """
        first_cut, real = self.shelf.first_cut(members, self.order.strategy, self.depth, amend)
        test = self.shelf.catalogue.test
        if isinstance(test, ProductWeights) and not test.same_rows:
            real &= (gather(test.row, members) > 0).all(0)[:, None]
        lists = self.shortlister(self.order, members, first_cut, real)
        group, slot = lists.open[:, : min(width, self.length)].nonzero(as_tuple=True)
        listed = lists.order[group, slot].add_(group, alpha=first_cut.shape[1])
        return group, lists.forecast.take(listed), lists.law.take(listed)


def _rung(length: int) -> int:
    """Lengths are rounded up to 10, 20, 40…, so that most requests share their contenders."""
    return USUAL_LENGTH * 2 ** max(0, math.ceil(math.log2(length / USUAL_LENGTH)))


class Planning:
    """Makes the plans of one layer.

    Args:
        bottom: The bottom of the scale, or −∞.
    """

    def __init__(
        self, held_out: Pooled, catalogue: Catalogue, pattern: Pattern, bottom: float
    ) -> None:
        self.held_out = held_out
        self.catalogue = catalogue
        self.shortlister = Shortlister(held_out, pattern, bottom)
        self._within_candidates = Cache()

    def contenders(
        self,
        audience: Audience,
        strategy: str,
        length: int,
        candidates: tuple[int, ...] | None = None,
    ) -> Contenders | None:
        """Those for a rung of lengths, within some `candidates` if they are given."""
        catalogue, name = self.catalogue, f"{audience.name} {audience.size} {strategy} {length}"
        name += " low" * (catalogue.sign < 0)

        def find() -> Contenders | None:
            self.held_out.forecaster.check_unchanged()  # since they are kept
            flags = None
            if candidates is not None:
                flags = torch.zeros(catalogue.shape[1], dtype=torch.bool, device=catalogue.device)
                flags[list(candidates)] = True
            with evaluating(catalogue.model):
                return find_contenders(
                    self.shortlister, catalogue, audience, strategy, length, flags
                )

        def holds(found: Contenders) -> bool:  # the depth is all that newcomers can sway
            columns = found.columns.to(catalogue.device)
            depth = first_cut_depth(self.held_out, audience.size, columns, found.longest)
            return depth == found.depth

        if candidates is not None:
            return self._within_candidates.get((name, candidates), find)
        decisions, name = self.held_out.decisions, f"picks {name}"
        return decisions.get(name, lambda: decisions.despite_newcomers(name, find, holds))

    def plan(self, audience: Audience, wanted: Shortlist) -> PickPlan | None:
        """The plan for a request, or `None` if the pool is too small to speak for its picks."""
        order, top, alpha, candidates = wanted
        tuning, n_cols = self.held_out.tuning, self.catalogue.shape[1]
        top = length = min(top, n_cols)
        found = self.contenders(audience, order.strategy, _rung(top), candidates)
        if found is None:
            return None
        if alpha is not None:
            # A shortlist of more than half the items would say little about picks.
            enough = math.ceil(tuning.wanted_beyond / alpha * float(found.cost) - 1e-9)
            length = max(top, min(enough, len(found.columns) // 2))
        if length > found.longest and _rung(length) > _rung(top):
            found = self.contenders(audience, order.strategy, _rung(length), candidates)
            assert found is not None
        length = min(length, found.depth)
        expected_beyond = math.inf if alpha is None else alpha * length / float(found.cost)
        if expected_beyond < tuning.fewest_beyond:
            return None

        n_excluded = len(set(order.excluded).intersection(found.columns.tolist()))
        if n_excluded > found.longest and found.depth < len(found.columns):
            # So many would empty the first cuts, which must then be made without them.
            allowed = set(range(n_cols) if candidates is None else candidates) - {*order.excluded}
            without = Shortlist(order._replace(excluded=()), top, alpha, tuple(sorted(allowed)))
            return self.plan(audience, without)

        with evaluating(self.catalogue.model):
            if order.floor is not None:
                filled = self._filled_share(audience, found, order, length)
                if expected_beyond * filled < tuning.wanted_beyond / 2:
                    order = order._replace(floor=None)
            return self._calibrated(audience, found, order, length)

    def _filled_share(
        self, audience: Audience, found: Contenders, order: Order, length: int
    ) -> float:
        """The share of typical groups' shortlists that still holds an item under this order."""
        members = audience.sample(_TYPICAL_GROUPS)
        shelf = Shelf(self.catalogue, found.columns)
        first_cut = shelf.first_cut(members, order.strategy, found.depth)
        return float(self.shortlister(order, members, *first_cut).open[:, :length].double().mean())

    def _calibrated(
        self, audience: Audience, found: Contenders, order: Order, length: int
    ) -> PickPlan | None:
        cut, places = found.cut, found.places
        if order != Order(order.strategy):
            tabled = Shelf(self.catalogue, found.columns, tabled=True)
            places = self.shortlister.own_places(tabled, found.depth, order, cut)
        kept = cut.take(places < length)
        if not len(kept):
            return None
        # If the query shares a member with a group, the swap may strike one more item off that
        # group's list. Its own item then moves up a place, so those next in line may count too.
        reserve = cut.take((places == length) & (places < found.depth))
        forecast = self.held_out.forecast(kept.rows, kept.cols)
        plan = PickPlan(FlatSearch(audience, kept, reserve), forecast, kept.values)
        plan.shelf = Shelf(self.catalogue, found.columns)
        plan.shortlister = self.shortlister
        plan.depth, plan.order, plan.length = found.depth, order, length
        return plan
