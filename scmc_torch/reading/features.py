"""Features of users or items, and titles, from a file."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from scmc_torch import limits
from scmc_torch._internal.checks import check_choice, quote
from scmc_torch.data.advice import advising, as_keyword, option
from scmc_torch.data.columns import (
    ColumnName,
    is_bookkeeping,
    locate_column,
    plain_name,
    role_of,
    usual_columns,
)
from scmc_torch.data.ids import Ids, composed
from scmc_torch.data.missing import MISSING
from scmc_torch.data.side_information import describe_few_matches
from scmc_torch.data.titles import TITLE, find_titles
from scmc_torch.data.worded import NUMBER, matches
from scmc_torch.errors import LimitError, warn
from scmc_torch.reading.cells import SPREADSHEET_ERROR, Cells, as_ids, read_ids, read_numbers
from scmc_torch.reading.containers import quoted
from scmc_torch.reading.grid import SPACES, Grid
from scmc_torch.reading.movielens import movielens_names, movielens_source, tidy_movielens
from scmc_torch.reading.source import FileLike, Source, load_source, naming
from scmc_torch.reading.table import Dialect, Table, open_table

_LABELS = re.compile(r".*(?:title|name|zip|zipcode|postcode|postalcode|isbn)")
_ID_NAME = re.compile(r"(?i:id)|.*(?:[\W_](?i:id)|[a-z]I[dD])")
_TAG_CODE = re.compile(r"(?:tag|genre|category|keyword|label|actor|author)(?:id)?")
_SAVED_INDEX = re.compile(r"|Unnamed: \d+|index")
_TRIED_AS_IDS = 30  # columns; a judgement, since ids stand near the front


def _merit(row: list[str], wanted: ColumnName) -> int:
    words = [cell for cell in row[:1000] if cell]
    named = [
        role_of(cell) in ("user", "item") or plain_name(cell) in ("id", plain_name(wanted or "id"))
        for cell in words
    ]
    # `7,Film` and `7|student` are data, but `item,2019,2020` is a header.
    numeric = [re.fullmatch(NUMBER, cell) is not None for cell in words]
    sure = any(named) and (not any(numeric) or (named[0] and not numeric[0]))
    return int(sure and len(words) > 1)


def _place_header(table: Table, wanted: ColumnName, known: Ids | None) -> None:
    start = table.first_row(2)
    top = table.find_header(lambda row: _merit(row, wanted))
    grid = table.sample
    row = table.sample.row(start)
    listed_already = known is not None and row[0] in known and not table.is_converted
    # Above a header there may be a sparser row, but not a full one: that would be data.
    if top is not None and not listed_already and (grid.filled[:top] < grid.filled[top]).all():
        return table.start_at(top, True)
    if table.header is not None:
        return table.start_at(start, bool(table.header))
    if not row[0] or listed_already or any(re.fullmatch(NUMBER, cell) for cell in row):
        return table.start_at(start, not row[0])
    below = grid.keep(np.arange(len(grid)) > start)
    columns = [below.column(place) for place in range(min(len(row), 50))]
    recur = (cell and cell in cells.to_pylist() for cell, cells in zip(row, columns, strict=False))
    if not below or any(recur):
        return table.start_at(start, False)
    if known is None and not any(matches(column, NUMBER).mean() > 0.5 for column in columns):
        problem = f"taken as the header; if it is data, set {option('header', False)}"
        table.warn(grid.lines[start], problem)
    return table.start_at(start, True)


def _ends_like_an_id(name: str, roles: list[str]) -> bool:
    """Whether a name is `id`, or ends like one of the role's, as `site game ID` does."""
    words = re.findall(r"[^\W_]+", name[:200].lower())
    return words == ["id"] or (words[-1:] == ["id"] and role_of("".join(words[-2:])) in roles)


