"""The ratings of an updated layer: those that it had, which it shares, and the few that came later.

One more row changes every key, so putting the two in one order rewrites them all. That waits until
something reads them all, as `save` does. An update, a region and a ranking only look entries up.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import BufferModule
from scmc_torch._internal.caching import BOOKKEEPING, INDEXING
from scmc_torch._internal.devices import on_cpu
from scmc_torch.calibration.set_aside import ByRow, Keyed, Record, narrowed, widened
from scmc_torch.data.blocks import BLOCK, without_entries
from scmc_torch.data.pattern import Pattern, entry_keys, find_keys, key_entries
from scmc_torch.data.ratings import Ratings

__all__ = ["Entries", "GrownPattern", "Ledger", "LedgerRatings"]


class Entries(NamedTuple):
    """`[m]` ratings, sorted by column and then by row. An unknown time is NaN."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    withheld: Tensor
    times: Tensor

    def take(self, chosen: Tensor) -> "Entries":
        return Entries(*(field[chosen] for field in self))

    def overlaid(self, other: "Entries", n_rows: int) -> "Entries":
        """These and the others together. Where both have an entry, the other one counts."""
        both = Entries(*map(torch.cat, zip(other, self, strict=True)))
        firsts = np.unique(entry_keys(both.rows, both.cols, n_rows).numpy(), return_index=True)[1]
        return both.take(torch.from_numpy(firsts))


