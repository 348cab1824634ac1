"""How a group's picks and bounds move with the selection bias that is assumed."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch.errors import InputError
from scmc_torch.predicting.named_groups import members_of
from scmc_torch.predicting.queries import as_list, listed

if TYPE_CHECKING:
    from scmc_torch.predicting.predictor import GroupPredictor

__all__ = ["sensitivity"]

NOTE = (
    "Each bias is an assumption, and its bounds hold only if it is the true one. Choosing a bias "
    "by these results has no guarantee."
)


def _check_biases(biases: Any) -> list[float]:
    values = list(as_list(biases))
    usable = (isinstance(bias, numbers.Real) and 0 < float(bias) < math.inf for bias in values)
    if not values or not all(usable):
        raise InputError(f"biases must be positive, finite numbers, got {quote(biases)}")
    return sorted(set(map(float, values)))


def _rows(
    predictor: "GroupPredictor", members: list[Any], ranking: pd.DataFrame, followed: pd.DataFrame
) -> pd.DataFrame:
    """A row for each followed item under one predictor, whether it is in the ranking or not."""
    role = followed.columns[0]
    asked = ranking.attrs
    targets = followed[role].tolist()
    query: tuple[Any, Any] = [members] * len(targets), targets
    query = query[::-1] if predictor.bundles else query
    plain = predictor.predict_aggregate(
        *query, asked["strategy"], asked["alpha"], one_sided=asked["one_sided"], snap=asked["snap"]
    )
    picks = ranking.assign(rank=range(1, len(ranking) + 1)).set_index(role).reindex(targets)
    rows = followed.assign(
        rank=picks["rank"].astype("Int64").array,
        center=plain.center.cpu().numpy(),
        lower=picks["lower"].to_numpy(float),
        upper=picks["upper"].to_numpy(float),
        unbounded=picks["unbounded"].astype("boolean").array,
        plain_lower=plain.lower.cpu().numpy(),
        plain_upper=plain.upper.cpu().numpy(),
    )
    if "at_least" in asked:
        rows["chance"] = predictor.chance(*query, asked["at_least"]).cpu().numpy()
    return rows


def sensitivity(
    predictor: "GroupPredictor", users: Any, biases: Any, top: int, **options: Any
) -> pd.DataFrame:
    """The frame of `GroupPredictor.sensitivity`. The options are those of `recommend`.

    Examples:
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import fit
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> predictor = fit(ratings, group_size=2, seed=0, progress=False)
        >>> predictor.sensitivity([0, 1], biases=[1, 5], top=3).groupby("bias")["rank"].count()
        bias
        1.0    3
        5.0    3
        Name: rank, dtype: Int64
    """
    if options.get("include_rated"):
        raise InputError("a rating that was given does not move with a bias; drop include_rated")
    if predictor.layer.about.holdout_kind == "assigned":
        raise InputError(
            "this predictor is calibrated on assigned ratings, so its bounds hold under any "
            "selection bias, and there is no sensitivity to report"
        )
    members = list(as_list(members_of(predictor.layer, users)))
    options = {
        name: listed(value) if name != "titles" else value for name, value in options.items()
    }
    flags = {name: options.get(name, False) for name in ("one_sided", "snap")}
    predictor.layer.check_size(len(members))
    # A bias thins the pool, which on small data may leave groups of this size but none of K.
    size = predictor.group_size if predictor.groups else max(len(members), 1)
    predictors, rankings = {}, {}
    for bias in _check_biases(biases):
        predictors[bias] = predictor.recalibrate(group_size=size, selection_bias=bias)
        rankings[bias] = predictors[bias].recommend(members, top, **options)
        rankings[bias].attrs |= flags

    first = next(iter(rankings.values()))
    names = [first.columns[0], *["title"] * ("title" in first)]
    followed = pd.concat([ranking[names] for ranking in rankings.values()])
    followed = followed.drop_duplicates(names[0], ignore_index=True)
    parts = {bias: _rows(predictors[bias], members, rankings[bias], followed) for bias in rankings}
    frame = pd.concat(parts, names=["bias"]).reset_index("bias").reset_index(drop=True)

    guarantees = [{"bias": bias, **found.attrs["guarantee"]} for bias, found in rankings.items()]
    void = [f"{terms['bias']:g}" for terms in guarantees if terms["status"] == "none"]
    note = NOTE + f" The picks have none at all at a bias of {', '.join(void)}." * bool(void)
    kept = {
        name: first.attrs[name] for name in ("strategy", "alpha", "at_least") if name in first.attrs
    }
    frame.attrs = kept | {"note": note, "guarantees": guarantees}
    return frame
