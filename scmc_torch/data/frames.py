"""The ratings in a long frame, or in a dense array or frame."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scmc_torch._internal.checks import as_tensor, quote
from scmc_torch.data.columns import (
    ROLES,
    ColumnName,
    find_time_column,
    first_named,
    is_bookkeeping,
    is_time_name,
    lacking_columns,
    listed,
    plain_name,
    resolve_columns,
    role_of,
)
from scmc_torch.data.missing import MissingCodes
from scmc_torch.data.plausibility import doubt_roles, find_odd_columns, is_summary
from scmc_torch.data.tables import has_labels, indexed_by, with_labels
from scmc_torch.data.times import read_times
from scmc_torch.data.worded import LIKE_OR_DISLIKE, bare_numbers, likes_as_numbers, matches
from scmc_torch.errors import InputError, warn

_SAMPLE_ROWS = 3000  # to judge a column by, about as many as of a file
_USE_FROM_FRAME = "for a row for each rating use Ratings.from_frame"


def _as_numbers(cells: np.ndarray, missing: MissingCodes, labels: Any = None) -> np.ndarray:
    """float64 ratings from objects: `[n]` of them, or `[n, m]` under `m` column labels."""
    flat = pd.Series(cells.ravel(), dtype=object)
    values = np.array(pd.to_numeric(flat, errors="coerce").to_numpy(np.float64, na_value=np.nan))
    worded = np.flatnonzero(np.isnan(values) & flat.notna().to_numpy())
    codes, distinct = pd.factorize(flat.iloc[worded].astype(str).str.strip())
    texts = pa.array(distinct, pa.large_utf8())
    is_code = missing.among(texts)
    bare = bare_numbers(texts)
    if np.isin(values[~np.isnan(values)], (0, 1)).all():
        bare = likes_as_numbers(bare)
    bare = pd.to_numeric(bare.to_pandas(), errors="coerce")
    numbers = np.where(is_code, np.nan, bare.to_numpy(np.float64, na_value=np.nan))
    unread = np.isnan(numbers) & ~is_code
    if unread.any():
        first = worded[unread[codes].argmax()]
        row, *column = np.unravel_index(first, cells.shape)
        place = f"row {row + 1}" + "".join(f" of column {quote(labels[each])}" for each in column)
        raise InputError(
            f"the rating {quote(flat.iloc[first])} in {place} is not a number"
            + missing.offer(list(distinct[unread]))
        )
    values[worded] = numbers[codes]
    return values.reshape(cells.shape)


def _as_ratings(column: pd.Series, missing: MissingCodes) -> np.ndarray:
    if column.dtype.kind in "cmM":
        raise InputError(f"the ratings in column {quote(column.name)} are {column.dtype} values")
    if column.dtype.kind not in "biuf":
        return missing.blank_out(_as_numbers(column.to_numpy(object), missing))
    dtype = np.float32 if column.dtype == np.float32 else np.float64  # which spares a copy
    return missing.blank_out(column.to_numpy(dtype, na_value=np.nan))


def rating_columns(
    frame: pd.DataFrame, given: dict[str, ColumnName], missing: MissingCodes, day_first: bool | None
) -> tuple[pd.Series, pd.Series, np.ndarray, np.ndarray | None]:
    """`[n]` users, items, ratings and perhaps times. `given` may name the column of any role."""
    frame = with_labels(frame) if any(frame.index.names) else frame
    names = list(frame.columns)
    found = resolve_columns(names, given)
    if not found and names in ([0, 1, 2], [0, 1, 2, 3]):
        found = {"user": 0, "item": 1, "rating": 2}
        names[3:] = ["timestamp"] * (len(names) - 3)  # as in MovieLens
        sample = frame.head(_SAMPLE_ROWS).astype(str)
        if doubt := doubt_roles(sample, found, not frame[0].is_unique):
            warn(doubt)
    if len(found) < len(ROLES):
        wide = "; for users down and items across use Ratings.from_dense" if len(found) < 2 else ""
        raise InputError(lacking_columns(names, found) + wide)
    users, items, values = (frame.iloc[:, found[role]] for role in ROLES)
    times = None
    wanted = given.get("time")
    if (position := find_time_column(names, wanted, list(found.values()))) is not None:
        times = read_times(frame.iloc[:, position], day_first, 1 if wanted is None else 0.5)
    return users, items, _as_ratings(values, missing), times


def _holds_ids(column: pd.Series, missing: MissingCodes) -> bool:
    """Whether the first column of a wide frame names its rows, by its name or by its words."""
    name = plain_name(column.name)
    if column.hasnans or is_time_name(name):
        return False
    if role_of(name) in ROLES[:2] or name == "id" or is_bookkeeping(name):
        return bool(column.is_unique or column.dtype.kind == "O")
    texts = bare_numbers(pa.array(list(map(str, column.head(_SAMPLE_ROWS)))))
    are_ratings = matches(texts, rf"[-+.\de]+|{LIKE_OR_DISLIKE}") | missing.among(texts)
    return bool(len(column) > 1 and column.is_unique and not are_ratings.any())


def with_ids_as_labels(frame: pd.DataFrame, missing: MissingCodes) -> pd.DataFrame:
    """A wide frame with users down, labelled by their ids even if a column held those."""
    names = [name for name in (*frame.index.names, *frame.columns[:50]) if isinstance(name, str)]
    roles = set(map(role_of, names))
    if roles >= set(ROLES) or ({"user", "item"} <= roles and frame.shape[1] <= 4):
        raise InputError(f"the frame has the columns {listed(names)}: {_USE_FROM_FRAME}")
    if list(frame) == [f"column_{place}" for place in range(frame.shape[1])]:  # polars' default
        return frame.set_axis(range(frame.shape[1]), axis=1)
    if frame.empty or has_labels(frame):
        return frame
    place = first_named(frame.columns, ["user(?:id|name)?"])
    if place is None and not _holds_ids(frame.iloc[:, 0], missing):
        return frame
    frame = indexed_by(frame, place or 0)
    return frame.T if role_of(frame.index.name) == "item" else frame


def _frame_numbers(frame: pd.DataFrame, missing: MissingCodes) -> np.ndarray:
    if any(kind.kind in "cmM" for kind in frame.dtypes):
        raise InputError("the frame must hold numbers, with ids as labels, but it holds dates")
    with suppress(TypeError, ValueError):
        return np.asarray(frame.to_numpy(np.float64, na_value=np.nan))
    try:
        return _as_numbers(frame.to_numpy(object), missing, frame.columns)
    except InputError as error:
        raise InputError(
            f"the frame must hold numbers, with ids as labels: {error}; {_USE_FROM_FRAME}"
        ) from None


def _looks_long(dense: np.ndarray) -> bool:
    """Two columns of ids, one of them past any scale, and then a column of ratings."""
    if dense.shape[1] not in (3, 4) or len(dense) < 20 or not np.isfinite(dense).all():
        return False
    ids = dense[:, :2]
    are_ids = not (ids % 1).any() and len(np.unique(ids[:, 0])) > 10 and ids.min() >= 0
    return bool(are_ids and np.abs(dense[:, 2]).max() <= 10 < ids.max())


def dense_entries(
    matrix: Any, missing: MissingCodes
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
    """`[n]` rows, cols and values of a users × items array or frame, and its shape."""
    if isinstance(matrix, pd.DataFrame):
        numbers: Any = _frame_numbers(matrix, missing)
    elif isinstance(matrix, np.ma.MaskedArray):
        numbers = np.ma.filled(matrix.astype(np.float64), np.nan)
    elif missing.texts and np.ndim(cells := np.asarray(matrix, dtype=object)) == 2:
        numbers = _as_numbers(cells, missing, range(cells.shape[1]))
    else:
        numbers = matrix
    tensor = as_tensor(numbers, "the matrix").cpu()
    if tensor.ndim != 2:
        raise InputError(f"the matrix must be two-dimensional, got shape {tuple(tensor.shape)}")
    is_narrow_float = tensor.is_floating_point() and tensor.element_size() < 4
    dense = missing.blank_out((tensor.float() if is_narrow_float else tensor).numpy())
    rows, cols = np.nonzero(dense == dense)  # NaN differs from itself
    values = dense[rows, cols]
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    if _looks_long(dense):
        warn(f"the matrix looks like columns of users, items and ratings: {_USE_FROM_FRAME}")
    elif isinstance(matrix, pd.DataFrame) and np.isfinite(values).all():
        names = list(map(str, matrix.columns))
        odd = find_odd_columns(rows, cols, values, names)
        if suspects := [name for at, name in enumerate(names) if at in odd or is_summary(name)]:
            named = ", ".join(map(quote, suspects))
            warn(f"the column(s) {named} do not look like ratings: if not, drop them first")
    return rows, cols, values, (len(dense), dense.shape[1])
