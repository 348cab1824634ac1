"""The one door for tables and columns in memory: those of polars and Arrow become pandas'."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from scmc_torch.errors import InputError


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def is_frame(value: Any) -> bool:
    """Whether a value is a table. Its type is asked, since a lazy frame would start to work."""
    return hasattr(type(value), "columns") or isinstance(value, pa.RecordBatchReader)


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return hasattr(matrix, "tocoo")  # which spares the slow import of SciPy


def _from_objects(values: list[Any]) -> pd.Series:
    column = pd.Series(values, dtype=object)
    return column if column.hasnans else column.infer_objects()


def as_column(values: Any) -> Any:
    """A series from a polars or Arrow column, or from a table of one. The rest stays as it is."""
    if is_frame(values):
        frame = as_frame(values)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame
    if _is_polars(values) and hasattr(values, "to_arrow"):
        if "Int128" in str(values.dtype) or "Object" in str(values.dtype):  # which Arrow lacks
            return _from_objects(values.to_list())
        values = values.to_arrow()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        # Without this option, one gap would turn a column of long integers into floats.
        return values.to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, ValueError):  # such as a dictionary that lists a value twice
        return _from_objects(values.to_pylist())


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame from one of pandas or polars, from Arrow, or from a dict of columns."""
    if isinstance(table, pd.DataFrame):
        return table
    if is_frame(table) and _is_polars(table):
        table = table.lazy().collect().to_dict()
    elif is_frame(table) and hasattr(table, "__arrow_c_stream__"):
        table = pa.table(table)
        with suppress(pa.ArrowException, ValueError):  # this restores an index that pandas saved
            return table.to_pandas(integer_object_nulls=True)
        table = dict(zip(table.column_names, table.columns, strict=True))
    if not isinstance(table, Mapping):
        hint = "; read_ratings reads files" if isinstance(table, str) else ""
        raise InputError(
            f"expected a pandas, polars or Arrow table, got {type(table).__name__}{hint}"
        )
    try:
        return pd.DataFrame({name: as_column(values) for name, values in table.items()})
    except (TypeError, ValueError) as error:
        raise InputError(f"the columns do not make a table: {error}") from None


def with_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as its first columns, unless that only counts the rows."""
    if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    names = ["" if name is None or name in frame.columns else name for name in frame.index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def holds_lists(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and any(map(pd.api.types.is_list_like, column))


def has_labels(frame: pd.DataFrame) -> bool:
    """Whether the index is more than row numbers, which is all that polars and `read_csv` give."""
    return any(frame.index.names) or frame.index.dtype.kind != "i"


def indexed_by(frame: pd.DataFrame, position: int) -> pd.DataFrame:
    """The frame with one of its columns as its index."""
    others = np.arange(frame.shape[1]) != position
    return frame.loc[:, others].set_axis(pd.Index(frame.iloc[:, position]))
