"""How many ratings a pool takes from each column.

A rating joins the pool with chance q = cap · min(1, λ · w* · odds), where λ belongs to its column.
Within a column the pool then resembles the missing entries. Between columns, λ serves two needs:
random queries want as many entries in each, and picks want many in the popular ones.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from scmc_torch._internal.processes import processes
from scmc_torch.data.ratings import Ratings
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.shares import column_sums, own_share, own_terms

__all__ = ["DensityRatios", "ceiling"]

CAP = 0.5
"""The highest chance of joining the pool. A judgement: a rare item keeps half to train on."""
PICK_SHARE = 0.22
"""A judgement: the share of a column that picks want, while the column is small."""
PICK_GROUPS = 75
"""A judgement: the number of groups that picks want from a column, however large it is."""
_SAMPLE = 300_000
"""A budget for time: the ratings that the search for one even rate goes through 30 times."""


def _solve(increasing: Callable[[float], float], target: float, low: float, high: float) -> float:
    """Where a function reaches a target, or `high` if it does not."""
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if increasing(middle) < target else (low, middle)
    return high


class DensityRatios:
    """log(w* · odds) of each rating, from which rates are chosen. Single precision will do.

    A process holds those of its `own_share`. The rates are those of all the ratings.
    """

    def __init__(self, ratings: Ratings, design: SamplingModel) -> None:
        self.ratings = ratings
        self.start = own_share(ratings).start
        self.own_logs = logs = own_terms(ratings, torch.float32, design.log_density_ratio)
        self.top = float(processes().joined(logs.amax(0, True) if len(logs) else logs).max())
        self.counts = column_sums(ratings, lambda part: self.logs(part) > -math.inf)

    def logs(self, part: slice) -> Tensor:
        return self.own_logs[part.start - self.start : part.stop - self.start]

    def chances(self, part: slice, log_rate: Tensor) -> Tensor:
        """min(1, λ · w* · odds) of some ratings of the share."""
        return (self.logs(part) + log_rate[self.ratings.cols[part]]).clamp_(max=0).exp_()

    def log_means(self) -> Tensor:
        """`[n_cols]` logs of the mean of w* · odds. An empty column gets the overall mean."""
        sums = column_sums(self.ratings, lambda part: (self.logs(part).double() - self.top).exp())
        means = (sums / self.counts).where(sums > 0, sums.sum() / self.counts.sum())
        return means.log() + self.top

    def even_rate(self, entries: float) -> float:
        """The one log λ at which these chances add up to so many entries."""
        stride = math.ceil(len(self.ratings) / _SAMPLE)
        sample = processes().joined(self.own_logs[-self.start % stride :: stride])
        entries *= len(sample) / len(self.ratings)
        sample = sample[sample > -math.inf].double()
        if not len(sample):
            return -self.top
        low, high = -self.top - 40, -float(sample.min())
        return _solve(lambda at: float((sample + at).clamp(max=0).exp().sum()), entries, low, high)

    def pick_rate(self, size: int, boost: float) -> Tensor:
        """`[n_cols]` log λ that gives picks their share, which tapers off in large columns."""
        share = 1 / (1 / PICK_SHARE + self.counts / (PICK_GROUPS * max(size, 2)))
        return (boost * share / CAP).log() - self.log_means()

    def saturating_rate(self) -> Tensor:
        """`[n_cols]` log λ at which nearly every rating has the full chance."""
        return 2.5 - self.log_means()


def ceiling(log_rate: Tensor, expected: Tensor, entries: float) -> float:
    """The log λ that would cut the expected entries down to so many, if there are more."""

    def left(at: float) -> float:
        return float(expected @ (at - log_rate).clamp(max=0).exp())

    low, high = float(log_rate.min()) - 40, float(log_rate.max())
    return _solve(left, entries, low, high)
