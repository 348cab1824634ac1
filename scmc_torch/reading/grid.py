"""Text cut into cells. Arrow does the cutting, and every row remembers its line."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch import limits
from scmc_torch.data.worded import mask, matches
from scmc_torch.errors import LimitError

SPACES = " "
"""The separator that stands for any run of spaces and tabs."""

_PADDING = " \t\n\r\f\v\x00\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_HOLE = b"\xff"  # never part of UTF-8, so it can stand in for a quoted cell
_BLOCK = 2**20  # bytes cut at a time; a memory budget
_JUDGED_LINES = 50  # a judgement of how many show a file's habit


def trim(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, _PADDING)


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells. Only filled cells are stored, so a blank costs no memory.

    Attributes:
        cells: `[n]` texts, row after row.
        places: `[n]` positions of those cells within their rows.
        edges: `[m + 1]` where each row starts in `cells`.
        widths: `[m]` cells in each row, blank ones included.
        lines: `[m]` line numbers, counted from 1.
        unclosed: The first line with a quote that nothing closes.
    """

    cells: pa.Array
    places: np.ndarray
    edges: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    unclosed: int | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def filled(self) -> np.ndarray:
        """`[m]` numbers of filled cells."""
        return np.diff(self.edges)

    @cached_property
    def owners(self) -> np.ndarray:
        """`[n]` rows that the cells belong to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.filled)

    def count_matches(self, pattern: str) -> np.ndarray:
        """`[m]` how many of each row's cells match a pattern."""
        return np.bincount(self.owners[matches(self.cells, pattern)], minlength=len(self))

    def row(self, index: int) -> list[str]:
        start, stop = self.edges[index], self.edges[index + 1]
        row = np.full(self.widths[index], "", dtype=object)
        row[self.places[start:stop]] = self.cells[start:stop].to_pylist()
        return list(row)

    def cells_of(self, index: int) -> pa.Array:
        """The filled cells of one row."""
        return self.cells[self.edges[index] : self.edges[index + 1]]

    def column(self, place: int) -> pa.Array:
        """`[m]` texts, blank where the row has none."""
        return self.by_row(np.flatnonzero(self.places == place))

    def by_row(self, found: np.ndarray) -> pa.Array:
        """The same, from the positions of a column's cells."""
        if len(found) == len(self):
            return self.cells.take(found)
        positions = np.full(len(self), -1)
        positions[self.owners[found]] = found
        return self.cells.take(pa.array(positions, mask=positions < 0)).fill_null("")

    def distinct_share(self, place: int) -> float:
        """1 if no text stands twice in a column, and less the more they repeat."""
        return len(self.column(place).unique()) / len(self) if len(self) else 1.0

    def keep(self, rows: np.ndarray) -> "Grid":
        """The rows where a mask is true."""
        if rows.all():
            return self
        kept = np.repeat(rows, self.filled)
        return replace(
            self,
            cells=self.cells.filter(kept),
            places=self.places[kept],
            edges=np.r_[0, self.filled[rows].cumsum()],
            widths=self.widths[rows],
            lines=self.lines[rows],
        )


def _lift_quotes(text: bytes, sep: bytes) -> tuple[bytes, pa.Array]:
    """Take out the cells that are wholly in quotes. Any other quote is an ordinary character."""
    if b'"' not in text:
        return text, pa.array([], pa.large_binary())
    edge, pad = (rb"[ \t]", b"") if sep == b" " else (re.escape(sep), b" *")
    quoted = rb'(?:^|(?<=%b))%b"([^"]*(?:""[^"]*)*)"%b(?=%b|$)' % (edge, pad, pad, edge)
    pieces = re.split(quoted, text, flags=re.MULTILINE)
    contents = pc.replace_substring(pa.array(pieces[1::2], pa.large_binary()), b'""', b'"')
    return _HOLE.join(pieces[::2]), contents


def has_stray_quotes(text: bytes, sep: str) -> bool:
    """Whether any quote is left over that does not belong to a quoted cell."""
    return b'"' in _lift_quotes(text, sep.encode())[0]


