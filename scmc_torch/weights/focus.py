"""Test weights that people can state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import check_count, quote
from scmc_torch._internal.devices import on_cpu
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.limits import MAX_IDS
from scmc_torch.weights.base import WeightEstimator
from scmc_torch.weights.forms import ProductWeights

__all__ = ["Focus"]


def _listed(wanted: Any, ids: Ids) -> Tensor:
    """A mask of the ids that are wanted. `None` wants all."""
    chosen = torch.full((len(ids),), wanted is None)
    if wanted is not None:
        chosen[
            ids.locate(wanted if np.iterable(wanted) and not np.isscalar(wanted) else [wanted])
        ] = True
    return chosen


def _in_genre(features: pd.DataFrame | None, genre: str) -> Tensor:
    """From a column `genre` or `genres` such as `Action|Comedy`, or from a flag of that name."""
    if features is None:
        raise InputError("a genre needs item features: give item_features (--item-features)")
    wanted = str(genre).strip().casefold()
    columns = {str(name).strip().casefold(): name for name in features.columns}
    genre_column = columns.get("genres", columns.get("genre"))
    if genre_column is None:
        if wanted not in columns:
            raise InputError(f"the item features have no column 'genres' or {quote(genre)}")
        flags = pd.to_numeric(features[columns[wanted]], errors="coerce")
        return torch.tensor((flags > 0).to_numpy(bool, na_value=False))
    names = features[genre_column].reset_index(drop=True).explode().dropna().astype(str)
    names = names.str.split(r"[|,;]", regex=True).explode().str.strip()
    matches = names.index[names.str.casefold() == wanted]
    if matches.empty:
        known = ", ".join(map(quote, sorted(names.unique())[:30]))
        raise InputError(f"no item has the genre {quote(genre)}; the genres are {known}")
    return torch.zeros(len(features), dtype=torch.bool).index_fill_(0, torch.tensor(matches), True)


@dataclass(frozen=True)
class Focus(WeightEstimator):
    """Test weights of 1 on the users and items that meet every condition given.

    The guarantee is then about groups drawn from those, and calibration is spent on them.
    Users and items keep their meaning under `ratings.T`.

    Args:
        items: Ids of items.
        users: Ids of users.
        genre: A genre in the item features.
        min_ratings: The fewest ratings that an item may have.
        elsewhere: The factor for a user or an item that is left out. At 0, queries about them
            are refused.

    Examples:
        >>> ratings = Ratings([0, 1, 1], [0, 0, 2], [4.0, 5.0, 3.0], (2, 3), item_ids=list("abc"))
        >>> Focus(items=["a", "b"], min_ratings=1).fit(ratings).col.tolist()
        [1.0, 0.0, 0.0]
    """

    items: Any = None
    users: Any = None
    genre: str | None = None
    min_ratings: int = 0
    elsewhere: float = 0.0

    @on_cpu()
    def fit(self, ratings: Ratings) -> ProductWeights:
        if not 0 <= self.elsewhere < math.inf:
            raise InputError(f"elsewhere must be a weight of at least 0, got {self.elsewhere}")
        # Under `ratings.T` the attributes named for users describe the items, and the reverse.
        if ratings.transposed:
            user_ids, item_ids = ratings.item_ids, ratings.user_ids
            item_features = ratings.user_features
            item_counts = ratings.user_counts
        else:
            user_ids, item_ids = ratings.user_ids, ratings.item_ids
            item_features = ratings.item_features
            item_counts = ratings.item_counts
        items = _listed(self.items, item_ids)
        items &= item_counts >= check_count(self.min_ratings, "min_ratings", 0, MAX_IDS)
        if self.genre is not None:
            items &= _in_genre(item_features, self.genre)
        users = _listed(self.users, user_ids)
        masks = (items, users) if ratings.transposed else (users, items)
        return ProductWeights(*(mask.double().where(mask, self.elsewhere) for mask in masks))
