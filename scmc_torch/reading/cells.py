"""Cells as ids and as numbers. Each distinct text is examined only once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.ids import PLAIN_INTEGER, composed, look_alike, warn_of_lost_digits
from scmc_torch.data.missing import MISSING, MissingCodes
from scmc_torch.data.worded import (
    GROUPED_DIGITS,
    NUMBER,
    WORDED_RATING,
    bare_numbers,
    likes_as_numbers,
    mask,
    matches,
    numbers_with,
)
from scmc_torch.errors import ReadError, warn
from scmc_torch.reading.grid import trim

RATING_CELL = f"{NUMBER}|{MISSING}|{WORDED_RATING}"
"""Whatever may stand where a rating belongs."""
SPREADSHEET_ERROR = r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_LOOK_ALIKES = dict(zip("０１２３４５６７８９．，＋－−", "0123456789.,+--", strict=True))


@dataclass(frozen=True)
class Cells:
    """Texts, with a way to make an error that quotes the line of any one of them.

    Where the parser could do so without loss, it has already made the texts into numbers.
    """

    texts: pa.Array | pa.ChunkedArray
    error: Callable[[int, str], ReadError]

    def warn(self, cell: int, problem: str) -> None:
        warn(str(self.error(cell, problem)))

    def distinct(self) -> tuple[pa.Array, np.ndarray]:
        """The distinct texts, trimmed, and which of them each cell has."""
        encoded = self.texts.dictionary_encode()
        chunks = getattr(encoded, "chunks", [encoded])  # which share one dictionary
        texts = trim(chunks[-1].dictionary.cast(pa.large_utf8()))
        return texts, np.concatenate([chunk.indices for chunk in chunks])

    def keep(self, kept: np.ndarray) -> "Cells":
        texts = self.texts.filter(kept)
        if pa.types.is_dictionary(texts.type):  # or an id would outlive its last row
            whole = texts.combine_chunks()
            used = whole.indices.dictionary_encode()
            texts = pa.DictionaryArray.from_arrays(
                used.indices, whole.dictionary.take(used.dictionary)
            )
        return Cells(texts, lambda cell, why: self.error(np.flatnonzero(kept)[cell], why))


def as_ids(texts: pa.Array) -> pd.Index:
    """Integers if every text is a plain one, and otherwise the texts themselves."""
    if matches(texts, rf"(?:{PLAIN_INTEGER.pattern})\.0").all():
        # This is how pandas writes a column of integers that once had a gap.
        texts = pc.utf8_slice_codeunits(texts, 0, -2)
    if matches(texts, r"0|-?[1-9]\d{0,18}").all():
        with suppress(pa.ArrowInvalid):  # beyond int64
            return pd.Index(np.asarray(texts.cast(pa.int64())))
    return composed(pd.Index(texts.to_numpy(zero_copy_only=False), dtype=object))


def _warn_of_damage(texts: pa.Array, ids: pd.Index, role: str) -> None:
    rounded = matches(texts, rf"\d(?:[.,]\d+)?[eE]\+\d\d|[０-９]+|#N/A|{SPREADSHEET_ERROR}")
    grouped = matches(texts, GROUPED_DIGITS)
    if rounded.any() or (grouped.any() and (grouped | matches(texts, r"\d{1,3}")).all()):
        example = quote(texts[(rounded | grouped).argmax()].as_py())
        warn(
            f"the {role} id {example} looks like a number that a spreadsheet has reformatted, or "
            "a float that has lost digits, and is kept as written: export the column again as text"
        )
    ids = ids.unique()
    keys = look_alike(ids)
    if not keys.is_unique:
        first, second = ids[keys == keys[keys.duplicated().argmax()]][:2]
        warn(f"the {role} ids {quote(first)} and {quote(second)} look alike but are kept apart")


def _integer_ids(column: pa.ChunkedArray) -> tuple[pd.Index, np.ndarray]:
    chunks = [np.asarray(chunk) for chunk in column.chunks if len(chunk)]
    low, high = min(map(np.min, chunks)), int(max(map(np.max, chunks)))
    if low < 0 or high > 4 * len(column) + 2**16:
        codes, ids = pd.factorize(np.concatenate(chunks))
        return pd.Index(ids), codes
    # A table is faster than hashing, and a chunk at a time spares long temporary arrays.
    seen = np.zeros(high + 1, bool)
    for chunk in chunks:
        seen[chunk.astype(np.intp)] = True
    ranks = seen.cumsum(dtype=np.int32) - 1
    codes = np.empty(len(column), np.int32)
    for chunk, stop in zip(chunks, np.cumsum(list(map(len, chunks))), strict=True):
        ranks.take(chunk, out=codes[stop - len(chunk) : stop], mode="clip")
    return pd.Index(np.flatnonzero(seen)), codes


def read_ids(cells: Cells, role: str) -> tuple[pd.Index, np.ndarray]:
    """Ids, not always distinct, and which of them each cell has. No text means "missing"."""
    if pa.types.is_integer(cells.texts.type):
        return _integer_ids(cells.texts)
    texts, codes = cells.distinct()
    if (blank := matches(texts, "")).any():
        raise cells.error(int(blank[codes].argmax()), f"the {role} id is blank")
    if (swallowed := matches(texts, r"(?s).*[,;\t|]\d[\d.]*(?:[,;\t|].*)?\n.*[,;\t|].*")).any():
        raise cells.error(
            int(swallowed[codes].argmax()), f"a quote in the {role} id runs on over later rows"
        )
    ids = as_ids(texts)
    if ids.dtype == object:
        _warn_of_damage(texts, ids, role)
    elif texts[0].as_py().endswith(".0"):
        warn_of_lost_digits(ids.to_numpy(np.float64), role)
    return ids, codes


@dataclass(frozen=True)
class Numbers:
    """What became of `n` cells. Each array is `[n]`.

    Attributes:
        values: The numbers, with NaN for every other cell.
        blank: Which cells are empty.
        marked: Which hold a usual mark for a gap, such as `NA`.
        bad: Which hold anything else that is no finite number and no stated code.
        decimal: The decimal mark.
    """

    values: np.ndarray
    blank: np.ndarray
    marked: np.ndarray
    bad: np.ndarray
    decimal: str = "."

    def refusal(
        self, cells: Cells, decimal: str | None, missing: MissingCodes, cure: str
    ) -> ReadError:
        """The error about the first bad rating, with the ways forward that fit it."""
        unread = trim(cells.texts.filter(self.bad).cast(pa.large_utf8()).unique())
        text = unread[0].as_py()
        if decimal and matches(unread[:1], NUMBER)[0]:
            cure = f" with {option('decimal', decimal)}"
        elif matches(unread[:1], WORDED_RATING)[0]:
            cure = ", and the ratings are not all out of one number: put them on one scale"
        elif not np.isnan(self.values).all():
            cure = missing.offer(unread[:100].unique().to_pylist()) + cure.replace(":", "; or", 1)
        problem = f"the rating {quote(text)} is not a finite number{cure}"
        return cells.error(int(self.bad.argmax()), problem)


def _read_either(cells: Cells, texts: pa.Array, codes: np.ndarray) -> tuple[np.ndarray, str]:
    """Let the clear cells, such as `4,5`, say how to read the unclear ones, such as `1,250`."""
    point, comma = numbers_with(texts, "."), numbers_with(texts, ",")
    has_point, has_comma = ~np.isnan(point), ~np.isnan(comma)
    points = (has_point & ~has_comma).any()
    commas = (has_comma & ~has_point).any()
    unclear = has_point & has_comma & (point != comma)
    if not commas:
        unclear &= mask(pc.match_substring(texts, ","))
    if points == commas and unclear.any():
        cell = int(unclear[codes].argmax())
        raise cells.error(
            cell,
            f"{quote(texts[codes[cell]].as_py())} could have a decimal mark or a thousands mark: "
            f"say which is the decimal one with {option('decimal')}",
        )
    if commas and not points:
        return comma, ","
    return np.where(has_point, point, comma), "."


def _plain_numbers(cells: Cells, decimal: str | None) -> Numbers | None:
    """The fast way, for cells that are all finite numbers, or NaN, as a program writes them."""
    kind = cells.texts.type
    if not pa.types.is_floating(kind) and (decimal == "," or pa.types.is_dictionary(kind)):
        return None
    try:
        pc.cast(cells.texts[:1000], pa.float64())  # fail early, where failing is cheap
        values = np.asarray(cells.texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    none = np.zeros(len(values), bool)
    numbers = Numbers(values, none, np.isnan(values), none, decimal or ".")
    return None if np.isinf(values).any() else numbers


def read_numbers(cells: Cells, decimal: str | None, missing: MissingCodes | None = None) -> Numbers:
    """Finite numbers, written with a decimal point or a decimal comma.

    With `missing` they are ratings, which may also be like `4 stars`, or a text that it states.
    """
    if plain := _plain_numbers(cells, decimal):
        return plain
    texts, codes = cells.distinct()
    stated = (missing or MissingCodes()).among(texts)
    texts = texts if missing is None else likes_as_numbers(bare_numbers(texts))
    if not mask(pc.string_is_ascii(texts)).all():
        for written, meant in _LOOK_ALIKES.items():
            texts = pc.replace_substring(texts, written, meant)
    if decimal is None:
        values, decimal = _read_either(cells, texts, codes)
    else:
        values = numbers_with(texts, decimal)
    values = np.where(stated, np.nan, values)
    blank = matches(texts, "") & ~stated
    marked = matches(texts, MISSING) & ~stated
    bad = np.isnan(values) & ~blank & ~marked & ~stated
    return Numbers(values[codes], blank[codes], marked[codes], bad[codes], decimal)
