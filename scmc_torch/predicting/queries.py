"""From the ids that a caller gives to indices."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import Groups, repeats
from scmc_torch.data.ids import Ids
from scmc_torch.errors import InputError, UnknownIdError
from scmc_torch.predicting.named_groups import with_named_groups
from scmc_torch.updating.updated_layer import can_update

__all__ = [
    "as_list",
    "encode",
    "encode_members",
    "group_sizes",
    "is_list",
    "listed",
    "locate",
    "paired",
    "repeated_members",
]


def is_list(value: Any) -> bool:
    return type(value) is list or (not isinstance(value, int | str | bytes) and np.iterable(value))


def _is_nested(value: Any) -> bool:
    return is_list(value) and is_list(next(iter(value), None))


def listed(value: Any) -> Any:
    """Something that can be measured and read twice, or a single id as it is."""
    if isinstance(value, pd.DataFrame):
        return value.to_numpy()
    return list(value) if is_list(value) and not hasattr(value, "__len__") else value


def as_list(value: Any) -> Any:
    """Several ids as they are, or one id as a list."""
    return listed(value) if is_list(value) else [value]


def locate(layer: ConformalLayer, ids: Ids, values: Any) -> Tensor:
    """`ids.locate`, whose error points to `update` if that would work."""
    try:
        return ids.locate(values)
    except UnknownIdError as error:
        if not can_update(layer):
            raise
        stop = "" if str(error).endswith("?") else ";"
        advice = f"to add a new {ids.role}, give its ratings to update (scmc update)"
        raise UnknownIdError(f"{error}{stop} {advice if stop else advice.capitalize()}") from None


def repeated_members(groups: Groups) -> Tensor:
    """`[m, K]` flags of the members who appear earlier in their group too."""
    return repeats(groups.rows.T).T & groups.present


def group_sizes(ids: Ids, lists: Any) -> list[int]:
    """The lengths of m lists of ids."""
    kinds = set(map(type, lists))
    if any(issubclass(kind, str | bytes) or not hasattr(kind, "__len__") for kind in kinds):
        raise InputError(f"each group must be a list of {ids.role}s, got {quote(lists)}")
    return list(map(len, lists))


def encode_members(layer: ConformalLayer, lists: Any) -> tuple[Tensor, Tensor | None]:
    """`[m, K]` rows for m lists of ids, and their `[m]` sizes if those differ."""
    ids = layer.about.row_ids
    if isinstance(lists, np.ndarray | Tensor) and lists.ndim == 2:
        return locate(layer, ids, lists.reshape(-1)).view(lists.shape), None
    sizes = group_sizes(ids, lists)
    if 0 in sizes:
        raise InputError(f"group {sizes.index(0)} has no members")
    layer.check_size(size := max(sizes))
    rows = locate(layer, ids, list(itertools.chain.from_iterable(lists)))
    if rows.shape[0] == len(sizes) * size:
        return rows.view(-1, size), None
    lengths = torch.from_numpy(np.array(sizes, np.int64))
    present = torch.arange(size, device=rows.device) < lengths[:, None]
    return rows.new_zeros(present.shape).masked_scatter_(present, rows), lengths


def paired(layer: ConformalLayer, users: Any, items: Any, lenient: bool = False) -> tuple[Any, Any]:
    """m lists of members and their m items, from any form of the arguments of `predict`.

    If `lenient`, an unknown name of a group is left to be marked as an unknown member.
    """
    about = layer.about
    role, other = about.row_ids.role, about.col_ids.role
    members, targets = listed(users), listed(items)
    members = with_named_groups(layer, members, is_list(targets) and len(targets) > 1, lenient)
    if role == "item" and not _is_nested(members) and is_list(targets):
        members, targets = targets, members
    if not is_list(targets):
        members = members if _is_nested(members) else [members]
        targets = [targets] * len(members)
    elif len(targets) == 1 and is_list(members) and not _is_nested(members):
        members = [members]
    if not is_list(members) or (len(members) and not _is_nested(members)):
        raise InputError(f"expected a list of {role}s for each {other}, got {quote(members)}")
    if len(members) != len(targets):
        raise InputError(
            f"got {len(members):,} lists of {role}s but {len(targets):,} {other}s; "
            f"each list needs one {other}"
        )
    return members, targets


def encode(layer: ConformalLayer, users: Any, items: Any) -> Groups:
    """The `Groups` of indices for the arguments of `predict`."""
    members, targets = paired(layer, users, items)
    cols = locate(layer, layer.about.col_ids, targets)
    if not len(targets):
        return Groups(cols.new_empty(0, layer.group_size), cols)
    rows, sizes = encode_members(layer, members)
    return Groups(rows, cols, sizes)
