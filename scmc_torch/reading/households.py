"""Groups that are known in advance by name, such as households, teams or tables."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import advising, as_keyword, option
from scmc_torch.data.columns import ColumnName, is_bookkeeping, listed, locate_column, plain_name
from scmc_torch.data.ids import Ids, factorize
from scmc_torch.data.missing import MISSING
from scmc_torch.data.worded import matches
from scmc_torch.errors import InputError, ReadError, warn
from scmc_torch.reading.cells import as_ids
from scmc_torch.reading.grid import Grid
from scmc_torch.reading.members import (
    GROUP_WORD,
    Shape,
    are_group_names,
    by_group,
    find_member_columns,
    member_cells,
    names_group,
    names_members,
    number_groups,
    row_ids,
    start_groups_at,
)
from scmc_torch.reading.source import FileLike, load_source
from scmc_torch.reading.table import Dialect, Table, decode, open_table

_NAME_AND_LIST = re.compile(rb'[^:,;\t"{\[]+: [^:]+')  # Smiths: ann, ben
_LIST = r"(?s).*(?:[,;|]| [&+] ).*|\d+(?: \d+)+"
_SAMPLE_COLUMNS = 200  # enough to tell a header by, as a judgement


def known_share(cells: pa.Array, known: Ids | None) -> float | None:
    """The share of the filled cells that are ids of the ratings, if those were given."""
    filled = cells.filter(~matches(cells, ""))
    if known is None or not len(filled):
        return None
    return float((known.find(as_ids(filled)) >= 0).double().mean())


def are_numbered_groups(names: list[str]) -> bool:
    """Whether all names are like `Table 1` or `Team B`."""
    return all(re.fullmatch(rf"{GROUP_WORD}(?:\d+|[a-z])", plain_name(name)) for name in names)


def _is_header(row: list[str], role: str) -> bool:
    words = [cell for cell in row[:_SAMPLE_COLUMNS] if cell]
    names = [plain_name(cell) for cell in words]
    of_members = [plain_name(cell) for cell in words if names_members(cell, role)]
    # `user1,user2` may be two users, but `user1,ann` is no header.
    is_all_names = len(of_members) + names.count("id") == len(names)
    is_telling = any(name.endswith(("s", role, "id")) for name in of_members)
    has_members = bool(of_members) and (is_all_names or is_telling or names[0] == "name")
    return has_members or any(map(names_group, words))


def _place_header(table: Table, role: str, known: Ids | None) -> None:
    def merit(row: list[str]) -> int:
        is_known = (known_share(pa.array(row, pa.large_utf8()), known) or 0) > 0.5
        return 0 if is_known or not _is_header(row, role) else min(sum(map(bool, row)), 2)

    found = table.find_header(merit)
    start = table.first_row(2) if found is None else found
    grid = table.sample
    has_header = found is not None or bool(table.header)
    if not has_header and table.header is None and start + 1 < len(grid):
        row = grid.row(start)
        below = grid.cells[grid.edges[start + 1] :]
        is_strange = known_share(pa.array(row, pa.large_utf8()), known) == 0
        is_strange &= not matches(pa.array(row), _LIST).any()
        has_header = is_strange and (known_share(below, known) or 0) >= 0.5
        has_header |= are_numbered_groups(row)
    start_groups_at(table, start, has_header)


def _first_column_has_names(table: Table, used: list[int], known: Ids | None) -> bool:
    """Without a name for it, whether the first column names the groups or is a member."""
    grid = table.sample
    first = grid.column(used[0])
    if len(used) == 1:
        return False
    if len(used) == 2 and table.share(used[1:], _LIST) >= 0.5:
        return True
    share = known_share(first, known)
    if share is not None and share < 0.5:
        return True
    texts = first.to_pylist()
    counters = ([str(start + row) for row in range(len(texts))] for start in (0, 1))
    is_counter = len(texts) > 2 and texts in counters
    is_long = len(used) == 2 and 2 * len(set(texts)) <= len(texts)
    has_names = is_counter or is_long or are_numbered_groups(texts[:1])
    if share is None or is_counter or is_long:
        taken, other = ("the names of the groups", False) if has_names else ("members", used[0])
        warn(
            f"{table.name}: the first column, with {quote(texts[0])}, was taken for {taken}; "
            f"if it is not, set {option('name', other)}"
        )
    return has_names


def _name_column(table: Table, wanted: ColumnName, role: str) -> int | None:
    """The column of the groups' names, as given or as the header has it."""
    if wanted is not None:
        return None if wanted is False else locate_column(table.names, wanted, "name")
    plain = [plain_name(name) for name in table.names]
    usual = [place for place, name in enumerate(plain) if names_group(name)]
    # In `name,group` the name is a member's, but beside other members it is the group's.
    has_members = any(names_members(name, role) for name in plain if name not in ("name", "id"))
    if has_members:
        usual += [place for place, name in enumerate(plain) if name in ("name", "id")]
    single = [place for place in usual if table.share([place], _LIST) < 0.5]
    return next(iter(single or (usual if has_members else [])), None)


