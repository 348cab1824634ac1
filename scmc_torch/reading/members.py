"""The members of groups in a table: a list in one cell, or a cell for each."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch._internal.display import unguard_formula
from scmc_torch.data.columns import find_column, first_named, plain_name, role_of
from scmc_torch.data.ids import factorize
from scmc_torch.data.missing import MISSING
from scmc_torch.data.worded import matches
from scmc_torch.errors import LimitError, ReadError
from scmc_torch.limits import MAX_GROUP_SIZE
from scmc_torch.reading.cells import Cells, read_ids
from scmc_torch.reading.grid import SPACES, Grid, cut
from scmc_torch.reading.table import Table

GROUP_WORD = "(?:group|household|family|team|table|couple|pair|party|home|club|squad|bundle|hh)"


class Shape(NamedTuple):
    """The columns of a row's members, whether the only one is a list, and that of its name."""

    places: list[int]
    is_list: bool
    name: int | None = None

    @property
    def is_single(self) -> bool:
        """Whether a row holds just one member."""
        return len(self.places) == 1 and not self.is_list


def names_group(name: Any) -> bool:
    """Whether a column's name is like `group`, `Team name` or `household_id`."""
    return re.fullmatch(f"{GROUP_WORD}(?:id|no|nr|number|name)?", plain_name(name)) is not None


def _number_in(name: str, role: str) -> int | None:
    """The number in a name like `user2`, `Member B` or `user_3_id`."""
    found = re.fullmatch(r"(\D+?)(\d{1,9})(?:id)?", plain_name(name))
    if found and (role_of(found[1]) == role or found[1] == role[0]):
        return int(found[2])
    found = re.fullmatch(r"(.+)[ _]([a-z])", name.lower())
    return ord(found[2]) if found and role_of(found[1]) == role else None


def _is_plural(name: str, role: str) -> bool:
    plain = re.sub("^(?:group|household|family|team)", "", plain_name(name))
    plain = "users" if plain == "people" else plain
    return plain.endswith("s") and role_of(plain[:-1]) == role


def names_members(name: str, role: str) -> bool:
    """Whether a column's name is like `user`, `users` or `user2`."""
    return role_of(name) == role or _is_plural(name, role) or _number_in(name, role) is not None


def are_group_names(keys: list[Any], role: str) -> bool:
    """Whether the keys of some lists name groups, and not columns such as `group` and `user`."""
    has_members = first_named(keys, [rf"(?:{role}|member)(?:s|id|\d+)?"]) is not None
    return not has_members or not any(names_group(key) or key in ("name", "id") for key in keys)


def find_member_columns(names: Sequence[str], role: str, taken: Sequence[int]) -> Shape | None:
    """The columns whose names say that they hold members, if there are any."""
    free = {place: name for place, name in enumerate(names) if place not in taken}
    numbers = {place: _number_in(name, role) for place, name in free.items()}
    numbered = sorted((number, place) for place, number in numbers.items() if number is not None)
    singular = [place for place, name in free.items() if role_of(name) == role]
    if numbered:  # pandas calls repeated names user, user.1, user.2
        bare = [place for place in singular if plain_name(names[place]) == role]
        return Shape(bare + [place for _, place in numbered], is_list=False)
    if plural := [place for place, name in free.items() if _is_plural(name, role)]:
        return Shape(plural[:1], is_list=True)
    if len(singular) > 1 and len({plain_name(names[place]) for place in singular}) == 1:
        return Shape(singular, is_list=False)
    place = find_column(names, role, taken)
    return None if place is None else Shape([place], is_list=False)


