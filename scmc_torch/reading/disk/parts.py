"""The parts of one table, in a folder as Spark and warehouses write it."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import terminal_text
from scmc_torch.data.advice import option
from scmc_torch.data.columns import ROLES, is_time_name, role_of
from scmc_torch.data.times import in_seconds, read_times
from scmc_torch.errors import ReadError, ScmcWarning, warn
from scmc_torch.reading.choices import Entries
from scmc_torch.reading.entries import read_entries
from scmc_torch.reading.source import Source, load_source, reason
from scmc_torch.reading.table import Record

__all__ = ["read_parts"]

_NO_PART = re.compile(r"[._]|readme|licen[cs]e|thumbs\.db|.*manifest(\.json)?$", re.IGNORECASE)
_NULL = "__HIVE_DEFAULT_PARTITION__"
_MOST_WARNINGS = 5
"""A judgement: a thousand parts with one flaw should not fill the screen."""


def _in_natural_order(path: Path) -> list[Any]:
    """A key that puts `part-2` before `part-10`, since order can decide between repeats."""
    return [
        int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", str(path)))
    ]


def _find_parts(folder: Path) -> list[Path]:
    name = terminal_text(folder)
    if (folder / "_delta_log").is_dir():
        raise ReadError(f"{name} is a Delta table, which keeps deleted rows: export it as Parquet")
    if (folder / "_temporary").is_dir() and not (folder / "_SUCCESS").exists():
        raise ReadError(
            f"{name} has _temporary but no _SUCCESS: the job that writes it has not ended"
        )

    def refuse(error: OSError) -> None:
        raise ReadError(f"cannot read {terminal_text(error.filename)}: {reason(error)}")

    parts = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [one for one in folders if "=" in one or not _NO_PART.match(one)]
        parts += [Path(parent, file) for file in files if not _NO_PART.match(file)]
    if not parts:
        raise ReadError(f"{name} is a folder without any parts of a table")
    return sorted(parts, key=_in_natural_order)


def _folder_columns(part: Path, folder: Path) -> dict[str, str]:
    """The columns that were left out of a part, since its `key=value` folders give them."""
    pairs = (name.partition("=") for name in part.relative_to(folder).parts[:-1])
    return {unquote(key): "" if text == _NULL else unquote(text) for key, has, text in pairs if has}


def _added(frame: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
    return frame.assign(**{key: text for key, text in columns.items() if key not in frame.columns})


def _with_columns(source: Source, columns: dict[str, str], options: dict[str, Any]) -> Source:
    """The part as it was before these columns were moved into the names of folders."""
    if source.frame is not None:
        return replace(source, frame=_added(source.frame, columns))
    try:
        text = source.data.decode(options.get("encoding") or "utf-8-sig")
        sep = options.get("sep") or max(",\t;|", key=text.partition("\n")[0].count)
        frame = pd.read_csv(io.StringIO(text), sep=sep, dtype=str, na_filter=False)
    except (ValueError, LookupError) as error:
        raise ReadError(
            f"cannot add the folders' columns to {source.name}: {reason(error)}"
        ) from None
    named = [options.get(role) for role in ROLES]
    if not any(role_of(name) or name in named for name in frame.columns):
        raise ReadError(f"{source.name} needs a header, since its folders name some of the columns")
    text = _added(frame, columns).to_csv(index=False, sep=sep)
    return Source(source.name, text.encode(options.get("encoding") or "utf-8"))


def _read_part(
    source: Source, columns: dict[str, str], options: dict[str, Any]
) -> tuple[Entries, Record]:
    named = [options.get(role) for role in (*ROLES, "time")]
    if needed := {key: text for key, text in columns.items() if role_of(key) or key in named}:
        source = _with_columns(source, needed, options)
    entries, record = read_entries(source, dict(options))
    dates = [key for key in columns if is_time_name(key)]
    if dates and entries.times is None and options.get("time") is None:
        times = read_times([columns[dates[0]]], options.get("day_first"), tolerated=1)
        if times is not None:
            record.facts["time column"] = dates[0]
            entries = entries._replace(times=in_seconds(times).repeat(len(entries.values)))
    return entries, record


def _top_lines(source: Source) -> list[bytes]:
    """The first line of a text, and a second if it has more."""
    return [line.strip() for line in source.data[: 2**16].strip().split(b"\n")[:2]]


def _is_empty(source: Source) -> bool:
    """A task that got no rows still writes its part. Parquet without any bytes is damaged."""
    if source.frame is not None:
        return not len(source.frame)
    return (not source.data or source.data.isspace()) and not source.name.endswith(".parquet")


def _check_alike(record: Record, first: Record, options: dict[str, Any]) -> None:
    """Refuse parts whose columns were guessed, and guessed differently."""
    guessed = [role for role in ROLES if options.get(role) is None]
    for role in guessed:
        here, there = (one.facts.get(f"{role} column") for one in (record, first))
        if here != there:
            raise ReadError(
                f"{record.facts['file']} has its {role}s in column {quote(here)}, but "
                f"{first.facts['file']} in {quote(there)}: give all parts the same header, or "
                f"choose by position with {', '.join(map(option, guessed))}"
            )


def read_parts(path: Path, options: dict[str, Any], record: Record) -> Iterator[Entries]:
    """The entries of each part that has rows. A file is a table of one part.

    Args:
        options: Those of `read_ratings` that say how to read a file.
        record: Is given the facts of the first part, and the rows skipped in all of them.
    """
    parts = _find_parts(path) if path.is_dir() else [path]
    first = None
    doubts: list[warnings.WarningMessage] = []
    headers = set()
    lone_lines: dict[bytes, ReadError] = {}  # no fault, if they turn out to be the header
    for part in parts:
        source = load_source(part)
        if _is_empty(source):
            continue
        top, *others = _top_lines(source)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ScmcWarning)
                entries, own = _read_part(source, _folder_columns(part, path), options)
        except ReadError as error:
            if others or source.kind != "text":
                raise
            lone_lines.setdefault(top, error)
            continue
        del source
        headers.add(top)
        doubts += caught
        first = first or own
        _check_alike(own, first, options)
        record.skipped.update(own.skipped)
        yield entries
    for line, unread in lone_lines.items():
        if line not in headers:
            raise unread
    if first is None:
        raise ReadError(f"{terminal_text(path)} has no ratings")
    record.facts = first.facts | {"file": terminal_text(path), "parts": len(parts)}
    record.example = first.example
    for doubt in doubts[:_MOST_WARNINGS]:
        warn(str(doubt.message))
    if len(doubts) > _MOST_WARNINGS:
        warn(f"the parts gave {len(doubts) - _MOST_WARNINGS:,} more warning(s)")
