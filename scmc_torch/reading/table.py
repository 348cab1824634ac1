"""A file as a header and rows, without the titles, rules and totals that people put around them."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.columns import ROLES
from scmc_torch.data.worded import NUMBER, mask, matches
from scmc_torch.errors import InputError, ReadError, warn
from scmc_torch.reading.cells import Cells
from scmc_torch.reading.containers import frame_text, sheet_text
from scmc_torch.reading.encoding import to_utf8
from scmc_torch.reading.grid import SPACES, Grid, cut, undo_backslashes
from scmc_torch.reading.item_blocks import convert_item_blocks
from scmc_torch.reading.json_records import convert_json
from scmc_torch.reading.separator import check_separator, describe_separator, guess_separator
from scmc_torch.reading.source import Source, check_lines, line_offset, naming, quote_line

_TOTAL = r"(?i:(?:grand |sub)?totals?|sum|summe|gesamt|average|avg|mean):?"
_SAMPLE_BYTES = 2**15  # some hundreds of rows, to decide a layout on; a judgement
_TOP_ROWS = 50  # a judgement of how much may stand above a header
_RULE = r"[-=:+_ ]*[-=]+[-=:+_ ]*"
_REMARK = r"(?s:#.*|```.*|~~~.*|\(\d+ rows?(?: affected)?\))"
_NO_TABLES = {
    rb"\s*(?i:<(?:!doctype|html|\?xml))": "is HTML or XML: save the table as CSV",
    rb"\s*\[?\{u?'": "holds Python literals, which are not JSON: save it as JSON or CSV",
    rb"%%MatrixMarket": "is a Matrix Market file, which can hold only ratings",
}


@dataclass(frozen=True)
class Dialect:
    """How a file is written, as far as the caller says. `None` is worked out from the file."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {quote(self.decimal)}")
        if not (self.header is None or isinstance(self.header, bool | np.bool_)):
            raise InputError(f"header must be True, False or None, got {quote(self.header)}")


@dataclass
class Record:
    """How a file was read, its first rating by role, and the rows skipped for each reason."""

    facts: dict[str, Any] = field(default_factory=dict)
    example: dict[str, Any] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)

    def note_columns(self, names: list[str], found: dict[str, int]) -> None:
        for role in filter(found.__contains__, (*ROLES, "time")):
            self.facts[f"{role} column"] = names[found[role]] or found[role]