def split_lists(column: Cells, loose: bool) -> tuple[pa.Array, np.ndarray]:
    """The ids in a column of lists, and the row of each.

    With `loose`, a list may be written `ann & ben` or `12 34`. Titles rule that out elsewhere.
    """
    cells = column.texts
    lists = pd.Series(cells.to_pylist(), dtype=object).str.replace("\n", ",")
    if matches(cells, r"(?s)\[.*\]").all():  # a Python or JSON list, as pandas writes it
        lists = lists.str[1:-1].str.replace(r"(^|, ?)'([^'\"]*)'(?=,|$)", r'\1"\2"', regex=True)
    unquoted = re.sub(r'"[^"\n]*"', "", "\n".join(lists))
    sep = next((sep for sep in ",;|" if sep in unquoted), ",")
    if loose and matches(cells, r"[\d ]*").all():
        sep = SPACES
    elif loose and not lists.str.contains('"', regex=False).any():
        lists = lists.str.replace(" [&+] ", sep, regex=True)
    parts = cut("\n".join(lists).encode(), sep, "a list of ids", 0)
    broken = np.flatnonzero(parts.count_matches(r"(?s).*\n.*"))
    if parts.unclosed is not None or len(broken):
        row = int(parts.lines[broken[0]]) if len(broken) else parts.unclosed or 0
        raise column.error(row, "a quote in the list is opened but never closed")
    return parts.cells, parts.lines[parts.owners]


def start_groups_at(table: Table, index: int, has_header: bool) -> None:
    """Fix where a table of groups starts. Without a header, it is as wide as its largest group."""
    table.start_at(index, has_header)
    if not table.sample:
        raise ReadError(f"{table.name} has no groups")
    if not has_header:
        table.names = [""] * int(table.rows(overflow=True).widths.max())


def member_cells(
    table: Table, shape: Shape, role: str, loose: bool = False
) -> tuple[Grid, pa.Array, np.ndarray]:
    """The table's rows, `[n]` members in the order of the columns, and the row of each member."""
    runs_on = shape.is_list and table.sep == "," and shape.places == [len(table.names) - 1]
    grid = table.rows(overflow=runs_on)
    grid = table.without_total(grid, int(grid.places[grid.edges[-2]]))
    rank = np.full(max(len(table.names), grid.widths.max()), -1)
    if shape.is_list:  # where the list was not in quotes, it runs on to the end of the row
        rank[len(table.names) :] = 0
    else:
        rank[shape.places] = np.arange(len(shape.places))
    found = np.flatnonzero(rank[grid.places] >= 0)
    found = found[np.argsort(rank[grid.places[found]], kind="stable")]
    texts = grid.cells.take(found)
    rows = grid.owners[found]
    if shape.is_list:
        listed, listed_rows = split_lists(table.column(grid, shape.places[0]), loose)
        texts = pa.concat_arrays([listed, texts])
        rows = np.r_[listed_rows, rows]
    else:  # pandas writes 2.0 for 2 in the columns that smaller groups leave blank
        places = grid.places[found]
        are_floats = ~np.isin(places, places[~matches(texts, r"-?\d+\.0")])
        texts = pc.if_else(are_floats, pc.utf8_slice_codeunits(texts, 0, -2), texts)
    if (empty := np.bincount(rows, minlength=len(grid)) == 0).any():
        raise table.error(grid.lines[empty.argmax()], f"the group has no {role}s")
    return grid, texts, rows


def row_ids(cells: Cells, role: str, guarded: bool = False) -> np.ndarray:
    """The id in each cell. If `guarded`, the apostrophe before a formula is taken off."""
    ids, codes = read_ids(cells, role)
    if role == "group" and (is_gap := matches(cells.texts, MISSING)).any():
        cells.warn(int(is_gap.argmax()), "a mark for a gap was taken for a group's name")
    if guarded and ids.dtype == object:
        ids = ids.map(unguard_formula)
    return np.asarray(ids, dtype=object)[codes]


def number_groups(*keys: Any) -> np.ndarray:
    """`[n]` numbers, in order of appearance, that are equal for the rows whose keys all are."""
    return np.asarray(pd.MultiIndex.from_arrays([factorize(key)[0] for key in keys]).factorize()[0])


def by_group(members: np.ndarray, groups: np.ndarray, error: Any = None) -> list[list[Any]]:
    """The members of group 0, 1, 2…, from `[n]` members and the group of each.

    If `error` says how to name a member's place in a file, a huge group is refused.
    """
    sizes = np.bincount(groups)
    if error and sizes.max() > MAX_GROUP_SIZE:
        problem = f"a group is limited to {MAX_GROUP_SIZE} users or items, got {sizes.max():,}"
        raise LimitError(str(error(int((groups == sizes.argmax()).argmax()), problem)))
    ordered = members[np.argsort(groups, kind="stable")].tolist()
    ends = sizes.cumsum()
    return [ordered[start:end] for start, end in zip(ends - sizes, ends, strict=True)]
