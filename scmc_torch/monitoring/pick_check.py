"""What ratings that arrived after the fit can say about picks.

A group that rated an item is asked for its ranking, which knows nothing of the new ratings. If the
item is in it, that pick's bound can be tested. Those are the picks that people chose to rate, and
not all that were shown, so the result describes them and raises no alarm.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import Groups
from scmc_torch.monitoring.error_bars import coverage_interval
from scmc_torch.monitoring.shown_bounds import ShownBounds
from scmc_torch.picks.offers import Request
from scmc_torch.picks.ranking import Ranked, Ranker
from scmc_torch.rules import aggregate_ratings

__all__ = ["PickCheck", "check_picks"]

_MOST_RANKED = 5000
"""A budget for time: the groups of one kind and size that are ranked."""
_MOST_WITHOUT_SHORTLIST = 200
"""The same where picks are not calibrated, since a ranking then bounds every item."""


@dataclass(frozen=True)
class PickCheck:
    """The bounds that a ranking shows to one kind of group, on the new ratings.

    Attributes:
        kind: As in `CoverageCheck`.
        group_size: The number of members, or the largest among known groups.
        items: `"any"` that a group rated, bounded as a random item but within its chance; those
            that were its `"picks"`; or the picks at `"place 1"`, `"place 2"` and so on.
        n_groups: How many groups were tested.
        coverage: The share of them whose bounds held.
        low: The lower end of its own 95% interval, which allows for groups that share users.
        high: The upper end.
        lower: The mean lower bound, or `None` if all are unbounded.
        above_bottom: The share of lower bounds above the bottom of the scale.
        coverage_above: The coverage of those, or `None` if there are none.
        lower_above: Their mean, likewise.
    """

    kind: str
    group_size: int
    items: str
    n_groups: int
    coverage: float
    low: float
    high: float
    lower: float | None
    above_bottom: float
    coverage_above: float | None
    lower_above: float | None


def _as_picks(
    layer: ConformalLayer, request: Request, rows: Tensor, cols: Tensor
) -> tuple[Tensor, ...]:
    """Which of `[m, k]` groups have their item among their picks.

    Returns:
        `[p]` positions among the groups, places from 1, lower and upper bounds, and flags of the
        unbounded.
    """
    ranker = Ranker(layer.registry, request)
    distinct, owner = rows.unique(dim=0, return_inverse=True)
    members = distinct.T.contiguous().to(layer.device)
    has_shortlist = next(ranker.rank(members[:, :1])).basis.shortlist is not None
    most = _MOST_RANKED if has_shortlist else _MOST_WITHOUT_SHORTLIST
    ranked = torch.arange(0, len(distinct), -(-len(distinct) // most), device=layer.device)
    picks = Ranked.joined(ranker.rank(members[:, ranked], ranked)).picks

    group, picked = picks.group.cpu(), picks.cols.cpu()
    place = torch.arange(len(group)) - torch.searchsorted(group, group) + 1
    n_cols = layer.pattern.n_cols
    keys, by_key = (owner * n_cols + cols).sort()
    wanted = group * n_cols + picked
    was_rated = torch.isin(wanted, keys)
    positions = by_key[torch.searchsorted(keys, wanted[was_rated])]
    bounds = (picks.numbers[name].cpu()[was_rated] for name in ("lower", "upper", "unbounded"))
    return positions, place[was_rated], *bounds


def check_picks(
    layer: ConformalLayer, request: Request, kind: str, groups: Groups, values: Tensor, tail: float
) -> list[PickCheck]:
    """The rows for m groups on the CPU with `[m, K]` ratings. A place with no pick has none."""
    sizes = groups.present.sum(1)
    truth = values.new_empty(len(groups))
    found = []
    for size in sizes.unique().tolist():
        at = (sizes == size).nonzero()[:, 0]
        truth[at] = aggregate_ratings(values[at, :size], request.strategy)
        positions, *rest = _as_picks(layer, request, groups.rows[at, :size], groups.cols[at])
        found.append([at[positions], *rest])
    positions, places, lower, upper, unbounded = map(torch.cat, zip(*found, strict=True))
    picks = ShownBounds(lower, upper, unbounded, truth[positions])

    def row(items: str, shown: ShownBounds, tested: Groups) -> PickCheck:
        figures = shown.summary(layer.about.scale).items()
        # NaN is no JSON, and is unequal to itself.
        plain: dict[str, Any] = {name: None if math.isnan(x) else x for name, x in figures}
        low, high = coverage_interval(shown.held, tested, tail, 0)
        return PickCheck(kind, int(sizes.max()), items, len(tested), low=low, high=high, **plain)

    region = layer.aggregate(
        groups, request.strategy, request.alpha, one_sided=request.one_sided, supported=True
    )
    ends = region.lower.cpu(), region.upper.cpu(), region.unbounded.cpu()
    rows = [row("any", ShownBounds(*ends, truth), groups)]
    # The few items that get picked are the fit's own, and no sample. So only users are clustered.
    pickers = Groups(groups.rows[positions], torch.arange(len(positions)), sizes[positions])
    if len(positions):
        rows.append(row("picks", picks, pickers))
    for place in places.unique().tolist():
        there = places == place
        rows.append(row(f"place {place}", picks.take(there), pickers[there]))
    return rows
