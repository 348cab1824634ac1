"""MovieLens's own files, which have no headers and differ from one release to the next."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch.data.columns import listed
from scmc_torch.data.worded import matches
from scmc_torch.errors import ReadError, warn
from scmc_torch.reading import datasets
from scmc_torch.reading.source import Source, is_folder
from scmc_torch.reading.table import Table

_GENRES = (
    "unknown Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy "
    "Film-Noir Horror Musical Mystery Romance Sci-Fi Thriller War Western"
)
_OCCUPATIONS = (
    "other,academic/educator,artist,clerical/admin,college/grad student,customer service,"
    "doctor/health care,executive/managerial,farmer,homemaker,K-12 student,lawyer,programmer,"
    "retired,sales/marketing,scientist,self-employed,technician/engineer,tradesman/craftsman,"
    "unemployed,writer"
)
_OWN_FILE = re.compile("|u|ratings|movies|users|tags|links|genome-.*")
_U_ITEM = ["item", "title", "released", "video", "url", *_GENRES.split()]
_LAYOUTS = [  # separator, names, and a column with the pattern that gives the file away
    ("|", _U_ITEM, 23, "[01]"),
    ("|", ["user", "age", "gender", "occupation", "zip"], 2, "[MF]"),
    ("::", ["user", "gender", "age", "occupation", "zip"], 1, "[MF]"),
    ("::", ["item", "title", "genres"], 1, r".*\D.*"),
]


def _warn_of_other_parts(ratings: Path) -> None:
    """A folder of parts passes for a release if one of them happens to be called `ratings.csv`."""
    others = sorted(path.name for path in ratings.parent.glob(f"*{ratings.suffix}"))
    if others := [name for name in others if not _OWN_FILE.fullmatch(name.partition(".")[0])]:
        warn(
            f"only {quote(str(ratings))} was read, as in a MovieLens folder: if {listed(others)} "
            "should be read with it, give it another name"
        )


def movielens_source(path: Any, part: str, required: bool = True) -> Source | None:
    """The `"ratings"`, `"user"` or `"item"` file, if `path` names a release or is its folder."""
    if not isinstance(path, str | os.PathLike) or os.path.isfile(path):
        return None
    folder = Path(os.path.expanduser(path))
    unpacked = datasets.release_in(folder) if is_folder(path) else None
    name = unpacked or os.fspath(path).lower()
    if name not in datasets.RELEASES:
        return None
    file = datasets.RELEASES[name].files.get(part)
    data = None if file is None else datasets.fetch(name, file, folder if unpacked else None)
    if data is None and required:
        raise ReadError(f"{path} has no {part} file" + (f", {file}" if file else ""))
    if unpacked and file and part == "ratings":
        _warn_of_other_parts(folder / file)
    return None if data is None else Source(f"{path}/{file}", data, movielens=True)


def movielens_names(table: Table) -> list[str] | None:
    """Column names for a table without a header, if it is laid out like a MovieLens file."""
    for sep, names, place, pattern in _LAYOUTS:
        shaped = table.sep == sep and len(table.names) == len(names)
        if shaped and matches(table.sample.column(place), pattern).mean() > 0.5:
            return names
    return None


def tidy_movielens(frame: pd.DataFrame) -> pd.DataFrame:
    """`title`, `genres` and `year`, or `age`, `gender`, `occupation` and `zip`."""
    if "title" in frame:
        if "genres" not in frame:
            flags = frame[_GENRES.split()].eq(1).astype(object)
            frame["genres"] = flags.dot(flags.columns.astype(object) + "|").str.rstrip("|")
        genres = frame["genres"].mask(frame["genres"].isin(["", "unknown", "(no genres listed)"]))
        year = frame["title"].str.extract(r"(?s)^.*\(([12][0-9]{3})[-–0-9]*\)", expand=False)
        return frame.assign(genres=genres, year=year.astype(float))[["title", "genres", "year"]]
    if not {"age", "gender", "occupation", "zip"} <= set(frame):
        return frame
    if frame["occupation"].dtype.kind in "if":  # codes, which are not quantities
        names = dict(enumerate(_OCCUPATIONS.split(",")))
        frame["occupation"] = frame["occupation"].map(lambda code: names.get(code, str(code)))
    return frame[["age", "gender", "occupation", "zip"]]
