"""Masks that choose some of the ratings."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.tables import as_column
from scmc_torch.errors import InputError, warn

__all__ = ["Numbering", "as_mask"]


class Numbering:
    """Numbers the rows of the frames of some ratings, and recognises a series that is from one.

    Any table's rows are numbered from 0, so the labels alone do not show where a mask is from.

    Args:
        order: The role of the ids that the entries are sorted by.
    """

    def __init__(self, count: int, order: str) -> None:
        self.index = pd.RangeIndex(count)
        self.attrs = {"numbered_by": order}

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        frame = pd.DataFrame(columns, index=self.index.view(), copy=True)
        frame.attrs.update(self.attrs)
        return frame

    def is_behind(self, mask: pd.Series | pd.DataFrame) -> bool:
        if mask.index.equals(self.index):  # rows that were numbered anew would look the same
            return bool(mask.index.is_(self.index))
        return self.attrs.items() <= mask.attrs.items()  # which pandas keeps through a sort


def as_mask(keep: Any, count: int, numbering: Numbering | None) -> Tensor:
    """`[count]` flags on the CPU, in the order of the entries.

    Args:
        keep: A tensor, an array or a list in that order, or a pandas series by row of `to_frame`.
        numbering: That of `to_frame`, if it was ever called.
    """
    flags = keep.cpu() if isinstance(keep, Tensor) else _as_flags(as_column(keep))
    if flags.dtype != torch.bool or flags.shape != (count,):
        raise InputError(
            f"keep must be a boolean mask of {count:,} entries, "
            f"got {flags.dtype} of shape {tuple(flags.shape)}"
        )
    if isinstance(keep, pd.Series | pd.DataFrame):
        flags = flags[_order_of_labels(keep.index)]
        if numbering is None or not numbering.is_behind(keep):
            warn(
                "this mask may not be from ratings.to_frame(), but is taken to be in its order, "
                "which is not that of the table that the ratings came from; make it from that "
                "frame, or pass mask.sort_index().to_numpy() if its labels are right"
            )
    return flags


def _as_flags(keep: Any) -> Tensor:
    if not isinstance(keep, list | tuple) and getattr(keep, "ndim", None) != 1:
        raise InputError(f"keep must be a boolean mask of one dimension, got {quote(keep)}")
    column = pd.Series(keep).infer_objects()
    if column.isna().any():
        raise InputError("the mask has missing values; say what they mean, as fillna(False) does")
    if not pd.api.types.is_bool_dtype(column):
        raise InputError(f"keep must be a boolean mask, got values of {column.dtype}")
    return torch.from_numpy(column.to_numpy(dtype=bool, copy=True))


def _order_of_labels(labels: pd.Index) -> Tensor:
    """Where each entry's flag lies in a series, which may have been sorted or shuffled."""
    is_unique = labels.is_unique and labels.nlevels == 1
    order = labels.get_indexer(pd.RangeIndex(len(labels))) if is_unique else np.array([-1])
    if (order < 0).any():
        raise InputError(
            "a pandas mask is matched by its index to the rows of ratings.to_frame(), and this "
            "one has other labels; make it from that frame"
        )
    return torch.from_numpy(order)
