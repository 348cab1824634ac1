"""Dealing ratings into folds, each of which is forecast by a model that left it out."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_count
from scmc_torch._internal.randomness import derive_seed, keyed_uniform
from scmc_torch.data.blocks import collected
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.split import IN_NO_FOLD, Split

__all__ = ["check_folds", "deal"]


def check_folds(folds: Any, ratings: Ratings) -> int:
    count = check_count(folds, "folds", least=2)
    if count > min(len(ratings), IN_NO_FOLD):
        raise InputError(
            f"folds can be at most {min(len(ratings), IN_NO_FOLD)} for {len(ratings):,} ratings, "
            f"got {count:,}; each fold trains a model, and 5 is usual"
        )
    return count


def _places(split: Split, rows: Tensor, cols: Tensor) -> Tensor:
    """Where these entries lie in `split.ratings`."""
    wanted = entry_keys(rows, cols, split.ratings.shape[0]).contiguous()
    return torch.searchsorted(split.ratings.keys, wanted)


def deal(split: Split, n_folds: int, seed: int) -> Split:
    """Deal the ratings into folds at random; of a split round a holdout, only the held-out ones.

    A query's members are forecast without each other's ratings of the item, so its errors go
    together. Were they forecast with them, they would cancel. So a group stays in one fold.
    """
    ratings, pool, known = split.ratings, split.pool, split.known_groups
    assert pool is not None

    def draw(rows: Tensor, cols: Tensor) -> Tensor:
        rows = rows if known is None else known.anchors[rows]
        keys = entry_keys(rows, cols, ratings.shape[0]) + derive_seed(seed, "folds")
        return (keyed_uniform(keys) * n_folds).byte()

    pooled = _places(split, pool.rows, pool.cols)
    if split.teaching is None:
        folds = collected(ratings, torch.uint8, draw, "rows", "cols")
    else:
        folds = torch.full((len(ratings),), IN_NO_FOLD, dtype=torch.uint8)
        folds[pooled] = draw(pool.rows, pool.cols)
        folds[_places(split, split.teaching.rows, split.teaching.cols)] = 0

    if known is None:
        groups = _places(split, split.calibration.rows, split.calibration.cols[:, None])
        # The rest go in pairs, so that even a rare item shows how its errors go together.
        rest = pooled[~torch.isin(pooled, groups)]
        shuffled = rest[keyed_uniform(rest + derive_seed(seed, "pairs")).argsort()]
        for together in (groups, cut_into_groups(shuffled, ratings.cols, 2)):
            folds[together] = folds[together[:, :1]]
    return replace(split, train=ratings, pool=pool.replace(folds=folds[pooled]), folds=folds)
