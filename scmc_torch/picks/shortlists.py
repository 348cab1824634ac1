"""A group's shortlist: its first cut, put in order by a key that needs no threshold."""

from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.devices import block_size
from scmc_torch.calibration.held_out import Pooled
from scmc_torch.calibration.scored_groups import LAW_ENTRIES
from scmc_torch.data.pattern import Pattern
from scmc_torch.picks.catalogue import Shelf
from scmc_torch.rules import Forecast
from scmc_torch.rules.goals import MIRRORED
from scmc_torch.rules.laws import COMBINE, Law
from scmc_torch.splits.pool import Cut

__all__ = ["Order", "Shortlister", "Shortlists", "batch_size", "depth_for"]


class Order(NamedTuple):
    """How a first cut is put in order, and what is struck off it.

    Attributes:
        strategy: The aggregate whose prediction makes the first cut, and whose law gives the key.
        chance_above: If set, the key is the chance that it exceeds this, and else its `prospect`.
        floor: A value and log odds. An item stays only if the rule alone gives every member those
            odds of exceeding that value.
        excluded: Columns to strike off.
        low_is_good: Whether the first cut is of negated predictions, and the key is the chance of
            staying below `chance_above`.
    """

    strategy: str
    chance_above: float | None = None
    floor: tuple[float, float] | None = None
    excluded: tuple[int, ...] = ()
    low_is_good: bool = False


class Shortlists(NamedTuple):
    """The first cuts of G groups, M items each.

    Attributes:
        forecast: For all G·M pairs of a group and an item, group by group.
        law: Their law under the order's strategy.
        order: `[G, M]` positions within each group's first cut, best first.
        open: `[G, M]` flags, in that order, of the items that may be picked. Those come first.
    """

    forecast: Forecast
    law: Law
    order: Tensor
    open: Tensor


def depth_for(length: int) -> int:
    """How many of the best predictions nearly always hold the `length` best keys. A judgement."""
    return 2 * length + 8


def batch_size(size: int, depth: int, device: torch.device) -> int:
    """How many groups to shortlist at once."""
    return max(1, block_size(4 * LAW_ENTRIES, device) // (size * depth))


class Shortlister:
    """Orders first cuts, for queries and for the pool's groups alike.

    Args:
        bottom: The bottom of the scale, or −∞.
    """

    def __init__(self, held_out: Pooled, pattern: Pattern, bottom: float) -> None:
        self.held_out = held_out
        self.forecaster = held_out.forecaster
        self.pattern = pattern
        self.bottom = bottom

    def __call__(
        self,
        order: Order,
        members: Tensor,
        cols: Tensor,
        real: Tensor,
        own: Forecast | Tensor | None = None,
    ) -> Shortlists:
        """Order the `[G, M]` first cuts of `[k, G]` members.

        Args:
            real: `[G, M]` flags of the places that hold an item.
            own: `[G]` columns to treat as if the group had not rated them. If the model has seen
                those ratings: their forecasts by one that has not.
        """
        grid = members.unsqueeze(2).expand(-1, -1, cols.shape[1])
        rated = self.pattern.contains(grid, cols).any(0)
        forecast = self.forecaster.forecast(grid.flatten(1).T, cols.view(-1), asked=0)
        if own is not None:
            is_own = cols == (own if isinstance(own, Tensor) else own.cols)[:, None]
            rated &= ~is_own
            if isinstance(own, Forecast):
                forecast = _with_own(self.forecaster.rule.detached(forecast), is_own, own)
        is_open = real > rated
        if order.excluded:
            is_open &= ~torch.isin(cols, cols.new_tensor(order.excluded))

        rule = self.forecaster.rule
        law = rule.law(forecast, MIRRORED[order.strategy] if order.low_is_good else order.strategy)
        if order.floor is not None:
            value, log_odds = order.floor
            least = law if order.strategy == "least_misery" else rule.law(forecast, "least_misery")
            is_open &= least.log_odds_above(value).view(cols.shape) >= log_odds
        if order.chance_above is None:
            center = COMBINE[order.strategy](forecast.center, 1)
            key = law.prospect(self.bottom, center.view(cols.shape), real)
        else:
            key = law.log_odds_above(order.chance_above).mul_(-1 if order.low_is_good else 1)
        key = key.view(cols.shape).where(is_open, -torch.inf)
        key, best_first = key.sort(descending=True, stable=True)
        return Shortlists(forecast, law, best_first, key > -torch.inf)

    def own_places(self, shelf: Shelf, depth: int, order: Order, cut: Cut) -> Tensor:
        """`[n]`: where each group's own item would be on its shortlist, had it not rated it.

        Places count from 0, and are `depth` for an item that would not be there at all.
        """
        places = torch.full_like(cut.cols, depth)
        step = batch_size(cut.rows.shape[1], depth, places.device)
        # Few own items survive the first cut, so several batches of those make one of these.
        for start in range(0, len(cut), 8 * step):
            part = slice(start, start + 8 * step)
            members, cols = cut.rows[part].T.contiguous(), cut.cols[part]
            unseen = None
            if self.held_out.was_trained_on:
                unseen = self.held_out.forecast(cut.rows[part], cols)
            first_cut, real = _first_cut(shelf, members, order.strategy, depth, unseen)
            passed = ((first_cut == cols[:, None]) & real).any(1).nonzero()[:, 0]
            for some in passed.split(step) if len(passed) else ():
                own = cols[some] if unseen is None else unseen.take(some)
                found = self(order, members[:, some], first_cut[some], real[some], own)
                is_own = (first_cut[some].gather(1, found.order) == cols[some, None]) & found.open
                places[start + some] = is_own.int().argmax(1).where(is_own.any(1), depth)
        return places


def _first_cut(
    shelf: Shelf, members: Tensor, strategy: str, depth: int, unseen: Forecast | None
) -> tuple[Tensor, Tensor]:
    """The first cut, in which the `unseen` forecast stands for each group's own item."""
    if unseen is None:
        return shelf.first_cut(members, strategy, depth)
    places = shelf.place[unseen.cols, None]
    own_scores = shelf.catalogue.scores_of(unseen.center, strategy)[:, None]
    return shelf.first_cut(
        members, strategy, depth, lambda scores, at: scores.scatter_(1, places[at], own_scores[at])
    )


def _with_own(forecast: Forecast, is_own: Tensor, own: Forecast) -> Forecast:
    """The forecast of `[G, M]` first cuts, with each group's `own` at the flagged place."""
    group = is_own.nonzero()[:, 0]
    at = (is_own.flatten(),)
    center = forecast.center.index_put(at, own.center[group])
    reach = forecast.reach
    if reach is not None and own.reach is not None:
        reach = reach.index_put(at, own.reach[group])
    return forecast._replace(center=center, reach=reach)
