"""The groups that were known at the fit, by their names."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.errors import UnknownIdError

__all__ = ["known_groups", "members_of", "named_groups", "with_named_groups"]


def known_groups(layer: ConformalLayer) -> dict[Any, list[Any]]:
    """The members of each known group, by its name or else by its position."""
    known = None if layer.set_aside is None else layer.set_aside.known
    if known is None:
        return {}
    lists = layer.about.row_ids.take(known.groups.members.clamp(min=0)).tolist()
    names = known.groups.names or range(len(lists))
    sizes = known.groups.sizes.tolist()
    return {name: ids[:size] for name, ids, size in zip(names, lists, sizes, strict=True)}


def named_groups(layer: ConformalLayer) -> dict[str, list[Any]]:
    """The members of those known groups that have a name."""
    if layer.set_aside is None or layer.set_aside.known is None:
        return {}

    def make() -> dict[str, list[Any]]:
        return {name: ids for name, ids in known_groups(layer).items() if isinstance(name, str)}

    return layer.cache.get("named groups", make)


def members_of(layer: ConformalLayer, group: Any, lenient: bool = False) -> Any:
    """A known group's members if `group` is its name. Anything but a text is left as it is."""
    if not isinstance(group, str) or not (named := named_groups(layer)):
        return group
    if group in named or lenient:
        return named.get(group, [group])
    near = difflib.get_close_matches(group[:200], named, 3)
    hint = f"did you mean {' or '.join(map(quote, near))}?" if near else "give users as a list"
    raise UnknownIdError(f"no known group is called {quote(group)}; {hint}")


def with_named_groups(layer: ConformalLayer, value: Any, several: bool, lenient: bool) -> Any:
    """One group or a list of groups, with members in place of names.

    A list of texts could also be one group's members. Unless `several` groups are expected, it is
    read as names only if it holds a name and no user's id.
    """
    named = named_groups(layer)
    if not named or not isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index):
        return members_of(layer, value, lenient)
    texts = [one for one in value if isinstance(one, str)]
    several = several or any(isinstance(one, list | tuple) for one in value)
    if texts and not several:
        several = not named.keys().isdisjoint(texts) and all(layer.about.row_ids.find(texts) < 0)
    return [members_of(layer, one, lenient) for one in value] if texts and several else value