def undo_backslashes(text: bytes, sep: str) -> bytes:
    r"""`\"` as `""`, where only that makes sense of the quotes, as in MySQL's exports."""
    lines: list[bytes] = []
    stop = 0 if b"\\" in text else len(text)  # one byte is found far sooner than two
    while len(lines) < _JUDGED_LINES and (found := text.find(b'\\"', stop)) >= 0:
        stop = text.find(b"\n", found)
        stop = len(text) if stop < 0 else stop
        lines.append(text[text.rfind(b"\n", 0, found) + 1 : stop])
    broken = sum(has_stray_quotes(line, sep) for line in lines)
    still_broken = sum(has_stray_quotes(_unescaped(line), sep) for line in lines)
    return _unescaped(text) if 2 * still_broken < broken else text


def _unescaped(text: bytes) -> bytes:
    return b"\\".join(part.replace(b'\\"', b'""') for part in text.split(b"\\\\"))


def _cut_lines(lines: pa.Array, sep: bytes, quoted: pa.Array) -> tuple[Any, ...]:
    """The filled cells of some lines, and what `Grid` needs to know about them."""
    if sep == b" ":
        lines = pc.ascii_trim(lines.view(pa.large_utf8()), " \t")
        rows = pc.ascii_split_whitespace(lines)
    else:
        rows = pc.split_pattern(lines, sep)
    edges = np.asarray(rows.offsets)
    cells = rows.values.view(pa.large_binary())
    breaks = np.zeros(len(lines), np.int64)
    used = 0
    unclosed = np.zeros(len(lines), bool)
    opened = np.flatnonzero(mask(pc.starts_with(cells, b'"')))
    lone = opened[np.asarray(pc.count_substring(cells.take(opened), b'"')) % 2 == 1]
    unclosed[edges.searchsorted(lone, "right") - 1] = True
    if len(quoted):
        holes = mask(pc.equal(cells, pa.scalar(_HOLE, pa.large_binary())))
        used = int(holes.sum())
        cells = pc.replace_with_mask(cells, pa.array(holes), quoted[:used])
        owners = edges.searchsorted(np.flatnonzero(holes), "right") - 1
        np.add.at(breaks, owners, np.asarray(pc.count_substring(quoted[:used], b"\n")))
    cells = trim(cells.view(pa.large_utf8()))
    found = np.flatnonzero(np.asarray(pc.binary_length(cells)))
    filled = np.diff(found.searchsorted(edges))
    widths = np.diff(edges)
    places = (found - np.repeat(edges[:-1], filled)).astype(np.int32)
    cells = cells if len(found) == len(cells) else cells.take(found)
    return cells, places, filled, widths, breaks, unclosed, used


def cut(text: bytes, sep: str, name: str, first_line: int = 1) -> Grid:
    """Cut text of any shape, a block at a time, leaving out the rows with nothing in them."""
    mark = sep.encode()
    text, quoted = _lift_quotes(text, mark)
    blocks = []
    start = 0
    unclosed = None
    while start <= len(text):
        stop = text.find(b"\n", start + _BLOCK)
        stop = len(text) if stop < 0 else stop
        lines = pc.split_pattern(pa.array([text[start:stop]], pa.large_binary()), b"\n").values
        cells, places, filled, widths, breaks, lone, used = _cut_lines(lines, mark, quoted)
        numbers = first_line + np.r_[0, (breaks + 1).cumsum()]
        if widths.max() > limits.MAX_COLUMNS:
            raise LimitError(
                f"{name}, line {numbers[widths.argmax()]}: a table is limited to "
                f"{limits.MAX_COLUMNS:,} columns, got {widths.max():,}"
            )
        if unclosed is None and lone.any():
            unclosed = int(numbers[lone.argmax()])
        kept = filled > 0
        blocks.append((cells, places, filled[kept], widths[kept], numbers[:-1][kept]))
        start = stop + 1
        first_line = numbers[-1]
        quoted = quoted[used:]
    pieces, *rest = zip(*blocks, strict=True)
    places, filled, widths, numbers = map(np.concatenate, rest)
    return Grid(
        pa.concat_arrays(pieces), places, np.r_[0, filled.cumsum()], widths, numbers, unclosed
    )
