"""A list with a promised hit rate, from ids to a frame."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from scmc_torch._internal.checks import check_choice, check_count, check_hit_rate, check_rating
from scmc_torch._internal.display import span_text
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.errors import InputError
from scmc_torch.picks.selection import Selector
from scmc_torch.predicting.frames import noted_frame
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import encode, encode_members, one_or_many_groups
from scmc_torch.predicting.recommender import by_size, progress_bar
from scmc_torch.rules import STRATEGIES

__all__ = ["select"]

_OUTCOMES = {
    "least_misery": "every member gives",
    "average": "the members' average is",
    "most_pleasure": "some member gives",
}
_SCOPE = "That is an average over lists like this one, and no promise for any one row or group."


def _check_goal(layer: ConformalLayer, at_least: Any, at_most: Any) -> tuple[str, float]:
    """The name of the threshold that was given, and its value."""
    if (at_least is None) == (at_most is None):
        raise InputError(
            "say what a hit is, with one of at_least and at_most (--at-least, --at-most)"
        )
    name = "at_least" if at_most is None else "at_most"
    rating = check_rating(at_least if at_most is None else at_most, name)
    low, high = layer.about.scale or (-math.inf, math.inf)
    if math.isinf(low) or math.isinf(high):  # then the ratings show the open ends
        values = layer.values if layer.record is None else layer.record.values
        seen = layer.cache.get("range", lambda: torch.stack(list(values.aminmax())).tolist())
        low, high = seen[0] if math.isinf(low) else low, seen[1] if math.isinf(high) else high
    if not low <= layer.registry.thresholds[rating] <= high:
        raise InputError(
            f"{name} is {rating:.12g}, which is off the scale: ratings run from "
            f"{span_text(low, high)}"
        )
    return name, rating


def _consider(
    selector: Selector, layer: ConformalLayer, users: Any, items: Any, limit: Any, progress: bool
) -> None:
    names = layer.registry.derived[Names]
    if items is not None:
        if limit is not None:
            raise InputError("a limit for each group needs items=None, which considers every item")
        groups = encode(names, users, items).to(layer.device)
        layer.check_size(groups.size)
        positions = torch.arange(len(groups), device=layer.device)
        with progress_bar("Selecting", len(groups), progress) as bar:
            for part, forecast in layer.forecasts(groups, True):
                selector.add_queries(forecast, positions[part])
                bar.update(len(forecast.cols))
        return
    limit = None if limit is None else check_count(limit, "limit")
    lists = one_or_many_groups(names, users)
    parts = by_size(names, *encode_members(names, lists), layer.device) if len(lists) else []
    with progress_bar("Selecting", len(lists), progress) as bar:
        for count in selector.add_groups(parts, limit):
            bar.update(count)


def _gist(count: int, hit_rate: float, reachable: float | None, hit: str) -> str:
    percent = f"{100 * hit_rate:.4g}%"
    if count:
        return f"Expect about {percent} of these {count:,} rows to be hits, where {hit}."
    nothing = f"Nothing can be selected at a hit rate of {percent}, where {hit}."
    if reachable is None:
        return f"{nothing} No rate could be reached; try an easier threshold, or fit with folds."
    return f"{nothing} The highest rate that could be reached is {reachable:.0%}."


@torch.no_grad()
def select(
    layer: ConformalLayer,
    users: Any,
    items: Any,
    *,
    at_least: float | None,
    at_most: float | None,
    hit_rate: float,
    strategy: str,
    limit: int | None,
    titles: np.ndarray | None,
    progress: bool,
) -> pd.DataFrame:
    """The frame of `GroupPredictor.select`."""
    hit_rate = check_hit_rate(hit_rate)
    check_choice(strategy, STRATEGIES, "strategy")
    name, rating = _check_goal(layer, at_least, at_most)
    selector = Selector(layer.registry, strategy, rating, name == "at_most", hit_rate)
    _consider(selector, layer, users, items, limit, progress)

    chosen, ids = selector.tally.selected(), layer.about.col_ids
    query, cols = chosen.pop("query").numpy(), chosen.pop("col")
    columns = {"query": query, "group": query.copy()} if items is None else {"query": query}
    columns[ids.role] = ids.take(cols)
    if titles is not None and ids.role == "item":
        columns["title"] = titles[cols.numpy()]
    columns |= {name: values.numpy() for name, values in chosen.items()}

    routes = selector.routes - ({"strangers"} if selector.largest == 1 else set())
    terms = layer.about.terms(1 - hit_rate, routes)
    curve, reachable = selector.tally.curve()
    outcome = _OUTCOMES[strategy] if selector.largest > 1 else "the value is"
    hit = f"{outcome} {name.replace('_', ' ')} {rating:.12g}"
    sentences = [_gist(len(query), hit_rate, reachable, hit), *[_SCOPE] * bool(len(query))]
    if terms.status == "none" and len(query):
        sentences = []
    attrs: dict[str, Any] = {"strategy": strategy, "hit_rate": hit_rate, name: rating}
    attrs |= {"n_queries": selector.n_queries, "reachable": reachable, "curve": curve}
    attrs["note"] = " ".join(
        sentences + [terms.conditions] * (len(query) > 0 or terms.status == "none")
    )
    attrs["guarantee"] = terms.to_dict() | {"coverage": hit_rate, "over": "the selected rows"}
    return noted_frame(columns, attrs)
