"""The entries of a table with a row for each rating."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scmc_torch.data.advice import option
from scmc_torch.data.columns import ROLES
from scmc_torch.data.ids import as_index, factorize
from scmc_torch.data.plausibility import doubt_roles
from scmc_torch.data.times import numbers_or_texts
from scmc_torch.data.worded import NUMBER, matches
from scmc_torch.errors import ReadError, warn
from scmc_torch.reading.cells import Cells, read_ids, read_numbers
from scmc_torch.reading.choices import Choices, Entries
from scmc_torch.reading.containers import cell_text
from scmc_torch.reading.grid import Grid
from scmc_torch.reading.regular import regular_columns
from scmc_torch.reading.table import Record, Table

# Judgements, which bound the search for a column that looks more like the ratings.
_DOUBTED_COLUMNS = 20
_DOUBTED_ROWS = 1000


def _read_columns(
    columns: dict[str, Cells], choices: Choices, record: Record, decimal: str | None = None
) -> Entries:
    cells = columns["rating"]
    numbers = read_numbers(cells, decimal, choices.missing)
    if numbers.bad.any():
        cure = f": check {option('rating')}" if numbers.bad.mean() > 0.5 else ""
        raise numbers.refusal(cells, decimal, choices.missing, cure)
    if numbers.blank.any() and not choices.skip_blank:
        raise cells.error(
            int(numbers.blank.argmax()),
            f"the rating is blank: fill it in, or skip it with {option('skip_blank', True)}",
        )
    values = choices.missing.blank_out(numbers.values)
    gaps = np.isnan(values)
    n_gaps = int(np.count_nonzero(gaps))
    if n_gaps == len(gaps):
        raise cells.error(0, f"there are no ratings in the column: check {option('rating')}")
    if n_gaps:
        values = values[~gaps]
        columns = {role: column.keep(~gaps) for role, column in columns.items() if role != "rating"}
    users, items = read_ids(columns["user"], "user"), read_ids(columns["item"], "item")
    times = choices.read_times(columns["time"]) if "time" in columns else None
    record.facts["decimal mark"] = "comma" if numbers.decimal == "," else "point"
    record.skipped["no rating"] += n_gaps
    if n_gaps and numbers.marked.any():
        count = numbers.marked.sum()
        problem = f"skipped {count:,} row(s) like this one, whose rating is marked missing"
        cells.warn(int(numbers.marked.argmax()), problem)
    return Entries(users, items, values, times)


def _check_short_rows(table: Table, grid: Grid, last: int) -> None:
    """A row may leave off a closing remark, but not a number that could slide into its place."""
    short = grid.widths < len(table.names)
    if short.any() and not matches(grid.cells.filter(grid.places == last + 1)[:1000], NUMBER).any():
        short &= grid.widths <= last
    if short.any():
        raise table.wrong_width(grid, int(short.argmax()))


def _read_rows(table: Table, found: dict[str, int], choices: Choices) -> Entries:
    read = partial(_read_columns, record=table.record, decimal=table.decimal)
    if columns := regular_columns(table, found):
        try:
            return read(columns, replace(choices, skip_blank=False))
        except ReadError:
            del columns  # perhaps only an empty row or a total, which the general way skips
    grid = table.without_total(table.rows(), found["user"], found["item"])
    _check_short_rows(table, grid, max(found[role] for role in ROLES))
    columns = {role: table.column(grid, place) for role, place in found.items()}
    return read(columns, choices)


def _check_guessed_roles(table: Table, found: dict[str, int], entries: Entries) -> None:
    first_columns = set(range(min(len(table.names), _DOUBTED_COLUMNS))) - {found.get("time")}
    places = sorted(first_columns.union(found[role] for role in ROLES))
    if len(places) == len(ROLES) and np.abs(entries.values[:_DOUBTED_ROWS]).max() <= 10:
        return  # the ratings look like ratings, and have no rival
    cells = {place: table.sample.column(place)[:_DOUBTED_ROWS].to_pylist() for place in places}
    sample = pd.DataFrame(cells, dtype=object).replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
    users_repeat = len(entries.users[0]) < len(entries.values)
    if doubt := doubt_roles(sample, found, users_repeat):
        warn(f"{table.name}: {doubt}")


def long_entries(table: Table, found: dict[str, int], choices: Choices) -> Entries:
    """The entries, given the position of the user, the item, the rating and perhaps the time."""
    table.record.note_columns(table.names, found)
    entries = _read_rows(table, found, choices)
    if not table.has_header and choices.rating is None:
        _check_guessed_roles(table, found, entries)
    return entries


def _typed_cells(column: pd.Series, role: str) -> Any:
    if role == "rating":
        return pa.array(column.to_numpy(np.float64, na_value=np.nan))
    if role == "time":
        return pa.array(numbers_or_texts(column))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return pa.chunked_array([column.to_numpy()])
    codes, distinct = factorize(column)
    gap = [""] if (codes < 0).any() else []  # which comes last, as its code is -1
    texts = pa.array([*map(cell_text, as_index(distinct, role)), *gap])
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes % len(texts), texts)])


def typed_entries(
    frame: pd.DataFrame, found: dict[str, int], choices: Choices, record: Record
) -> Entries:
    """The same from Parquet or from memory, where numbers need no parsing."""

    def error(row: int, problem: str) -> ReadError:
        return ReadError(f"{record.facts['file']}, row {row + 1}: {problem}")

    record.note_columns(list(frame), found)
    columns = {role: Cells(_typed_cells(frame.iloc[:, found[role]], role), error) for role in found}
    return _read_columns(columns, choices, record)
