"""From the ids that a caller gives to indices."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.data.groups import Groups, check_size, repeats
from scmc_torch.data.ids import Ids
from scmc_torch.data.tables import as_column, is_frame
from scmc_torch.errors import InputError
from scmc_torch.predicting.names import Names
from scmc_torch.reading.group_frames import as_groups

__all__ = [
    "as_list",
    "encode",
    "encode_members",
    "group_lists",
    "group_sizes",
    "is_list",
    "listed",
    "one_or_many_groups",
    "paired",
    "repeated_members",
]


def is_list(value: Any) -> bool:
    if type(value) is list:
        return True
    return not isinstance(value, int | str | bytes | bytearray | memoryview) and np.iterable(value)


def _is_nested(value: Any) -> bool:
    return is_list(value) and is_list(next(iter(value), None))


def _is_table(value: Any) -> bool:
    """Whether a value is a frame or a dict of lists."""
    return is_frame(value) or (isinstance(value, Mapping) and _is_nested(value.values()))


def listed(value: Any) -> Any:
    """Something that can be measured and read twice, or a single id as it is."""
    if type(value) is list:
        return value
    value = as_column(value)
    return list(value) if is_list(value) and not hasattr(value, "__len__") else value


def as_list(value: Any) -> Any:
    """Several ids as they are, or one id as a list."""
    value = listed(value)
    return value if is_list(value) else [value]


def group_lists(names: Names, groups: Any, lenient: bool) -> tuple[Any, list[Any] | None]:
    """m lists of ids from groups in any form, and the name of each if they have names.

    An `[m, K]` array stays one. Among groups that are given by name, one that is given as a list
    has the name `None`. If `lenient`, an unknown name is left to be marked as an unknown member.
    """
    given, labels = as_groups(groups, names.rows)
    given = listed(given)
    if not is_list(given):
        raise InputError(f"expected a list of groups, got {quote(groups)}")
    lists = names.with_members(given, several=True, lenient=lenient)
    if labels is None and lists is not given:
        labels = [str(one) if isinstance(one, str) else None for one in given]
    return lists, labels


def one_or_many_groups(names: Names, groups: Any) -> Any:
    """As `group_lists`, but one group's members, or its name, may stand alone."""
    if not _is_table(groups):
        groups = names.with_members(listed(groups), several=False, lenient=False)
        if is_list(groups) and len(groups) and not any(map(is_list, groups)):
            return [list(groups)]
    return group_lists(names, groups, False)[0]


def repeated_members(groups: Groups) -> Tensor:
    """`[m, K]` flags of the members who appear earlier in their group too."""
    return repeats(groups.rows.T).T & groups.present


def group_sizes(ids: Ids, lists: Any) -> list[int]:
    """The lengths of m lists of ids."""
    kinds = set(map(type, lists))
    if any(issubclass(kind, str | bytes) or not hasattr(kind, "__len__") for kind in kinds):
        raise InputError(f"each group must be a list of {ids.role}s, got {quote(lists)}")
    return list(map(len, lists))


def encode_members(names: Names, lists: Any) -> tuple[Tensor, Tensor | None]:
    """`[m, K]` rows for m lists of ids, and their `[m]` sizes if those differ."""
    ids = names.rows
    if isinstance(lists, np.ndarray | Tensor) and lists.ndim == 2:
        return names.locate(ids, lists.reshape(-1)).view(lists.shape), None
    if type(lists) is list and len(lists) == 1 and type(lists[0]) is list and lists[0]:
        check_size(len(lists[0]), names.largest)
        return names.locate(ids, lists[0])[None], None
    sizes = group_sizes(ids, lists)
    if 0 in sizes:
        raise InputError(f"group {sizes.index(0)} has no members")
    check_size(size := max(sizes), names.largest)
    rows = names.locate(ids, list(itertools.chain.from_iterable(lists)))
    if rows.shape[0] == len(sizes) * size:
        return rows.view(-1, size), None
    lengths = torch.from_numpy(np.array(sizes, np.int64))
    present = torch.arange(size, device=rows.device) < lengths[:, None]
    return rows.new_zeros(present.shape).masked_scatter_(present, rows), lengths


def paired(names: Names, users: Any, items: Any, lenient: bool = False) -> tuple[Any, Any]:
    """m lists of members and their m items, from any form of the arguments of `predict`.

    If `lenient`, an unknown name of a group is left to be marked as an unknown member.
    """
    role, other = names.rows.role, names.cols.role
    if type(users) is list and role == "user":  # the usual queries, which need no conversion
        kinds = set(map(type, users))
        if kinds == {list} and type(items) is list and len(items) == len(users):
            return users, items
        is_one_group = kinds == {int} or (kinds == {str} and not names.named)
        if is_one_group and type(items) in (int, str):
            return [users], [items]
    if role == "item" and _is_table(items) and not _is_table(users):
        users, items = items, users
    members = listed(as_groups(users, names.rows)[0] if _is_table(users) else users)
    targets = listed(items)
    members = names.with_members(members, is_list(targets) and len(targets) > 1, lenient)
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


def encode(names: Names, users: Any, items: Any) -> Groups:
    """The `Groups` of indices for the arguments of `predict`."""
    members, targets = paired(names, users, items)
    cols = names.locate(names.cols, targets)
    if not len(targets):
        return Groups(cols.new_empty(0, names.largest), cols)
    rows, sizes = encode_members(names, members)
    return Groups(rows, cols, sizes)
