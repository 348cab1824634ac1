"""Offers of the items that some members have rated, for a ranking that includes them."""

from functools import partial
from typing import Any

from torch import Tensor

from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.picks.offers import Offers, Request
from scmc_torch.predicting.own_ratings import OwnRatings

__all__ = ["rated_offers"]


def rated_offers(layer: ConformalLayer, request: Request, members: Tensor, cols: Tensor) -> Offers:
    """Those of `[G, N]` columns that a member has rated, and the others can be asked about.

    A further number, `rated`, says how many of the `[k, G]` members did. A column of −1 is none.
    """
    grid, there = members[..., None].expand(-1, -1, cols.shape[1]), cols.clamp(min=0)
    rated = layer.pattern.contains(grid, there)
    within = layer.weighting.design.test(grid, there) > 0
    # What the test weights leave out altogether stays out, even if everyone has rated it.
    shown = (cols >= 0) & rated.any(0) & (within | rated).all(0) & within.any(0)
    group, offered = shown.nonzero()[:, 0], cols[shown]
    own = OwnRatings.of(layer, Groups(members.T[group], offered))

    def region_for(strategy: str) -> Region:
        options: dict[str, Any] = {
            "one_sided": request.one_sided,
            "snap": request.snap,
            "supported": True,
        }
        return own.region(
            partial(layer.aggregate, strategy=strategy, alpha=request.alpha, **options)
        )

    region = region_for(request.strategy)
    numbers = {name: getattr(region, name) for name in ("center", "lower", "upper", "unbounded")}
    if request.at_least is not None:
        numbers["chance"] = own.chance(layer, request.at_least)
    numbers["rated"] = own.rated.sum(1)
    if request.everyone_at_least is not None:
        least = region if request.strategy == "least_misery" else region_for("least_misery")
        numbers["least"] = least.lower.masked_fill(least.unbounded, float("nan"))
    return Offers(group, offered, numbers, len(cols)).sorted_by(region.center)
