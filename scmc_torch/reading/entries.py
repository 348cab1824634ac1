"""One file's entries, in any format and layout, before their ids are numbered."""

import os
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import check_choice
from scmc_torch.data.advice import advising, as_keyword
from scmc_torch.data.columns import ROLES, find_time_column, resolve_columns
from scmc_torch.data.ids import Ids
from scmc_torch.data.missing import MissingCodes
from scmc_torch.data.plausibility import doubt_codes
from scmc_torch.data.repeats import REPEAT_RULES
from scmc_torch.data.times import in_seconds
from scmc_torch.errors import InputError, ReadError, warn
from scmc_torch.reading.choices import Choices, Entries
from scmc_torch.reading.features import read_features
from scmc_torch.reading.layout import find_layout, find_times, refuse_lists
from scmc_torch.reading.long import long_entries, typed_entries
from scmc_torch.reading.matrix_market import matrix_market_entries
from scmc_torch.reading.source import FileLike, Source, load_source
from scmc_torch.reading.table import Dialect, Record, decode, open_table
from scmc_torch.reading.wide import wide_entries

_NUMERIC = {"integer", "floating", "decimal", "boolean"}
_PASSED_ON = {"scale", "repeats", "user_ids", "item_ids", "user_features", "item_features"}


def _named_roles(names: list[str], choices: Choices) -> dict[str, int] | None:
    """The position of each role, if the names alone settle that the table is long."""
    try:
        found = resolve_columns(names, choices.columns)
        time = find_time_column(names, choices.time, list(found.values()))
    except InputError:
        return None  # the table raises it again, with its line
    if len(found) < len(ROLES) or choices.layout == "wide":
        return None
    return found if time is None else found | {"time": time}


def _read_entries(source: Source, dialect: Dialect, choices: Choices) -> tuple[Entries, Record]:
    frame = source.frame
    if frame is not None and len(frame) and dialect.sheet is None:
        found = _named_roles(list(frame), choices)
        if found and pd.api.types.infer_dtype(frame.iloc[:, found["rating"]]) in _NUMERIC:
            record = Record({"file": source.name, "format": source.kind, "layout": "long"})
            return typed_entries(frame, found, choices, record), record
    text, record = decoded = decode(source, dialect)
    if text.startswith(b"%%MatrixMarket"):
        record.facts |= {"format": "Matrix Market", "layout": "users down and items across"}
        return matrix_market_entries(text, source.name, choices), record
    table = open_table(
        source, dialect, 3, decoded, find_roles=partial(_named_roles, choices=choices)
    )
    try:
        layout, found = find_layout(table, choices)
        record.facts["layout"] = layout
        if layout == "wide":
            return wide_entries(table, found, choices), record
        if (place := find_times(table, choices.time, list(found.values()))) is not None:
            found["time"] = place
        return long_entries(table, found, choices), record
    except ReadError:
        if choices.layout is None:
            refuse_lists(table)
        raise


def _first_rating(entries: Entries, name: str) -> dict[str, Any]:
    is_gap = np.isnan(entries.values)
    if is_gap.all():
        raise ReadError(f"{name} has no ratings")
    first = is_gap.argmin()
    user, item = (ids[codes[first]] for ids, codes in (entries.users, entries.items))
    return {"user": user, "item": item, "rating": float(entries.values[first])}


def features_for(given: Any, ids: Ids) -> Any:
    """Features as `Ratings` takes them. The options of the ratings do not reach their file."""
    if isinstance(given, str | os.PathLike | Source) or callable(getattr(given, "read", None)):
        with advising(lambda *setting: f"read_features(path, {as_keyword(*setting)})"):
            return read_features(given, known_ids=ids)
    return given(ids) if callable(given) else given


def _take(keywords: dict[str, Any], kind: Any) -> Any:
    """An instance of a dataclass, from those keywords that are its fields."""
    names = [field.name for field in fields(kind) if field.name in keywords]
    return kind(**{name: keywords.pop(name) for name in names})


def read_entries(path: FileLike | Source, keywords: dict[str, Any]) -> tuple[Entries, Record]:
    """One file's entries, in its order. The keywords that say how to read it are taken out."""
    keywords["missing"] = MissingCodes.of(keywords.get("missing"))
    choices: Choices = _take(keywords, Choices)
    dialect: Dialect = _take(keywords, Dialect)
    if unknown := keywords.keys() - _PASSED_ON:
        raise TypeError(f"read_ratings() got an unexpected keyword argument {min(unknown)!r}")
    check_choice(keywords.get("repeats", "latest"), REPEAT_RULES, "rule for repeats")
    entries, record = _read_entries(load_source(path), dialect, choices)
    name = record.facts["file"]
    record.example = _first_rating(entries, name)
    if doubt := doubt_codes(entries.values, choices.missing):
        warn(f"{name}: {doubt}")
    if entries.times is None:
        record.facts.pop("time column", None)
        return entries, record
    return entries._replace(times=in_seconds(entries.times)), record
