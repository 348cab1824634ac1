"""What a ranking was asked for, the items on offer, and the one way to put those in order."""

from typing import NamedTuple

import torch
from torch import Tensor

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

    def no_numbers(self, none: Tensor) -> Numbers:
        """Those of no item at all, from an empty float64 tensor."""
        numbers = {"center": none, "lower": none, "upper": none, "unbounded": none.bool()}
        return numbers if self.at_least is None else numbers | {"chance": none}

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


class Offers(NamedTuple):
    """`[G, N]` items for G groups, flags of those that may be shown, and their numbers.

    Each group's come in the order that settles a tie between their bounds.
    """

    cols: Tensor
    shown: Tensor
    numbers: Numbers

    @classmethod
    def of_flagged(cls, cols: Tensor, shown: Tensor, numbers: Numbers, key: Tensor) -> "Offers":
        """From the numbers of the shown items alone, and a `key` for those that settles ties."""

        def spread(values: Tensor) -> Tensor:
            return values.new_zeros(shown.shape).masked_scatter_(shown, values)

        order = spread(key).argsort(dim=1, descending=True, stable=True)
        numbers = {name: spread(values).gather(1, order) for name, values in numbers.items()}
        return cls(cols.gather(1, order), shown.gather(1, order), numbers)

    def reaching(self, rating: float | None) -> "Offers":
        """Without those whose bound for the lowest rating, the number `least`, misses a rating."""
        if rating is None:
            return self
        numbers = dict(self.numbers)
        return Offers(self.cols, self.shown & (numbers.pop("least") >= rating), numbers)

    def first(self, count: Tensor | int) -> "Offers":
        """Only so many of each group's: one number, or `[G, 1]`."""
        return self._replace(shown=self.shown & (self.shown.cumsum(1) <= count))

    def followed_by(self, more: "Offers") -> "Offers":
        """Both together. A number that these lack, as `rated`, is zero for them."""
        numbers = {
            name: torch.cat([self.numbers.get(name, later.new_zeros(self.cols.shape)), later], 1)
            for name, later in more.numbers.items()
        }
        cols, shown = (torch.cat(pair, 1) for pair in zip(self[:2], more[:2], strict=True))
        return Offers(cols, shown, numbers)


def best_first(offers: Offers, request: Request) -> tuple[Tensor, Tensor, Numbers]:
    """Each group's best `top` offers, as `[R]` places of groups, `[R]` items and their numbers.

    Bounded ones come first, then higher lower bounds, and then higher chances. A ranking by chance
    puts that before the others.
    """
    numbers, shown = offers.numbers, offers.shown
    lowest = torch.finfo(torch.float64).min  # above what is not shown at all
    keys = [numbers["lower"].masked_fill(numbers["unbounded"], lowest)]
    if "chance" in numbers:
        keys.insert(request.by_chance, numbers["chance"])
    order = None
    for key in keys:  # the last one matters most
        key = key.where(shown, -torch.inf)
        if order is None:
            order = key.argsort(dim=1, descending=True, stable=True)
        else:
            order = order.gather(
                1, key.gather(1, order).argsort(dim=1, descending=True, stable=True)
            )
    assert order is not None
    order = order[:, : request.top]
    group, place = shown.gather(1, order).nonzero(as_tuple=True)
    chosen = order[group, place].add_(group, alpha=shown.shape[1])
    return group, offers.cols.take(chosen), {name: numbers[name].take(chosen) for name in numbers}
