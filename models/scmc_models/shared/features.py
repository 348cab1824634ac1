"""Tables of side information, turned into sparse rows of numbers.

Every column becomes a few *slots*, and every row a short list of `(slot, weight)` pairs, so a
layer over the features is one `embedding_bag`, however many labels there are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse
import torch
from numpy.typing import NDArray
from pandas.api import types
from torch import Tensor

from scmc_torch._internal import quote
from scmc_torch.errors import InputError

__all__ = ["EncodedFeatures", "encode_features"]

# Every number below is a judgement about common tables. No benchmark chose them.
KNOTS = 6
"""Slots of a numeric column, at evenly spaced quantiles."""
MAX_CURVES = 32
"""Numeric columns that get knots. More are taken for an embedding, with one slot each."""
WIDE_VARIANCE = 2.5
"""The summed variance of an embedding's slots: that of about three columns of labels."""
MAX_DEVIATIONS = 5
"""Standard deviations from the mean at which an embedding's values are clipped."""
MIN_ROWS = 3
"""Rows that must share a label. A rarer one only repeats what the ids say."""
MAX_LABELS = 1000
"""Slots of a column of labels. The commonest labels get them."""
MAX_LABELS_PER_CELL = 20
"""Labels kept in one cell, the commonest first, since every row is padded to the longest."""
MIN_SHARED = 0.1
"""Share of a column's filled rows that must hold a shared label, or it is free text."""
NUMERIC_SHARE = 0.95
"""Share of a text column that must parse as numbers for the rest to count as gaps."""


@dataclass(frozen=True)
class EncodedFeatures:
    """A sparse `[n, len(names)]` matrix, whose rows are padded with weights of zero.

    Attributes:
        names: What each slot stands for: `genres=Comedy` for a label, `age~25` for a knot.
        slots: `[n, width]` int32 positions in `names`.
        weights: `[n, width]` float32.
    """

    names: list[str]
    slots: Tensor
    weights: Tensor

    def matrix(self) -> scipy.sparse.csr_array:
        n_rows, width = self.slots.shape
        stored = self.weights.numpy().ravel(), self.slots.numpy().ravel()
        offsets = np.arange(n_rows + 1, dtype=np.int64) * width
        return scipy.sparse.csr_array((*stored, offsets), (n_rows, len(self.names)))


class _Column(NamedTuple):
    names: list[str]
    rows: NDArray[np.int64]
    slots: NDArray[np.int64]
    weights: NDArray[np.float64]


