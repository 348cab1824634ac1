"""Going through ratings a block at a time, and choosing most of them without a copy.

A fit trains on nearly all of the ratings, and fits on nearly all of those. As copies, these two
would treble its memory, and would bring ratings that are on disk into memory.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch.data.masks import as_mask
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.scale import MAX_LEVELS, find_grid

__all__ = ["collected", "in_blocks", "lacking", "select", "spaced", "without"]

BLOCK = 1 << 17
"""A memory budget: a block of one attribute takes 1 MiB. Its flags must fill whole bytes."""

_ENTRY = ("rows", "cols", "values")


def in_blocks(ratings: Ratings, *names: str) -> Iterator[tuple[Tensor, ...]]:
    """The named attributes, by default `rows`, `cols` and `values`, in consecutive blocks.

    No block is empty. Treat them as read-only.
    """
    source = ratings.source if isinstance(ratings, _Selection) else ratings
    for start in range(0, len(source), BLOCK):
        block = [getattr(source, name)[start : start + BLOCK] for name in names or _ENTRY]
        if isinstance(ratings, _Selection):
            kept = ratings.kept_in_block(start)
            block = [tensor.index_select(0, kept) for tensor in block]
        if len(block[0]):
            yield tuple(block)


def collected(
    ratings: Ratings, dtype: torch.dtype, term: Callable[..., Tensor] | None, *names: str
) -> Tensor:
    """`[n]` what `term` makes of each block of the named attributes; without it, the one named."""
    result = torch.empty(len(ratings), dtype=dtype, device="cpu")
    start = 0
    for block in in_blocks(ratings, *names):
        result[start : start + len(block[0])] = block[0] if term is None else term(*block)
        start += len(block[0])
    return result


def spaced(ratings: Ratings, stride: int) -> tuple[Tensor, Tensor, Tensor]:
    """`rows[::stride]`, `cols[::stride]` and `values[::stride]`."""
    source, places = ratings, torch.arange(0, len(ratings), stride, device="cpu")
    if isinstance(ratings, _Selection):
        source, places = ratings.source, ratings.places_in_source(places)
    return source.rows[places], source.cols[places], source.values[places]


def lacking(ratings: Ratings, others: Ratings) -> Tensor:
    """`[n]` flags of the ratings whose entries the `others`, of the same shape, do not have."""
    keys_of = partial(entry_keys, n_rows=ratings.shape[0])
    theirs = starmap(keys_of, in_blocks(others, "rows", "cols"))
    ahead = torch.tensor([-1], device="cpu")  # their keys that are read, and not yet passed

    def is_lacking(rows: Tensor, cols: Tensor) -> Tensor:
        nonlocal ahead
        keys = keys_of(rows, cols)
        while ahead[-1] < keys[-1] and (more := next(theirs, None)) is not None:
            ahead = torch.cat([ahead[ahead >= keys[0]], more])
        return ~find_keys(ahead, keys)[1]

    return collected(ratings, torch.bool, is_lacking, "rows", "cols")


def select(ratings: Ratings, keep: Tensor) -> Ratings:
    """`ratings.subset(keep)` in one bit a rating, for as long as it is read in blocks.

    It keeps `ratings` alive. Asking for `rows`, `cols`, `values` or `times` whole makes that
    copy after all, so code that knows nothing of blocks still works.
    """
    return _Selection(ratings, keep)


def without(ratings: Ratings, places: Tensor) -> Ratings:
    """`select` all but the ratings at these places."""
    keep = torch.ones(len(ratings), dtype=torch.bool, device="cpu")
    return select(ratings, keep.index_fill_(0, places, False))


class _Selection(Ratings):
    """The entries of `source` whose flags in the packed `bits` are set."""

    source: Ratings
    bits: np.ndarray

    def __init__(self, ratings: Ratings, keep: Tensor) -> None:
        vars(self).update(without_entries(ratings))
        self.source = ratings.source if isinstance(ratings, _Selection) else ratings
        flags = ratings.in_source(keep) if isinstance(ratings, _Selection) else keep
        self.bits = np.packbits(flags.numpy())
        self._length = int(keep.count_nonzero())

    def in_source(self, keep: Tensor) -> Tensor:
        """A mask of these entries, as one of the source's."""
        flags = torch.zeros(len(self.source), dtype=torch.bool, device="cpu")
        for start in range(0, len(flags), BLOCK):
            kept = self.kept_in_block(start)
            flags[start:].index_copy_(0, kept, keep[: len(kept)])
            keep = keep[len(kept) :]
        return flags

    def kept_in_block(self, start: int) -> Tensor:
        """The places that are kept in the source's block that begins at `start`."""
        flags = np.unpackbits(self.bits[start // 8 : (start + BLOCK) // 8]).view(bool)
        return torch.from_numpy(np.flatnonzero(flags))

    def __len__(self) -> int:
        return self._length

    def __getattr__(self, name: str) -> Tensor:
        if name not in _ENTRY:
            raise AttributeError(name)
        vars(self)[name] = whole = collected(self, getattr(self.source, name).dtype, None, name)
        return whole

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # A copy may be given other entries, and a pickle must not hold those that were left out.
        entries = {name: getattr(self, name) for name in (*_ENTRY, "times")}
        return object.__new__, (Ratings,), without_entries(self) | entries

    def places_in_source(self, places: Tensor) -> Tensor:
        """Where the entries at these increasing places lie in `source`."""
        found, n_before = [places[:0]], 0
        for start in range(0, len(self.source), BLOCK):
            kept = self.kept_in_block(start)
            span = torch.searchsorted(places, places.new_tensor([n_before, n_before + len(kept)]))
            found.append(kept[places[span[0] : span[1]] - n_before] + start)
            n_before += len(kept)
        return torch.cat(found)

    @cached_property
    def times(self) -> Tensor | None:  # type: ignore[override]
        times = self.source.times
        return None if times is None else collected(self, times.dtype, None, "times")

    @cached_property
    def levels(self) -> Tensor | None:
        seen = self.source.values[:0]
        for (values,) in in_blocks(self, "values"):
            seen = torch.cat([seen, values[~torch.isin(values, seen)]]).unique()
            if len(seen) > MAX_LEVELS:
                return None
        # All else that `find_grid` asks is whether there are two ratings for each level.
        return find_grid(seen.repeat(2) if len(self) >= 2 * len(seen) else seen)

    @cached_property
    def _counts(self) -> list[Tensor]:
        counts = [torch.zeros(size, dtype=torch.long, device="cpu") for size in self.shape]
        for block in in_blocks(self, "rows", "cols"):
            for count, index in zip(counts, block, strict=True):
                count.index_add_(0, index, torch.ones_like(index))
        return counts

    @property
    def user_counts(self) -> Tensor:
        return self._counts[0].clone()

    @property
    def item_counts(self) -> Tensor:
        return self._counts[1].clone()

    @property
    def keys(self) -> Tensor:
        return collected(
            self, torch.long, partial(entry_keys, n_rows=self.shape[0]), "rows", "cols"
        )

    def subset(self, keep: Any) -> Ratings:
        chosen = self.source.subset(self.in_source(as_mask(keep, len(self), self._numbering)))
        vars(chosen).update(without_entries(self))
        return chosen


def without_entries(ratings: Ratings) -> dict[str, Any]:
    """The shape, ids, features and scale: what a subset has in common with its ratings."""
    own = {*_ENTRY, "times", "levels", "source", "bits", "_length", "_counts", "_keys"}
    own.add("_numbering")
    return {name: value for name, value in vars(ratings).items() if name not in own}