class Table:
    """UTF-8 text with a known separator. Decisions rest on `sample`, its first rows."""

    def __init__(
        self,
        text: bytes,
        sep: str,
        dialect: Dialect,
        record: Record,
        place: Callable[[int], str] | None = None,
    ) -> None:
        """`place` names a line as the file has it, if the text was converted from another form."""
        self.name: str = record.facts["file"]
        self.text = text
        self.sep = sep
        self.header = dialect.header
        self.decimal = dialect.decimal
        self.record = record
        self.is_converted = place is not None
        self._place = place or partial(quote_line, text)
        self.sample = cut(_first_lines(text), sep, self.name) or cut(text, sep, self.name)
        if not self.sample:
            raise ReadError(f"{self.name} is empty")
        self.names: list[str] = []
        self.has_header = False
        self.top_line = self.first_line = 1

    def error(self, line: int, problem: str) -> ReadError:
        return ReadError(f"{self.name}, {self._place(int(line))}: {problem}")

    def warn(self, line: int, problem: str) -> None:
        warn(str(self.error(line, problem)))

    def blaming_header(self) -> AbstractContextManager[None]:
        return naming(f"{self.name}, {self._place(self.top_line)}")

    def share(self, places: list[int], pattern: str) -> float:
        """The share of the sample's filled cells, in some columns, that match a pattern."""
        cells = self.sample.cells.filter(np.isin(self.sample.places, places))
        return float(matches(cells, pattern).mean()) if len(cells) else 0.0

    def used_columns(self) -> list[int]:
        """The columns, less any empty and unnamed ones at the sides."""
        named = [place for place, name in enumerate(self.names) if name]
        places = np.r_[self.sample.places, named].astype(int)
        if not len(places):
            return []
        return list(range(places.min(), min(places.max() + 1, len(self.names))))

    def find_header(self, merit: Callable[[list[str]], int]) -> int | None:
        """The first of the top rows with the most merit as a header, if any has some."""
        if self.header is not None and not self.header:
            return None
        if self.is_converted:
            return 0
        grid = self.sample
        numbers = grid.keep(np.arange(len(grid)) < _TOP_ROWS).count_matches(NUMBER)
        best = 0
        found = None
        for index in range(min(len(grid), _TOP_ROWS)):
            row = grid.row(index)
            if (value := merit(row)) > best:
                best = value
                found = index
            elif numbers[index] and grid.filled[index] > 2 and not row[0].startswith("#"):
                break  # data, which a header cannot follow
        return found

    def first_row(self, least: int) -> int:
        """The first row that is not a title or a comment, where no header marks the spot."""
        grid = self.sample
        numbers = grid.keep(np.arange(len(grid)) < _TOP_ROWS).count_matches(NUMBER)
        usual = min(least, int(np.median(grid.filled[-_TOP_ROWS:])))
        for index in range(min(len(grid) - 1, _TOP_ROWS)):
            row = grid.row(index)
            apart = grid.lines[index + 1] > grid.lines[index] + 1
            marked = row[0] == "#" and self.sep == SPACES
            comment = marked or (row[0].startswith(("#", "%")) and grid.filled[index] < usual)
            narrow = grid.filled[index] == 1 or (apart and grid.filled[index] < usual)
            if not (comment or (narrow and not numbers[index]) or row[0].startswith("```")):
                return index
        return min(len(grid) - 1, _TOP_ROWS)

    def start_at(self, index: int, has_header: bool) -> None:
        """Fix where the table starts, and leave only its data rows in `sample`."""
        grid = self.sample
        row = grid.row(index)
        self.has_header = has_header
        self.top_line = int(grid.lines[index])
        self.first_line = self.top_line
        if has_header:
            if index + 1 == len(grid):
                grid = cut(self.text, self.sep, self.name)
            if index + 1 == len(grid):
                hint = f"check {option('sep')}" if len(row) == 1 else "it lacks a number"
                raise self.error(
                    self.top_line, f"a header has no row below it; if this is data, {hint}"
                )
            self.first_line = int(grid.lines[index + 1])
            self.record.skipped["empty"] += self.first_line - self.top_line - 1
        self.sample = rows = grid.keep(grid.lines >= self.first_line)
        self.names = self._names(row, rows) if has_header else self._no_names(rows)
        self.sample = rows.keep(self._clutter(rows) == "")
        if not self.is_converted:
            self.record.facts["header"] = f"line {self.top_line}" if has_header else "none"
        self.record.skipped["above the table"] += self.top_line - 1

    def _names(self, row: list[str], rows: Grid) -> list[str]:
        if self.sep == SPACES and row[0] == "#" and rows.widths.max() < len(row):
            return row[1:]
        # R gives the column of row names no name. With commas it is likelier a decimal comma.
        full = (rows.widths == len(row) + 1).all() and (rows.places == len(row)).any()
        if full and self.sep != "," and rows.distinct_share(0) == 1:
            return ["", *row]
        return row

    @staticmethod
    def _no_names(rows: Grid) -> list[str]:
        widths, counts = np.unique(rows.widths, return_counts=True)
        usual = widths[counts == counts.max()]
        return [""] * int(rows.widths[0] if rows.widths[0] in usual else usual[0])

    def _clutter(self, grid: Grid) -> np.ndarray:
        """For each row that holds no data, the reason; for the others, nothing."""
        reasons = np.full(len(grid), "", dtype=object)
        firsts = grid.cells.take(grid.edges[:-1])
        doubtful = matches(firsts, f"{_RULE}|{_REMARK}")
        few = grid.keep(doubtful)
        rule = few.count_matches(_RULE) == few.filled
        alone = few.widths == 1 if self.sep != SPACES else matches(few.column(0), r"#|\(\d+")
        reasons[np.flatnonzero(doubtful)[rule | alone]] = "comment or rule"
        names = [name for name in self.names if name]
        if len(names) > 1:
            again = mask(pc.equal(firsts, names[0])) & (grid.filled == len(names))
            for step, name in enumerate(names[1:10], 1):
                again[again] = mask(pc.equal(grid.cells.take(grid.edges[:-1][again] + step), name))
            reasons[again] = "repeated header"
        return reasons

    def rows(self, overflow: bool = False) -> Grid:
        """All the data rows. Cells past the last column are an error, unless `overflow`."""
        start = line_offset(self.text, self.first_line)
        grid = cut(self.text[start:], self.sep, self.name, self.first_line)
        if grid.unclosed and self.sep in ",;":  # with other separators, writers seldom quote
            raise self.error(grid.unclosed, "a quote is opened but never closed")
        lines = self.text.count(b"\n", start) + (not self.text.endswith(b"\n"))
        if lines > len(grid):
            inside = pc.sum(pc.count_substring(grid.cells, "\n")).as_py() or 0
            self.record.skipped["empty"] += lines - len(grid) - inside
        reasons = self._clutter(grid)
        kept = reasons == ""
        self.record.skipped.update(reasons[~kept])
        grid = grid.keep(kept)
        if not grid:
            raise ReadError(f"{self.name} has no rows of data")
        if not overflow and (extra := grid.places >= len(self.names)).any():
            raise self.wrong_width(grid, grid.owners[extra.argmax()])
        return grid

    def wrong_width(self, grid: Grid, row: int) -> ReadError:
        width = grid.widths[row]
        word = describe_separator(self.sep)
        is_long = width > len(self.names)
        cure = "put quotes around a cell that holds it" if is_long else "mend the row"
        return self.error(
            grid.lines[row],
            f"expected {len(self.names)} cells but found {width}, with the separator {word}: "
            f"{cure}, or set {option('sep')}",
        )

    def without_total(self, grid: Grid, label: int, blank: int | None = None) -> Grid:
        """Drop a last row that sums the others: it has a label like Total, and `blank` is blank."""
        last = grid.row(len(grid) - 1) + [""] * len(self.names)
        first = next(cell for cell in last if cell)
        named = [last[place] for place in (label, blank) if place is not None and last[place]]
        if len(grid) < 2 or not re.fullmatch(_TOTAL, first) or named not in ([], [first]):
            return grid
        self.warn(grid.lines[-1], "skipped as a row of totals")
        self.record.skipped["total"] += 1
        return grid.keep(np.arange(len(grid)) < len(grid) - 1)

    def cells(self, texts: pa.Array, lines: np.ndarray) -> Cells:
        """Some texts, each of which an error can place on its line."""
        return Cells(texts, lambda cell, why: self.error(lines[cell], why))

    def column(self, grid: Grid, place: int) -> Cells:
        return self.cells(grid.column(place), grid.lines)