def _likely_id_columns(table: Table, role: str | None) -> list[int]:
    """The columns that could hold the ids, the likeliest first, by their names and places."""
    names = table.names
    grid = table.sample
    plain = [plain_name(name) for name in names]
    roles = [role] if role else ["item", "user"]
    ranked = [place for each in roles for place in usual_columns(names, each)]
    ranked += [place for place, name in enumerate(names) if _ends_like_an_id(name, roles)]
    # A title or a name is the id only where nothing better is there.
    is_usual = {place: bool(role_of(names[place])) or plain[place] == "id" for place in ranked}
    ranked.sort(
        key=lambda place: (_LABELS.fullmatch(plain[place]) is not None, not is_usual[place], place)
    )
    first = int(grid.places.min(initial=len(names) - 1))
    is_counter = grid.column(first).to_pylist() == [str(row) for row in range(len(grid))]
    is_weak = not ranked or _LABELS.fullmatch(plain[ranked[0]])
    is_saved_index = is_bookkeeping(names[first]) and not is_counter
    if is_weak and (not ranked or is_saved_index or _ID_NAME.fullmatch(names[first])):
        ranked.insert(0, first)
    return list(dict.fromkeys([*ranked, first, min(first + 1, len(names) - 1)]))


def _id_column(table: Table, grid: Grid, role: str | None, known: Ids | None) -> int:
    """The likeliest column, unless another holds clearly more of the known ids."""
    likely = _likely_id_columns(table, role)
    if known is None:
        return likely[0]

    def count_known(place: int) -> int:
        return int((known.find(as_ids(grid.column(place).unique())) >= 0).sum())

    # Any column of small numbers matches some ids by chance, so a rival has to match far more.
    best = likely[0]
    to_beat = count_known(likely[0])
    possible = min(len(known), len(grid))
    if to_beat >= 0.9 * possible:
        return best
    to_beat += to_beat // 4
    for place in dict.fromkeys([*likely[1:], *range(min(len(table.names), _TRIED_AS_IDS))]):
        n_known = count_known(place)
        if n_known > to_beat and (place in likely or 2 * n_known > possible):
            best = place
            to_beat = n_known
    return best


def _without_currency(cells: Cells) -> Cells:
    """`$12.50` as a number, if the whole column is in that one currency."""
    if not matches(cells.texts[:100], r"\p{Sc} ?\d[\d.,]*|\d[\d.,]* ?\p{Sc}").any():
        return cells
    signs = pc.replace_substring_regex(cells.texts, r"[\d., ]", "").unique()
    if len(signs.filter(~matches(signs, f"|{MISSING}"))) > 1:
        return cells
    return Cells(pc.replace_substring_regex(cells.texts, r" ?\p{Sc} ?", ""), cells.error)


def _without_units(table: Table, grid: Grid, key: int) -> Grid:
    """Drop a first row like `-,kg,$`, which has a dash for its id and no number."""
    first = grid.row(0) + [""] * len(table.names)
    has_a_dash = table.has_header and len(grid) > 1 and first[key] in ("-", "–", "—")
    if not has_a_dash or any(re.fullmatch(NUMBER, cell) for cell in first):
        return grid
    return grid.keep(np.arange(len(grid)) > 0)


def _feature(cells: Cells, name: str, decimal: str | None) -> np.ndarray:
    """Numbers if the column holds numbers, and otherwise text. Gaps are NaN."""
    cells = _without_currency(cells)
    texts, codes = cells.distinct()
    gaps = matches(texts, f"|{MISSING}|{SPREADSHEET_ERROR}")
    if (gaps | matches(texts, "(?i:true|false)")).all():
        return np.where(gaps, np.nan, matches(texts, "(?i:true)"))[codes]
    coded = matches(texts, r"0\d+|\d{16,}").any() or _LABELS.fullmatch(plain_name(name))
    numeric = matches(texts, NUMBER) | gaps
    if not coded and not numeric.all():
        numeric |= matches(texts, r"[-+−\d０-９.,'’ \x{a0}\x{202f}]+")
    if not coded and numeric[codes].mean() > 0.5:
        numbers = read_numbers(cells, decimal)
        bad = numbers.bad & ~gaps[codes]
        values = numbers.values
        if not bad.any():
            whole = (values == values.round()).all() and np.abs(values).max() < 2**53
            return values.astype(np.int64) if whole else values
        if bad.sum() <= np.isfinite(values).sum():
            row = int(bad.argmax())
            problem = f"{quote(cells.texts[row].as_py())} is not a number"
            cells.warn(row, f"{problem}, so column {quote(name)} is kept as text")
    texts = pc.replace_substring(texts, "\xa0", " ")
    words = composed(pd.Index(texts.to_numpy(zero_copy_only=False), dtype=object))
    # Among words only a blank is a gap: NA is Namibia, and "none" is an occupation.
    return np.where(words == "", np.nan, words.to_numpy())[codes]


