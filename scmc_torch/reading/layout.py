"""Whether a table of ratings is long or wide, and which column has which role.

The shares and counts here are judgements, which `tests/core/reading` holds to cases on both sides.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.data.columns import (
    ROLES,
    WITHOUT_RATINGS,
    ColumnName,
    find_time_column,
    is_bookkeeping,
    lacking_columns,
    plain_name,
    resolve_columns,
    role_of,
)
from scmc_torch.data.missing import MISSING
from scmc_torch.data.plausibility import is_attribute, is_occasion
from scmc_torch.data.times import DATE
from scmc_torch.data.worded import LIKE_OR_DISLIKE, NUMBER, WORDED_RATING, matches, mostly_likes
from scmc_torch.errors import ReadError, warn
from scmc_torch.reading.cells import RATING_CELL
from scmc_torch.reading.choices import Choices
from scmc_torch.reading.grid import Grid
from scmc_torch.reading.header import is_corner, place_header
from scmc_torch.reading.separator import describe_separator
from scmc_torch.reading.table import Table
from scmc_torch.reading.wide import MOMENT, grid_questions, is_stamp

Given = Mapping[str, ColumnName]
_MOST_LONG_COLUMNS = 50  # searched for a name or a time; a judgement, to bound the work
_MOSTLY_DISTINCT = 0.9  # a judgement, which lets a few people or films come twice
_ABOUT_A_WORK = re.compile("ur[il]$|^(?:author|director|const$|year|runtime|genres?$|isbn)")
_OF_OTHERS = re.compile("av(?:era)?ge?|mean|count|num|imdb")
_RATING_SIZED = r"[-+]?(?:\d{1,2}|100)(?:[.,]\d*)?"


def _set_wide() -> str:
    return f"for users down and items across set {option('layout', 'wide')}"


def _set_columns() -> str:
    return ", ".join(map(option, ROLES))


def _without_header(table: Table, given: Given, layout: str | None) -> dict[str, int]:
    grid = table.sample
    used = table.used_columns()
    if any(isinstance(name, str) and not re.fullmatch(r"-?\d+", name) for name in given.values()):
        raise table.error(table.top_line, "there is no header, so give columns by position, from 0")
    found = resolve_columns(table.names, given)
    if not found and len(used) > 3:
        sure = len(grid) >= 5 or table.share(used[2:3], r"(?s).*\pL.*") > 0.5
        counter = table.share(used[:1], r"\d+") == 1 and grid.distinct_share(used[0]) == 1 and sure
        small = table.share(used[1:], f"{_RATING_SIZED}|{MISSING}") == 1
        if layout is None and small and len(used) > 4:
            raise table.error(
                table.top_line,
                f"with no header, {len(used)} columns of small numbers are ambiguous: choose "
                f"with {_set_columns()}; for a bare matrix set {option('layout', 'wide')} and "
                f"{option('header', False)}",
            )
        if counter and table.share(used[3:4], _RATING_SIZED) == 1:
            warn(f"{table.name}: column 0 was taken for row numbers; if not, set {option('user')}")
            used = used[1:]
    free = [place for place in used if place not in found.values()]
    for role in ROLES:
        if role not in found and free:
            found[role] = free.pop(0)
    if len(found) < 3 <= len(table.names) and not any(given.values()):
        return {"user": 0, "item": 1, "rating": 2}  # so that the error is about the blank cell
    if len(found) < 3:
        raise table.error(
            table.top_line,
            f"a user, an item and a rating need 3 columns, but the separator "
            f"{describe_separator(table.sep)} gives {len(used)}: check {option('sep')}",
        )
    return found


def _wide_axis(table: Table, found: Mapping[str, int], given: Given) -> dict[str, int]:
    """The column of ids in a wide table, under the role that it has."""
    for role in ROLES[:2]:
        if given[role] is not None:
            return {role: found[role]}
    # Further right, a name like "Film" or "Who" is more likely to be an item.
    first = next((place for place, name in enumerate(table.names) if not is_bookkeeping(name)), 0)
    for role in ROLES[:2]:
        if found.get(role) == first:
            return {role: first}
    if "user" in found and plain_name(table.names[found["user"]]).startswith("user"):
        return {"user": found["user"]}
    for role in ROLES[:2]:
        place = found.get(role)
        # After a column of names, a column called Film holds each person's favourite.
        if place is None or (role == "item" and _may_name_people(table, range(place))):
            continue
        is_filled = 2 * np.count_nonzero(table.sample.places == place) > len(table.sample)
        if is_filled and table.share([place], NUMBER) == 0:
            return {role: place}
    used = table.used_columns() or [0]
    if (stamp := _form_stamp(table)) is not None:
        # A form asks who you are in words of its own.
        questions = grid_questions(table.names)
        asked = [place for place in used[:_MOST_LONG_COLUMNS] if place not in questions]
        worded = [place for place in asked if _holds_names(table, place)]
        worded.sort(key=lambda place: "name" not in plain_name(table.names[place]))
        return {"user": next(iter(worded), min(stamp, used[0]))}
    return {"user": used[0]}


def _form_stamp(table: Table) -> int | None:
    """The column with which a form's export starts, perhaps after a number for each answer."""
    first_two = table.used_columns()[:2]
    stamp = next((place for place in first_two if is_stamp(table, place)), None)
    return stamp if stamp is not None and _is_no_name(table.names[first_two[0]]) else None


