"""Titles lined up with the ids of the items."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch.data.columns import first_named, listed
from scmc_torch.data.ids import Ids
from scmc_torch.data.side_information import describe_few_matches, indexed_by_id
from scmc_torch.data.tables import as_column, as_frame, is_frame
from scmc_torch.errors import InputError, warn

TITLE = "(?:item|movie|film|book|product|user|full)?(?:title|name)"


def find_titles(frame: pd.DataFrame) -> pd.Series:
    """The column of titles: the one with the most usual name, or else the first of text."""
    place = first_named(frame.columns, ("title", TITLE, ".*title", ".*name"))
    if place is None:
        place = next((place for place, kind in enumerate(frame.dtypes) if kind.kind in "OU"), None)
    if place is None or frame.iloc[:, place].isna().all():
        raise InputError(f"found no titles among the columns {listed(list(frame.columns))}")
    return frame.iloc[:, place]


def align_titles(titles: Any, ids: Ids) -> np.ndarray:
    """`[len(ids)]` titles, blank where there is none. It warns if few ids match."""
    if is_frame(titles):
        titles = find_titles(indexed_by_id(as_frame(titles), ids))
    elif ids.index.equals(pd.RangeIndex(len(ids))):  # only then can a position stand for an id
        titles = as_column(titles)
    if not isinstance(titles, pd.Series | Mapping):
        raise InputError(
            "titles must be a series or a dict by item id, such as read_titles gives, or a frame "
            f"with a column of ids, got {type(titles).__name__}"
        )
    offered = Ids(titles.keys(), ids.role)
    if mismatch := describe_few_matches(offered, ids):
        warn(f"in the titles, {mismatch}")
    series = pd.Series(titles, dtype=object).fillna("")
    return np.append(series.astype(str).to_numpy(object), "")[offered.find(ids).numpy()]
