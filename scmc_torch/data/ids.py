"""Raw ids, and their positions along one side of the matrix."""

import re
import threading
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.spelling import near_names, unaccented
from scmc_torch.data.tables import as_column
from scmc_torch.errors import InputError, UnknownIdError, warn

PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
"""Text that survives a round trip through int64 unchanged."""

_FEW = 64
"""Up to about so many ids are quicker to look up one by one."""
_PLAIN_TYPES = {int, str, np.int64}
_REMEMBERED = 2**16
"""Ids whose positions are kept for the next query. A memory budget, of about 10 MB."""
_MOST_SEARCHED = 20_000
"""Among more ids, a search for near spellings would hold up an error. A judgement."""
_hashing = threading.Lock()


def composed(texts: pd.Index) -> pd.Index:
    """Texts in Unicode NFC, so that an accent is the same however the keyboard stored it."""
    values = texts.to_numpy(object)
    if all(map(str.isascii, values)):
        return texts
    return pd.Index(list(map(partial(unicodedata.normalize, "NFC"), values)), dtype=object)


def look_alike(texts: pd.Index) -> pd.Index:
    """Keys that are equal for texts that differ only in case, width, spacing or a full stop."""
    values = texts.to_numpy(object)
    if not all(map(str.isascii, values)):
        values = [unicodedata.normalize("NFKC", text).encode(errors="replace") for text in values]
    keys = pc.utf8_trim(pc.utf8_lower(pa.array(values, pa.large_utf8())), ". ")
    return pd.Index(pc.replace_substring(keys, " ", "").to_pandas())


def factorize(values: Any) -> tuple[np.ndarray, Any]:
    """`pd.factorize`, except that text does not end at a NUL, as it does in pandas 2."""
    dtype = getattr(values, "dtype", None)
    if not (pd.api.types.is_object_dtype(dtype) or getattr(dtype, "storage", None) == "python"):
        return pd.factorize(values)
    # One gap among the texts makes pandas hash them as Python objects.
    codes, distinct = pd.factorize(np.append(np.asarray(values, object), np.array([None])))
    return codes[:-1], distinct


def _bytes_as_text(data: bytes) -> str:
    """Readable bytes are their text. Others are spelt out, so that no two become one."""
    text = data.decode(errors="surrogateescape")
    is_tidy = text == unicodedata.normalize("NFC", text).strip() and not text.startswith("\\x")
    if text.isprintable() and is_tidy:
        return text
    return str(UUID(bytes=data)) if len(data) == 16 else f"\\x{data.hex()}"


def as_id(value: Any) -> int | str:
    """A whole number of any type as an `int`, and anything else as its text."""
    if isinstance(value, Tensor | pa.Scalar):
        value = value.item() if isinstance(value, Tensor) else value.as_py()
    if isinstance(value, bytes | bytearray | memoryview):
        return _bytes_as_text(bytes(value))
    if isinstance(value, Decimal) and value.is_finite():
        return int(value) if value == int(value) else f"{value:f}".rstrip("0")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return int(value)
    return int(value) if pd.api.types.is_integer(value) else str(value)


def warn_of_lost_digits(array: np.ndarray, role: str) -> None:
    """Warn of floats among some ids that are too large to tell neighbouring integers apart."""
    if array.dtype.kind != "f":
        array = np.array([value for value in array if isinstance(value, float | np.floating)])
    rounded = array[np.spacing(np.abs(array)) > 1]
    if len(rounded):
        warn(
            f"{role} ids such as {rounded[0]:.0f} are {array.dtype} values, which at this size "
            f"have lost digits, so that several {role}s may have become one: load the column as "
            'text or as integers, such as dtype="Int64", which may have gaps'
        )


def as_index(values: Any, role: str) -> pd.Index:
    """Ids as int64 when they all are whole numbers that fit, and otherwise as their text."""
    if isinstance(values, Ids):
        return values.index
    values = values.cpu().numpy() if isinstance(values, Tensor) else as_column(values)
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise InputError(f"expected a list of {role} ids, got {quote(values)}")
    if not hasattr(values, "ndim"):
        # Inference would turn [2**60 + 1, 0.5] into floats and lose a digit.
        values = pd.Index(list(values), dtype=object, tupleize_cols=False)
    if values.ndim != 1:
        raise InputError(f"{role} ids must be one-dimensional, got shape {tuple(values.shape)}")
    array = np.asarray(values)
    if array.dtype.kind == "i":
        return pd.Index(array, dtype=np.int64)
    if pd.isna(array).any():
        raise InputError(f"{role} id number {pd.isna(array).argmax() + 1} is missing")
    if pd.api.types.infer_dtype(array) not in ("string", "integer"):
        warn_of_lost_digits(array, role)
        array = np.array(list(map(as_id, pd.Index(array, object, tupleize_cols=False))), object)
    kind = pd.api.types.infer_dtype(array)
    if not len(array) or (kind == "integer" and max(-int(array.min()), int(array.max())) < 2**63):
        return pd.Index(array.astype(np.int64))
    return composed(pd.Index(array if kind == "string" else list(map(str, array)), dtype=object))


def _all_plain(text: pd.Index) -> bool:
    return all(map(PLAIN_INTEGER.fullmatch, text))


def _as_texts(index: pd.Index) -> pd.Index:
    return index if index.dtype == object else index.astype(str).astype(object)


def _hashed(index: pd.Index) -> pd.Index:
    """The index with its hash table filled, which not every pandas does safely among threads."""
    with _hashing:
        index.get_indexer(index[:1].repeat(2))
    return index


