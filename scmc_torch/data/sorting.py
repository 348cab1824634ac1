"""Putting entries in the order that `Ratings` keeps them in."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

_CACHED = 2**16  # entries whose temporary arrays stay in the cache
_PER_THREAD = 2**19  # entries; a judgement of how many repay a thread


def _sort_packed(
    rows: np.ndarray, cols: np.ndarray, carried: list[np.ndarray], row_bits: int, place_bits: int
) -> list[np.ndarray]:
    """Sort integers made of column, row and place, which is much faster than an argsort."""
    n_entries = len(rows)
    keys = np.empty(n_entries, np.int64)  # these end up as the sorted columns
    sorted_rows = np.empty(n_entries, np.int64)
    sorted_carried = [np.empty(n_entries, np.float64) for _ in carried]
    threads = max(1, min(torch.get_num_threads(), n_entries // _PER_THREAD))
    edges = [n_entries * share // threads for share in range(threads + 1)]

    def blocks(span: tuple[int, int]) -> list[slice]:
        return [slice(start, min(start + _CACHED, span[1])) for start in range(*span, _CACHED)]

    def pack(span: tuple[int, int]) -> None:
        for part in blocks(span):
            key = np.left_shift(cols[part], row_bits, out=keys[part], dtype=np.int64)
            key |= rows[part]
            key <<= place_bits
            key |= np.arange(part.start, part.stop)

    def sort_and_unpack(span: tuple[int, int]) -> None:
        keys[slice(*span)].sort()
        for part in blocks(span):
            key = keys[part]
            places = key & (2**place_bits - 1)
            for source, target in zip(carried, sorted_carried, strict=True):
                target[part] = source.take(places, mode="clip")  # which skips the bounds check
            key >>= place_bits
            np.bitwise_and(key, 2**row_bits - 1, out=sorted_rows[part])
            key >>= row_bits

    with ThreadPoolExecutor(threads) as pool:
        run = pool.map if threads > 1 else map
        list(run(pack, itertools.pairwise(edges)))
        # NumPy vectorises a partition only if it has one pivot.
        for start, stop in itertools.pairwise(edges[:-1]):
            keys[start:].partition(stop - start)
        list(run(sort_and_unpack, itertools.pairwise(edges)))
    return [sorted_rows, keys, *sorted_carried]


def by_column(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    times: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Copies of `[n]` arrays, stably sorted by column and then by row.

    The indices come back as int64, and the values and any times as float64.
    """
    # `take` would copy a strided array anew for every block.
    carried = [np.ascontiguousarray(array) for array in (values, times) if array is not None]
    row_bits, col_bits, place_bits = ((size - 1).bit_length() for size in (*shape, len(rows)))
    if row_bits + col_bits + place_bits < 64:
        return _sort_packed(rows, cols, carried, row_bits, place_bits)
    order = np.lexsort((rows, cols))
    indices = [array[order].astype(np.int64, copy=False) for array in (rows, cols)]
    return indices + [array[order].astype(np.float64, copy=False) for array in carried]
