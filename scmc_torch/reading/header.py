"""Where a table of ratings starts, and whether that row is a header."""

import re

import numpy as np

from scmc_torch.data.advice import option
from scmc_torch.data.columns import (
    ROLES,
    plain_name,
    role_of,
)
from scmc_torch.data.missing import MISSING
from scmc_torch.data.worded import LIKE_OR_DISLIKE, NUMBER, WORDED_RATING, matches, mostly_likes
from scmc_torch.errors import warn
from scmc_torch.reading.choices import Choices
from scmc_torch.reading.table import Table


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell) is not None


def _merit(row: list[str], choices: Choices) -> int:
    """How many roles a row names, if it names enough to be a header."""
    given = choices.columns.items()
    named = {plain_name(name): role for role, name in given if isinstance(name, str)}
    words = [cell for cell in row[:1000] if cell and not _is_number(cell)]
    roles = {named.get(plain_name(cell)) or role_of(cell) for cell in words} - {None}
    # `user,item,4` is a rating by someone called "user".
    enough = 2 if len(words) == sum(map(bool, row)) else 3
    return len(roles) if len(roles) >= enough else 0


def is_corner(cell: str) -> bool:
    """Whether a cell is what people put at the top left of a wide table."""
    first = re.split(r"[/\\]", cell)[0]
    return not cell or role_of(first) in ROLES[:2] or plain_name(cell) in ("id", "rowlabels")


def _is_row_of_ratings(row: list[str]) -> bool:
    """Whether numbers cannot be the ids of columns, since they repeat or have fractions."""
    filled = [cell for cell in row[1:] if cell]
    if not all(_is_number(cell) or re.fullmatch(MISSING, cell) for cell in filled):
        return False
    has_fraction = any(re.fullmatch(r".*[.,]\d*[1-9]\d*", cell) for cell in filled)
    return has_fraction or len(set(filled)) < len(filled)


def place_header(table: Table, choices: Choices) -> None:
    """Start the table at its header, or at its first rating if it has none."""
    top = table.find_header(lambda row: _merit(row, choices))
    if top is not None:
        return table.start_at(top, True)
    top = table.first_row(3)
    grid = table.sample
    is_sparser = top + 2 < len(grid) and grid.filled[top] < grid.filled[top + 1]
    if is_sparser and table.header is not False:
        above, under = grid.row(top), grid.row(top + 1)
        # A sparse row of captions over the header of a wide table.
        is_caption = not role_of(above[0]) and not any(map(_is_number, above))
        top += is_caption and role_of(under[0]) in ROLES[:2]
    row = grid.row(top)
    if table.header is not None:
        return table.start_at(top, bool(table.header))
    below = grid.keep(np.arange(len(grid)) > top)
    # Items may be numbers, so that only the corner shows a wide table's header for what it is.
    corner = is_corner(row[0]) and len(below) > 0 and below.distinct_share(0) == 1
    corner &= row[0] not in below.column(0).to_pylist() and len(set(row)) >= len(row) - 1
    may_be_a_rating = 2 < len(row) < 5 and _is_number(row[2]) and not _is_number(row[1])
    corner &= not may_be_a_rating  # as `user,item,4` is
    worded = matches(grid.cells_of(top), WORDED_RATING)
    if 2 < len(row) < 5 and mostly_likes(below.column(2)) and not mostly_likes(below.column(1)):
        worded |= matches(grid.cells_of(top), LIKE_OR_DISLIKE)
    has_header = corner or not (any(map(_is_number, row)) or worded[2:3].any())
    has_header |= choices.layout == "wide" and not _is_row_of_ratings(row)
    if row == ["0", "1", "2"] and not has_header:
        warn(
            f"{table.name}: the first row, 0, 1, 2, was read as a rating; if pandas wrote it as "
            f"a header, set {option('header', True)}"
        )
    return table.start_at(top, has_header)