def _is_no_name(name: str) -> bool:
    """Whether a column is for a number or a time, and so cannot name the rows."""
    return bool(name) and not role_of(name) and (is_bookkeeping(name) or is_attribute(name))


def _may_name_people(table: Table, places: range) -> bool:
    """Whether any of the columns may say whose ratings a row holds."""
    for place in places:
        name = table.names[place]
        if _is_no_name(name) or is_occasion(name):
            continue
        # Whoever hosted or chose has a column of ratings too, so the people are across.
        cells = table.sample.column(place).to_pylist()
        if 2 * sum(cell in table.names for cell in cells if cell) <= len(cells):
            return True
    return False


def _holds_names(table: Table, place: int) -> bool:
    """Whether a column has a word in every row, and mostly another one."""
    cells = table.sample.column(place)
    is_worded = table.share([place], f"{RATING_CELL}|{MOMENT}") == 0
    return is_worded and not matches(cells, "").any() and 2 * len(cells.unique()) > len(cells)


def _placeholders(grid: Grid, is_word: np.ndarray) -> np.ndarray:
    """`[n]`: which cells hold a word that stands in several columns, as "Not seen" would."""
    words = pd.Series(grid.places[is_word], index=grid.cells.filter(is_word).to_pylist())
    found = np.zeros(len(is_word), bool)
    if is_word.any():
        found[is_word] = words.groupby(level=0).transform("nunique").to_numpy() > 1
    return found


def _looks_wide(table: Table, axis: int) -> bool:
    grid = table.sample
    names = table.names
    others = [at for at, name in enumerate(names) if at != axis and not is_bookkeeping(name)]
    is_number = matches(grid.cells, NUMBER)
    is_worded = is_gap = np.zeros(len(is_number), bool)
    if not is_number[np.isin(grid.places, others)].all():
        is_worded = matches(grid.cells, WORDED_RATING)
        if mostly_likes(grid.cells.filter(np.isin(grid.places, others))):
            is_worded |= matches(grid.cells, LIKE_OR_DISLIKE)
        is_gap = matches(grid.cells, MISSING)
        is_gap = is_gap | _placeholders(grid, ~(is_number | is_worded | is_gap))
    n_ratings = np.bincount(grid.places[is_number | is_worded], minlength=len(names))
    if np.count_nonzero(n_ratings[others]) > 2:  # then a column of remarks is no objection
        others = [place for place in others if n_ratings[place]]
    among = np.isin(grid.places, others)
    if len(others) < 2 or not n_ratings[others].any():
        return False
    if (is_number | is_worded | is_gap)[among].mean() < 0.7:
        return False
    has_gaps = among.sum() < len(grid) * len(others)
    facts = [place for place in others if is_attribute(names[place])]
    is_small = matches(grid.cells, _RATING_SIZED) | is_worded | is_gap | np.isin(grid.places, facts)
    if not has_gaps and is_small[among].mean() < 0.7:
        return False
    is_distinct = grid.distinct_share(axis) >= _MOSTLY_DISTINCT
    is_form = _form_stamp(table) is not None  # people may answer twice
    has_shape = has_gaps or is_corner(names[axis]) or len(others) > 3
    return bool((is_distinct and has_shape) or (is_form and len(others) > 2))


def _check_several_people(table: Table, found: dict[str, int], spare: list[int]) -> None:
    """Notice an export from a site like Letterboxd or IMDb: each film once, and nobody's name."""
    names = table.names
    grid = table.sample
    is_film_name = "user" in found and plain_name(names[found["user"]]) == "name"
    if "rating" not in found or ("user" in found and not is_film_name) or len(grid) < 2:
        return
    sides = [found[role] for role in ROLES[:2] if role in found]
    if not sides or any(grid.distinct_share(side) < _MOSTLY_DISTINCT for side in sides):
        return
    has_no_rival = "user" not in found and not spare
    is_about_works = any(_ABOUT_A_WORK.search(plain_name(names[place])) for place in spare)
    if not has_no_rival and not is_about_works:
        return
    problem = (
        f"this looks like one person's ratings, with a row for each {quote(names[sides[0]])} and "
        "no column that says who rated: a group needs many people's, so join their files and add "
        f"a column called user; if a column does say who rated, set {option('user')}"
    )
    if len(found) < len(ROLES):
        raise table.error(table.top_line, problem)
    warn(f"{table.name}: {problem}")


def _guess_rating(names: list[str], spare: list[int]) -> list[int]:
    """The one spare column with a name like `Taste score`, if there is one."""
    alike = [at for at in spare if re.search("rating|score|stars|rate$", plain_name(names[at]))]
    own = [at for at in alike if not _OF_OTHERS.search(plain_name(names[at]))]
    return own if len(own) == 1 else spare


