"""The entries of a long Parquet table, whose typed columns need no parsing."""

import numpy as np
import pandas as pd
import pyarrow as pa

from scmc_torch.data.columns import resolve_columns
from scmc_torch.data.frames import rating_columns
from scmc_torch.data.ids import Ids
from scmc_torch.errors import InputError, ReadError, warn
from scmc_torch.reading.cells import Cells, read_ids
from scmc_torch.reading.choices import Choices, CodedIds, Entries
from scmc_torch.reading.source import Source
from scmc_torch.reading.table import Record

__all__ = ["parquet_entries"]


def _coded_ids(column: pd.Series, role: str) -> CodedIds:
    ids, codes = Ids.encode(column, role)
    if ids.index.dtype != object:
        return ids.index, codes.numpy()
    texts = pa.array(ids.index, pa.large_utf8())
    trimmed, recoded = read_ids(Cells(texts, lambda _, problem: ReadError(problem)), role)
    return trimmed, recoded[codes.numpy()]


def parquet_entries(source: Source, choices: Choices, record: Record) -> Entries | None:
    """The entries, or `None` if the table is less usual and has to be read like any other."""
    frame = source.frame
    assert frame is not None
    given = choices.columns | {"time": choices.time}
    try:
        found = resolve_columns(list(frame.columns), given)
        if len(found) < 3 or frame.dtypes.iloc[found["rating"]].kind not in "biuf":
            return None
        users, items, values, times, names = rating_columns(
            frame, given, choices.missing, choices.day_first
        )
        if n_gaps := frame.iloc[:, found["rating"]].isna().sum():
            warn(f"{source.name}: skipped {n_gaps:,} row(s) whose rating is missing")
        known = ~np.isnan(values)
        if not known.all():
            record.skipped["no rating"] += int((~known).sum())
            users, items, values = users[known], items[known], values[known]
            times = None if times is None else times[known]
        if not len(values):
            raise InputError("there are no ratings")
        entries = Entries(_coded_ids(users, "user"), _coded_ids(items, "item"), values, times)
    except InputError as error:
        raise ReadError(f"{source.name}: {error}") from None
    record.facts |= {"format": source.kind, "layout": "long"}
    record.facts |= {f"{role} column": name for role, name in names.items()}
    return entries
