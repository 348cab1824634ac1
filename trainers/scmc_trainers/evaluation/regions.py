"""Coverage and width of regions, over all the test groups and within parts of them."""

import torch
from torch import Tensor

from scmc_torch import ConformalLayer, Groups, Ratings, Region
from scmc_torch.baselines import BASELINES
from scmc_torch.rules import STRATEGIES, aggregate_ratings

__all__ = ["region_by", "score_region", "thirds"]


def region_by(
    method: str, layer: ConformalLayer, groups: Groups, alpha: float, snap: bool
) -> Region:
    if method in BASELINES:
        return BASELINES[method](layer, groups, alpha, snap=snap)
    if method in STRATEGIES:
        return layer.aggregate(groups, method, alpha, snap=snap)
    return layer(groups, alpha, snap=snap)


def thirds(ratings: Ratings, groups: Groups) -> dict[str, Tensor]:
    """The test groups in the lowest and the highest third, by their members' and item's counts."""
    by_members = ratings.user_counts[groups.rows].double().log1p().mean(1)
    by_column = ratings.item_counts[groups.cols].double()
    activity, popularity = (
        (by_column, by_members) if ratings.transposed else (by_members, by_column)
    )
    return {
        "coverage_light_users": activity <= activity.quantile(1 / 3),
        "coverage_heavy_users": activity >= activity.quantile(2 / 3),
        "coverage_rare_items": popularity <= popularity.quantile(1 / 3),
        "coverage_popular_items": popularity >= popularity.quantile(2 / 3),
    }


def score_region(region: Region, values: Tensor, parts: dict[str, Tensor]) -> dict[str, float]:
    """A row of results, for `[m, K]` true ratings and `[m]` flags of each part."""
    covered = region.contains(values).cpu().double()
    summary = region.summary(values)
    lower = region.lower.cpu().view(len(region), -1).mean(1)
    highest = lower.masked_fill(region.unbounded.cpu(), -torch.inf).topk(max(1, len(region) // 20))
    truth = values if region.strategy is None else aggregate_ratings(values, region.strategy)
    return {
        **{name: summary[name] for name in ("coverage", "width", "unbounded")},
        "rmse": float((region.center.cpu() - truth).square().mean().sqrt()),
        "coverage_bounded": summary["bounded_coverage"],
        **{name: float(covered[part].mean()) for name, part in parts.items()},
        "coverage_top": float(covered[highest.indices].mean()),
    }
