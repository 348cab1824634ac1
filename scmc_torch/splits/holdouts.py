"""Holdouts that come from outside the split: the latest ratings, or a second set of them."""

import copy

import torch
from torch import Tensor

from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.display import span_text
from scmc_torch._internal.randomness import generator
from scmc_torch.data.pattern import find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, warn
from scmc_torch.splits.grouping import places_in_runs

__all__ = ["HOLDOUT_KINDS", "join_holdout", "latest_of_each_user"]

HOLDOUT_KINDS = ("random", "latest", "assigned")
LATEST_SHARE = 0.2
"""The customary fifth, which is also about what a pool takes of small data."""


@on_cpu()
def latest_of_each_user(ratings: Ratings, share: float = LATEST_SHARE, seed: int = 0) -> Tensor:
    """`[len(ratings)]` flags of the latest share of each user's ratings.

    Ties in time are broken at random, and a rating with no time counts as old.
    """
    if ratings.times is None or ratings.times.isnan().all():
        raise InputError(
            "the latest ratings cannot be found without times: keep a column such as timestamp, "
            "or name it with time= (--time)"
        )
    random = generator(seed, "latest")
    users = ratings.cols if ratings.transposed else ratings.rows
    order = torch.randperm(len(ratings), generator=random)
    times = ratings.times.nan_to_num(-torch.inf)
    order = order[times[order].argsort(descending=True, stable=True)]
    ordered_users, by_user = users[order].sort(stable=True)
    newer = places_in_runs(ordered_users)
    counts = users.bincount()
    # Rounding at random gives a user with few ratings the same share as any other.
    quota = (share * counts + torch.rand(len(counts), generator=random)).floor()
    latest = torch.empty(len(ratings), dtype=torch.bool)
    latest[order[by_user]] = newer < quota[ordered_users]
    return latest & ~ratings.times.isnan()


@on_cpu()
def join_holdout(train: Ratings, holdout: Ratings, name: str) -> tuple[Ratings, Tensor]:
    """Both sets in the numbering of `train`, and `[n]` flags of the held-out ratings.

    Held-out ratings are matched by id. Those with an unknown id, and those that repeat an entry
    of `train`, are left out with a warning.
    """
    if not isinstance(holdout, Ratings):
        raise InputError(
            f"{name} must be Ratings, got {type(holdout).__name__}; "
            "use read_ratings or Ratings.from_frame"
        )
    matched, n_unknown = holdout.aligned_to(train.user_ids, train.item_ids)
    repeated = find_keys(train.keys, matched.keys)[1]
    faults = [f"{n_unknown:,} name an unknown user or item"] * bool(n_unknown)
    faults += [f"{int(repeated.sum()):,} repeat a training entry"] * bool(repeated.any())
    summary = f"of the {len(holdout):,} {name} ratings, {' and '.join(faults)}"
    matched = matched.subset(~repeated)
    if not len(matched):
        raise InputError(f"{summary}, so none is left to calibrate on")
    if faults:
        warn(f"{summary}; they are left out")
    low, high = train.scale or (-torch.inf, torch.inf)
    if train._scale != "auto" and ((matched.values < low) | (matched.values > high)).any():
        raise InputError(f"some {name} ratings lie outside the scale {span_text(low, high)}")

    order = torch.cat([train.keys, matched.keys]).argsort()
    both = copy.copy(train)
    vars(both).pop("levels", None)
    for field in ("rows", "cols", "values"):
        setattr(both, field, torch.cat([getattr(train, field), getattr(matched, field)])[order])
    both.times = None
    if matched.times is not None:
        earlier = torch.full_like(train.values, torch.nan) if train.times is None else train.times
        both.times = torch.cat([earlier, matched.times])[order]
    return both, order >= len(train)