def _with_header(table: Table, given: Given, layout: str | None) -> tuple[str, dict[str, int]]:
    names = table.names
    questions = grid_questions(names)
    if layout == "wide" or (questions and layout is None and given["rating"] is None):
        unasked = ["" if place in questions else name for place, name in enumerate(names)]
        found = resolve_columns(unasked, given, ROLES[:2])
        # With a user and an item in each row, the questions are aspects of one rating.
        if layout == "wide" or (len(found) < 2 and table.share(list(questions), RATING_CELL) > 0):
            return "wide", _wide_axis(table, found, given)
    found = resolve_columns(names, given)
    unused = [place for place in table.used_columns() if place not in found.values()]
    spare = [place for place in unused if not is_bookkeeping(names[place])]
    _check_several_people(table, found, spare)
    if len(found) == 3:
        return "long", found
    if names == ["", "0", "1", "2"] and not found and layout is None:
        # This is how pandas saves both a long frame without names and a matrix of three items.
        problem = f"the table may be long, then set {_set_columns()}; {_set_wide()}"
        raise table.error(table.top_line, problem)
    axis = _wide_axis(table, found, given)
    unsure = len(found) < 2 or (len(spare) > 3 and not any(given.values()))
    if layout is None and unsure and "rating" not in found and _looks_wide(table, *axis.values()):
        return "wide", axis
    lacking = [role for role in ROLES if role not in found]
    guessed = _guess_rating(names, spare) if lacking == ["rating"] else spare
    may_guess = len(lacking) == 1 or (table.header and not table.is_converted)
    if may_guess and len(guessed) == len(lacking):
        found |= dict(zip(lacking, guessed, strict=True))
        taken = ", ".join(f"{quote(names[found[role]])} as the {role}" for role in lacking)
        warn(f"{table.name}: took {taken}; to choose, set {', '.join(map(option, lacking))}")
        return "long", found
    raise table.error(table.top_line, lacking_columns(names, found) + _cure(table, found, spare))


def _cure(table: Table, found: dict[str, int], spare: list[int]) -> str:
    """What else may be wrong with a table whose header lacks a role."""
    names = table.names
    if table.is_converted or (len(found) == 2 and not spare):
        return ""
    if len(names) < 3:
        separator = describe_separator(table.sep)
        check = f"the separator was taken to be {separator}: check {option('sep')}"
        if len(names) == 2 and spare == [1] and table.share(spare, RATING_CELL) > 0.5:
            lacking = "user" if "item" in found else "item"
            wide = option("layout", "wide")
            return f"; if {quote(names[1])} is the only {lacking}, set {wide}; {check}"
        return f"; {check}"
    may_be_wide = "rating" not in found and (len(found) < 2 or len(spare) > 1)
    cure = f"; {_set_wide()}" if may_be_wide else ""
    return cure if found else f"; if this line is data, {quote(names[2])} is not a number{cure}"


def find_layout(table: Table, choices: Choices) -> tuple[str, dict[str, int]]:
    """`"long"` and the position of each role, or `"wide"` and that of the column of ids."""
    given = choices.columns
    layout = choices.layout
    place_header(table, choices)
    with table.blaming_header():
        if table.has_header:
            return _with_header(table, given, layout)
        if layout == "wide":
            found = resolve_columns(table.names, given)
            if not found and 0 < table.share([0], r"(?s).*\pL.*") > table.share([0], MISSING):
                found = {"user": 0}
            return layout, {role: found[role] for role in ROLES[:2] if role in found}
        return "long", _without_header(table, given, layout)


def find_times(table: Table, wanted: ColumnName, taken: list[int]) -> int | None:
    """The column of times: as given, by its name, or without a header by what it holds."""
    with table.blaming_header():
        place = find_time_column(table.names, wanted, taken)
    if place is not None or table.has_header or wanted is False:
        return place
    free = [place for place in table.used_columns()[:_MOST_LONG_COLUMNS] if place not in taken]
    # A lone fourth column is a time, as in MovieLens, unless its numbers are as small as ratings.
    digits = r"\d{3,}" if free == [max(taken) + 1] else r"\d{9,10}|\d{13}"
    pattern = rf"(?:{digits})(?:\.\d*)?|{DATE}"
    return next((place for place in free if table.share([place], pattern) > 0.9), None)


def refuse_lists(table: Table) -> None:
    """Notice that a table which cannot be read lists what each person clicked or bought."""
    grid = table.sample
    shares = np.unique(grid.filled, return_counts=True)[1] / max(len(grid), 1)
    is_counted = grid.column(0).to_pylist() == [str(n - 1) for n in grid.filled]
    is_ragged = len(shares) > 1 and (is_counted or (len(shares) > 2 and shares.max() <= 0.6))
    looks_named = any(map(role_of, table.names)) or table.names[:1] == [""]
    if is_ragged and not (table.has_header and looks_named):
        raise ReadError(
            f"{table.name}: the rows differ in length, as lists of clicks or purchases do, but "
            f"ratings, or likes and dislikes, are needed: {WITHOUT_RATINGS}"
        ) from None
