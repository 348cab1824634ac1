"""Ratings from a file as people save it, or from MovieLens by name."""

from typing import Any

import pyarrow as pa
import torch

from scmc_torch.data.columns import ColumnName
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings
from scmc_torch.reading.disk import read_folder
from scmc_torch.reading.entries import features_for, read_entries
from scmc_torch.reading.movielens import movielens_source
from scmc_torch.reading.source import FileLike, is_folder
from scmc_torch.reading.table import Record


def read_recorded(path: FileLike, **keywords: Any) -> tuple[Ratings, Record]:
    """`read_ratings`, together with a record of how the file was read."""
    release = movielens_source(path, "ratings")
    is_movielens = release is not None
    if not release and is_folder(path):
        return read_folder(path, **keywords)
    entries, record = read_entries(release or path, keywords)
    del release  # the bytes of the file
    # Arrow keeps what it has freed, which after a large file would add to the peak of a fit.
    pa.default_memory_pool().release_unused()
    indices = []
    for role, (found, codes) in (("user", entries.users), ("item", entries.items)):
        ids, positions = Ids.encode(found, role, keywords.get(f"{role}_ids"))
        is_in_order = positions.equal(torch.arange(len(positions), device="cpu"))
        indices.append(codes if is_in_order else positions.int().numpy()[codes])
        features = keywords.get(f"{role}_features")
        if features is None and is_movielens:
            features = movielens_source(path, role, required=False)
        keywords |= {f"{role}_ids": ids, f"{role}_features": features_for(features, ids)}
    rows, cols = indices
    shape = len(keywords["user_ids"]), len(keywords["item_ids"])
    ratings = Ratings(rows, cols, entries.values, shape, times=entries.times, **keywords)
    del entries
    pa.default_memory_pool().release_unused()
    return ratings, record


def read_ratings(
    path: FileLike,
    *,
    user: ColumnName = None,
    item: ColumnName = None,
    rating: ColumnName = None,
    time: ColumnName = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    skip_blank: bool = False,
    skip_columns: list[str | int] | str | int | None = None,
    missing: Any = None,
    day_first: bool | None = None,
    repeats: str = "latest",
    user_features: Any = None,
    item_features: Any = None,
    **keywords: Any,
) -> Ratings:
    """Read ratings from delimited text, Excel, Parquet, JSON or Matrix Market, compressed or not.

    Whatever is left at `None` is worked out from the file. Where that would be a guess, the error
    names the option that settles it. Ids are integers if all in their column are plain integers,
    and otherwise text.

    Args:
        path: A file, a pipe, an open file, or `ml-100k`, `ml-1m`, `ml-10m` or `ml-latest-small`,
            which come with their features. Or a folder: of parts, or from `convert_ratings`.
        user: The column of users, by name or by position from 0.
        item: The column of items.
        rating: The column of ratings.
        time: The column of times, or `False` to keep none.
        sep: The separator. A space stands for any run of spaces and tabs.
        decimal: `"."` or `","`.
        encoding: Needed only if not UTF-8, UTF-16 or Windows-1252.
        header: Whether the table starts with a row of names.
        layout: `"long"`, a row for each rating, or `"wide"`, users down and items across.
        sheet: The sheet of a workbook, by name or by position from 0.
        skip_blank: Skip the rows of a long table whose rating is blank, instead of refusing them.
        skip_columns: The columns of a wide table that are no ratings. By default those that look
            like an age, a year, a count or a total are skipped, with a warning. `[]` keeps them.
        missing: A number or a text, or a list of them, that means "not rated". Without it, a value
            that looks like such a code is kept, with a warning. `[]` says that there is none.
        day_first: Whether 01/02/2024 is in February, where no other date settles it.
        repeats: Which of a user's ratings of one item is kept, as for `Ratings`.
        user_features: A file, whatever `Ratings` takes, or a function of the `Ids` that gives that.
        item_features: The same for items.
        **keywords: `scale`, `user_ids` and `item_ids`, as for `Ratings.from_frame`.

    Examples:
        >>> import io
        >>> sheet = io.StringIO("Name,Up,Jaws\\nann,5 stars,Not seen\\nben,2 stars,4 stars")
        >>> read_ratings(sheet, missing="Not seen").to_frame()
          user  item  rating
        0  ben  Jaws     4.0
        1  ann    Up     5.0
        2  ben    Up     2.0
    """
    arguments = dict(locals())
    del arguments["keywords"]
    return read_recorded(**arguments, **keywords)[0]
