"""The observed entries of a users × items matrix."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import (
    as_indices,
    as_tensor,
    check_choice,
    check_count,
    check_range,
    quote,
)
from scmc_torch._internal.display import span_text
from scmc_torch.data.advice import advising, as_keyword
from scmc_torch.data.columns import WITHOUT_RATINGS, ColumnName
from scmc_torch.data.frames import dense_entries, rating_columns, with_ids_as_labels
from scmc_torch.data.ids import Ids
from scmc_torch.data.masks import Numbering, as_mask
from scmc_torch.data.missing import MissingCodes
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.plausibility import doubt_codes
from scmc_torch.data.repeats import REPEAT_RULES, settle_repeats
from scmc_torch.data.scale import Scale, ScaleSetting, check_scale, find_grid
from scmc_torch.data.side_information import align_features, reorder_features
from scmc_torch.data.sorting import by_column
from scmc_torch.data.tables import as_column, as_frame, is_frame, is_sparse
from scmc_torch.data.times import in_seconds, read_times
from scmc_torch.errors import InputError, LimitError, warn
from scmc_torch.limits import MAX_IDS, check_dense


def sparse_triples(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, columns and values exactly as stored: zeros are kept and repeats are not summed."""
    if not is_sparse(matrix) or matrix.ndim != 2:
        raise InputError(f"expected a 2-D SciPy or torch sparse matrix, got {quote(matrix)}")
    if isinstance(matrix, Tensor):
        stored = matrix.detach().cpu().to_sparse_coo()
        return stored._indices()[0], stored._indices()[1], stored._values()
    coo = matrix.tocoo()
    return as_indices(coo.row, "rows"), as_indices(coo.col, "cols"), as_tensor(coo.data, "values")


def _indices(data: Any, name: str) -> Tensor:
    """int32 stays as it is, since sorting would narrow it again."""
    tensor = as_tensor(as_column(data), name).cpu()
    return tensor if tensor.dtype == torch.int32 else as_indices(tensor, name)


def _values(data: Any) -> Tensor:
    """float32 stays as it is, since sorting widens it without a second copy."""
    tensor = as_tensor(as_column(data), "values").cpu()
    return tensor if tensor.dtype == torch.float32 else tensor.double()


def _check_times(data: Any, n_ratings: int) -> np.ndarray | None:
    times = None if data is None else read_times(data)
    if times is not None and len(times) != n_ratings:
        raise InputError(f"there are {n_ratings:,} ratings but {len(times):,} times")
    return None if times is None else in_seconds(times)


def _check_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (users, items), got {quote(shape)}")
    n_users, n_items = (check_count(size, "each side of shape") for size in shape)
    if max(n_users, n_items) > MAX_IDS:
        raise LimitError(f"users and items are limited to {MAX_IDS:,} each, got {quote(shape)}")
    return n_users, n_items


def _check_ids(values: Any, size: int, role: str) -> Ids:
    ids = Ids(np.arange(size) if values is None else values, role)
    if len(ids) != size:
        raise InputError(f"the matrix has {size:,} {role}s, but got {len(ids):,} {role}_ids")
    return ids


