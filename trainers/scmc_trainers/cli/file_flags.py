"""The flags that say how to read a file.

A command that takes `reading: Reading` gets them all, and reads its ratings in a block under
`with reading.opened(path) as ratings`. Its other files go through `read_alike` or a method of
`OtherFiles`, whose advice names `--file-option`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import BadParameter, Option

from scmc_trainers.cli.output import note

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import Ratings
    from scmc_torch.data import Ids

__all__ = ["Dialect", "OtherFiles", "Reading"]

T = TypeVar("T")
Column = Annotated[str | None, Option(help="Its name, or its position from 0.")]

_OTHER_FILES = (
    "user-features",
    "item-features",
    "titles",
    "groups",
    "queries",
    "own-exclude",
    "own-candidates",
    "assigned",
    "test-weights",
    "truth",
    "test-on",
    "test-groups",
    "holdout",
    "predictions",
)
_TABLE_OPTIONS = ("sep", "encoding", "header", "sheet")
_FEATURE_OPTIONS = (*_TABLE_OPTIONS, "decimal", "id")
_GROUP_OPTIONS = (*_TABLE_OPTIONS, "name", "across")
_RATING_OPTIONS = (
    *_TABLE_OPTIONS,
    *("user", "item", "rating", "time", "decimal", "layout"),
    *("skip_blank", "skip_columns", "missing", "day_first", "repeats"),
)


def _is_phrase(text: str) -> bool:
    """Whether a comma before a space is part of one value, as in `No, never` but not `-1, 99`."""
    return ", " in text and '"' not in text and any(map(str.isalpha, text))


def _listed(texts: list[str] | None) -> list[str] | None:
    """The values of a flag that takes lists. `none` is the empty one."""
    if not texts:
        return None
    if [text.lower() for text in texts] == ["none"]:
        return []
    from scmc_torch.reading import split_ids

    return [part for text in texts for part in ([text] if _is_phrase(text) else split_ids(text))]


def _advice(flag: str, name: str, value: Any) -> str:
    from scmc_torch.data import shell_word

    value = str(value).lower() if isinstance(value, bool) else value
    return f"--file-option {flag}.{name}={'VALUE' if value is ... else shell_word(value)}"


@dataclass(frozen=True)
class OtherFiles:
    """How to read the files that a command takes through a flag, such as `--titles FILE`."""

    file_option: Annotated[
        list[str] | None,
        Option(metavar="FLAG.NAME=VALUE", help="How to read another file: titles.encoding=gbk."),
    ] = None

    def _settings(self, flag: str, accepted: tuple[str, ...]) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for setting in self.file_option or ():
            key, equals, text = setting.partition("=")
            file, _, name = key.removeprefix("--").partition(".")
            name = name.replace("-", "_")
            if not equals or file not in _OTHER_FILES:
                problem = f"expected FLAG.NAME=VALUE, with FLAG among {', '.join(_OTHER_FILES)}"
                raise BadParameter(f"{problem}; got {setting!r}", param_hint="--file-option")
            if file != flag:
                continue
            if name not in accepted:
                problem = f"--{flag} has the options {', '.join(accepted)}; got {name!r}"
                raise BadParameter(problem, param_hint="--file-option")
            if name in ("missing", "skip_columns"):
                settings[name] = _listed([text])
            else:
                settings[name] = {"true": True, "false": False}.get(text.lower(), text)
        return settings

    def _read(
        self, reader: Callable[..., T], options: tuple[str, ...], flag: str, path: str, **known: Any
    ) -> T:
        from scmc_torch.data import advising

        with advising(partial(_advice, flag)):
            return reader(path, **known | self._settings(flag, options))

    def read_features(self, flag: str, path: str, ids: "Ids") -> "pd.DataFrame":
        """The features of `--FLAG FILE`, for these users or items."""
        from scmc_torch import read_features

        return self._read(read_features, _FEATURE_OPTIONS, flag, path, known_ids=ids)

    def read_titles(self, path: str | None, ids: "Ids") -> "pd.Series | None":
        """The titles of `--titles FILE`, if it was given, by the column that matches the ids."""
        from scmc_torch import read_titles

        if path is None:
            return None
        return self._read(read_titles, _FEATURE_OPTIONS, "titles", path, known_ids=ids)

    def read_households(self, path: str, ids: "Ids", flag: str = "groups") -> dict[str, list[Any]]:
        """The named groups of `--FLAG FILE`, whose members are among these ids."""
        from scmc_torch import read_households

        known = {"known_ids": ids, "bundles": ids.role == "item"}
        return self._read(read_households, _GROUP_OPTIONS, flag, path, **known)

    def read_queries(
        self, path: str, bundles: bool, dialect: "Dialect", flag: str = "groups"
    ) -> tuple[Any, Any]:
        """The members and the items of `predict --FLAG FILE`, which the usual flags describe."""
        from scmc_torch import read_groups

        settings = self._settings(flag, (*_TABLE_OPTIONS, "user", "item"))
        return read_groups(path, bundles=bundles, **dialect.keywords() | settings)

    def read_own_items(self, flag: str, path: str, role: str) -> list[tuple[str, Any]]:
        """The group and the item of each entry in `--FLAG FILE`. `role` is that of the items."""
        from scmc_torch import read_groups
        from scmc_torch.errors import ReadError

        # Such a file is one of queries, with a group's name where their shared target would be.
        known = {"bundles": True, "user": "group"} if role == "item" else {"item": "group"}
        try:
            lists, names = self._read(read_groups, _TABLE_OPTIONS, flag, path, header=True, **known)
        except ReadError as error:
            if "a header has no row below it" not in str(error):
                raise
            return []  # as an empty list was saved
        return [(str(name), item) for name, own in zip(names, lists, strict=True) for item in own]

    def read_predictions(self, flag: str, path: str, column: str | None) -> "Ratings":
        """A file of predictions, with its values in this column or in the usual one."""
        from scmc_torch import read_predictions

        known = {"rating": column} | self._settings("predictions", _RATING_OPTIONS)
        return self._read(read_predictions, _RATING_OPTIONS, flag, path, **known)

    def read_ratings(self, flag: str, path: str, **known: Any) -> "Ratings":
        """The ratings of `--FLAG FILE`, with some keywords of `read_ratings`."""
        from scmc_torch import read_ratings

        return self._read(read_ratings, _RATING_OPTIONS, flag, path, **known)


@dataclass(frozen=True)
class Dialect:
    """How to read a table, where guessing would be ambiguous."""

    user_column: Column = None
    item_column: Column = None
    sep: Annotated[str | None, Option(help="The separator.")] = None
    encoding: Annotated[str | None, Option(help="If not UTF-8, UTF-16 or Windows-1252.")] = None
    header: Annotated[bool | None, Option(help="Whether a row of names comes first.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of an Excel file.")] = None

    def keywords(self) -> dict[str, Any]:
        """The flags as keywords of the reader."""
        names = [field.name for field in fields(self)]
        return {name.removesuffix("_column"): getattr(self, name) for name in names}


@dataclass(frozen=True)
class Reading(OtherFiles, Dialect):
    """How to read ratings."""

    rating_column: Column = None
    time_column: Annotated[
        str | None, Option("--time", "--time-column", help="Its name or position, or none.")
    ] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    day_first: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None
    layout: Annotated[str | None, Option(help="long, or wide for items across.")] = None
    missing: Annotated[
        list[str] | None, Option(metavar="CODES", help='What means "not rated": -1,99; or none.')
    ] = None
    skip_blank: Annotated[bool, Option("--skip-blank", help="Skip rows with no rating.")] = False
    skip_columns: Annotated[
        list[str] | None, Option(metavar="NAMES", help="In a wide table: Age,Year; or none.")
    ] = None
    repeated: Annotated[
        str, Option(help="Which to keep: latest, earliest, last, first, highest, lowest or mean.")
    ] = "latest"
    scale: Annotated[str, Option(help="LOW,HIGH to clip regions to, none or auto.")] = "auto"
    user_features: Annotated[str | None, Option(metavar="FILE", help="A row a user.")] = None
    item_features: Annotated[str | None, Option(metavar="FILE", help="A row an item.")] = None

    def keywords(self) -> dict[str, Any]:
        keywords = super().keywords()
        del keywords["file_option"]
        keywords["repeats"] = keywords.pop("repeated")
        self._settings("", ())  # a misspelt setting is refused even if no other file is read
        named_scales: dict[str, Any] = {"auto": "auto", "none": None}
        keywords["scale"] = named_scales.get(self.scale.lower(), self.scale.split(","))
        keywords["time"] = False if self.time_column == "none" else self.time_column
        keywords["missing"] = _listed(self.missing)
        keywords["skip_columns"] = _listed(self.skip_columns)
        for name in ("user_features", "item_features"):
            if (path := keywords[name]) is not None:
                keywords[name] = partial(self.read_features, name.replace("_", "-"), path)
        return keywords

    @contextmanager
    def opened(self, path: str) -> Iterator["Ratings"]:
        """The command's main ratings, with one line on standard error that says what was read.

        A terminal shows it at once. A script is promised a single line for a failure, so there it
        waits for the end of the block, and joins the error if there is one.
        """
        from scmc_torch import inspect_ratings
        from scmc_torch.errors import ScmcError

        report = inspect_ratings(path, **self.keywords())
        if sys.stderr.isatty():
            note(report.summary())
            yield report.ratings
            return
        try:
            yield report.ratings
        except ScmcError as error:
            raise ScmcError(f"{error}. {report.summary()}") from error
        note(report.summary())

    def read_alike(self, flag: str, path: str) -> "Ratings":
        """The ratings of `--FLAG FILE`, read like the main ones but with no features or times."""
        keywords = self.keywords() | {"user_features": None, "item_features": None, "time": False}
        return self.read_ratings(flag, path, **keywords)