def find_shape(table: Table, wanted: ColumnName, role: str, known: Ids | None) -> Shape:
    names = table.names
    name = _name_column(table, wanted, role)
    members = find_member_columns(names, role, [] if name is None else [name])
    used = table.used_columns()
    if table.has_header:
        used = [place for place in used if not is_bookkeeping(names[place])]
    if name is None and wanted is None and used:
        if members is None:
            name = used[0] if _first_column_has_names(table, used, known) else None
        elif used[0] not in members.places:
            name = used[0]
        elif members.is_single and len(used) == 2:
            name = used[1]
            taken = f"took {quote(names[name])} for the names of the groups"
            warn(f"{table.name}: {taken}; if it is not, set {option('name', False)}")
    if members is None:
        places = [place for place in used if place != name]
        # An address or a remark is no member.
        idle = [place for place in places if known_share(table.sample.column(place), known) == 0]
        if table.has_header and 0 < len(idle) < len(places):
            left_out = listed([names[place] for place in idle])
            warn(f"{table.name}: skipped {left_out}, where there is no known {role}")
            places = [place for place in places if place not in idle]
        members = Shape(places, is_list=False)
    if not members.places:
        raise InputError(f"there is no column of {role}s: check {option('sep')}")
    if len(members.places) == 1:  # a list, unless a member is called "Lee, Jo"
        cells = table.sample.column(members.places[0])
        is_long = name is not None and table.sample.distinct_share(name) < 1
        is_list = not is_long and (members.is_list or matches(cells, _LIST).any())
        members = members._replace(is_list=bool(is_list))
    return members._replace(name=name)


def _has_groups_across(table: Table, role: str) -> bool:
    """Whether each column is a group, under a name like `Table 1`."""
    names = [name for name in table.names if name]
    if len(names) < 2 or any(names_group(name) for name in names):
        return False
    if are_numbered_groups(names):
        return True
    if not any(names_members(name, role) for name in names):
        warn(
            f"{table.name}: each row was taken for a group; if each column is one, as "
            f"{quote(names[0])} may be, set {option('across', True)}"
        )
    return False


def _group_numbers(table: Table, grid: Grid, shape: Shape) -> tuple[np.ndarray, list[str]]:
    """`[m]` which group each row belongs to, and the name of each group."""
    if shape.name is None:
        return np.arange(len(grid)), [str(number + 1) for number in range(len(grid))]
    labels = row_ids(table.column(grid, shape.name), "group")
    numbers, names = factorize(labels)
    if len(names) < len(grid) and not shape.is_single:
        row = int(pd.Index(numbers).duplicated().argmax())
        raise table.error(grid.lines[row], f"two groups are called {quote(labels[row])}")
    return numbers, list(map(str, names))


def _read_groups(
    table: Table, name: ColumnName, across: bool | None, role: str, known: Ids | None
) -> dict[str, list[Any]]:
    if across or (across is None and name is None and _has_groups_across(table, role)):
        grid = table.rows()
        texts = grid.cells
        rows = grid.owners
        groups, places = factorize(grid.places)
        names = [table.names[place] or str(place + 1) for place in places]
        if len(set(names)) < len(names):
            raise table.error(table.top_line, "two groups have the same name")
    else:
        with table.blaming_header():
            shape = find_shape(table, name, role, known)
        grid, texts, rows = member_cells(table, shape, role, loose=True)
        numbers, names = _group_numbers(table, grid, shape)
        groups = numbers[rows]
    # R writes NA, and people a dash, in the places that a smaller group leaves empty.
    is_gap = matches(texts, MISSING) & (np.bincount(rows)[rows] > 1)
    if is_gap.any() and not known_share(texts.filter(is_gap), known):
        texts, rows, groups = texts.filter(~is_gap), rows[~is_gap], groups[~is_gap]
    if not len(rows):
        raise ReadError(f"{table.name} has no groups")
    cells = table.cells(texts, grid.lines[rows])
    members = row_ids(cells, role)
    repeated = pd.Index(number_groups(groups, members)).duplicated()
    if repeated.any():
        cell = int(repeated.argmax())
        group = quote(names[groups[cell]])
        raise cells.error(cell, f"the {role} {quote(members[cell])} is in group {group} twice")
    found = zip(names, by_group(members, groups, cells.error), strict=False)
    return {name: group for name, group in found if group}


def read_households(
    path: FileLike,
    *,
    name: ColumnName = None,
    across: bool | None = None,
    known_ids: Any = None,
    bundles: bool = False,
    sep: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> dict[str, list[Any]]:
    """Read named groups of any sizes, as a dict from each name to its members, in the file's order.

    A row holds a group, with its members in one cell or across columns, or one member, in columns
    such as `group` and `user`. Groups without names are called "1", "2", "3"…

    Args:
        path: A file, a pipe or an open file.
        name: The column of the groups' names, by name or by position from 0, or `False` for none.
        across: Whether each column is a group, with its name on top.
        known_ids: The ids of the ratings, such as `ratings.user_ids`. They tell members from names
            where no header does. A member that is not among them is still returned.
        bundles: The members are items.
        sep: As for `read_ratings`, and so are the rest.

    Examples:
        >>> import io
        >>> read_households(io.StringIO("family,user1,user2,user3\\nLee,ann,ben,\\nRoy,cy,di,ed"))
        {'Lee': ['ann', 'ben'], 'Roy': ['cy', 'di', 'ed']}
    """
    role = "item" if bundles else "user"
    known = None if known_ids is None else Ids(known_ids, role)
    with advising(as_keyword, unless_worded=True):
        source = load_source(path)
        dialect = Dialect(sep, None, encoding, True if across and header is None else header, sheet)
        text, _ = decoded = decode(source, dialect)
        first_lines = [line for line in text[:65536].splitlines()[:20] if line.strip()]
        if sep is None and all(map(_NAME_AND_LIST.fullmatch, first_lines)):
            dialect = Dialect(":", header=header)
        table = open_table(
            source, dialect, 2, decoded, are_groups=partial(are_group_names, role=role)
        )
        _place_header(table, role, known)
        return _read_groups(table, name, across, role, known)
