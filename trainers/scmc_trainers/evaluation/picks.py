"""The bounds of real rankings, beside those of random items."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from scmc_torch import Groups
from scmc_torch.monitoring import independent_groups
from scmc_torch.rules import aggregate_ratings
from scmc_trainers.evaluation.truth_groups import Drawer, count_distinct

__all__ = ["Ranking", "score_picks", "score_random_items"]

_PILOT_GROUPS = 300
_TRIES = 3
"""Without the truth, so many groups are ranked for each pick that is wanted."""


class Ranking(NamedTuple):
    """The arguments of `recommend` that are evaluated."""

    top: int
    strategy: str
    alpha: float
    one_sided: bool
    snap: bool


def _score(
    drawer: Drawer, groups: Groups, bounds: pd.DataFrame, ranking: Ranking, n_calibration: float
) -> dict[str, Any]:
    """A row of results, for the `lower`, `upper` and `unbounded` of each group."""
    scores = {"tested": len(groups), "tested_on": drawer.trial.tested_on}
    if not len(groups):
        return scores
    lower, upper, unbounded = (
        torch.tensor(bounds[name].to_numpy()) for name in ("lower", "upper", "unbounded")
    )
    truth = aggregate_ratings(drawer.trial.values(groups), ranking.strategy)
    slack = 1e-9 * (1 + truth.abs())  # an average can miss by rounding a bound that it equals
    covered = (truth >= lower - slack) & (truth <= upper + slack)
    n_test = min(independent_groups(covered, groups), count_distinct(groups))
    return scores | {
        "coverage": float(covered.double().mean()),
        "lower": float(lower[~unbounded].mean()),
        "width": float((upper - lower)[~unbounded].mean()),
        "unbounded": float(unbounded.double().mean()),
        "truth": float(truth.mean()),
        "noise": 1 / n_test + 1 / max(n_calibration, 1),
    }


def score_random_items(drawer: Drawer, groups: Groups, ranking: Ranking) -> dict[str, Any]:
    """The row of results for the same kind of bound, on items that nobody picked."""
    region = drawer.layer.aggregate(
        groups, ranking.strategy, ranking.alpha, one_sided=ranking.one_sided, snap=ranking.snap
    )
    names = "lower", "upper", "unbounded"
    bounds = pd.DataFrame({name: getattr(region, name).cpu().numpy() for name in names})
    guaranteed = region.terms is not None and region.terms.status != "none"
    scores = _score(drawer, groups, bounds, ranking, drawer.layer.n_groups)
    return {"items": "random", **scores, "guaranteed": guaranteed}


def _recommend(drawer: Drawer, members: Tensor, ranking: Ranking) -> pd.DataFrame:
    """What `recommend_many` gives for `[G, K]` members, with each pick's `col` and `place`."""
    ratings = drawer.trial.ratings
    picks = drawer.predictor.recommend_many(
        ratings.user_ids.take(members), **ranking._asdict(), progress=False
    )
    cols = ratings.item_ids.locate(picks[ratings.item_ids.role].to_numpy())
    return picks.assign(col=cols.numpy(), place=picks.groupby("group").cumcount())


def _testable_picks(drawer: Drawer, ranking: Ranking, count: int) -> tuple[Tensor, pd.DataFrame]:
    """`[G, K]` members, and those of their picks whose true ratings are known.

    A random group has seldom all rated one of its picks in a test sample. So groups are drawn
    among those who rated an item, and count if their ranking, which knows nothing of that, has it.
    """
    if drawer.sample is None:
        members = drawer.people(-(-count // ranking.top))
        return members, _recommend(drawer, members, ranking)
    pilot = _recommend(drawer, drawer.people(_PILOT_GROUPS), ranking)
    # With no shortlist, a ranking bounds every item, which takes far longer.
    n_groups = _TRIES * count if pilot.attrs["guarantee"]["shortlist"] else -(-count // 2)
    groups = drawer.on_items(torch.tensor(pilot["col"].unique()), n_groups)
    picks = _recommend(drawer, groups.rows, ranking)
    return groups.rows, picks[picks["col"] == groups.cols.numpy()[picks["group"]]]


def score_picks(drawer: Drawer, ranking: Ranking, count: int) -> list[dict[str, Any]]:
    """Rows of results for about `count` picks, and for the first of each ranking alone."""
    members, picks = _testable_picks(drawer, ranking, count)
    terms = picks.attrs["guarantee"]
    n_calibration = terms["effective_groups"] or drawer.layer.n_groups
    rows = []
    for items, part in (("picks", picks), ("first pick", picks[picks["place"] == 0])):
        group, cols = (torch.tensor(part[name].to_numpy("int64")) for name in ("group", "col"))
        scores = _score(drawer, Groups(members[group], cols), part, ranking, n_calibration)
        # The guarantee is an average over a shortlist, and says nothing of one place on it.
        guaranteed = items == "picks" and len(part) > 0 and terms["status"] != "none"
        shortlist = terms["shortlist"] if guaranteed else None
        rows.append({"items": items, **scores, "guaranteed": guaranteed, "shortlist": shortlist})
    return rows
