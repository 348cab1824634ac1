"""Masks that choose some of the ratings."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.tables import as_column
from scmc_torch.errors import InputError, warn

__all__ = ["as_mask"]


def as_mask(keep: Any, count: int, frame_index: pd.Index | None) -> Tensor:
    """`[count]` flags on the CPU, in the order of the entries.

    Args:
        keep: A tensor, an array or a list in that order, or a pandas series by row of `to_frame`.
        frame_index: The index that `to_frame` has given its frames, if it was ever called.
    """
    flags = keep.cpu() if isinstance(keep, Tensor) else _as_flags(as_column(keep))
    if flags.dtype != torch.bool or flags.shape != (count,):
        raise InputError(
            f"keep must be a boolean mask of {count:,} entries, "
            f"got {flags.dtype} of shape {tuple(flags.shape)}"
        )
    if isinstance(keep, pd.Series | pd.DataFrame):
        return flags[_order_of_labels(keep.index, frame_index)]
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


def _order_of_labels(labels: pd.Index, frame_index: pd.Index | None) -> Tensor:
    """Where each entry's flag lies in a series, which may have been sorted or shuffled."""
    entries = pd.RangeIndex(len(labels))
    is_unique = labels.is_unique and labels.nlevels == 1
    order = labels.get_indexer(entries) if is_unique else np.array([-1])
    if (order < 0).any():
        raise InputError(
            "a pandas mask is matched by its index to the rows of ratings.to_frame(), and this "
            "one has other labels; make it from that frame"
        )
    # Any table's rows are numbered from 0, so only the very same index shows where a mask is from.
    if frame_index is None or (labels.equals(entries) and not labels.is_(frame_index)):
        warn(
            "this mask may not be from ratings.to_frame(), but is taken to be in its order, which "
            "is not that of the table that the ratings came from; make it from that frame, or "
            "pass mask.to_numpy() if its order is right"
        )
    return torch.from_numpy(order)
