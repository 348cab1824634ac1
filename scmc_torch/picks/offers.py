"""What a ranking was asked for, the items on offer, and the one way to put those in order."""

from collections.abc import Sequence
from operator import methodcaller
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.precision import rounding
from scmc_torch.data.pattern import find_keys

__all__ = ["Numbers", "Offers", "OwnLists", "Request", "best_first"]

Numbers = dict[str, Tensor]
"""`center`, `lower`, `upper`, `unbounded` and, if asked for, `chance` and `rated`."""


class Request(NamedTuple):
    """The arguments of `recommend`, checked, with items as sorted column indices."""

    top: int
    strategy: str
    alpha: float
    one_sided: bool = False
    snap: bool = False
    everyone_at_least: float | None = None
    at_least: float | None = None
    by_chance: bool = False
    candidates: tuple[int, ...] | None = None
    excluded: tuple[int, ...] = ()

    def allowed(self, n_cols: int, device: torch.device) -> Tensor:
        """The columns that any group may be offered."""
        cols = torch.arange(n_cols, device=device)
        cols = cols if self.candidates is None else cols.new_tensor(self.candidates)
        return cols[~torch.isin(cols, cols.new_tensor(self.excluded))] if self.excluded else cols


class OwnLists(NamedTuple):
    """The exclusions and candidates that are each group's own.

    Attributes:
        excluded: Sorted keys, each a group's position times `n_cols` plus a column; or `None`.
        candidates: Likewise.
        has_candidates: `[G]` flags of the groups that have a list of candidates.
    """

    n_cols: int
    excluded: Tensor | None
    candidates: Tensor | None
    has_candidates: Tensor

    def barred(self, groups: Tensor, cols: Tensor) -> Tensor:
        """`[G, N]` flags for `[G]` positions of groups, and columns that broadcast to that."""
        keys = groups[:, None] * self.n_cols + cols
        barred = self.has_candidates[groups, None].expand_as(keys)
        if self.candidates is not None:
            barred = barred & ~find_keys(self.candidates, keys)[1]
        return barred if self.excluded is None else barred | find_keys(self.excluded, keys)[1]

    def bar(self, groups: Tensor, cols: Tensor, scores: Tensor, part: slice) -> None:
        """Strike what is barred off the `scores` of a part of the groups, for some columns."""
        scores.masked_fill_(self.barred(groups[part], cols), -torch.inf)

    def by_candidates(
        self, groups: Tensor, places: Tensor | None
    ) -> list[tuple[Tensor | None, bool]]:
        """Some places among `[G]` groups, or all, in parts: and whether each has no candidates."""
        places = torch.arange(len(groups), device=groups.device) if places is None else places
        listed = self.has_candidates[groups[places]]
        parts = (places[~listed], True), (places[listed], False)
        return [(part, has_none) for part, has_none in parts if len(part)]


class Offers(NamedTuple):
    """R items that may be shown to some groups. Of two that tie, the earlier one comes first.

    Attributes:
        group: `[R]` increasing places of the groups.
        cols: `[R]` the items.
        numbers: `[R]` each.
        n_groups: How many groups there are, with offers or without.
    """

    group: Tensor
    cols: Tensor
    numbers: Numbers
    n_groups: int

    @classmethod
    def none(cls, request: Request, n_groups: int, like: Tensor) -> "Offers":
        """No item at all, with the numbers that a request asks for, on the device of `like`."""
        none = like.new_empty(0, dtype=torch.float64)
        numbers = {"center": none, "lower": none, "upper": none, "unbounded": none.bool()}
        if request.at_least is not None:
            numbers["chance"] = none
        if request.everyone_at_least is not None:
            numbers["least"] = none
        return cls(none.long(), none.long(), numbers, n_groups)

    @classmethod
    def joined(cls, parts: Sequence["Offers"]) -> "Offers":
        """All together. A number that only the last part has, as `rated`, is 0 for the others."""
        group = torch.cat([part.group for part in parts])
        cols = torch.cat([part.cols for part in parts])
        numbers = {
            name: torch.cat([p.numbers.get(name, last.new_zeros(p.cols.shape)) for p in parts])
            for name, last in parts[-1].numbers.items()
        }
        return cls(group, cols, numbers, parts[0].n_groups).take(group.argsort(stable=True))

    def take(self, index: Tensor) -> "Offers":
        select = methodcaller("index_select", 0, index)
        numbers = dict(zip(self.numbers, map(select, self.numbers.values()), strict=True))
        return Offers(select(self.group), select(self.cols), numbers, self.n_groups)

    def sorted_by(self, *keys: Tensor) -> "Offers":
        """Each group's with the highest first. The last of the `[R]` keys matters most."""
        order = keys[0].argsort(descending=True, stable=True)
        for key in keys[1:]:
            order = order.take(key.take(order).argsort(descending=True, stable=True))
        if self.n_groups > 1:
            order = order.take(self.group.take(order).argsort(stable=True))
        return self.take(order)

    def reaching(self, rating: float | None) -> "Offers":
        """Without those whose bound for the lowest rating, the number `least`, misses a rating."""
        if rating is None:
            return self
        numbers = dict(self.numbers)
        reaches = numbers.pop("least") >= rating - rounding(rating, numbers["center"])
        return self._replace(numbers=numbers).take(reaches.nonzero()[:, 0])

    def first(self, count: Tensor | int) -> "Offers":
        """Only so many of each group's: one number, or one for each of the groups."""
        group = self.group
        place = torch.arange(len(group), device=group.device) - torch.searchsorted(group, group)
        is_early = place < (count if isinstance(count, int) else count[group])
        return self.take(is_early.nonzero()[:, 0])


def best_first(offers: Offers, by_chance: bool) -> Offers:
    """Bounded offers first, then higher lower bounds, and then higher chances.

    A ranking by chance puts that before the others.
    """
    numbers = offers.numbers
    keys = [numbers["lower"].masked_fill(numbers["unbounded"], -torch.inf)]
    if "chance" in numbers:
        keys.insert(by_chance, numbers["chance"])
    return offers.sorted_by(*keys)
