"""The groups to ask about, from a file or from the command line."""

import re
from typing import Any

import numpy as np

from scmc_torch import limits
from scmc_torch._internal.checks import quote
from scmc_torch.data.columns import (
    ColumnName,
    find_column,
    listed,
    locate_column,
    plain_name,
    role_of,
)
from scmc_torch.data.worded import matches
from scmc_torch.errors import InputError
from scmc_torch.reading.members import (
    Shape,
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
from scmc_torch.reading.table import Dialect, Table, open_table

_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_ONE_ID = re.compile(rf"\s*({_QUOTED})\s*,|([^,]*),")


def split_ids(text: str) -> list[str]:
    """The ids in `a,b,"c,d"`: separated by commas, and in quotes if they hold one.

    Examples:
        >>> split_ids('ann, "Lee, Jo"')
        ['ann', 'Lee, Jo']
    """
    ids = []
    for quoted, bare in _ONE_ID.findall(text + ","):
        if bare.strip().startswith('"') and bare.count('"') % 2:
            raise InputError(f"a quote is opened but never closed in {quote(text)}")
        ids.append((quoted[1:-1].replace('""', '"') or bare).strip())
    if not all(ids):
        raise InputError(f"expected ids separated by commas, but one is blank in {quote(text)}")
    return ids


def _is_header(row: list[str], many: str, one: str, wanted: ColumnName) -> bool:
    row = row[: 10 * limits.MAX_GROUP_SIZE]
    has_one = any(role_of(cell) == one or cell == wanted for cell in row)
    return has_one and any(names_members(cell, many) or names_group(cell) for cell in row)


def _find_columns(table: Table, many: str, one: str, wanted: ColumnName) -> tuple[int, Shape]:
    """The column of the target, whose role is `one`, and those of the `many` who share it."""
    names = table.names
    target = find_column(names, one) if wanted is None else locate_column(names, wanted, one)
    if target is not None:
        others = [place for place in range(len(names)) if place != target]
        if not table.has_header:
            return target, Shape(others, is_list=len(others) == 1)
        label = next((place for place in others if names_group(names[place])), None)
        if members := find_member_columns(names, many, [target]):
            return target, members._replace(name=label if members.is_single else None)
        if label is not None and matches(table.sample.column(label), "(?s).*[,;|].*").any():
            return target, Shape([label], is_list=True)
    raise InputError(
        f"expected a header with {one} and {many}s, or {one} and {many}1, {many}2…, or group, "
        f"{many} and {one}; found {listed(names if table.has_header else table.sample.row(0))}"
    )


def read_groups(
    path: FileLike,
    *,
    bundles: bool = False,
    user: ColumnName = None,
    item: ColumnName = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> tuple[list[list[Any]], list[Any]]:
    """Read the members and the item of each group.

    The columns are `item` and `user1`, `user2`…; or `item` and `users`, a list with commas; or
    `group`, `user` and `item`, with a row for each member.

    Args:
        path: A file, a pipe or an open file.
        bundles: Swap the roles, and return lists of items and the user of each list.
        user: With `bundles`, the column of users, by name or by position from 0.
        item: The column of items. In a file with no header, all the others are members.
        sep: As for `read_ratings`, and so are the rest.

    Examples:
        >>> import io
        >>> read_groups(io.StringIO("item,user1,user2\\nUp,ann,ben\\nJaws,eve,"))
        ([['ann', 'ben'], ['eve']], ['Up', 'Jaws'])
    """
    many, one, wanted = ("item", "user", user) if bundles else ("user", "item", item)
    table = open_table(load_source(path), Dialect(sep, None, encoding, header, sheet), 2)
    top = table.find_header(lambda row: _is_header(row, many, one, wanted))
    has_header = top is not None or bool(table.header)
    start_groups_at(table, table.first_row(2) if top is None else top, has_header)
    with table.blaming_header():
        target, shape = _find_columns(table, many, one, wanted)
    grid, texts, rows = member_cells(table, shape, many)
    # Our own CSV output has a column of groups, and guards ids that look like formulas.
    guarded = any(plain_name(name) == "group" for name in table.names)
    targets = row_ids(table.column(grid, target), one, guarded)
    groups = np.arange(len(grid))
    if shape.name is not None:
        groups = number_groups(row_ids(table.column(grid, shape.name), "group"), targets)
    cells = table.cells(texts, grid.lines[rows])
    lists = by_group(row_ids(cells, many, guarded), groups[rows], cells.error)
    return lists, targets[np.unique(groups, return_index=True)[1]].tolist()
