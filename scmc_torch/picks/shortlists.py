"""A group's shortlist: its first cut, put in order by a key that needs no threshold."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.calibration.scored_groups import LAW_ENTRIES
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.picks.catalogue import Shelf
from scmc_torch.rules import Forecast
from scmc_torch.rules.laws import Law

__all__ = ["Order", "Shortlists", "places_of_own_items", "shortlist"]

KEY_CHANCE = 0.1
"""Items are put in order by this quantile of the strategy's law, whatever α is."""


@dataclass(frozen=True)
class Order:
    """How a first cut is put in order, and what is struck off it.

    Attributes:
        strategy: The aggregate whose law gives the key.
        chance_above: If set, the key is the chance that every rating exceeds this instead.
        floor: A rating and a chance. An item stays only if the rule alone says that the lowest
            rating is below that rating with no more than that chance.
        excluded: Columns to strike off.
    """

    strategy: str
    chance_above: float | None = None
    floor: tuple[float, float] | None = None
    excluded: tuple[int, ...] = ()

    @property
    def first_cut_by(self) -> str:
        return self.strategy if self.chance_above is None else "least_misery"


class Shortlists(NamedTuple):
    """The first cuts of G groups, M items each.

    Attributes:
        forecast: For all G·M pairs of a group and an item, group by group.
        laws: Their laws, by strategy.
        order: `[G, M]` positions within each group's first cut, best first.
        open: `[G, M]` flags, in that order, of the items that may be picked. Those come first.
    """

    forecast: Forecast
    laws: dict[str, Law]
    order: Tensor
    open: Tensor


def batch_size(size: int, depth: int) -> int:
    """How many groups to shortlist at once."""
    return max(1, 4 * LAW_ENTRIES // (size * depth))


def shortlist(
    layer: ConformalLayer,
    order: Order,
    members: Tensor,
    cols: Tensor,
    real: Tensor,
    unrated: Tensor | None = None,
) -> Shortlists:
    """Order the `[G, M]` first cuts of `[k, G]` members.

    Args:
        real: `[G, M]` flags of the places that hold an item.
        unrated: `[G]` columns to treat as if the group had not rated them.
    """
    grid = members[..., None].expand(-1, -1, cols.shape[1])
    rated = layer.pattern.contains(grid, cols).any(0)
    if unrated is not None:
        rated &= cols != unrated[:, None]
    is_open = real & ~rated
    if order.excluded:
        is_open &= ~torch.isin(cols, cols.new_tensor(order.excluded))

    queries = grid.flatten(1).T, cols.flatten()
    forecast = layer.forecaster.forecast(*queries, layer.about.name, watched=True)
    wanted = {order.strategy, order.first_cut_by, *["least_misery"] * bool(order.floor)}
    laws = {strategy: layer.rule.law(forecast, strategy) for strategy in wanted}
    if order.chance_above is None:
        key = laws[order.strategy].quantile(KEY_CHANCE)
    else:
        key = laws["least_misery"].log_odds_above(order.chance_above)
    if order.floor is not None:
        rating, chance = order.floor
        is_open &= laws["least_misery"].quantile(chance).view(cols.shape) >= rating
    key = key.view(cols.shape).where(is_open, -torch.inf)
    key, best_first = key.sort(descending=True, stable=True)
    return Shortlists(forecast, laws, best_first, key > -torch.inf)


def places_of_own_items(
    layer: ConformalLayer, shelf: Shelf, depth: int, order: Order, rows: Tensor, cols: Tensor
) -> Tensor:
    """`[n]`: where each group's own item would be on its shortlist, had it not rated it.

    Places count from 0, and are `depth` for an item that would not be there at all.
    """
    places = torch.full_like(cols, depth)
    step = batch_size(rows.shape[1], depth)
    for start in range(0, len(cols), 8 * step):
        part = slice(start, start + 8 * step)
        members, own = rows[part].T.contiguous(), cols[part]
        first_cut, real = shelf.first_cut(members, order.first_cut_by, depth)
        passed = ((first_cut == own[:, None]) & real).any(1).nonzero()[:, 0]
        for some in passed.split(step) if len(passed) else ():
            found = shortlist(
                layer, order, members[:, some], first_cut[some], real[some], own[some]
            )
            is_own = (first_cut[some].gather(1, found.order) == own[some, None]) & found.open
            places[start + some] = is_own.int().argmax(1).where(is_own.any(1), depth)
    return places