class _Sorted(NamedTuple):
    """Ratings in one order, with their `[n]` keys in a matrix of `n_rows`."""

    keys: Tensor
    n_rows: int
    record: Record

    def at(self, places: Tensor) -> Entries:
        record = self.record
        values = record.values_at(places)
        unknown = torch.full_like(values, torch.nan)
        times = unknown if record.times is None else widened(record.times[places])
        rows, cols = key_entries(self.keys[places], self.n_rows)
        return Entries(rows, cols, values, record.withheld[places], times)

    def find(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """Where each entry is or would go, and whether it is there."""
        keys = entry_keys(rows.clamp(max=self.n_rows), cols, self.n_rows).contiguous()
        places = torch.searchsorted(self.keys, keys)
        found = self.keys[places.clamp(max=len(self.keys) - 1)] == keys
        return places, found & (rows < self.n_rows)

    def places_along(self, axis: int, chosen: Tensor) -> Tensor:
        """The places of all the entries in some increasing rows, or columns."""
        if axis == 1:
            firsts, ends = chosen * self.n_rows, (chosen + 1) * self.n_rows
        else:
            chosen = chosen[chosen < self.n_rows]
            n_cols = int(self.keys[-1]) // self.n_rows + 1
            # Neighbouring rows, as newcomers are, take one search in each column.
            firsts = chosen[~torch.isin(chosen - 1, chosen)]
            ends = chosen[~torch.isin(chosen + 1, chosen)] + 1
            if len(firsts) * n_cols * len(self.keys).bit_length() > len(self.keys):
                flags = torch.zeros(self.n_rows, dtype=torch.bool).index_fill_(0, chosen, True)
                found = [flags[block % self.n_rows] for block in self.keys.split(BLOCK)]
                return torch.cat(found).nonzero()[:, 0]
            tops = torch.arange(n_cols)[:, None] * self.n_rows
            firsts, ends = (tops + firsts).flatten(), (tops + ends).flatten()
        starts = torch.searchsorted(self.keys, firsts)
        sizes = torch.searchsorted(self.keys, ends) - starts
        shifts = (starts + sizes - sizes.cumsum(0)).repeat_interleave(sizes)
        return shifts + torch.arange(len(shifts))


def _inserted(old: Tensor, places: Tensor, found: Tensor, new: Tensor) -> Tensor:
    """A copy with `new` values at some increasing places: over the old one if `found`."""
    result = torch.from_numpy(np.insert(old.numpy(), places[~found].numpy(), new[~found].numpy()))
    result[(places + (~found).cumsum(0))[found]] = new[found]
    return result


def _merged(old: _Sorted, later: Entries, shape: tuple[int, int]) -> _Sorted:
    where = old.find(later.rows, later.cols)
    keys = _inserted(old.keys, *where, later.rows)
    moved = where[0] + (~where[1]).cumsum(0) - (~where[1]).long()
    keys[moved] = later.cols * old.n_rows
    for block in keys.split(BLOCK):
        block.add_(torch.from_numpy(block.numpy() // old.n_rows), alpha=shape[0] - old.n_rows)
    keys[moved] += later.rows

    record, times = old.record, None
    if record.times is not None or not later.times.isnan().all():
        held = torch.full_like(record.values, torch.nan) if record.times is None else record.times
        times = narrowed(_inserted(widened(held), *where, later.times))
    values = _inserted(record.values, *where, later.values)
    withheld = _inserted(record.withheld, *where, later.withheld)
    return _Sorted(keys, shape[0], Record(values, withheld, times))


class Ledger(Record):
    """A `Record` that takes in more ratings at their own cost. It never changes what it holds.

    Attributes:
        shape: The numbers of rows and columns.
        counts: `[n_rows]` and `[n_cols]` numbers of ratings.
    """

    counts: list[Tensor]

    def __init__(
        self, old: _Sorted, later: Entries, shape: tuple[int, int], counts: list[Tensor]
    ) -> None:
        self._parts = old, later  # one attribute, so that another thread sees both or neither
        self.shape = shape
        self.counts = counts

    @classmethod
    def of(cls, pattern: Pattern, record: Record) -> "Ledger":
        """The ledger of a layer, whether or not it has been updated."""
        if isinstance(record, Ledger):
            return record
        old = _Sorted(pattern.keys.cpu(), pattern.n_rows, record)
        shape = pattern.n_rows, pattern.n_cols
        return cls(old, old.at(old.keys[:0]), shape, record.counted(pattern))

    def with_entries(self, entries: Entries, shape: tuple[int, int]) -> "Ledger":
        """A ledger of a shape that may be larger, in which these entries are added or replaced."""
        old, later = self._parts
        added = entries.take(~self.contains(entries.rows, entries.cols))
        counts = [added[axis].bincount(minlength=shape[axis]) for axis in (0, 1)]
        for total, had in zip(counts, self.counts, strict=True):
            total[: len(had)] += had
        return Ledger(old, later.overlaid(entries, shape[0]), shape, counts)

    def _among(self, later: Entries, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        n_rows = self.shape[0]
        places, found = find_keys(
            entry_keys(later.rows, later.cols, n_rows), entry_keys(rows, cols, n_rows)
        )
        return places, found & (rows < n_rows)

    def contains(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Whether each entry is rated. They may lie outside the matrix."""
        old, later = self._parts
        found = old.find(rows, cols)[1]
        return found | self._among(later, rows, cols)[1] if len(later.rows) else found

    def at(self, rows: Tensor, cols: Tensor) -> Entries:
        """What is held for `[m]` entries. For one that is not rated it means nothing."""
        old, later = self._parts
        held = old.at(old.find(rows, cols)[0].clamp(max=len(old.keys) - 1))
        if len(later.rows):
            places, found = self._among(later, rows, cols)
            for field, newer in zip(held, later.take(places[found]), strict=True):
                field[found] = newer
        return held

    def along(self, axis: int, chosen: Tensor) -> Entries:
        """All that is held in some increasing rows (axis 0) or columns."""
        old, later = self._parts
        theirs = later.take(torch.isin(later[axis], chosen))
        return old.at(old.places_along(axis, chosen)).overlaid(theirs, self.shape[0])

    def trained(self, pattern: Keyed) -> list[ByRow]:
        old, later = self._parts
        n_rows = self.shape[0]
        ends, counts, cols = old.record.trained(old)[0]
        ends, counts = (pad(field, (0, n_rows - old.n_rows)) for field in (ends, counts))
        # A favourite can withhold a rating that the first part lists, so its row is listed anew.
        moved = later.rows[later.withheld].unique()
        counts = counts.index_fill(0, moved, 0)
        rest = later.overlaid(self.along(0, moved), n_rows)
        keys = entry_keys(rest.rows, rest.cols, n_rows)[~rest.withheld]
        return [ByRow(ends, counts, cols), ByRow.of(keys.numpy(), n_rows)]

    def sample(self, most: int) -> Entries:
        """Entries that are evenly spaced in their order, whether or not they are yet in it."""
        old, later = self._parts
        places, found = old.find(later.rows, later.cols)
        n_added = (~found).cumsum(0)
        moved = places + n_added - (~found).long()
        total = int(self.counts[1].sum())
        wanted = torch.arange(0, total, -(-total // most))
        others = wanted[~torch.isin(wanted, moved)]
        from_old = old.at(others - torch.searchsorted(moved[~found], others))
        return from_old.overlaid(later.take(torch.isin(moved, wanted)), self.shape[0])

    @property
    def whole(self) -> _Sorted:
        """All the ratings in one order. The old ones are then let go."""
        if len(self._parts[1].rows):
            self._merge()
        return self._parts[0]

    def _merge(self) -> None:
        with INDEXING, torch.inference_mode(False), on_cpu():
            old, later = self._parts
            if len(later.rows):  # unless another thread came first
                merged = _merged(old, later, self.shape)
                self._parts = merged, merged.at(merged.keys[:0])

    values = property(lambda self: self.whole.record.values)
    withheld = property(lambda self: self.whole.record.withheld)
    times = property(lambda self: self.whole.record.times)


class GrownPattern(Pattern):
    """The pattern of a ledger. It becomes a plain one when its keys are read or it is moved.

    A plain one is faster to search, so that also happens once searches have cost as much.
    """

    def __init__(self, ledger: Ledger) -> None:
        BufferModule.__init__(self)
        self.ledger = ledger
        self.n_rows, self.n_cols = ledger.shape
        self._bits = {}
        n_ratings = int(ledger.counts[1].sum())
        self._searches_left = n_ratings // n_ratings.bit_length()
        self.register_state_dict_pre_hook(GrownPattern._settle)
        self.register_load_state_dict_pre_hook(GrownPattern._settle)

    def _settle(self, *from_a_hook: Any) -> None:
        with INDEXING:
            if "keys" not in self._buffers:
                # A new dictionary, since another thread may be copying the old one.
                self._buffers = self._buffers | {"keys": self.ledger.whole.keys}
                self._expose("keys")

    def __getattr__(self, name: str) -> Any:
        if name == "keys":
            self._settle()
        return super().__getattr__(name)

    def contains(self, rows: Tensor, cols: Tensor) -> Tensor:
        if "keys" not in self._buffers:
            with BOOKKEEPING:
                self._searches_left -= max(rows.numel(), cols.numel())
            if self._searches_left >= 0:
                return self.ledger.contains(rows, cols)
        return super().contains(rows, cols)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._settle()
        return super()._apply(fn, recurse)


class LedgerRatings(Ratings):
    """A ledger as `Ratings`. Reading `rows`, `cols` or `values` lays them out, unlike `along`.

    Args:
        like: Ratings with the ledger's shape, whose ids, features and scale these take.
        training: Whether the withheld ratings are left out.
    """

    def __init__(self, ledger: Ledger, like: Ratings, training: bool) -> None:
        self._ledger, self._training = ledger, training
        self._described = without_entries(like)
        vars(self).update(self._described)

    def _plain(self, rows: Tensor, cols: Tensor, values: Tensor) -> Ratings:
        ratings = object.__new__(Ratings)
        vars(ratings).update(self._described, rows=rows, cols=cols, values=values)
        return ratings

    @cached_property
    def _whole(self) -> Ratings:
        keys, n_rows, record = self._ledger.whole
        kept = ~record.withheld if self._training else slice(None)
        return self._plain(*key_entries(keys[kept], n_rows), record.values[kept])

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("rows", "cols", "values"):
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # A copy may be given other entries, and a pickle must not hold the withheld ones.
        return object.__new__, (Ratings,), dict(vars(self._whole))

    @property
    def item_counts(self) -> Tensor:
        return super().item_counts if self._training else self._ledger.counts[1].clone()

    def along(self, axis: int, chosen: Tensor) -> Ratings:
        entries = self._ledger.along(axis, chosen.unique())
        return self._plain(*(entries.take(~entries.withheld) if self._training else entries)[:3])
