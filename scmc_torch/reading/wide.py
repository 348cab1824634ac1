"""The entries of a table with a row for each user and a column for each item, or the reverse."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch import limits
from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.columns import is_bookkeeping, is_time_name, listed, locate_column, role_of
from scmc_torch.data.plausibility import find_odd_columns, is_attribute, is_occasion, is_summary
from scmc_torch.data.times import DATE
from scmc_torch.data.worded import LIKE_OR_DISLIKE, mask, matches, mostly_likes
from scmc_torch.errors import ReadError, warn
from scmc_torch.reading.cells import RATING_CELL, Cells, read_ids, read_numbers
from scmc_torch.reading.choices import Choices, Entries
from scmc_torch.reading.grid import Grid
from scmc_torch.reading.table import Table

MOMENT = rf"{DATE}|(?:\d{{9,13}}|[3-5]\d{{4}})(?:[.,]\d*)?"
"""A cell that can only be a time: a date, a Unix time or a spreadsheet's count of days."""

_QUESTION = re.compile(r"(.*?)\s*(?:\[(.+)\]|\((.+)\))", re.DOTALL)
_REMARKS = re.compile(r"(?i).*(?:comment|remark|note|feedback|suggestion|anything else)")
_DIGITS = r"[-+]?[\d.,]*"
_TEXT = "text and no ratings"
_EDGE_ROWS = 4  # a judgement of how many summaries stand at either end


def grid_questions(names: list[str]) -> dict[int, str]:
    """What each column of a form's grid is about: `Up` for `Rate these films [Up]`."""
    asked = {}
    for place, name in enumerate(names):
        parts = _QUESTION.fullmatch(name[:1000]) if name.endswith(("]", ")")) else None
        # Round brackets are common in titles, so they count only after a word like "Rating".
        if parts and (parts[2] or role_of(parts[1]) == "rating"):
            asked[place] = parts[1], (parts[2] or parts[3]).strip()
    uses = Counter(question for question, _ in asked.values())
    subjects = {place: about for place, (question, about) in asked.items() if uses[question] > 1}
    are_years = all(re.fullmatch(r"\d{4}", subject) for subject in subjects.values())
    return {} if are_years else subjects  # Dune [1984] and Dune [2021] are titles


def _labels(names: list[str]) -> list[str]:
    """The ids that the names give. A question stays where its subject alone would be repeated."""
    subjects = grid_questions(names)
    labels = [subjects.get(place, name) for place, name in enumerate(names)]
    return labels if len(set(labels)) >= len(set(names)) else names


def _locate(table: Table, wanted: Any, role: str) -> int:
    if wanted not in table.names and wanted in (labels := _labels(table.names)):
        return labels.index(wanted)
    with table.blaming_header():
        return locate_column(table.names, wanted, role)


def _without_odd_rows(table: Table, grid: Grid, axis: int) -> Grid:
    """Leave out rows like Average or Year, which people put next to the header or at the end."""
    kept = np.ones(len(grid), bool)
    labels = grid.column(axis)
    for row in sorted({*range(len(grid))[:_EDGE_ROWS], *range(len(grid))[-_EDGE_ROWS:]}):
        label = labels[row].as_py()
        cells = grid.cells_of(row)
        is_fact = is_attribute(label) and matches(cells, r"(?:[2-9]\d|\d{3,})(?:[.,]\d*)?").any()
        if (is_summary(label) or is_fact) and kept.sum() > 1:
            kept[row] = False
            problem = f"skipped as no ratings; to keep it, set {option('skip_columns', [])}"
            table.warn(grid.lines[row], problem)
            table.record.skipped["total"] += 1
    return grid.keep(kept)


def is_stamp(table: Table, place: int) -> bool:
    """Whether a column says when each row was filled in. A film called Time holds no dates."""
    return is_time_name(table.names[place]) and table.share([place], MOMENT) > 0.5


def _time_column(table: Table, choices: Choices, axis: int | None) -> int | None:
    if choices.time is not None and choices.time is not False:
        return _locate(table, choices.time, "time")
    return next((at for at in range(len(table.names)) if at != axis and is_stamp(table, at)), None)


