"""The estimate of the sampling weights, as the authors' code computes it."""

import math

import torch
from torch import Tensor

from scmc_torch import Ratings


def one_bit(ratings: Ratings, rank: int, steps: int = 15) -> Tensor:
    """Each entry's chance of being observed, from logits in a nuclear ball of radius √(ρ · cells).

    `NuclearNorm` follows the paper's text. The authors' code differs in two ways that matter: it
    puts no bound on single logits, and it cuts the result to the guessed rank ρ.
    """
    seen = torch.zeros(ratings.shape).index_put_((ratings.rows, ratings.cols), torch.ones(()))
    radius, logits = math.sqrt(rank * seen.numel()), torch.zeros_like(seen)
    for _ in range(steps):
        # The loss curves by at most 1/4, so a step of 4 is safe.
        left, sizes, right = torch.linalg.svd(logits + 4 * (seen - logits.sigmoid()), False)
        excess = (sizes.cumsum(0) - radius) / torch.arange(1, len(sizes) + 1)
        left = left * (sizes - excess.max().relu()).relu()
        logits = left @ right
    return (left[:, :rank] @ right[:rank]).double().sigmoid()