def _frame(table: Table, grid: Grid, key: int, role: str | None) -> pd.DataFrame:
    names = table.names
    ids, codes = read_ids(table.column(grid, key), role or "row's")
    order = np.argsort(grid.places, kind="stable")
    edges = grid.places[order].searchsorted(np.arange(len(names) + 1))
    features: dict[str, np.ndarray] = {}
    for place, name in enumerate(names):
        found = order[edges[place] : edges[place + 1]]
        saved_index = table.has_header and place < key and _SAVED_INDEX.fullmatch(name)
        if place == key or saved_index or not (name or len(found)):
            continue
        if name in features:
            raise table.error(table.top_line, f"two columns are called {quote(name)}")
        name = name or f"column {place}"
        features[name] = _feature(table.cells(grid.by_row(found), grid.lines), name, table.decimal)
    if not features:
        raise table.error(table.top_line, f"there are ids but no features: check {option('sep')}")
    frame = pd.DataFrame(features, index=ids[codes].rename(role or role_of(names[key]) or "id"))
    return frame if frame.index.is_unique else _one_row_an_id(table, grid, frame)


def _one_row_an_id(table: Table, grid: Grid, frame: pd.DataFrame) -> pd.DataFrame:
    """Merge the rows of each id. Tags, listed one to a row, are joined as in `Thai|Bar`."""
    by_id = frame.groupby(level=0, sort=False)
    varying = [name for name in frame if by_id[name].nunique().max() > 1]
    texts = [name for name in varying if frame[name].dtype.kind == "O"]
    coded = [name for name in varying if _TAG_CODE.fullmatch(plain_name(name))]
    tags = texts or coded
    # Two titles, or two ages, for one id are a mistake and not a list.
    clashing = [name for name in tags if re.fullmatch(TITLE, plain_name(name))]
    if clashing := clashing or ([] if tags else varying):
        first_values = by_id[clashing[0]].transform("first")
        row = int((frame[clashing[0]].notna() & frame[clashing[0]].ne(first_values)).argmax())
        raise table.error(
            grid.lines[row],
            f"the id {quote(frame.index[row])} is repeated with another {quote(clashing[0])}: "
            f"keep one row, or if the ids are in another column, set {option('id')}",
        )
    merged = by_id.first()
    for name in tags:
        words = frame[name].dropna().map(lambda tag: tag if isinstance(tag, str) else f"{tag:.15g}")
        words = words[~pd.MultiIndex.from_arrays([words.index, words]).duplicated()]
        merged[name] = words.groupby(level=0, sort=False).agg("|".join)
    if numbers := [name for name in varying if name not in tags]:
        named = ", ".join(map(quote, numbers))
        warn(f"{table.name}: skipped {named}, whose numbers differ within an id's rows")
    return merged.drop(columns=numbers)


def _rows(table: Table) -> Grid:
    """The rows, in which a last column of text may hold the separator without quotes round it."""
    last = len(table.names) - 1
    # Programs that write tabs seldom quote, so there a stray one is no fault of the user's.
    has_tabs = table.sep == "\t" and last > 1
    may_run_on = has_tabs or table.share([last], f"{NUMBER}|{MISSING}") < 0.5
    grid = table.rows(overflow=may_run_on and table.sep != SPACES)
    long_rows = np.unique(grid.owners[grid.places > last])
    if not len(long_rows):
        return grid
    lines = table.text.decode().split("\n")
    for row in long_rows:
        *cells, rest = lines[grid.lines[row] - 1].split(table.sep, last)
        if len(cells) < last or any(cell.count('"') % 2 for cell in cells):
            raise table.wrong_width(grid, row)
        lines[grid.lines[row] - 1] = table.sep.join([*cells, quoted(rest.rstrip(table.sep))])
    # The Netflix Prize lists `id,year,title`. Elsewhere an earlier cell may be the one that ran on.
    if last != 2 or table.share([1], r"(?:18|19|20)\d\d|NULL") < 1:
        problem = f"{len(long_rows):,} row(s) like this have extra cells, now in the last one"
        table.warn(grid.lines[long_rows[0]], f"{problem}; if wrong, add quotes")
    table.text = "\n".join(lines).encode()
    return table.rows()


