"""Making a small frame quickly. Pandas's constructor would take a sixth of a ranking's time."""

from functools import lru_cache

import numpy as np
import pandas as pd

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None

__all__ = ["quick_frame"]


@lru_cache
def _header(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


@lru_cache
def _numbering(length: int) -> pd.RangeIndex:
    return pd.RangeIndex(length)


def quick_frame(columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """`pd.DataFrame(columns, copy=False)`, for arrays of one length."""
    blocks = []
    for place, array in enumerate(columns.values()):
        # How to hold text and dates is for pandas to choose.
        if create_dataframe_from_blocks is None or array.dtype.kind not in "biuf":
            return pd.DataFrame(columns, copy=False)
        blocks.append((array[None], np.array([place])))
    rows = _numbering(len(array)).view()
    return create_dataframe_from_blocks(blocks, rows, _header(tuple(columns)).view())
