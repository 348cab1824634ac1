"""Signs in the values that ratings were chosen for what they are, altered or made up."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch.checks.alarms import alarm
from scmc_torch.checks.findings import Finding
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.samples import sample_along
from scmc_torch.splits.split import Split

__all__ = ["check_centring", "check_negatives", "check_values"]

_BINS = 64
"""A judgement: the quantiles at which distributions are compared, which spares a full sort."""
_SURE = 2.2
"""Kolmogorov's statistic exceeds this about once in 8,000 times, as 2 exp(−2 · 2.2²)."""
_DOUBT, _FLAW = 0.02, 0.1
"""Distances between distributions. One rating's coverage can move by about as much."""
_FEWEST_EXPECTED = 20
"""Chance leaves out all but one of so many expected ratings less than once in ten million times."""
_SAMPLE = 200_000
"""A budget of time: the ratings that give the bins, or the means."""
_FEWEST_STRATA = 50
"""Chance brings the dispersion of so many means under 0.4 less than once in 10,000 times."""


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


def _lead(bins: Tensor, held: Tensor, strata: Tensor) -> Tensor:
    """`[2]` how far the holdout's distribution function falls behind the training one, and leads.

    Each is 0 unless it is sure. Ratings are compared within their strata, so a holdout that takes
    more from some users is not blamed for their tastes.
    """
    sizes = strata.bincount()[strata].double()
    shares = strata.bincount(held.double())[strata] / sizes
    variance = (shares * (1 - shares) * sizes / (sizes - 1).clamp(min=1)).sum()
    excess = bins.bincount(held.double() - shares).cumsum(0)
    extremes = torch.stack([-excess.min(), excess.max()])
    return (extremes / variance).where(extremes > _SURE * variance.sqrt(), 0)


def _surprises(parts: _Parts) -> Tensor:
    """`[n]` distances of the ratings from means that treat both parts alike."""
    rest = parts.values - parts.values.mean()
    for side in (parts.cols, parts.rows):
        rest = rest - (side.bincount(rest) / (side.bincount() + 1))[side]
    return rest.abs()


def _difference(parts: _Parts) -> tuple[float, str]:
    """The largest distance between the two parts that neither users nor items explain."""
    surprises = _surprises(parts)
    (higher, lower), (further, nearer) = (
        torch.minimum(
            *(_lead(bins, parts.held, side) for side in (parts.rows, parts.cols))
        ).tolist()
        for bins in (_bins(parts.values)[0], _bins(surprises)[0])
    )
    # A holdout that is a little more spread out does no harm. Scaling by the training ratings
    # makes it so.
    shift = abs(higher - lower)
    spread = max(nearer, further if further > _FLAW else 0)
    by_value = shift > _FLAW or shift >= spread
    values, what = (parts.values, "value") if by_value else (surprises, "distance from the means")
    held, trained = (float(values[side].mean()) for side in (parts.held, ~parts.held))
    return max(shift, spread), (
        f"the holdout's ratings were chosen by their {what} (on average {held:.3g}, against "
        f"{trained:.3g} in training)"
    )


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
    if distance <= _DOUBT:
        return Finding("values", "passed")
    advice = "hold each rating out with the same chance, whatever its value"
    return alarm("values", clause, advice, is_void=distance > _FLAW)


def _dispersion(values: Tensor, strata: Tensor) -> float:
    """How much the strata's means vary, as a multiple of what chance would give. NaN if few.

    Real users, and real items, give more than 1.
    """
    counts = strata.bincount()
    sums = strata.bincount(values - values.mean())[counts > 1]
    if len(sums) < _FEWEST_STRATA:
        return math.nan
    return float((sums.square() / counts[counts > 1]).mean() / values.var())


def _sample(ratings: Ratings, axis: int) -> tuple[Tensor, Tensor]:
    """All the ratings of some rows (`axis` 0) or columns (1), and the row or column of each."""
    sample = sample_along(ratings, axis, _SAMPLE)
    return sample.values, sample.cols if axis else sample.rows


def check_centring(ratings: Ratings) -> Finding:
    """Whether each user's ratings, or each item's, were centred with the set-aside ones among them.

    A set-aside rating has then helped to choose its own units, and a missing one has not.
    """
    if ratings.levels is not None and len(ratings.levels) <= 2:
        return Finding("centring", "not run", "the ratings have only two levels")
    finding = Finding("centring", "not run", "there are too few users and items")
    for axis, ids in enumerate((ratings.user_ids, ratings.item_ids)):
        values, strata = _sample(ratings, axis)
        dispersion = _dispersion(values, strata)
        # Centring on the training ratings alone leaves about the held-out share, not just rounding.
        if dispersion < 0.001:
            clause = f"each {ids.role}'s ratings were centred with the set-aside ones among them"
            # A rating's part in its own mean is 1 / n, and it costs about as much coverage.
            counts = strata.bincount()
            is_void = (1 / counts[counts > 0]).mean() > _DOUBT
            advice = "give the ratings as they are, or centre them by the training ratings alone"
            return alarm("centring", clause, advice, is_void=bool(is_void))
        if not math.isnan(dispersion):
            finding = Finding("centring", "passed")
    return finding


def check_negatives(ratings: Ratings) -> Finding:
    """Whether every user has the same share of the lowest rating, as sampled negatives give."""
    values, users = _sample(ratings, int(ratings.transposed))
    is_lowest = (values == values.min()).double()
    share = float(is_lowest.mean())
    # Protocols sample at least one negative for each rating, less those that they draw twice.
    if not 0.4 < share < 1:
        return Finding("negatives", "passed")
    dispersion = _dispersion(is_lowest, users)
    if math.isnan(dispersion):
        return Finding("negatives", "not run", "there are too few users")
    # Where most of a row is rated, equal shares of the whole row would vary little in what is seen.
    if dispersion > 0.4 * (1 - len(ratings) / math.prod(ratings.shape)):
        return Finding("negatives", "passed")
    clause = f"{share:.0%} of each user's ratings are {values.min():g}, as with sampled negatives"
    advice = "a model may train on them, but leave them out of the ratings that are given here"
    return alarm("negatives", clause, advice, is_void=True)
