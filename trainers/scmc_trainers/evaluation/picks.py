"""The bounds of real rankings, beside those of random items."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from scmc_torch import Groups
from scmc_torch.completer import predict_entries
from scmc_torch.monitoring import ShownBounds
from scmc_torch.rules import aggregate_ratings
from scmc_trainers.evaluation.truth_groups import Drawer, count_independent

__all__ = ["Ranking", "score_picks", "score_random_items"]

_PILOT_GROUPS = 300
"""Random groups whose rankings show which items get picked. It is a budget for time."""
_ENTRIES_AT_ONCE = 1 << 20
"""A budget for memory, while every item is predicted."""
_TRIES = 3
"""Without the truth, so many groups are ranked for each pick that is wanted: a judgement."""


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
    shown = ShownBounds(lower, upper, unbounded, truth)
    return scores | {
        **shown.summary(drawer.layer.about.scale),
        "width": float((upper - lower)[~unbounded].mean()),
        "unbounded": float(unbounded.double().mean()),
        "truth": float(truth.mean()),
        "noise": 1 / count_independent(shown.held, groups) + 1 / max(n_calibration, 1),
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
    return picks.assign(col=cols.numpy(), place=picks.groupby("group").cumcount() + 1)


def _plain_reach(drawer: Drawer, members: Tensor, ranking: Ranking) -> int:
    """How many distinct items `[G, K]` members would get from the model's predictions alone."""
    layer = drawer.layer
    cols = torch.arange(layer.pattern.n_cols, device=layer.device)
    reached = torch.zeros(len(cols), dtype=torch.bool)
    step = max(1, _ENTRIES_AT_ONCE // (drawer.size * len(cols)))
    for rows in members.to(layer.device).split(step):
        people, person = rows.unique(return_inverse=True)
        entries = people.repeat_interleave(len(cols)), cols.repeat(len(people))
        predictions = predict_entries(layer.model, *entries).view(len(people), -1)
        is_open = layer.askable(*entries).view(len(people), -1)[person].all(1)
        by_member = predictions[person].transpose(1, 2).flatten(0, 1)
        scores = aggregate_ratings(by_member, ranking.strategy).view_as(is_open)
        best = scores.masked_fill(~is_open, -torch.inf).topk(min(ranking.top, len(cols))).indices
        reached[best[is_open.gather(1, best)].cpu()] = True
    return int(reached.sum())


def _testable_picks(
    drawer: Drawer, ranking: Ranking, count: int, pilot: pd.DataFrame
) -> tuple[Tensor, pd.DataFrame]:
    """`[G, K]` members, and those of their picks whose true ratings are known.

    A random group has seldom all rated one of its picks in a test sample. So groups are drawn
    among those who rated an item, and count if their ranking, which knows nothing of that, has it.
    """
    if drawer.sample is None:
        members = drawer.people(-(-count // ranking.top))
        return members, _recommend(drawer, members, ranking)
    # With no shortlist, a ranking bounds every item, which takes far longer.
    n_groups = _TRIES * count if pilot.attrs["guarantee"]["shortlist"] else -(-count // 2)
    groups = drawer.on_items(torch.tensor(pilot["col"].unique()), n_groups)
    picks = _recommend(drawer, groups.rows, ranking)
    return groups.rows, picks[picks["col"] == groups.cols.numpy()[picks["group"]]]


def score_picks(drawer: Drawer, ranking: Ranking, count: int) -> list[dict[str, Any]]:
    """Rows of results for about `count` picks: for all, for the first, and for each `place`."""
    people = drawer.people(_PILOT_GROUPS)
    pilot = _recommend(drawer, people, ranking)
    members, picks = _testable_picks(drawer, ranking, count, pilot)
    terms = picks.attrs["guarantee"]
    n_calibration = terms["effective_groups"] or drawer.layer.n_groups

    def score(part: pd.DataFrame) -> dict[str, Any]:
        group, cols = (torch.tensor(part[name].to_numpy("int64")) for name in ("group", "col"))
        return _score(drawer, Groups(members[group], cols), part, ranking, n_calibration)

    guaranteed = len(picks) > 0 and terms["status"] != "none"
    whole = {"items": "picks", **score(picks), "guaranteed": guaranteed}
    whole["shortlist"] = terms["shortlist"] if guaranteed else None
    whole["reach"] = pilot["col"].nunique()
    whole["plain_reach"] = _plain_reach(drawer, people, ranking)
    # The guarantee is an average over a shortlist, and says nothing of one place on it.
    by_place = [
        {"place": place, **score(picks[picks["place"] == place]), "guaranteed": False}
        for place in range(1, min(ranking.top, drawer.layer.pattern.n_cols) + 1)
    ]
    return [whole, by_place[0] | {"items": "first pick", "place": None}, *by_place]
