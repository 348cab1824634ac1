"""How far a measured coverage can be trusted, when its groups share users and items."""

import math

import torch
from torch import Tensor

from scmc_torch.data.groups import Groups

__all__ = ["coverage_interval", "independent_groups"]


def _clusters(groups: Groups) -> list[tuple[Tensor, Tensor]]:
    """For users and then items: each one's index, beside the position of a group that has it."""
    present = groups.present
    positions = torch.arange(len(groups), device=present.device)
    return [(groups.rows[present], present.nonzero()[:, 0]), (groups.cols, positions)]


def _effective_count(ids: Tensor) -> float:
    """(Σ n)² / Σ n² over the numbers n of times that each id occurs."""
    counts = ids.unique(return_counts=True)[1].double()
    return float(counts.sum().square() / counts.square().sum())


def independent_groups(covered: Tensor, groups: Groups) -> float:
    """How many independent groups would measure the mean of `[m]` flags as well as these do.

    The variance is clustered by user and by item (Cameron, Gelbach and Miller, 2011), and is never
    taken to be less than that of independent groups.
    """
    residuals = covered.double() - covered.double().mean()
    alone = float(residuals.square().sum())
    shared = 0.0
    for ids, positions in _clusters(groups):
        sums = ids.bincount(residuals[positions])
        shared += max(float(sums.square().sum() - residuals[positions].square().sum()), 0)
    return len(groups) * (alone / (alone + shared) if alone else 1)


def coverage_interval(
    covered: Tensor, groups: Groups, tail: float, other_variance: float
) -> tuple[float, float]:
    """An interval for the mean of `[m]` flags, which errs on each side with chance `tail`.

    It is Clopper and Pearson's at the effective sample size, which is lowered further when few
    users or items gave the ratings (Korn and Graubard, 1998). `other_variance` is that of an
    independent error, and widens it.
    """
    from scipy import special  # slow to import, and queries have no use for it

    freedom = min(_effective_count(ids) for ids, _ in _clusters(groups)) - 1
    if freedom < 1:
        return 0.0, 1.0
    normal = float(special.ndtri(1 - tail))
    count = independent_groups(covered, groups) * (normal / special.stdtrit(freedom, 1 - tail)) ** 2
    mean = float(covered.double().mean())
    hits = mean * count
    misses = count - hits
    low = float(special.betaincinv(hits, misses + 1, tail)) if mean > 0 else 0.0
    high = float(special.betaincinv(hits + 1, misses, 1 - tail)) if mean < 1 else 1.0
    other = normal * math.sqrt(other_variance)
    return (
        max(mean - math.hypot(mean - low, other), 0.0),
        min(mean + math.hypot(high - mean, other), 1.0),
    )