def _text_columns(table: Table, grid: Grid, kept: np.ndarray, choices: Choices) -> np.ndarray:
    """`[n_columns]`: which of the kept columns hold only words, dates or prices."""
    n_columns = len(table.names)
    one_cell = np.full(n_columns, -1)
    one_cell[grid.places] = np.arange(len(grid.places))
    if matches(grid.cells.take(one_cell[kept & (one_cell >= 0)]), _DIGITS).all():
        return np.zeros(n_columns, bool)  # one number clears a column
    odd = np.flatnonzero(kept[grid.places] & ~matches(grid.cells, _DIGITS))
    texts = grid.cells.take(odd)
    places = grid.places[odd]
    worded = matches(texts, rf"(?s).*[\pL\p{{Sc}}].*|{DATE}|\d+:\d\d.*")
    worded &= ~matches(texts, RATING_CELL) & ~choices.missing.among(texts)
    if mostly_likes(grid.cells.filter(kept[grid.places])):
        worded &= ~matches(texts, LIKE_OR_DISLIKE)
    filled = np.bincount(grid.places, minlength=n_columns)
    only_words = kept & (filled > 0) & (np.bincount(places[worded], minlength=n_columns) == filled)
    # A word that also stands among ratings, such as "Not seen", marks an item that nobody rated.
    among_ratings = pc.is_in(texts, texts.filter(worded & ~only_words[places]))
    only_words &= np.bincount(places[~mask(among_ratings)], minlength=n_columns) > 0
    for place in np.flatnonzero(only_words & (filled == 1)):  # one word may be a mistyped rating
        only_words[place] = bool(_REMARKS.match(table.names[place]))
    return only_words & ((kept & ~only_words).sum() >= 2)


def _rating_columns(
    table: Table, grid: Grid, axis: int | None, time: int | None, choices: Choices
) -> tuple[np.ndarray, dict[int, str]]:
    """`[n_columns]`: which columns may hold ratings, and why each was left out on our own word."""
    names = table.names
    kept = np.array([place not in (axis, time) for place in range(len(names))])
    wanted: Any = choices.skip_columns
    for column in [] if wanted is None else [wanted] if np.ndim(wanted) == 0 else wanted:
        kept[_locate(table, column, "such")] = False
    if not table.has_header:
        return kept, {}
    filled = np.bincount(grid.places, minlength=len(names))
    kept &= (filled > 0) | (np.array(names, dtype=object) != "")
    for place in range(axis or 0):
        kept[place] &= filled[place] > 0 or not role_of(names[place])
        kept[place] &= not is_bookkeeping(names[place])
    texts = np.flatnonzero(_text_columns(table, grid, kept, choices))
    reasons = dict.fromkeys(texts.tolist(), _TEXT)
    if wanted is None:
        for place in np.flatnonzero(kept).tolist():
            if is_summary(names[place]):
                reasons[place] = "sums up other ratings"
            elif place < (axis or 0) and is_occasion(names[place]):
                reasons[place] = "names the occasion"
            elif not filled[place] and _REMARKS.match(names[place]) and place == len(names) - 1:
                reasons[place] = "is for remarks"
    kept[list(reasons)] = False
    return kept, reasons


def _warn_of_skipped(table: Table, reasons: dict[int, str]) -> None:
    """Name every column of numbers, since any of them may have been ratings."""
    names = {place: table.names[place] or place for place in sorted(reasons)}
    table.record.facts["skipped columns"] = ", ".join(map(str, names.values()))
    texts = [names[place] for place in names if reasons[place] == _TEXT]
    told = [f"{quote(names[at])}, which {reasons[at]}" for at in names if reasons[at] != _TEXT]
    if texts:
        told.append(f"{listed(texts)}, with {_TEXT}")
    warn(
        f"{table.name}: skipped column {'; column '.join(told)}: choose which to skip with "
        f"{option('skip_columns')}, or keep all numbers with {option('skip_columns', [])}"
    )


def _warn_of_a_rival_axis(table: Table, grid: Grid, skipped: list[int]) -> None:
    """A skipped column of films, each of them once, may be what the rows are about."""
    for place in skipped:
        name = table.names[place]
        if role_of(name) == "item" and grid.distinct_share(place) == 1:
            warn(
                f"{table.name}: each row was taken for a user; if each is an item, with the users "
                f"across, set {option('item', name)}"
            )
            return


