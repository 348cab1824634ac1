"""Products with a sparse ratings matrix, in memory linear in the ratings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from scmc_torch import _internal
from scmc_torch.data import Ratings

__all__ = [
    "BLOCK_CELLS",
    "SparseRows",
    "add_across",
    "both_sides",
    "noise_edge",
    "outer_products",
    "pack",
    "random_directions",
    "ratings_of",
    "rows_in_a_block",
    "sparse_product",
    "top_singular",
    "unpack",
]

BLOCK_CELLS = 1 << 18
"""Numbers in one block of k × k matrices, which should stay in the processor's cache."""


def rows_in_a_block(k: int, device: torch.device) -> int:
    """How many k × k matrices to work on at once."""
    return max(1, _internal.block_size(BLOCK_CELLS, device) // k**2)


def sparse_product(
    offsets: Tensor, indices: Tensor, weights: Tensor | None, table: Tensor
) -> Tensor:
    """A matrix in compressed rows times `table`, on devices without sparse products too."""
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


@dataclass(frozen=True)
class SparseRows:
    """A matrix in compressed rows: row r holds the entries `offsets[r]:offsets[r + 1]`."""

    offsets: Tensor
    indices: Tensor
    values: Tensor

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Tensor:
        return self.offsets.diff()

    @cached_property
    def filled(self) -> Tensor:
        """The rows that have an entry."""
        return self.counts.nonzero()[:, 0]

    @property
    def n_filled(self) -> int:
        return len(self.filled)

    def minus(self, own: Tensor, other: Tensor) -> "SparseRows":
        """The entries less a `[rows, 1]` effect of their row and one of their column."""
        values = own[:, 0].neg().repeat_interleave(self.counts).add_(self.values)
        values -= other[:, 0].contiguous().index_select(0, self.indices)
        return SparseRows(self.offsets, self.indices, values)

    def sum(self, table: Tensor, weights: Tensor | None = None) -> Tensor:
        """`[rows, k]`: Σ weights[e] · table[indices[e]] over each row's entries e."""
        return sparse_product(self.offsets, self.indices, weights, table)

    def blocks(self, size: int, shard: tuple[int, int]) -> Iterator[tuple[slice, "SparseRows"]]:
        """Blocks of at most `size` rows. Process `shard[0]` of `shard[1]` gets its own."""
        process, n_processes = shard
        turns = math.ceil(len(self) / (n_processes * max(size, 1)))
        size = math.ceil(len(self) / (n_processes * turns))
        if size == len(self) and n_processes == 1:
            yield slice(0, size), self
            return
        firsts = [*self.offsets[:-1:size].tolist(), len(self.indices)]  # one read from the device
        for number, (first, last) in list(enumerate(pairwise(firsts)))[process::n_processes]:
            start = number * size
            offsets = self.offsets[start : start + size + 1] - first
            block = SparseRows(offsets, self.indices[first:last], self.values[first:last])
            yield slice(start, start + len(block)), block


def add_across(part: Tensor, shard: tuple[int, int]) -> Tensor:
    """The sum of every process's `part`, in place."""
    if shard[1] > 1:
        torch.distributed.all_reduce(part)
    return part


def both_sides(
    ratings: Ratings, values: Tensor, device: torch.device
) -> tuple[SparseRows, SparseRows]:
    """The matrix by user and by item, with `values` in place of the ratings."""
    index_type = torch.int32 if len(values) < 2**31 else torch.int64
    offsets = pad(ratings.item_counts.cumsum(0), (1, 0))  # ratings come sorted by item
    by_item = offsets.to(index_type), ratings.rows.to(index_type), values.contiguous()
    # SciPy transposes by counting, which takes no memory beside the result.
    columns = scipy.sparse.csc_array(tuple(part.numpy() for part in by_item[::-1]), ratings.shape)
    matrix = columns.tocsr()
    by_user = [torch.from_numpy(part) for part in (matrix.indptr, matrix.indices, matrix.data)]
    return (
        SparseRows(*(part.to(device) for part in by_user)),
        SparseRows(*(part.to(device) for part in by_item)),
    )


def ratings_of(ratings: Ratings, chosen: Tensor, *, by_user: bool) -> SparseRows:
    """The ratings of some users, or of some items, on the CPU and in their own units.

    `chosen` is sorted and distinct, and row j of the result belongs to `chosen[j]`. Finding a
    user's ratings takes one pass over all of them; an item's are found by bisection.
    """
    if by_user:
        is_chosen = torch.zeros(ratings.shape[0], dtype=torch.bool, device="cpu")
        is_chosen[chosen] = True
        entries = is_chosen.index_select(0, ratings.rows).nonzero()[:, 0]
        owners, order = ratings.rows[entries].sort(stable=True)
        entries = entries[order]
        offsets = pad(torch.searchsorted(owners, chosen, right=True), (1, 0))
        return SparseRows(offsets, ratings.cols[entries], ratings.values[entries])
    starts = torch.searchsorted(ratings.cols, chosen)
    counts = torch.searchsorted(ratings.cols, chosen, right=True) - starts
    offsets = pad(counts.cumsum(0), (1, 0))
    entries = (starts - offsets[:-1]).repeat_interleave(counts)
    entries += torch.arange(len(entries), device="cpu")
    return SparseRows(offsets, ratings.rows[entries], ratings.values[entries])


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
    user_values = None if pattern else by_user.values
    item_values = None if pattern else by_item.values
    users, values, items = _internal.subspace_iteration(
        lambda basis: left * by_user.sum(right * basis, user_values),
        lambda basis: right * by_item.sum(left * basis, item_values),
        random_directions((len(by_user), len(by_item)), k).to(left),
        iterations=4,
    )
    return users[:, :k], values[:k], items[:, :k]
