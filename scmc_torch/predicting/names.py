"""What a caller's ids, and the names of known groups, stand for."""

import difflib
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.calibration.registry import Registry
from scmc_torch.data.ids import Ids
from scmc_torch.errors import UnknownIdError
from scmc_torch.updating.updated_layer import can_fold_in

__all__ = ["Names"]


class Names:
    """All that reading a query needs of a layer. `registry.derived[Names]` keeps one.

    Attributes:
        rows: The ids of members.
        cols: The ids of what they rate.
        largest: K, the size of the largest group that can be asked about.
    """

    def __init__(self, registry: Registry) -> None:
        self.rows = registry.about.row_ids
        self.cols = registry.about.col_ids
        self.largest = registry.held_out.main.size
        self._known = registry.known
        has_pool = registry.held_out.pooled is not None
        self._can_update = has_pool and can_fold_in(registry.forecaster.model)

    def locate(self, ids: Ids, values: Any) -> Tensor:
        """`ids.locate`, whose error points to `update` if that would work."""
        try:
            return ids.locate(values)
        except UnknownIdError as error:
            if not self._can_update:
                raise
            stop = "" if str(error).endswith("?") else ";"
            advice = f"to add a new {ids.role}, give its ratings to update (scmc update)"
            advice = advice if stop else advice.capitalize()
            raise UnknownIdError(f"{error}{stop} {advice}") from None

    def known_groups(self) -> dict[Any, list[Any]]:
        """The members of each known group, by its name or else by its position."""
        if self._known is None:
            return {}
        groups = self._known.groups
        lists = self.rows.take(groups.members.clamp(min=0)).tolist()
        keys, sizes = groups.names or range(len(lists)), groups.sizes.tolist()
        return {key: ids[:size] for key, ids, size in zip(keys, lists, sizes, strict=True)}

    @cached_property
    def named(self) -> dict[str, list[Any]]:
        """The members of those known groups that have a name."""
        return {name: ids for name, ids in self.known_groups().items() if isinstance(name, str)}

    def members_of(self, group: Any, lenient: bool = False) -> Any:
        """A known group's members if `group` is its name. Anything but a text is left as it is."""
        if not isinstance(group, str) or not self.named:
            return group
        if group in self.named or lenient:
            return self.named.get(group, [group])
        near = difflib.get_close_matches(group[:200], self.named, 3)
        hint = f"did you mean {' or '.join(map(quote, near))}?" if near else "give users as a list"
        raise UnknownIdError(f"no known group is called {quote(group)}; {hint}")

    def with_members(self, value: Any, several: bool, lenient: bool) -> Any:
        """One group or a list of groups, with members in place of names.

        A list of texts could also be one group's members. Unless `several` groups are expected, it
        is read as names only if it holds a name and no user's id.
        """
        is_list = isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index)
        if not self.named or not is_list:
            return self.members_of(value, lenient)
        texts = [one for one in value if isinstance(one, str)]
        several = several or any(isinstance(one, list | tuple) for one in value)
        if texts and not several:
            several = not self.named.keys().isdisjoint(texts) and all(self.rows.find(texts) < 0)
        return [self.members_of(one, lenient) for one in value] if texts and several else value
