"""Passes over the ratings, in which each of the `processes()` reads only its own share.

A share is a run of whole columns. So a column's sum is made by one process, and is the same to the
last bit however many there are.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from scmc_torch._internal.processes import processes
from scmc_torch.data.blocks import BLOCK
from scmc_torch.data.ratings import Ratings

__all__ = ["column_sums", "own_blocks", "own_share", "own_terms"]


def own_share(ratings: Ratings) -> range:
    """The places of this process's ratings."""
    rank, size, _ = processes()

    def start(of_rank: int) -> int:
        place = len(ratings) * of_rank // size
        if place == len(ratings):
            return place
        return int(torch.searchsorted(ratings.cols, ratings.cols[place]))

    return range(start(rank), start(rank + 1))


def own_blocks(ratings: Ratings) -> Iterator[slice]:
    """The share, a block at a time."""
    share = own_share(ratings)
    return (slice(start, min(start + BLOCK, share.stop)) for start in share[::BLOCK])


def own_terms(ratings: Ratings, dtype: torch.dtype, term: Callable[..., Tensor]) -> Tensor:
    """`term(rows, cols)` for each rating of the share."""
    terms = torch.empty(len(own_share(ratings)), dtype=dtype, device="cpu")
    for block, part in zip(terms.split(BLOCK), own_blocks(ratings), strict=False):
        block.copy_(term(ratings.rows[part], ratings.cols[part]))
    return terms


def column_sums(ratings: Ratings, term: Callable[[slice], Tensor]) -> Tensor:
    """`[n_cols]` sums over all the ratings, of the terms of each of the `own_blocks`."""
    sums = torch.zeros(ratings.shape[1], dtype=torch.float64, device="cpu")
    for part in own_blocks(ratings):
        sums.index_add_(0, ratings.cols[part], term(part).double())
    return processes().total(sums)
