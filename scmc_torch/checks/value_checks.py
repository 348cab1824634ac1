"""Signs in the values that ratings were chosen for what they are, or were not given at all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.checks.findings import Finding
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import warn
from scmc_torch.splits.split import Split

__all__ = ["check_negatives", "check_values"]

_BINS = 64
"""Distributions are compared at so many quantiles, which needs no sort of all the ratings."""
_SURE = 2.2
"""Kolmogorov's statistic exceeds this about once in 8,000 times, as 2 exp(−2 · 2.2²)."""
_DOUBT, _FLAW = 0.02, 0.1
"""Distances between distributions. One rating's coverage can move by about as much."""
_FEWEST_EXPECTED = 20
"""Chance leaves out all but one of so many expected ratings less than once in ten million times."""
_SAMPLE = 200_000
"""A budget for the ratings that are sorted."""
_ADVICE = "hold each rating out with the same chance, whatever its value"


class _Parts(NamedTuple):
    """`[n]` training and held-out ratings together, and flags of the held-out ones."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    held: Tensor


def _parts(split: Split) -> _Parts:
    parts = [(split.train.rows, split.train.cols, split.train.values), split.set_aside()]
    if split.teaching is not None:
        parts.append((split.teaching.rows, split.teaching.cols, split.teaching.values))
    rows, cols, values = map(torch.cat, zip(*parts, strict=True))
    return _Parts(rows, cols, values, torch.arange(len(rows)) >= len(split.train))


def _bins(values: Tensor) -> tuple[Tensor, Tensor]:
    """`[n]` numbers of bins of about equal counts, and the highest value of each bin."""
    sample = values[:: math.ceil(len(values) / _SAMPLE)].sort().values
    edges = sample[torch.linspace(0, len(sample) - 1, _BINS + 1).long()[1:]].unique()
    return torch.bucketize(values, edges[:-1]), edges


def _lacked_end(parts: _Parts, low_only: bool) -> str | None:
    """The end of the scale that the training ratings have and the holdout all but lacks."""
    for sign, word in [(1, "less"), (-1, "more")][: 1 if low_only else 2]:
        bins, edges = _bins(sign * parts.values)
        held, trained = (
            bins[side].bincount(minlength=len(edges)).cumsum(0).double()
            for side in (parts.held, ~parts.held)
        )
        shares = trained / trained[-1]
        expected = shares * held[-1]
        lacked = (expected >= _FEWEST_EXPECTED) & (held <= expected / _FEWEST_EXPECTED)
        lacked &= shares > _DOUBT
        if lacked.any():
            last = lacked.nonzero()[-1, 0]
            return (
                f"the holdout has next to no rating of {sign * edges[last] + 0:.3g} or {word}, "
                f"though {shares[last]:.0%} of the training ratings are"
            )
    return None


def _distance(bins: Tensor, held: Tensor, strata: Tensor) -> float:
    """Kolmogorov's distance from held-out to training ratings of the same strata, if it is sure.

    With users as strata, a holdout that takes more from some users is not blamed for their tastes.
    """
    sizes = strata.bincount()[strata].double()
    shares = strata.bincount(held.double())[strata] / sizes
    variances = shares * (1 - shares) * sizes / (sizes - 1).clamp(min=1)
    excess = bins.bincount(held.double() - shares).cumsum(0).abs().max()
    return float(excess / variances.sum()) if excess > _SURE * variances.sum().sqrt() else 0.0


def _surprises(parts: _Parts) -> Tensor:
    """`[n]` distances of the ratings from means that treat both parts alike."""
    rest = parts.values - parts.values.mean()
    for side in (parts.cols, parts.rows):
        rest = rest - (side.bincount(rest) / (side.bincount() + 1))[side]
    return rest.abs()


def _difference(parts: _Parts) -> tuple[float, str]:
    """The largest distance between the two parts that neither users nor items explain."""
    found = []
    for values, what in ((parts.values, "value"), (_surprises(parts), "distance from the means")):
        bins = _bins(values)[0]
        distance = min(_distance(bins, parts.held, side) for side in (parts.rows, parts.cols))
        held, trained = (float(values[side].mean()) for side in (parts.held, ~parts.held))
        clause = (
            f"the holdout's ratings were chosen by their {what} (on average {held:.3g}, against "
            f"{trained:.3g} in training)"
        )
        found.append((distance, clause))
    return found[0] if found[0][0] > _FLAW else max(found)


def check_values(split: Split) -> Finding:
    """Whether a holdout was chosen by its values, as when it keeps only the liked ratings."""
    if split.teaching is None and split.log_rate is not None:
        return Finding("values", "not run", "the split was drawn here, without regard to them")
    if min(len(split.train), len(split.set_aside()[0])) < _FEWEST_EXPECTED:
        return Finding("values", "not run", "there are too few ratings")
    parts = _parts(split)
    distance, clause = 0.0, ""
    # Late ratings may differ a little, and assigned ones may lack the favourites.
    if split.holdout_kind == "random":
        distance, clause = _difference(parts)
    if distance <= _FLAW and (lacked := _lacked_end(parts, split.holdout_kind == "assigned")):
        distance, clause = 1.0, lacked
    if distance > _FLAW:
        warn(f"{clause}, so regions have no guarantee; {_ADVICE}")
        return Finding("values", "flaw", clause)
    if distance > _DOUBT:
        warn(f"{clause}, so coverage may be off; {_ADVICE}")
        return Finding("values", "doubt", clause)
    return Finding("values", "passed")


def check_negatives(ratings: Ratings) -> Finding:
    """Whether every user has the same share of the lowest rating, as sampled negatives give.

    Real users differ more than chance allows, and never much less.
    """
    users = ratings.cols if ratings.transposed else ratings.rows
    lowest = ratings.values.min()
    counts = users.bincount()
    n_lowest = users[ratings.values == lowest].bincount(minlength=len(counts))
    share = float(n_lowest.sum() / counts.sum())
    # Protocols sample at least one negative for each rating, less those that they draw twice.
    if not 0.4 < share < 1:
        return Finding("negatives", "passed")
    n_lowest, counts = n_lowest[counts > 1].double(), counts[counts > 1].double()
    if len(counts) < 50:  # chance halves the dispersion of 50 users less than once in 500 times
        return Finding("negatives", "not run", "there are too few users")
    dispersion = ((n_lowest - share * counts).square() / (counts * share * (1 - share))).mean()
    if dispersion > 0.4:
        return Finding("negatives", "passed")
    flaw = f"{share:.0%} of nearly every user's ratings are {lowest:g}, as with sampled negatives"
    warn(
        f"{flaw}, so regions have no guarantee for ratings that people would give; a model may "
        "train on sampled negatives, but leave them out of the ratings that are given here"
    )
    return Finding("negatives", "flaw", flaw)