def _read_table(
    source: Source, dialect: Dialect, wanted: ColumnName, role: str | None, known: Ids | None
) -> pd.DataFrame:
    table = open_table(source, dialect, 2)
    _place_header(table, wanted, known)
    if len(table.names) > limits.MAX_FEATURE_COLUMNS:
        raise LimitError(f"{table.name}: features are limited to {limits.MAX_FEATURE_COLUMNS:,}")
    usual = None if table.has_header else movielens_names(table)
    table.names = usual or table.names
    grid = _rows(table)
    limits.check_dense((len(grid), len(table.names)), f"{table.name}: a table of features")
    if wanted is None:
        key = _id_column(table, grid, role, known)
    else:
        with table.blaming_header():
            key = locate_column(table.names, wanted, "id")
    grid = _without_units(table, table.without_total(grid, key), key)
    frame = _frame(table, grid, key, role)
    return tidy_movielens(frame) if (usual or source.movielens) and key == 0 else frame


def read_features(
    path: FileLike | Source,
    *,
    id: ColumnName = None,
    role: str | None = None,
    known_ids: Any = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each user or item, as a frame indexed by id.

    Columns of numbers, and of true and false, are numeric. The rest are text. Gaps are NaN.
    Where an id has a row for each of its tags, the tags are joined with `|`.

    Args:
        path: A file, or a MovieLens name.
        id: The column of ids: by default the one with a usual name, or else the first.
        role: `"user"` or `"item"`. A MovieLens name gives its items unless this says otherwise.
        known_ids: The ids of the ratings, such as `ratings.item_ids`. The column that matches them
            is then taken for the ids, whatever it is called.
        sep: As for `read_ratings`, and so are the rest.

    Examples:
        >>> import io
        >>> features = read_features(io.StringIO("item,cuisine\\n1,Thai\\n1,Bar\\n2,Pizza"))
        >>> features["cuisine"].to_dict()
        {1: 'Thai|Bar', 2: 'Pizza'}
    """
    if role is not None:
        check_choice(role, ("user", "item"), "role")
    if known_ids is not None and not isinstance(known_ids, Ids):
        known_ids = Ids(known_ids, role or "item")
    role = role or (None if known_ids is None else known_ids.role)
    source = load_source(movielens_source(path, role or "item") or path)
    dialect = Dialect(sep, decimal, encoding, header, sheet)
    with advising(as_keyword, unless_worded=True):
        return _read_table(source, dialect, id, role, known_ids)


def read_titles(path: FileLike, **options: Any) -> pd.Series:
    """The titles of the items, indexed by id. Takes the options of `read_features`.

    With `known_ids`, it takes the column of ids that matches them, and warns if few ids do.

    Examples:
        >>> import io
        >>> books = io.StringIO("book_id,isbn,title\\n1,019X,Emma\\n2,027X,Kim")
        >>> read_titles(books, known_ids=["027X", "019X"]).to_dict()
        {'019X': 'Emma', '027X': 'Kim'}
    """
    source = load_source(movielens_source(path, "item") or path)
    frame = read_features(source, **{"role": "item", **options})
    with naming(source.name):
        titles = find_titles(frame).dropna().rename("title")
    known = options.get("known_ids")
    offered = Ids(titles.index, "item")
    if known is not None and (mismatch := describe_few_matches(offered, Ids(known, "item"))):
        warn(f"{source.name}: {mismatch}")
    return titles
