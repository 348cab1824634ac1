"""The titles of items."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.spelling import folded, near_names
from scmc_torch.errors import InputError, UnknownIdError

__all__ = ["grown_titles", "locate_titles", "titles_in"]

_LISTED = 5  # a judgement of what a message can hold


def titles_in(ratings: Ratings) -> pd.Series | None:
    """The item features' one column of titles, if there is one."""
    features = ratings.user_features if ratings.transposed else ratings.item_features
    names = [] if features is None else [c for c in features if str(c).casefold() == "title"]
    return features[names[0]] if features is not None and len(names) == 1 else None


def grown_titles(old: np.ndarray | None, offered: np.ndarray | None, count: int) -> Any:
    """`[count]` titles: those offered, else the old ones, else blank. `None` if there are none."""
    if old is None:
        return offered
    padded = np.append(old, np.full(count - len(old), "", object))
    return padded if offered is None else np.where(offered == "", padded, offered)


def locate_titles(ids: Ids, titles: np.ndarray | None, wanted: list[Any]) -> Tensor:
    """The position of each item: by its id, else by its title, else by its title in any case."""
    positions = ids.find(wanted).numpy()
    if titles is None or (positions >= 0).all():
        return ids.locate(wanted)
    texts = np.array(list(map(str, wanted)), object)
    fold = np.frompyfunc(folded, 1, 1)
    for as_key in (np.asarray, fold):
        unfound = np.flatnonzero(positions < 0)
        if not len(unfound):
            break
        keys = pd.Series(np.arange(len(titles)), as_key(titles))[titles != ""]
        asked = pd.Index(as_key(texts[unfound]))
        shared = keys.index.duplicated(keep=False)
        if (ambiguous := asked.isin(keys.index[shared])).any():
            first = ambiguous.argmax()
            matches = keys[keys.index == asked[first]].to_numpy()
            raise InputError(
                f"{len(matches)} items have the title {quote(texts[unfound[first]])}: "
                f"{_listing(ids, titles, matches)}; give the id"
            )
        positions[unfound] = keys[~shared].reindex(asked, fill_value=-1).to_numpy()
    if (positions < 0).any():
        text = texts[(positions < 0).argmax()]
        near = near_names(folded(text), fold(titles))
        hint = f"; did you mean {_listing(ids, titles, near)}?" if len(near) else ""
        raise UnknownIdError(f"unknown item {quote(text)}: no id or title matches{hint}")
    return torch.from_numpy(positions)


def _listing(ids: Ids, titles: np.ndarray, positions: np.ndarray) -> str:
    named = [f"{quote(titles[place])} ({ids.name(place)})" for place in positions[:_LISTED]]
    more = len(positions) - len(named)
    return ", ".join(named) + f" or {more:,} more" * (more > 0)