def _read_values(table: Table, grid: Grid, rated: np.ndarray, choices: Choices) -> np.ndarray:
    """The numbers in the cells where `rated` is true, with NaN for a text that means missing."""

    def error(cell: int, problem: str) -> ReadError:
        position = np.flatnonzero(rated)[cell]
        place = grid.places[position]
        column = quote(table.names[place] or place)
        return table.error(grid.lines[grid.owners[position]], f"in column {column}, {problem}")

    cells = Cells(grid.cells.filter(rated), error)
    numbers = read_numbers(cells, table.decimal, choices.missing)
    if numbers.bad.any():
        places = grid.places[rated]
        first = int(places[numbers.bad.argmax()])
        skip = option("skip_columns", table.names[first] or first)
        is_hopeless = numbers.bad[places == first].mean() > 0.5
        cure = f"; if the column holds no ratings, set {skip}" if is_hopeless else ""
        raise numbers.refusal(cells, table.decimal, choices.missing, cure)
    table.record.facts["decimal mark"] = "comma" if numbers.decimal == "," else "point"
    return numbers.values


def _column_ids(table: Table, kept: np.ndarray, role: str) -> pd.Index:
    if not table.has_header:
        return pd.RangeIndex(kept.sum())
    if not kept.any():
        raise table.error(table.top_line, f"no column holds ratings: check {option('sep')}")
    texts = pa.array(_labels(table.names), pa.large_utf8()).filter(kept)
    ids, codes = read_ids(Cells(texts, lambda _, why: table.error(table.top_line, why)), role)
    return ids[codes]


def wide_entries(table: Table, found: dict[str, int], choices: Choices) -> Entries:
    """The entries, given the role and the position of the column of ids, if there is one."""
    down, axis = next(iter(found.items()), ("user", None))
    across = "item" if down == "user" else "user"
    table.record.facts["layout"] = f"wide, {down}s down and {across}s across"
    n_lines = table.text.count(b"\n") - table.first_line + 1
    limits.check_dense((n_lines, len(table.names) - 1), f"{table.name}: a wide table")
    grid = table.rows()
    if axis is None:
        row_codes = grid.lines - grid.lines[0]  # an empty row is a user without ratings
        row_ids = pd.RangeIndex(row_codes[-1] + 1)
    else:
        grid = table.without_total(grid, axis)
        if choices.skip_columns is None:
            grid = _without_odd_rows(table, grid, axis)
        row_ids, row_codes = read_ids(table.column(grid, axis), down)
        if choices.columns[down] is None and is_time_name(table.names[axis]):
            warn(
                f"{table.name}: no column seems to say who answered, so each "
                f"{quote(table.names[axis])} stands for a {down}; if one does, set {option(down)}"
            )
        table.record.note_columns(table.names, found)
    time = _time_column(table, choices, axis)
    kept, reasons = _rating_columns(table, grid, axis, time, choices)
    rated = kept[grid.places]
    rows, places = grid.owners[rated], grid.places[rated]
    numbers = _read_values(table, grid, rated, choices)
    values = choices.missing.blank_out(numbers)
    if choices.skip_columns is None:
        known = ~np.isnan(values)
        among = slice(None) if known.all() else known
        if odd := find_odd_columns(rows[among], places[among], values[among], table.names):
            reasons |= odd
            kept[list(odd)] = False
            rated = kept[places]
            rows, places, values = rows[rated], places[rated], values[rated]
    if reasons:
        _warn_of_skipped(table, reasons)
    if axis is not None and choices.columns[down] is None and not role_of(table.names[axis]):
        _warn_of_a_rival_axis(table, grid, sorted(reasons))
    times = None
    if time is not None and choices.time is not False:
        table.record.note_columns(table.names, {"time": time})
        times = choices.read_times(table.column(grid, time))
    coded = {
        down: (row_ids, row_codes[rows]),
        across: (_column_ids(table, kept, across), (kept.cumsum() - 1)[places]),
    }
    return Entries(coded["user"], coded["item"], values, None if times is None else times[rows])
