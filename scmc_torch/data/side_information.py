"""Tables of features, lined up with the ids of the ratings."""

import os
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.columns import plain_name, role_of
from scmc_torch.data.ids import Ids
from scmc_torch.data.tables import (
    as_column,
    as_frame,
    has_labels,
    holds_lists,
    indexed_by,
    is_frame,
    is_sparse,
)
from scmc_torch.errors import InputError, warn
from scmc_torch.limits import check_dense


def indexed_by_id(table: pd.DataFrame, ids: Ids) -> pd.DataFrame:
    """A frame straight from `read_csv` or polars has row numbers, and its ids in a column."""
    if has_labels(table):
        return table
    # Row numbers match small ids by chance, so a column of ids wins unless it fits far worse.
    best = None
    by_number = int((ids.find(table.index) >= 0).sum())
    most = by_number // 2
    for position, (name, column) in enumerate(table.items()):
        is_named = role_of(name) == ids.role or plain_name(name) == "id"
        is_first = position == 0 and column.dtype.kind != "f" and table.shape[1] > 1
        if (is_named or is_first) and not column.hasnans and not holds_lists(column):
            hits = int((ids.find(column).unique() >= 0).sum())
            if hits > most and (is_named or hits > max(by_number, 0.9 * min(len(ids), len(table)))):
                best = position
                most = hits
    return table if best is None else indexed_by(table, best)


def describe_few_matches(offered: Ids, ids: Ids) -> str | None:
    """If few of a table's ids are those of the ratings, a message with an example of each."""
    matched = (ids.find(offered) >= 0).numpy()
    # A table for only some of the ids is fine, and so is a catalogue with many more.
    if 2 * matched.sum() >= min(len(ids), len(offered)):
        return None
    lacking = (offered.find(ids) < 0).numpy()
    amount = f"only {matched.sum():,} of {len(offered):,} ids match" if matched.any() else None
    text = f"{amount or 'no id matches'} the {ids.role}s of the ratings"
    strangers = offered.index[~matched].astype(str)
    wanted = ids.index[lacking].astype(str)
    padded = strangers.str.lstrip("0").isin(wanted.str.lstrip("0")).any()
    hint = "; leading zeros are part of an id" if padded else ""
    return (
        f"{text}: the table has ids such as {quote(offered.index[~matched][0])}, and the ratings "
        f"such as {quote(ids.index[lacking][0])}{hint}"
    )


def align_features(features: Any, ids: Ids) -> pd.DataFrame | None:
    """One row for each id, in index order. An id without features gets a row of gaps."""
    if features is None:
        return None
    if isinstance(features, pd.Series):
        features = features.to_frame()
    if isinstance(features, str | os.PathLike):
        raise InputError(f"{ids.role}_features is a path: pass read_features(path)")
    if is_sparse(features):
        check_dense((features.shape[0], features.shape[-1]), f"a matrix of {ids.role} features")
        features = features.to_dense() if isinstance(features, Tensor) else features.toarray()
    if not is_frame(features):
        array = np.asarray(
            features.detach().cpu() if isinstance(features, Tensor) else as_column(features)
        )
        if array.ndim not in (1, 2) or len(array) != len(ids):
            raise InputError(
                f"an array of {ids.role} features needs {len(ids):,} rows, got shape {array.shape}"
            )
        return pd.DataFrame(array, index=ids.index).rename(columns=str)
    try:
        features = indexed_by_id(as_frame(features), ids)
        offered = Ids(features.index, ids.role)
    except InputError as error:
        raise InputError(f"in the {ids.role} features, {error}") from None
    positions = offered.find(ids).numpy()
    lacking = positions < 0
    if lacking.any():
        cause = describe_few_matches(offered, ids)
        warn(
            f"{lacking.sum():,} of {len(ids):,} {ids.role}s have no features, such as "
            f"{ids.name(int(lacking.argmax()))}; a table of features is indexed by id"
            + (f", and {cause}" if cause else "")
        )
    return reorder_features(features, positions, ids)


def reorder_features(features: pd.DataFrame, positions: np.ndarray, ids: Ids) -> pd.DataFrame:
    """The rows at `[len(ids)]` positions, labelled by `ids`. Position -1 gives a row of gaps."""
    return features.reset_index(drop=True).reindex(positions).set_axis(ids.index)
