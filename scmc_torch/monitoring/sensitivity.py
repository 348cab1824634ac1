"""How a group's picks and bounds move with the selection bias that is assumed."""

import math
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import as_real, quote
from scmc_torch.calibration.recalibrate import recalibrate
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import Groups
from scmc_torch.errors import InputError
from scmc_torch.picks.offers import Request
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import as_list
from scmc_torch.predicting.recommender import Recommender
from scmc_torch.predicting.requests import make_request
from scmc_torch.splits.split import Split

__all__ = ["sensitivity"]

NOTE = (
    "Each bias is an assumption, and its bounds hold only if it is the true one. Choosing a bias "
    "by these results has no guarantee."
)


def _check_biases(biases: Any) -> list[float]:
    values = list(as_list(biases))
    usable = (0 < as_real(bias) < math.inf for bias in values)
    if not values or not all(usable):
        raise InputError(f"biases must be positive, finite numbers, got {quote(biases)}")
    return sorted(set(map(float, values)))


def _rows(
    layer: ConformalLayer, request: Request, groups: Groups, ranking: pd.DataFrame, followed: Any
) -> pd.DataFrame:
    """A row for each followed item under one bias, whether it is in the ranking or not."""
    role = followed.columns[0]
    targets = followed[role].tolist()
    plain = layer.aggregate(
        groups, request.strategy, request.alpha, one_sided=request.one_sided, snap=request.snap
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
    if request.at_least is not None:
        rows["chance"] = layer.chance(groups, request.at_least).cpu().numpy()
    return rows


def sensitivity(
    layer: ConformalLayer,
    split: Split | None,
    titles: np.ndarray | None,
    users: Any,
    biases: Any,
    top: int,
    **options: Any,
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
    if options.pop("include_rated", False):
        raise InputError("a rating that was given does not move with a bias; drop include_rated")
    if layer.about.holdout_kind == "assigned":
        raise InputError(
            "this predictor is calibrated on assigned ratings, so its bounds hold under any "
            "selection bias, and there is no sensitivity to report"
        )
    known = layer.registry.derived[Names]
    members = list(as_list(known.members_of(users)))
    request = make_request(known, top, **options)
    layer.check_size(len(members))
    # A bias thins the pool, which on small data may leave groups of this size but none of K.
    size = layer.group_size if layer.registry.known else max(len(members), 1)
    layers, rankings = {}, {}
    for bias in _check_biases(biases):
        layers[bias] = recalibrate(layer, split, size, None, bias)[0]
        rankings[bias] = Recommender(layers[bias], request, titles, False).for_one(members)

    first = next(iter(rankings.values()))
    names = [first.columns[0], *["title"] * ("title" in first)]
    followed = pd.concat([ranking[names] for ranking in rankings.values()])
    followed = followed.drop_duplicates(names[0], ignore_index=True)
    cols = known.locate(known.cols, followed[names[0]].tolist())
    groups = Groups(known.locate(known.rows, members).repeat(len(cols), 1), cols)
    parts = {
        bias: _rows(layers[bias], request, groups, rankings[bias], followed) for bias in layers
    }
    frame = pd.concat(parts, names=["bias"]).reset_index("bias").reset_index(drop=True)

    guarantees = [{"bias": bias, **found.attrs["guarantee"]} for bias, found in rankings.items()]
    void = [f"{terms['bias']:g}" for terms in guarantees if terms["status"] == "none"]
    note = NOTE + f" The picks have none at all at a bias of {', '.join(void)}." * bool(void)
    kept = {
        name: first.attrs[name] for name in ("strategy", "alpha", "at_least") if name in first.attrs
    }
    frame.attrs = kept | {"note": note, "guarantees": guarantees}
    return frame
