"""Groups in memory. A frame has the layouts of a file, but its cells stay as they are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scmc_torch.data.advice import advising, as_keyword
from scmc_torch.data.columns import is_bookkeeping, role_of
from scmc_torch.data.ids import Ids, as_index
from scmc_torch.data.tables import (
    as_column,
    as_frame,
    has_labels,
    holds_lists,
    is_frame,
    with_labels,
)
from scmc_torch.errors import InputError, ReadError
from scmc_torch.reading.cells import Cells, as_ids
from scmc_torch.reading.households import are_numbered_groups, find_shape, known_share
from scmc_torch.reading.members import (
    Shape,
    are_group_names,
    by_group,
    names_group,
    names_members,
    number_groups,
    split_lists,
)
from scmc_torch.reading.source import load_source
from scmc_torch.reading.table import Dialect, open_table

_SAMPLE_ROWS = 200  # enough to tell a layout by, as a judgement


def _shape(frame: pd.DataFrame, known: Ids) -> Shape:
    """The shape that a file of this table would have. If no name tells, a row is a group."""
    plain_rows = Shape(list(range(frame.shape[1])), is_list=False)
    n_of_members = sum(names_members(name, known.role) for name in frame)
    is_plain = not any(names_group(name) or holds_lists(cells) for name, cells in frame.items())
    if is_plain and not n_of_members:
        return plain_rows
    table = open_table(load_source(frame.head(_SAMPLE_ROWS)), Dialect(), 2)
    table.start_at(0, True)
    # `host,guest` has a pair in each row, where `flat,guest` has a row for each member.
    may_be_pairs = is_plain and n_of_members == 1 and frame.iloc[:, 0].is_unique
    if may_be_pairs and known_share(table.sample.cells, known) == 1:
        return plain_rows
    with advising(lambda *setting: f"read_households(frame, {as_keyword(*setting)})"):
        return find_shape(table, None, known.role, known)


def _members_in(column: pd.Series, shape: Shape, known: Ids) -> pd.Series:
    """The ids in one column, each labelled by its row."""
    if holds_lists(column) or not shape.is_single or shape.name is None:
        column = column.explode().dropna()  # a smaller group leaves gaps
    ids = pd.Series(as_index(column, known.role), column.index, object)
    if shape.is_list and ids.index.is_unique and (known.find(ids) < 0).any():
        texts = pa.array(ids.map(str), pa.large_utf8())
        parts, rows = split_lists(Cells(texts, lambda _, why: ReadError(why)), loose=True)
        return pd.Series(as_ids(parts), ids.index[rows], object)
    return ids[ids != ""]


def _frame_groups(frame: pd.DataFrame, known: Ids) -> tuple[list[list[Any]], list[Any] | None]:
    role = known.role
    if frame.shape[1] > 1 and are_numbered_groups(list(frame)):
        return [as_index(cells.dropna(), role).tolist() for _, cells in frame.items()], list(frame)
    names = frame.index.tolist() if has_labels(frame) else None
    is_telling = any(names_members(str(name), role) or names_group(name) for name in frame)
    if (is_telling or frame.empty) and any(frame.index.names):
        frame = with_labels(frame)
    frame = frame.reset_index(drop=True).rename(columns=str)
    # A table of queries also says what each group is asked about, which is no member.
    asked = [name for name in frame if role_of(name) not in (role, None) and name != "name"]
    targets = frame[asked if len(asked) < frame.shape[1] else []]
    frame = frame.drop(columns=[*targets, *filter(is_bookkeeping, frame)])
    if frame.empty:
        raise InputError(f"the frame has no column of {role}s")
    shape = _shape(frame, known)
    cells = [frame.iloc[:, place] for place in shape.places]
    members = pd.concat([_members_in(column, shape, known) for column in cells])
    groups = np.arange(len(frame))
    if shape.name is not None:
        labels = as_index(frame.iloc[:, shape.name], "group")
        if shape.is_single and not holds_lists(cells[0]):
            groups = number_groups(labels, *(cells for _, cells in targets.items()))
        names = labels[np.unique(groups, return_index=True)[1]].tolist()
    lists = by_group(members.to_numpy(), groups[members.index])
    return lists + [[] for _ in range(len(lists), groups.max() + 1)], names


def as_groups(groups: Any, known: Ids) -> tuple[Any, list[Any] | None]:
    """Groups in any container as lists of the `known` ids, and their names if they have any."""
    if isinstance(groups, Mapping) and are_group_names(list(groups), known.role):
        return list(groups.values()), list(groups)
    if is_frame(groups) or isinstance(groups, Mapping):
        frame = as_frame(groups)
    elif not isinstance(column := as_column(groups), pd.Series):
        return groups, None
    elif holds_lists(column) or names_group(column.index.name):
        frame = column.to_frame(known.role)
    else:
        return column, None
    return _frame_groups(frame, known) if len(frame) else ([], None)
