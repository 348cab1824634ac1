"""The arguments of a ranking, checked, with indices in place of ids."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_alpha, check_choice, check_count, check_rating, quote
from scmc_torch.data.tables import as_frame, is_frame
from scmc_torch.errors import InputError
from scmc_torch.picks.offers import OwnLists, Request
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import as_list
from scmc_torch.rules import STRATEGIES

__all__ = ["by_group", "make_request", "own_lists"]


def by_group(items: Any) -> Mapping[Any, Any] | None:
    """A dict of each group's own items, from one or from a frame of groups and items."""
    if not is_frame(items):
        return items if isinstance(items, Mapping) else None
    frame = as_frame(items)
    if frame.shape[1] == 1:
        return None
    headers = [str(name).casefold() for name in frame.columns]
    if len(headers) != 2 or "group" not in headers:
        raise InputError(
            f"a frame of items must have one column, or a column called group and one of items; "
            f"got {quote(list(frame.columns))}"
        )
    at = headers.index("group")
    return frame.iloc[:, 1 - at].groupby(frame.iloc[:, at], observed=True).agg(list).to_dict()


def _columns(names: Names, items: Any, name: str) -> tuple[int, ...]:
    if by_group(items) is not None:
        raise InputError(f"{name} for one group is a list of items; a dict is for recommend_many")
    return tuple(names.locate(names.cols, as_list(items)).unique().tolist())


def make_request(
    names: Names,
    top: int,
    strategy: str = "least_misery",
    alpha: float = 0.1,
    *,
    everyone_at_least: float | None = None,
    candidates: Any = None,
    exclude: Any = None,
    at_least: float | None = None,
    rank_by: str = "lower",
    one_sided: bool = False,
    snap: bool = False,
) -> Request:
    """The request for the arguments of `recommend`."""
    by_chance = check_choice(rank_by, ("lower", "chance"), "rank_by") == "chance"
    if by_chance and at_least is None:
        raise InputError("a ranking by chance needs the rating to reach, as at_least (--at-least)")
    if everyone_at_least is not None:
        everyone_at_least = check_rating(everyone_at_least, "everyone_at_least")
    return Request(
        min(check_count(top, "top"), len(names.cols)),
        check_choice(strategy, STRATEGIES, "strategy"),
        check_alpha(alpha),
        bool(one_sided),
        bool(snap),
        everyone_at_least,
        None if at_least is None else check_rating(at_least, "at_least"),
        by_chance,
        None if candidates is None else _columns(names, candidates, "candidates"),
        () if exclude is None else _columns(names, exclude, "exclude"),
    )


def _positions(keys: Any, labels: list[Any] | None, count: int, what: str) -> list[list[int]]:
    """The groups that each key stands for: those of that name, or else the one at that position."""
    named: dict[str, list[int]] = {}
    for position, name in enumerate(labels or ()):
        if name is not None:
            named.setdefault(str(name), []).append(position)

    def groups_of(key: Any) -> list[int]:
        if str(key) in named:
            return named[str(key)]
        if (
            isinstance(key, numbers.Integral)
            and not isinstance(key, bool)
            and 0 <= int(key) < count
        ):
            return [int(key)]
        raise InputError(
            f"{what} is given for the group {quote(key)}, which is neither a group's name nor a "
            f"position from 0 to {count - 1}"
        )

    return list(map(groups_of, keys))


def own_lists(
    names: Names,
    labels: list[Any] | None,
    count: int,
    exclude: Mapping[Any, Any] | None,
    candidates: Mapping[Any, Any] | None,
    device: torch.device,
) -> OwnLists | None:
    """The lists of some of `count` groups, from dicts by a group's name or position."""
    if not exclude and not candidates:
        return None
    n_cols = len(names.cols)

    def keys_of(lists: Mapping[Any, Any] | None, what: str) -> tuple[Tensor | None, list[int]]:
        given = {key: items for key, items in (lists or {}).items() if items is not None}
        owners = zip(_positions(given, labels, count, what), given.values(), strict=True)
        pairs = [(group, list(as_list(items))) for groups, items in owners for group in groups]
        groups = [group for group, _ in pairs]
        items = list(itertools.chain.from_iterable(items for _, items in pairs))
        if not items:
            return None, groups
        cols = names.locate(names.cols, items)
        lengths = cols.new_tensor([len(items) for _, items in pairs])
        keys = cols.new_tensor(groups).repeat_interleave(lengths) * n_cols + cols
        return keys.unique().to(device), groups

    candidate_keys, with_candidates = keys_of(candidates, "candidates")
    has_candidates = torch.zeros(count, dtype=torch.bool, device=device)
    has_candidates[with_candidates] = True
    return OwnLists(n_cols, keys_of(exclude, "exclude")[0], candidate_keys, has_candidates)
