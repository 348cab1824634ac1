"""Products with a sparse ratings matrix, in memory linear in the ratings."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from scmc_torch import _internal
from scmc_torch._internal import Processes, return_freed_memory
from scmc_torch.data import Ratings, collected, select

__all__ = [
    "BLOCK_CELLS",
    "SMALL_BLOCK",
    "SparseRows",
    "both_sides",
    "in_bands",
    "noise_edge",
    "outer_products",
    "pack",
    "random_directions",
    "ratings_of",
    "rows_in_a_block",
    "share_of_sides",
    "sparse_product",
    "top_singular",
    "unpack",
]

BLOCK_CELLS = 1 << 18
"""Numbers in one block of k × k matrices, which should stay in the processor's cache."""
SMALL_BLOCK = BLOCK_CELLS // 4
"""Numbers that fit, even as float64, into the gap that such a block leaves in the heap."""


def rows_in_a_block(k: int, device: torch.device, cells: int = BLOCK_CELLS) -> int:
    """How many k × k matrices to work on at once."""
    return max(1, _internal.block_size(cells, device) // k**2)


def sparse_product(
    offsets: Tensor, indices: Tensor, weights: Tensor | None, table: Tensor
) -> Tensor:
    """A matrix in compressed rows times `table`, on devices without sparse products too."""
    if not table.shape[1]:  # with several threads, `embedding_bag` fails on such a table
        return table.new_zeros(len(offsets) - 1, 0)
    weights = None if weights is None else weights.to(table.dtype)
    try:
        return embedding_bag(
            indices,
            table.contiguous(),
            offsets,
            mode="sum",
            per_sample_weights=weights,
            include_last_offset=True,
        )
    except NotImplementedError:  # on MPS before torch 2.10; this way takes more memory
        terms = table.index_select(0, indices)
        terms = terms if weights is None else terms * weights[:, None]
        sums = table.new_zeros(len(offsets) - 1, table.shape[1])
        return _internal.add_at(sums, torch.repeat_interleave(offsets.diff().long()), terms)


_ALL = slice(None)


class Share(NamedTuple):
    """Which part of a matrix one of several processes holds: some `rows`, or some `columns`.

    Attributes:
        counts: `[rows]` numbers of entries in the whole matrix.
    """

    processes: Processes
    counts: Tensor
    rows: slice = _ALL
    columns: slice = _ALL


@dataclass(frozen=True)
class SparseRows:
    """A matrix in compressed rows: row r holds the entries `offsets[r]:offsets[r + 1]`.

    With a `share`, the three tensors hold only that part, numbered from 0. The length, `counts`
    and `sum` are still those of the whole matrix, so every process must make the same calls.
    """

    offsets: Tensor
    indices: Tensor
    values: Tensor
    share: Share | None = None

    def __len__(self) -> int:
        return len(self.offsets) - 1 if self.share is None else len(self.share.counts)

    @property
    def counts(self) -> Tensor:
        return self.offsets.diff() if self.share is None else self.share.counts

    @cached_property
    def n_entries(self) -> int:
        return len(self.values) if self.share is None else int(self.counts.sum())

    @cached_property
    def filled(self) -> Tensor:
        """The places, among the held rows, of those that have an entry."""
        return self.held_rows(self.counts).nonzero()[:, 0]

    @cached_property
    def n_filled(self) -> int:
        """The number of rows of the whole matrix that have an entry."""
        return int(self.counts.count_nonzero())

    @property
    def n_held(self) -> int:
        """The number of rows that this process holds."""
        return len(self.offsets) - 1

    def held_rows(self, table: Tensor) -> Tensor:
        """This process's part of a table that has a row for each row of the matrix."""
        return table if self.share is None else table[self.share.rows]

    def held_columns(self, table: Tensor) -> Tensor:
        """Likewise for a table that has a row for each column."""
        return table if self.share is None else table[self.share.columns]

    def over_all_rows(self, part: Tensor) -> Tensor:
        """A sum over all the rows, from this process's sum over those that it holds."""
        share = self.share
        return part if share is None or share.rows == _ALL else share.processes.total(part)

    def over_all_columns(self, part: Tensor) -> Tensor:
        """Likewise for a sum over the columns."""
        share = self.share
        return part if share is None or share.columns == _ALL else share.processes.total(part)

    def gathered(self, part: Tensor) -> Tensor:
        """`[rows, k]`, from each process's table for the rows that it holds."""
        if self.share is None:
            return part
        whole = part.new_zeros(len(self), part.shape[1])
        whole[self.share.rows] = part
        return self.over_all_rows(whole)

    @contextmanager
    def cut_to_held_rows(self, *tables: Tensor) -> Iterator[None]:
        """Inside the block these `[rows, k]` tables have only the held rows, and then all again."""
        tables = () if self.share is None else tables
        for table in tables:
            table.data = self.held_rows(table.data).clone()
        yield
        for table in tables:
            table.data = self.gathered(table.data)

    def _total(self, term: Callable[[Tensor], Tensor]) -> float:
        blocks = self.values.split(_internal.block_size(SMALL_BLOCK, self.values.device))
        part = self.values.new_zeros((), dtype=torch.float64)
        for block in blocks:
            part += term(block.double()).sum()
        return float(self.over_all_rows(self.over_all_columns(part)))

    @cached_property
    def sum_of_values(self) -> float:
        return self._total(lambda values: values)

    @cached_property
    def sum_of_squares(self) -> float:
        return self._total(torch.square)

    def subtract(self, own: Tensor, other: Tensor) -> None:
        """Take a `[rows, 1]` effect of their row, and one of their column, off the entries."""
        own, other = self.held_rows(own)[:, 0], self.held_columns(other)[:, 0].contiguous()
        entries_in_a_block = _internal.block_size(BLOCK_CELLS, own.device)
        for rows, block in self.blocks(entries_in_a_block * len(own) // max(len(self.values), 1)):
            block.values.sub_(own[rows].repeat_interleave(block.counts))
            block.values.sub_(other.index_select(0, block.indices))

    def sum(self, table: Tensor, weights: Tensor | None = None) -> Tensor:
        """`[rows, k]`: Σ weights[e] · table[indices[e]] over each row's entries e."""
        part = sparse_product(self.offsets, self.indices, weights, self.held_columns(table))
        return self.gathered(self.over_all_columns(part))

    def blocks(self, size: int) -> Iterator[tuple[slice, "SparseRows"]]:
        """What this process holds, as matrices of at most `size` rows, with their places in it."""
        n_rows = self.n_held
        if size >= n_rows:
            yield slice(0, n_rows), SparseRows(self.offsets, self.indices, self.values)
            return
        size = math.ceil(n_rows / math.ceil(n_rows / max(size, 1)))
        firsts = [*self.offsets[:-1:size].tolist(), len(self.indices)]  # one read from the device
        for start, (first, last) in zip(range(0, n_rows, size), pairwise(firsts), strict=True):
            offsets = self.offsets[start : start + size + 1] - first
            block = SparseRows(offsets, self.indices[first:last], self.values[first:last])
            yield slice(start, start + len(block)), block


def in_bands(
    by_user: SparseRows, by_item: SparseRows, size: int
) -> Iterator[tuple[slice, SparseRows, SparseRows]]:
    """`by_user.blocks(size)`, each with the same entries by item, whose values are left out."""
    starts = by_item.offsets[:-1]  # an item's users are in order, so each band has the next run
    for users, band in by_user.blocks(size):
        counts = band.indices.bincount(minlength=len(starts)).to(starts)
        offsets = pad(counts.cumsum(0, dtype=starts.dtype), (1, 0))
        entries = (starts - offsets[:-1]).repeat_interleave(counts)
        entries += torch.arange(len(entries), dtype=starts.dtype, device=starts.device)
        indices = by_item.indices.index_select(0, entries).sub_(users.start)
        del entries
        yield users, band, SparseRows(offsets, indices, band.values[:0])
        starts = starts + counts


def both_sides(
    ratings: Ratings, values: Tensor, device: torch.device
) -> tuple[SparseRows, SparseRows]:
    """The matrix by user and by item, with `values` in place of the ratings."""
    return_freed_memory(len(ratings))
    index_type = torch.int32 if len(values) < 2**31 else torch.int64
    offsets = pad(ratings.item_counts.cumsum(0), (1, 0))  # ratings come sorted by item
    rows = collected(ratings, index_type, None, "rows")
    by_item = offsets.to(index_type), rows, values.contiguous()
    # SciPy transposes by counting, which takes no memory beside the result.
    columns = scipy.sparse.csc_array(tuple(part.numpy() for part in by_item[::-1]), ratings.shape)
    matrix = columns.tocsr()
    by_user = [torch.from_numpy(part) for part in (matrix.indptr, matrix.indices, matrix.data)]
    return _on(device, *by_user), _on(device, *by_item)


def _on(device: torch.device, offsets: Tensor, indices: Tensor, values: Tensor) -> SparseRows:
    return SparseRows(offsets.to(device), indices.to(device), values.to(device))


def _users_of(counts: Tensor, shard: Processes) -> slice:
    """A process's run of users: at least one, with about as many ratings as any other's."""
    process, n_processes = shard.rank, shard.size
    targets = torch.arange(1, n_processes, device="cpu") * counts.sum() // n_processes
    edges = [0]
    for turn, edge in enumerate(torch.searchsorted(counts.cumsum(0), targets).tolist(), 1):
        edges.append(min(max(edge, edges[-1] + 1), len(counts) - n_processes + turn))
    return slice(*[*edges, len(counts)][process : process + 2])


def share_of_sides(
    ratings: Ratings, term: Callable[[Tensor], Tensor], device: torch.device, shard: Processes
) -> tuple[SparseRows, SparseRows]:
    """`both_sides` of the float32 `term(values)`, as this one of the processes holds them.

    Each holds all the ratings of some users, so nothing large about a user has to be sent.
    """
    if not 1 < shard.size <= ratings.shape[0]:
        return both_sides(ratings, collected(ratings, torch.float32, term, "values"), device)
    users = _users_of(ratings.user_counts, shard)

    def is_held(rows: Tensor) -> Tensor:
        return (users.start <= rows) & (rows < users.stop)

    held = select(ratings, collected(ratings, torch.bool, is_held, "rows"))
    by_user, by_item = share_of_sides(held, term, device, Processes())
    by_item.indices.sub_(users.start)
    offsets = by_user.offsets[users.start : users.stop + 1]
    user_share = Share(shard, ratings.user_counts.to(offsets), rows=users)
    item_share = Share(shard, ratings.item_counts.to(offsets), columns=users)
    return replace(by_user, offsets=offsets, share=user_share), replace(by_item, share=item_share)


def ratings_of(ratings: Ratings, chosen: Tensor, *, by_user: bool) -> SparseRows:
    """The ratings of some users, or of some items, on the CPU and in their own units.

    `chosen` is sorted and distinct, and row j of the result belongs to `chosen[j]`.
    """
    theirs = ratings.along(int(not by_user), chosen)
    owners, others = (theirs.rows, theirs.cols) if by_user else (theirs.cols, theirs.rows)
    owners, order = owners.sort(stable=True)
    offsets = pad(torch.searchsorted(owners, chosen, right=True), (1, 0))
    return SparseRows(offsets, others[order], theirs.values[order])


def noise_edge(by_user: SparseRows, by_item: SparseRows) -> float:
    """About the largest singular value that unit noise has on this pattern."""
    return _internal.noise_edge(by_user.counts, by_item.counts)


@lru_cache(maxsize=16)
def _triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The flat cells of a lower triangle, and each cell's position within the packed triangle."""
    with torch.inference_mode(False):
        rows, cols = torch.tril_indices(size, size, device="cpu")
        position = torch.empty(size, size, dtype=torch.long, device="cpu")
        position[rows, cols] = position[cols, rows] = torch.arange(len(rows), device="cpu")
        return (rows * size + cols).to(device), position.flatten().to(device)


def pack(matrices: Tensor) -> Tensor:
    """`[n, k, k]` symmetric matrices as `[n, k (k + 1) / 2]` lower triangles."""
    lower = _triangle(matrices.shape[-1], matrices.device)[0]
    return matrices.flatten(1).gather(1, lower.expand(len(matrices), -1))


def outer_products(vectors: Tensor) -> Tensor:
    """The packed x xᵀ of each of `[n, k]` vectors."""
    blocks = vectors.split(rows_in_a_block(vectors.shape[1], vectors.device))
    return torch.cat([pack(block[:, :, None] * block[:, None, :]) for block in blocks])


def unpack(triangles: Tensor) -> Tensor:
    """The inverse of `pack`."""
    size = math.isqrt(2 * triangles.shape[1])
    position = _triangle(size, triangles.device)[1]
    return triangles.gather(1, position.expand(len(triangles), -1)).view(-1, size, size)


def random_directions(shape: tuple[int, int], rank: int) -> Tensor:
    """A start on the CPU for finding `rank` singular vectors of a matrix of this shape."""
    width = min(rank + _internal.OVERSAMPLING, *shape)
    # A fixed start gives every process the same answer, and leaves the global state alone.
    random = torch.Generator().manual_seed(0)
    return torch.randn(shape[1], width, generator=random, dtype=torch.float32, device="cpu")


def top_singular(
    by_user: SparseRows, by_item: SparseRows, left: Tensor, right: Tensor, k: int, pattern: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """About the top `k` singular triplets of `diag(left) A diag(right)`, by subspace iteration.

    `A` holds the ratings or, if `pattern`, ones. `left` is `[users, 1]` and `right` is
    `[items, 1]`. Returns `[users, k]`, `[k]` and `[items, k]`.
    """

    def multiply(ratings: SparseRows, own: Tensor, other: Tensor, basis: Tensor) -> Tensor:
        return_freed_memory(ratings.n_entries)
        return ratings.sum(other * basis, None if pattern else ratings.values).mul_(own)

    users, values, items = _internal.subspace_iteration(
        partial(multiply, by_user, left, right),
        partial(multiply, by_item, right, left),
        random_directions((len(by_user), len(by_item)), k).to(left),
        iterations=4,
    )
    return_freed_memory(by_user.n_entries)
    return users[:, :k], values[:k], items[:, :k]