class Ratings:
    """Observed ratings, with rows for users and columns for items.

    Args:
        rows: `[n]` user indices.
        cols: `[n]` item indices.
        values: `[n]` ratings. NaN is missing.
        shape: The numbers of users and items.
        user_ids: Raw ids in index order; 0, 1, 2… by default.
        item_ids: The same for items.
        scale: `(low, high)`, `None`, or `"auto"` for the observed range when the ratings sit on
            a small grid such as stars.
        user_features: A frame indexed by id, or an array in index order.
        item_features: The same for items.
        times: `[n]` numbers or dates that say when each rating was given.
        repeats: Which rating of a repeated entry is kept: the `"latest"` or `"earliest"` by time,
            or without times in the order given; the `"last"` or `"first"` in the order given; the
            `"highest"`, the `"lowest"` or their `"mean"`.

    The attributes `rows`, `cols` (int64), `values` and `times` (float64) are `[n]` CPU tensors,
    sorted by column and then by row. Treat them as read-only. `times` is `None` if there are none.
    It holds dates and Unix times as seconds since 1970, other numbers as given, and NaN for gaps.

    Examples:
        >>> ratings = Ratings([0, 0, 1], [0, 1, 1], [5, 3, 4], (2, 2), user_ids=["ann", "ben"])
        >>> ratings
        Ratings(3 ratings, 2 users × 2 items, scale 3 to 5)
        >>> ratings.user_counts.tolist()
        [2, 1]
    """

    times: Tensor | None = None
    _numbering: Numbering | None = None

    def __init__(
        self,
        rows: Any,
        cols: Any,
        values: Any,
        shape: tuple[int, int],
        *,
        user_ids: Any = None,
        item_ids: Any = None,
        scale: ScaleSetting = "auto",
        user_features: Any = None,
        item_features: Any = None,
        times: Any = None,
        repeats: str = "latest",
    ) -> None:
        check_choice(repeats, REPEAT_RULES, "rule for repeats")
        rows = _indices(rows, "rows")
        cols = _indices(cols, "cols")
        values = _values(values)
        if rows.ndim != 1 or not rows.shape == cols.shape == values.shape:
            raise InputError(
                "rows, cols and values must be one-dimensional and equally long, got shapes "
                f"{tuple(rows.shape)}, {tuple(cols.shape)} and {tuple(values.shape)}"
            )
        all_finite = bool(values.sum().isfinite())
        if not len(values) or (not all_finite and values.isnan().all()):
            raise InputError("there are no ratings")
        self.shape = _check_shape(shape)
        check_range(rows, self.shape[0], "rows")
        check_range(cols, self.shape[1], "cols")
        self.user_ids = _check_ids(user_ids, self.shape[0], "user")
        self.item_ids = _check_ids(item_ids, self.shape[1], "item")
        times = _check_times(times, len(values))
        if not all_finite:
            known = self._find_known(rows, cols, values)
            rows, cols, values = rows[known], cols[known], values[known]
            times = None if times is None else times[known.numpy()]
        columns = by_column(rows.numpy(), cols.numpy(), values.numpy(), self.shape, times)
        self.n_repeated = settle_repeats(columns, repeats)
        self._hold(columns)
        self._scale = check_scale(scale, self.values)
        self.user_features = align_features(user_features, self.user_ids)
        self.item_features = align_features(item_features, self.item_ids)

    def _find_known(self, rows: Tensor, cols: Tensor, values: Tensor) -> Tensor:
        """`[n]`: which values are not NaN. An infinite one is an error."""
        if values.isinf().any():
            first = values.isinf().nonzero()[0, 0]
            raise InputError(
                f"the rating of {self.user_ids.name(rows[first])} for "
                f"{self.item_ids.name(cols[first])} is {float(values[first])}"
            )
        return ~values.isnan()

    def _hold(self, columns: list[np.ndarray]) -> None:
        """Take sorted rows, cols, values and perhaps times as the entries."""
        self.rows, self.cols, self.values, *times = map(torch.from_numpy, columns)
        self.times = times[0] if times else None
        self._numbering = None

    def _reindex(self, rows: Tensor, cols: Tensor) -> None:
        """Give the entries new `[n]` indices, and put them in order again."""
        times = None if self.times is None else self.times.numpy()
        self._hold(by_column(rows.numpy(), cols.numpy(), self.values.numpy(), self.shape, times))

    @classmethod
    def from_dense(cls, matrix: Any, *, missing: Any = None, **keywords: Any) -> "Ratings":
        """From a users × items array in which NaN is missing. A frame's labels become the ids.

        If its rows have no labels, the ids may be in its first column, as in a wide file.
        `missing` is a number or a text, or a list of them, that also means "not rated".

        Examples:
            >>> Ratings.from_dense([[5, 0, 3], [0, 4, 0]], missing=0)
            Ratings(3 ratings, 2 users × 3 items, scale 3 to 5)
        """
        if is_sparse(matrix):
            raise InputError("the matrix is sparse: use Ratings.from_sparse")
        codes = MissingCodes.of(missing)
        if is_frame(matrix):
            matrix = with_ids_as_labels(as_frame(matrix), codes)
            keywords = {"user_ids": matrix.index, "item_ids": matrix.columns} | keywords
        if len(getattr(matrix, "shape", ())) == 2:
            check_dense(matrix.shape, "a dense matrix")
        with advising(as_keyword):
            rows, cols, values, shape = dense_entries(matrix, codes)
            if doubt := doubt_codes(values, codes):
                warn(doubt)
            return cls(rows, cols, values, shape, **keywords)

    @classmethod
    def from_sparse(cls, matrix: Any, *, missing: Any = None, **keywords: Any) -> "Ratings":
        """From a SciPy or torch sparse matrix. A stored zero is a rating, unless `missing=0`.

        Examples:
            >>> import scipy.sparse
            >>> Ratings.from_sparse(scipy.sparse.coo_array(([4.0, 0.0], ([0, 2], [1, 1]))))
            Ratings(2 ratings, 3 users × 2 items, scale 0 to 4)
        """
        rows, cols, values = sparse_triples(matrix)
        codes = MissingCodes.of(missing)
        form = str(getattr(matrix, "format", None) or matrix.layout)[-3:].upper()
        stored = matrix.data if form == "DIA" else values
        if form in ("DIA", "BSR", "BSC") and 0 not in codes.numbers and (stored == 0).any():
            raise InputError(
                f"a matrix in {form} form is padded with zeros, which cannot be told from ratings "
                "of 0: set missing=0 if no rating is 0, or else build it in COO or CSR form"
            )
        known = codes.blank_out(_values(values).numpy())
        with advising(as_keyword):
            return cls(rows, cols, known, matrix.shape, **keywords)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        user: ColumnName = None,
        item: ColumnName = None,
        rating: ColumnName = None,
        time: ColumnName = None,
        day_first: bool | None = None,
        missing: Any = None,
        **keywords: Any,
    ) -> "Ratings":
        """From a pandas, polars or Arrow table with a row for each rating.

        Columns are found under their usual names unless `user`, `item`, `rating` and `time` name
        them. `time=False` keeps no times, and `day_first` says how to read a date like 01/02/2024.
        `missing` is a number or a text, or a list of them, that means "not rated".
        `user_ids` and `item_ids` fix the order of the ids, and may add ones with no rating.

        Examples:
            >>> frame = {"user": ["ann", "ben"], "film": "Up", "stars": [4, 2], "time": [7, 3]}
            >>> Ratings.from_frame(frame).to_frame()
              user item  rating  time
            0  ann   Up     4.0   7.0
            1  ben   Up     2.0   3.0
        """
        given = {"user": user, "item": item, "rating": rating, "time": time}
        codes = MissingCodes.of(missing)
        with advising(as_keyword):
            users, items, values, times = rating_columns(as_frame(frame), given, codes, day_first)
            if doubt := doubt_codes(values, codes):
                warn(doubt)
            user_ids, rows = Ids.encode(users, "user", keywords.get("user_ids"))
            item_ids, cols = Ids.encode(items, "item", keywords.get("item_ids"))
            keywords = {"times": times} | keywords | {"user_ids": user_ids, "item_ids": item_ids}
            return cls(rows, cols, values, (len(user_ids), len(item_ids)), **keywords)

    @cached_property
    def levels(self) -> Tensor | None:
        """The evenly spaced values that the ratings sit on, or `None` if there is no small grid."""
        return find_grid(self.values)

    @property
    def scale(self) -> Scale:
        """The `(low, high)` that regions are clipped to, if any."""
        if self._scale != "auto":
            return self._scale
        return None if self.levels is None else (float(self.levels[0]), float(self.levels[-1]))

    @property
    def keys(self) -> Tensor:
        """`col * n_users + row` for each entry, in increasing order."""
        return entry_keys(self.rows, self.cols, self.shape[0])

    @property
    def user_counts(self) -> Tensor:
        """`[n_users]` numbers of ratings."""
        return self.rows.bincount(minlength=self.shape[0])

    @property
    def item_counts(self) -> Tensor:
        """`[n_items]` numbers of ratings."""
        edges = torch.arange(self.shape[1] + 1, device="cpu")
        return torch.searchsorted(self.cols, edges).diff()

    @property
    def transposed(self) -> bool:
        """Whether the rows are items, as they are in `ratings.T`."""
        return self.user_ids.role == "item"

    @property
    def T(self) -> "Ratings":
        """The same ratings with items as rows, so that a group is one user and K items."""
        other = copy.copy(self)
        other.shape = self.shape[1], self.shape[0]
        other.user_ids, other.item_ids = self.item_ids, self.user_ids
        other.user_features, other.item_features = self.item_features, self.user_features
        other._reindex(self.cols, self.rows)
        return other

    def subset(self, keep: Any) -> "Ratings":
        """The entries where a boolean mask is true, with the same shape, ids and features.

        An automatic scale is found again, so that it says nothing about the entries left out.

        Args:
            keep: A tensor, an array or a list in the order of `values`, which is also that of
                `to_frame()`. A pandas series is matched to that frame's rows by its index. The
                table that the ratings were read from has another order.

        Examples:
            >>> ratings = Ratings([0, 0, 1], [0, 1, 0], [5, 3, 4], (2, 2), times=[30, 10, 20])
            >>> frame = ratings.to_frame().sort_values("time")
            >>> ratings.subset(frame["time"] < 25).times.tolist()
            [20.0, 10.0]
        """
        kept = as_mask(keep, len(self), self._numbering).nonzero()[:, 0]
        other = copy.copy(self)
        vars(other).pop("levels", None)
        other._numbering = None
        other.rows, other.cols, other.values = self.rows[kept], self.cols[kept], self.values[kept]
        other.times = None if self.times is None else self.times[kept]
        return other

    def along(self, axis: int, chosen: Tensor) -> "Ratings":
        """The entries in some rows (axis 0) or columns (axis 1), as a `subset`."""
        is_chosen = torch.zeros(self.shape[axis], dtype=torch.bool, device="cpu")
        is_chosen[chosen] = True
        return self.subset(is_chosen.index_select(0, self.cols if axis else self.rows))

    def aligned_to(self, user_ids: Any, item_ids: Any) -> tuple["Ratings", int]:
        """These ratings, matched by id, in the matrix of other ratings or of a model.

        Args:
            user_ids: The ids of that matrix's rows. If they are `Ids` of items, as they are after
                `.T`, the result has items as rows too, whichever way round these ratings are.
            item_ids: The ids of its columns.

        Returns:
            The ratings whose user and item are both known, which may be none, and the number of
            the others. `Ids.extended` makes room for those.

        Examples:
            >>> new = Ratings.from_frame({"user": ["2", "9"], "item": "Up", "rating": [4, 1]})
            >>> known, n_unknown = new.aligned_to([1, 2, 3], ["Jaws", "Up"])
            >>> known.rows.tolist(), known.cols.tolist(), n_unknown
            ([1], [1], 1)
        """
        row_ids = user_ids if isinstance(user_ids, Ids) else Ids(user_ids, "user")
        col_ids = Ids(item_ids, "item" if row_ids.role == "user" else "user")
        source = self if row_ids.role == self.user_ids.role else self.T
        rows = row_ids.find(source.user_ids)[source.rows]
        cols = col_ids.find(source.item_ids)[source.cols]
        known = (rows >= 0) & (cols >= 0)
        other = source.subset(known)
        other.shape = _check_shape((len(row_ids), len(col_ids)))
        other._reindex(rows[known], cols[known])
        for side, ids in (("user", row_ids), ("item", col_ids)):
            setattr(other, f"{side}_ids", ids)
            if (features := getattr(source, f"{side}_features")) is not None:
                positions = getattr(source, f"{side}_ids").find(ids).numpy()
                setattr(other, f"{side}_features", reorder_features(features, positions, ids))
        return other, len(self) - len(other)

    def with_features(self, user_features: Any = None, item_features: Any = None) -> "Ratings":
        """The same ratings with new features for the rows, the columns or both."""
        other = copy.copy(self)
        if user_features is not None:
            other.user_features = align_features(user_features, self.user_ids)
        if item_features is not None:
            other.item_features = align_features(item_features, self.item_ids)
        return other

    def to_frame(self) -> pd.DataFrame:
        """Columns `user`, `item`, `rating` and, if there are times, `time`.

        Row j holds `values[j]`, so the frame is sorted by item and then by user, and a mask of its
        rows suits `subset`. Under `.T` the columns keep their meaning, and it is sorted by user.
        """
        ids = {
            self.user_ids.role: self.user_ids.take(self.rows),
            self.item_ids.role: self.item_ids.take(self.cols),
        }
        columns = {"user": ids["user"], "item": ids["item"], "rating": self.values.numpy()}
        if self.times is not None:
            columns["time"] = self.times.numpy()
        self._numbering = self._numbering or Numbering(len(self), self.item_ids.role)
        return self._numbering.frame(columns)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        scale = "no scale" if self.scale is None else f"scale {span_text(*self.scale)}"
        return (
            f"Ratings({len(self):,} ratings, {self.shape[0]:,} {self.user_ids.role}s × "
            f"{self.shape[1]:,} {self.item_ids.role}s, {scale})"
        )


def check_ratings(ratings: Any) -> None:
    if not isinstance(ratings, Ratings):
        raise InputError(
            f"expected Ratings, got {type(ratings).__name__}; "
            "use read_ratings, Ratings.from_frame, .from_dense or .from_sparse"
        )


def check_varied(ratings: Ratings) -> None:
    """Refuse ratings that are all equal, since any ranking from them would be rounding noise."""
    if len(ratings) and (lowest := ratings.values.min()) == ratings.values.max():
        raise InputError(
            f"all {len(ratings):,} ratings are {float(lowest):g}, as with clicks or purchases, so "
            f"there is no rating to predict: {WITHOUT_RATINGS}"
        )
