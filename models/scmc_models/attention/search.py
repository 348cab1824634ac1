"""Finding, among a user's or an item's ratings, those whose peers are most like a given one.

This is most of what a prediction costs. On the CPU the work follows each row's own number of
ratings. An accelerator takes every row at full width, since it would have to wait to learn less.
"""

import math
import warnings
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from scmc_torch._internal import block_size, gather

__all__ = ["likest", "products"]

BLOCK_CELLS = 1 << 17
"""Candidates that are searched at once. A memory budget for the CPU, of 1 MiB of indices."""
FEW_CELLS = 1 << 14
"""So few candidates take about as long as the calls for a few more blocks would."""
WIDTH_RATIO = 1.5
"""Of the longest row in a block to the shortest. A judgement, between padding and calls."""
GATHERED_CELLS = 1 << 19
"""Numbers gathered at once. A memory budget of 2 MiB."""
KEYS_PER_CANDIDATE = 2
"""Up to here one product with all keys costs a CPU no more than picking some, by rough timings."""
KEYS_PER_CANDIDATE_OFF_CPU = 8
"""There the product saves operations, so this is a memory budget, of 256 MiB for a block."""
ABSENT = -4
"""Below any likeness, which is a sum of cosines whose weights add up to at most 3."""


def likest(
    queries: Tensor,
    keys: Tensor,
    others: Tensor,
    spans: Tensor,
    barred: Tensor,
    count: int,
    widest: int,
) -> tuple[Tensor, Tensor]:
    """For each of n queries, the `count` candidates whose keys have the largest product with it.

    Args:
        queries: `[n, size]`.
        keys: `[peers, size]`.
        others: `[kept]`, the peer of each rating.
        spans: `[n, 2]`, where each query's candidates start and end in `others`.
        barred: `[n]`, a peer that is no candidate.
        count: How many to find. Where there are too few, the rest have the product `ABSENT`.
        widest: The most candidates that a query can have.

    Returns:
        The `[n, count]` products, the least of them last, and their places in `others`.
    """
    likeness = queries.new_empty(len(queries), count)
    if len(others) + widest + count < torch.iinfo(torch.int32).max:
        spans = spans.int()  # which halves the traffic of every step below
    places = spans.new_empty(len(queries), count)
    for block, width in _blocks(spans[:, 1] - spans[:, 0], count, max(widest, count)):
        starts, ends = gather(spans, block).split(1, 1)
        entries = starts + torch.arange(width, dtype=spans.dtype, device=spans.device)
        absent = entries >= ends
        # Padding repeats the last candidate, whose key is in the cache already.
        entries.clamp_(max=(ends - 1).clamp_(min=0))
        candidates = gather(others, entries)
        absent |= candidates == barred[block, None].to(candidates)
        found = products(gather(queries, block), keys, candidates).masked_fill_(absent, ABSENT)
        best = _largest(found, count)
        likeness[block] = found.gather(1, best)
        places[block] = entries.gather(1, best)
    return likeness, places


def _blocks(sizes: Tensor, least: int, most: int) -> Iterator[tuple[Tensor, int]]:
    """Blocks of the rows that have these `[n]` sizes, each with a width that holds its rows."""
    groups = [(torch.arange(len(sizes), device=sizes.device), most)]
    if sizes.is_cpu and len(sizes) * most > FEW_CELLS:
        sizes = sizes.clamp(min=least)
        kinds, order = (sizes.log() / math.log(WIDTH_RATIO)).ceil().sort(stable=True)
        alike = order.split(kinds.unique_consecutive(return_counts=True)[1].tolist())
        groups = [(rows, int(sizes[rows].max())) for rows in alike]
    for rows, width in groups:
        size = max(1, block_size(BLOCK_CELLS, sizes.device) // width)
        for start in range(0, len(rows), size):
            yield rows[start : start + size], width


def _largest(values: Tensor, count: int) -> Tensor:
    """`[n, count]` columns of each row's largest values, with the least of them last."""
    if not values.is_cpu:
        return values.topk(count).indices
    # NumPy's selection is vectorised, and takes a third of the time of `topk`.
    wide = values.to(torch.promote_types(values.dtype, torch.float32))
    return torch.from_numpy(wide.neg().numpy().argpartition(count - 1)[:, :count])


def products(queries: Tensor, keys: Tensor, candidates: Tensor) -> Tensor:
    """`[n, c]` products of `[n, size]` queries with the keys of their `[n, c]` candidates."""
    n, width = candidates.shape
    few = KEYS_PER_CANDIDATE if keys.is_cpu else KEYS_PER_CANDIDATE_OFF_CPU
    if not candidates.numel() or len(keys) <= few * width:
        return (queries @ keys.T).gather(1, candidates.long())
    if keys.is_cpu and keys.dtype in (torch.float32, torch.float64):
        # This kernel reads the keys where they lie, which is several times faster than a copy.
        _pass_beta_notice()
        offsets = torch.arange(0, n * width + 1, width, dtype=candidates.dtype, device="cpu")
        cells = offsets, candidates.flatten(), keys.new_zeros(n * width)
        wanted = torch.sparse_csr_tensor(
            *cells, (n, len(keys)), device="cpu", check_invariants=False
        )
        return torch.sparse.sampled_addmm(wanted, queries, keys.T).values().view(n, width)
    size = max(1, block_size(GATHERED_CELLS, keys.device) // (width * keys.shape[1]))
    blocks = zip(queries[:, None].split(size), candidates.split(size), strict=True)
    return torch.cat([query @ gather(keys, some).mT for query, some in blocks])[:, 0]


@cache
def _pass_beta_notice() -> None:
    """torch says once in a process that compressed rows are in beta, which no user can act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()
