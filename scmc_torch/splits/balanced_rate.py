"""How many ratings the balanced split makes eligible.

A rating is eligible with probability q = min(1, λ · w* · odds), w* · odds being the ratio of the
densities of asked and of observed entries. A small λ evens the weights out fully but leaves few
ratings in each column, whose counts then vary by chance. A large λ caps q at 1 for the ratings that
are needed most, and queries like them get unbounded.
"""

import math

import torch
from torch import Tensor

from scmc_torch.splits.grouping import cut_into_groups

__all__ = ["arrivals", "choose_rate"]

_SAMPLE = 50_000
"""Enough ratings to estimate a share to a few parts in a thousand."""


def arrivals(log_density_ratio: Tensor, random: torch.Generator) -> Tensor:
    """For each rating, the log λ from which it is eligible."""
    return (
        torch.rand(len(log_density_ratio), generator=random, dtype=log_density_ratio.dtype)
        .log_()
        .sub_(log_density_ratio)
    )


def _rate_for_groups(
    log_density_ratio: Tensor, cols: Tensor, size: int, wanted: int, random: torch.Generator
) -> float:
    """The log λ at which a pilot draw first gives `wanted` groups, or makes everything eligible."""
    times = arrivals(log_density_ratio.float(), random)
    # However they fall into columns, this many ratings make enough groups.
    most = wanted * size + (size - 1) * (int(cols[-1]) + 1)
    early = (times <= times.kthvalue(min(most, len(times))).values).nonzero()[:, 0]
    completed = times[cut_into_groups(early[times[early].argsort()], cols, size)[:, -1]]
    completed = completed[completed < torch.inf]
    if len(completed) < wanted:
        return -float(log_density_ratio[log_density_ratio.isfinite()].min())
    return float(completed.kthvalue(wanted).values)


def _largest_uncapped_rate(log_density_ratio: Tensor, lost: float) -> float:
    """The largest log λ at which the cap on q cuts off at most this share of the ratios' sum."""
    sample = log_density_ratio[:: -(-len(log_density_ratio) // _SAMPLE)]
    top = float(sample.max())
    if top == -math.inf:
        return -math.inf
    ratios = (sample - top).exp().sort(descending=True).values
    cap = ((ratios.cumsum(0) - lost * ratios.sum()) / torch.arange(1, len(ratios) + 1)).max()
    return -math.log(cap) - top


def choose_rate(
    log_density_ratio: Tensor, cols: Tensor, size: int, n: int, random: torch.Generator
) -> float:
    """log λ: enough for n groups with a margin, and more for as long as that costs nothing.

    When the ratio is flat, this makes every rating eligible.
    """
    wanted = math.ceil(1.1 * n + 3 * math.sqrt(n))
    return max(
        _rate_for_groups(log_density_ratio, cols, size, wanted, random),
        _largest_uncapped_rate(log_density_ratio, 0.05 / size),
    )