def _first_lines(text: bytes, size: int = _SAMPLE_BYTES) -> bytes:
    """Enough whole rows to decide on."""
    stop = text.find(b"\n", size)
    for _ in range(8):  # the rows of a wide table are long
        if stop >= 0 and (text.count(b"\n", 0, stop) < 8 or text.count(b'"', 0, stop) % 2):
            stop = text.find(b"\n", stop + 1)
    return text if stop < 0 else text[:stop]


def decode(source: Source, dialect: Dialect) -> tuple[bytes, Record]:
    """A source as UTF-8 text, and how it became that. A sheet or a typed table becomes CSV."""
    name = source.name
    facts = {"file": name, "format": " in ".join([source.kind, *source.packing[::-1]])}
    if dialect.sheet is not None and source.kind != "Excel":
        raise ReadError(f"{name} is not an Excel workbook, so {option('sheet')} does not apply")
    if source.kind == "text":
        text, facts["encoding"] = to_utf8(source.data, dialect.encoding, name)
        return text, Record(facts)
    if source.frame is None:
        text, facts["sheet"] = sheet_text(source, dialect.sheet)
    else:
        text = frame_text(source.frame, source)
    return to_utf8(text, "utf-8", name)[0], Record(facts)


def open_table(
    source: Source,
    dialect: Dialect,
    least: int,
    decoded: tuple[bytes, Record] | None = None,
    **json_hints: Any,
) -> Table:
    """Find the separator of a source. The table needs `least` columns to be of use."""
    name = source.name
    text, record = decoded or decode(source, dialect)
    if source.kind != "text":
        dialect = dialect if source.frame is None else replace(dialect, header=True)
        return Table(text, ",", dialect, record)
    for start, what in _NO_TABLES.items():
        if re.match(start, text):
            raise ReadError(f"{name} {what}")
    if converted := convert_json(text, name, **json_hints) or convert_item_blocks(text):
        record.facts["format"] = " in ".join([converted.format, *source.packing[::-1]])
        dialect = replace(dialect, header=True) if converted.place else dialect
        return Table(converted.text, ",", dialect, record, converted.place)
    check_lines(text, name)
    sep = None if dialect.sep is None else check_separator(dialect.sep)
    if stated := re.match(rb'(?i)"?sep=(::|[\t -!#-~])"?[,;\t ]*(?=\n)', text):
        text = text[stated.end() :]
        sep = sep or stated[1].decode()
    sep = sep or guess_separator(_first_lines(text.lstrip(b"\n"), _SAMPLE_BYTES // 2), least)
    record.facts["separator"] = describe_separator(sep)
    return Table(undo_backslashes(text, sep), sep, dialect, record)
