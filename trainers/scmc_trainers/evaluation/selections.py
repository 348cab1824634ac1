"""How many of the queries that `select` returns are right, and how many right ones it finds."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from scmc_torch import GroupPredictor, Groups
from scmc_torch._internal import rounding
from scmc_torch.rules import aggregate_ratings
from scmc_trainers.evaluation.truth_groups import count_independent

__all__ = ["Selecting", "score_selections"]


class Selecting(NamedTuple):
    """The arguments of `select` that are evaluated. `side` is `"at_least"` or `"at_most"`."""

    hit_rates: list[float]
    side: str
    rating: float
    strategy: str

    def is_right(self, values: Tensor) -> Tensor:
        """`[m]` flags, from `[m, K]` true ratings."""
        sign = -1 if self.side == "at_most" else 1
        # An average can miss, by rounding, a rating that it equals.
        slack = rounding(self.rating, values.abs().amax(1))
        return aggregate_ratings(sign * values, self.strategy) >= sign * self.rating - slack


def score_selections(
    predictor: GroupPredictor, groups: Groups, values: Tensor, selecting: Selecting
) -> list[dict[str, Any]]:
    """A row of counts for each hit rate, from m test groups and their `[m, K]` true ratings."""
    about = predictor.layer.about
    members, targets = about.row_ids.take(groups.rows), about.col_ids.take(groups.cols)
    queries = (targets, members) if predictor.bundles else (members, targets)
    event: dict[str, Any] = {selecting.side: selecting.rating, "strategy": selecting.strategy}
    is_right = selecting.is_right(values)
    rows = []
    for hit_rate in selecting.hit_rates:
        selection = predictor.select(*queries, **event, hit_rate=hit_rate, progress=False)
        chosen = torch.tensor(selection["query"].to_numpy("int64"))
        hits = is_right[chosen]
        noise = len(chosen) ** 2 / count_independent(hits, groups[chosen]) if len(chosen) else 0.0
        counts = {"tested": len(groups), "right": int(is_right.sum()), "selected": len(chosen)}
        rows.append({"hit_rate": hit_rate, **counts, "hits": int(hits.sum()), "noise": noise})
    return rows
