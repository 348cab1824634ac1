"""All the ratings of some random rows, or columns, for a test that need not see the rest."""

import torch

from scmc_torch._internal.randomness import keyed_uniform
from scmc_torch.data.blocks import in_blocks
from scmc_torch.data.ratings import Ratings

__all__ = ["sample_along"]


def sample_along(ratings: Ratings, axis: int, budget: int) -> Ratings:
    """About `budget` ratings, in whole rows (`axis` 0) or columns (1), which are numbered afresh.

    The sample is the same every time, and has no ids. Ratings within the budget are returned.
    """
    if len(ratings) <= budget:
        return ratings
    counts = ratings.item_counts if axis else ratings.user_counts
    draws = keyed_uniform(torch.arange(len(counts))).masked_fill(counts == 0, 1)
    chosen = (draws < budget / len(ratings)) | (draws == draws.min())
    blocks = []
    for block in in_blocks(ratings):
        kept = chosen[block[axis]].nonzero()[:, 0]
        blocks.append([tensor[kept] for tensor in block])
    *entries, values = map(torch.cat, zip(*blocks, strict=True))
    entries[axis] = (chosen.cumsum(0) - 1)[entries[axis]]
    n_chosen = int(chosen.sum())
    shape = (ratings.shape[0], n_chosen) if axis else (n_chosen, ratings.shape[1])
    return Ratings(entries[0], entries[1], values, shape)