class Ids:
    """The ids of the users, or of the items, in index order.

    An id is identified by its text: `1`, `1.0` and `"1"` are the same, `"007"` and `"7"` are not.

    Examples:
        >>> ids = Ids([10, 20])
        >>> ids.find(["20", 30]).tolist()
        [1, -1]
        >>> ids.extended(["20", 30]).tolist()
        [10, 20, 30]
    """

    def __init__(self, values: Any, role: str = "user") -> None:
        self.role = role
        self.index = as_index(values, role)
        if not self.index.is_unique:
            repeated = self.index[self.index.duplicated()][0]
            raise InputError(f"the {role} id {quote(repeated)} is repeated")

    @classmethod
    def encode(cls, values: Any, role: str, order: Any = None) -> tuple["Ids", Tensor]:
        """The distinct ids of a column, and the position of each value among them.

        Unless `order` lists the ids, they are sorted, so that positions depend on neither the
        order nor the source of the rows.
        """
        if order is not None:
            found, positions = cls.encode(values, role)
            ids = cls(order, role)
            return ids, ids.locate(found)[positions]
        is_int_index = isinstance(values, pd.Index) and values.dtype == np.int64
        if is_int_index and values.is_monotonic_increasing and values.is_unique:  # as files give
            return cls(values, role), torch.arange(len(values), device="cpu")
        try:
            codes, distinct = factorize(values)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"{role} ids must be numbers or text: {error}") from None
        if (codes < 0).any():
            raise InputError(f"the {role} id in row {(codes < 0).argmax() + 1} is missing")
        index = as_index(distinct, role)
        merged = index.unique()
        numeric = merged.dtype == object and _all_plain(merged)
        ids = cls(merged[(merged.astype(np.int64) if numeric else merged).argsort()], role)
        return ids, torch.from_numpy(ids.index.get_indexer(index)[codes])

    @cached_property
    def _by_value(self) -> pd.Index:
        return _hashed(self.index)

    @cached_property
    def _by_text(self) -> pd.Index:
        return _hashed(_as_texts(self.index))

    @cached_property
    def _position(self) -> Callable[[Any], int]:
        return lru_cache(_REMEMBERED)(self._by_value.get_loc)

    def __getstate__(self) -> dict[str, Any]:
        return {"role": self.role, "index": self.index}  # a copy must fill its own hash tables

    def find(self, values: Any) -> Tensor:
        """The position of each id, or -1 where it is unknown."""
        wanted = as_index(values, self.role)
        if wanted.dtype == self.index.dtype:
            return torch.from_numpy(self._by_value.get_indexer(wanted))
        return torch.from_numpy(self._by_text.get_indexer(_as_texts(wanted)))

    def locate(self, values: Any) -> Tensor:
        """The position of each id. An unknown one is an error that names it."""
        few = values
        if type(values) in (np.ndarray, Tensor) and values.ndim == 1 and len(values) <= _FEW:
            few = values.tolist()
        if type(few) in (list, tuple) and len(few) <= _FEW and set(map(type, few)) <= _PLAIN_TYPES:
            try:
                return torch.from_numpy(np.array(list(map(self._position, few)), np.int64))
            except (KeyError, OverflowError):
                pass  # it may yet match by its text
        wanted = as_index(values, self.role)
        positions = self.find(wanted)
        unknown = wanted[positions.numpy() < 0]
        if len(unknown):
            n_more = unknown.nunique() - 1
            more = f" and {n_more:,} more" if n_more else ""
            hint = self._suggest(str(unknown[0]))
            raise UnknownIdError(f"unknown {self.role} {quote(unknown[0])}{more}{hint}")
        return positions

    def extended(self, values: Any) -> "Ids":
        """These ids in their places, followed by the unknown ones among `values`, once each."""
        offered = as_index(values, self.role)
        new = offered[self.find(offered).numpy() < 0].unique()
        if not len(new):
            return self
        if self.index.dtype != object and (new.dtype != object or _all_plain(new)):
            return Ids(self.index.append(new.astype(np.int64)), self.role)
        return Ids(np.append(self._by_text, _as_texts(new)), self.role)

    def _suggest(self, text: str) -> str:
        if self.index.dtype != object:
            return ""
        near = self.index[look_alike(self.index) == look_alike(pd.Index([text], dtype=object))[0]]
        if not len(near) and len(self) <= _MOST_SEARCHED:
            names, plain = np.array(list(map(unaccented, self.index)), object), unaccented(text)
            # People shorten titles. For users, that would let a service's callers list names.
            near = self.index[near_names(plain, names) if self.role == "item" else names == plain]
        return f"; did you mean {' or '.join(map(quote, near[:3]))}?" if len(near) else ""

    def take(self, positions: Tensor) -> np.ndarray:
        """The ids at some positions."""
        return self.index.values[positions.numpy(force=True)]

    def name(self, position: int | Tensor) -> str:
        """How a message refers to one position, such as `user 'ann'`."""
        return f"{self.role} {quote(self.index[int(position)])}"

    def tolist(self) -> list[Any]:
        return list(self.index.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.index, dtype=dtype)

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.index)

    def __getitem__(self, position: Any) -> Any:
        return self.index[position]

    def __contains__(self, value: object) -> bool:
        return bool(self.find([value]) >= 0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ids | list | tuple) and self.tolist() == list(other)

    def __repr__(self) -> str:
        return f"Ids({len(self):,} {self.role}s: {quote(self.index[:7].tolist())})"