_NOTHING = _Column([], np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def encode_features(frame: pd.DataFrame) -> EncodedFeatures:
    """Encode each column by its kind. A gap fills no slot, and no rating is looked at."""
    columns: list[tuple[str, pd.Series | _Column]] = []
    for name, column in frame.reset_index(drop=True).items():
        try:
            columns += [(f"{name}{suffix}", part) for suffix, part in _read(column.dropna())]
        except (ValueError, TypeError, OverflowError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"the feature {quote(name)} cannot be encoded: {cause}") from None
    # How numbers are encoded depends on how many columns of them there are.
    n_numeric = sum(isinstance(column, pd.Series) for _, column in columns)
    names: list[str] = []
    parts = [_NOTHING]
    for name, column in columns:
        part = column if isinstance(column, _Column) else _encode_numbers(column, n_numeric)
        parts.append(part._replace(slots=part.slots + len(names)))
        names += [name + suffix for suffix in part.names]

    sizes = np.sum([np.bincount(part.rows, minlength=len(frame)) for part in parts], axis=0)
    slots = np.zeros((len(frame), sizes.max(initial=0)), np.int32)
    weights = np.zeros(slots.shape, np.float32)
    order = np.concatenate([part.rows for part in parts]).argsort(kind="stable")
    filled = np.arange(slots.shape[1]) < sizes[:, None]
    slots[filled] = np.concatenate([part.slots for part in parts])[order]
    weights[filled] = np.concatenate([part.weights for part in parts])[order]
    return EncodedFeatures(names, torch.from_numpy(slots), torch.from_numpy(weights))


def _read(column: pd.Series) -> list[tuple[str, pd.Series | _Column]]:
    """A column without gaps as series of floats or as encoded labels, each with a name's suffix."""
    if column.empty:
        return []
    first = column.iloc[0]
    if isinstance(first, list | tuple | np.ndarray) and types.infer_dtype(first) == "floating":
        vectors = pd.DataFrame(column.tolist(), index=column.index, dtype=np.float64)
        return [(f"[{position}]", numbers) for position, numbers in vectors.items()]
    numbers = _as_numbers(column)
    return [("", _encode_labels(column) if numbers is None else numbers)]


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """The column as floats, with times in days, or `None` if it holds labels."""
    kind = types.infer_dtype(column)
    if kind in ("categorical", "boolean"):
        return None
    if kind == "period":
        column, kind = column.astype("period[D]").dt.to_timestamp(), "datetime"
    if kind in ("datetime64", "datetime", "date"):
        return _days(column)
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return column.astype(np.float64)
    # One "unknown" in a file turns a whole column of years or dates into text.
    text = column.astype(str)
    numbers = pd.to_numeric(text, errors="coerce").astype(np.float64)
    if numbers.notna().mean() >= NUMERIC_SHARE:
        return numbers
    if text.str.match(r"\d{4}-\d\d-\d\d").mean() >= NUMERIC_SHARE:
        return _days(text, "ISO8601")
    return None


def _days(column: pd.Series, form: str | None = None) -> pd.Series:
    """Days since 1970, or NaN for what is no time."""
    times = pd.to_datetime(column, utc=True, errors="coerce", format=form)
    days = (times - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)
    # pandas 2 parses only the years from 1677 to 2262.
    lost = column[days.isna()].astype(str).str[:10]
    lost = lost[(lost < "1678") | (lost >= "2262")]
    texts = pa.array(lost, pa.string())
    dates = pc.strptime(texts, "%Y-%m-%d", "s", error_is_null=True)
    real = pc.equal(dates.cast(pa.date32()).cast(pa.string()), texts)  # 31 February rolls over
    seconds = pc.if_else(real, dates.cast(pa.int64()), None).to_numpy(zero_copy_only=False)
    return days.fillna(pd.Series(seconds / 86_400, lost.index))


def _encode_numbers(column: pd.Series, n_numeric: int) -> _Column:
    """Split each value between the two knots around it, in proportion to its rank.

    The layer above then learns a piecewise linear curve that no unit, skew or outlier can upset.
    """
    column = column[np.isfinite(column.to_numpy())]
    rows = column.index.to_numpy()
    levels, codes, counts = np.unique(column.to_numpy(), return_inverse=True, return_counts=True)
    if len(levels) < 2:
        return _NOTHING
    if n_numeric > MAX_CURVES:
        # Ranks would flatten the few large values that make a row of similarities informative.
        values = column.to_numpy() / np.abs(levels).max()
        scores = ((values - values.mean()) / values.std()).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        weights = (scores - scores.mean()) * (WIDE_VARIANCE / n_numeric) ** 0.5
        return _Column([""], rows, np.zeros_like(rows), weights)
    if len(levels) <= KNOTS:
        return _Column([f"={level:g}" for level in levels], rows, codes, np.ones(len(rows)))
    ranks = counts.cumsum() - counts / 2
    places = (ranks - ranks[0]) / (ranks[-1] - ranks[0]) * (KNOTS - 1)
    knots = np.interp(np.arange(KNOTS), places, levels)
    left = np.minimum(places[codes].astype(np.int64), KNOTS - 2)
    share = places[codes] - left
    return _Column(
        [f"~{knot:g}" for knot in knots],
        np.concatenate([rows, rows]),
        np.concatenate([left, left + 1]),
        np.concatenate([1 - share, share]),
    )


def _encode_labels(column: pd.Series) -> _Column:
    """A slot for each shared label. A row with k of them gives each the weight 1 / √k."""
    cells = column.astype(object).explode().dropna().astype(str)
    labels = cells.str.split("|", regex=False).explode().astype(str).str.strip()
    pairs = labels[labels != ""].rename("label").rename_axis("row").reset_index().drop_duplicates()
    counts = pairs["label"].value_counts().sort_index()
    kept = counts[counts >= MIN_ROWS].sort_values(ascending=False, kind="stable").index[:MAX_LABELS]
    pairs = pairs.assign(slot=kept.get_indexer(pairs["label"])).sort_values(["row", "slot"])
    pairs = pairs[pairs["slot"] >= 0].groupby("row").head(MAX_LABELS_PER_CELL)
    rows, slots = pairs["row"].to_numpy(np.int64), pairs["slot"].to_numpy(np.int64)
    sizes = np.bincount(rows)
    if np.count_nonzero(sizes) < MIN_SHARED * len(column):
        return _NOTHING
    return _Column([f"={label}" for label in kept], rows, slots, sizes[rows] ** -0.5)
