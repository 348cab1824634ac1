"""Typed tables and Excel workbooks, rewritten as CSV so that one reader serves all."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scmc_torch import limits
from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.columns import listed, locate_column
from scmc_torch.data.ids import as_id
from scmc_torch.errors import InputError, LimitError, ReadError, warn
from scmc_torch.reading.source import Source, reason

_EXCEL_ROWS = 2**20  # Excel's own limit


class Conversion(NamedTuple):
    """What a file was, its rows as lines of CSV, and how a message names the place of a line.

    The first line is a header, unless `place` is `None`: then the rows are bare.
    """

    format: str
    text: bytes
    place: Callable[[int], str] | None


def cell_text(value: Any) -> str | None:
    """A value of any type as a cell, or `None` for a gap. A list is written `a|b`."""
    if isinstance(value, dict | bool):
        return json.dumps(value, default=str)
    if pd.api.types.is_list_like(value):
        parts = [text for part in value if (text := cell_text(part)) is not None]
        return "|".join(quoted(part) if re.search(r'[,;|"]', part) else part for part in parts)
    plain = value if isinstance(value, str | float) else as_id(value)
    return None if pd.isna(value) else str(plain).encode(errors="replace").decode()


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def frame_text(frame: pd.DataFrame, source: Source) -> bytes:
    """The table as CSV, for the layouts that typed columns do not settle."""
    size = 0
    for _, column in frame.select_dtypes("category").items():
        lengths = np.append(column.cat.categories.map(lambda text: len(str(text))), 0)
        size += int(lengths[column.cat.codes].sum())
    limits.check_unpacked(size, len(source.data) or size, source.name)
    columns = [
        column.astype(object).map(cell_text) if column.dtype.kind in "OS" else column
        for _, column in frame.items()
    ]
    text = pd.concat(columns, axis=1).to_csv(index=False) if columns else ""
    return text.encode(errors="replace")


def _sheet_cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        # Excel keeps 15 digits, so a longer id is already lost: show it as Excel does.
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    return "" if value is None else str(value)


def _sheet_csv(sheet: Any, source: Source) -> bytes:
    name = source.name
    sheet.reset_dimensions()  # the stated ones are often wrong
    out = io.StringIO()
    cells = 0
    writer = csv.writer(out)
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        cells += len(row)
        if cells > limits.MAX_SHEET_CELLS or number > _EXCEL_ROWS:
            raise LimitError(f"{name}: a sheet is limited to {limits.MAX_SHEET_CELLS:,} cells")
        writer.writerow(map(_sheet_cell, row))
        # Cells can all point at one long shared text.
        limits.check_unpacked(out.tell(), len(source.data), name)
    return out.getvalue().encode(errors="replace")


def _has_table(sheet: Any) -> bool:
    """Whether a sheet holds more than a note."""
    rows = sheet.iter_rows(max_row=200, max_col=100, values_only=True)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _choose_sheet(book: Any, wanted: str | int | None, name: str) -> Any:
    sheets = book.worksheets
    if wanted is not None:
        titles = [sheet.title for sheet in sheets]
        try:
            return sheets[locate_column(titles, wanted, "sheet")]
        except InputError:
            raise ReadError(f"{name} has no sheet {quote(wanted)}, only {listed(titles)}") from None
    used = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_table(sheet)]
    if len(used) > 1:
        warn(
            f"{name} has the sheets {listed([sheet.title for sheet in used])} and the first was "
            f"read: choose with {option('sheet')}"
        )
    return (used or sheets)[0]


def sheet_text(source: Source, sheet: str | int | None) -> tuple[bytes, str]:
    """One sheet as CSV, and its title. A formula gives its saved value and is never run."""
    try:
        import openpyxl
    except ImportError:
        raise ReadError(
            f"reading {source.name} needs an extra: pip install 'scmc-torch[excel]'; "
            "or save the sheet as CSV"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we skip
            book = openpyxl.load_workbook(
                io.BytesIO(source.data), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose_sheet(book, sheet, source.name)
            return _sheet_csv(chosen, source), chosen.title
    except (InputError, Warning):
        raise
    except Exception as error:  # damage surfaces as almost any type
        raise ReadError(f"{source.name} is a damaged Excel workbook: {reason(error)}") from None
