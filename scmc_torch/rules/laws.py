"""The predicted distribution of one number for each group, such as its lowest rating.

A law turns a value into a standard score, which rises with the value, and back again. Scores of
different groups are comparable as far as their laws are right.
"""

import math
import sys
from collections.abc import Callable
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_choice

__all__ = [
    "COMBINE",
    "STRATEGIES",
    "LatticeLaw",
    "Law",
    "NormalLaw",
    "aggregate",
    "interval",
    "running",
]

COMBINE: dict[str, Callable[[Tensor, int], Tensor]] = {
    "average": torch.mean,
    "least_misery": torch.amin,
    "most_pleasure": torch.amax,
}
"""Each strategy's number, from values and the axis that holds the members."""
STRATEGIES = tuple(COMBINE)

LOGIT_PER_DEVIATION = 1.7
"""The logistic law that is nearest to the normal has this slope."""
_CAUTION = 24
_HOPE = 0.4
"""φ(p) = (1 − hope) · p^caution + hope · √p. The first term rewards values that are all but sure,
as bounds do. The second leads where none is, and the root lets rare good outcomes count. Chosen by
the bounds and the liking of first picks in the `picks` benchmark."""
_TASTE = 4.0
"""The prediction's weight in that key. Over fixed levels, a law's terms for an item are the same
for everyone, so alone it sends all groups to the same few items. Chosen by reach and
bounds in that benchmark."""
_NORMAL_CAUTION = 1.28
"""A normal law is put in order by its 10% quantile."""
_LEAST_MASS = 1e-10
"""Added to each point of a lattice, so that the standard score rises strictly."""
TIE = 1e-11
"""Added to a threshold, so that a value whose score ties with it is inside, despite rounding."""


def aggregate(values: Tensor, strategy: str, present: Tensor | None = None) -> Tensor:
    """`[m]` averages, minima or maxima of `[m, k]` values, or of those marked present."""
    combine = COMBINE[check_choice(strategy, STRATEGIES, "strategy")]
    if present is None:
        return combine(values, 1)
    if strategy == "average":
        return values.where(present, 0).sum(1) / present.sum(1)
    return combine(values.where(present, values[:, :1]), 1)


def running(combine: Callable[..., Tensor], values: Tensor, reuse: bool = False) -> Tensor:
    """Running sums (`torch.add`) or maxima (`torch.maximum`) along the first axis.

    With `reuse`, the values may be overwritten.
    """
    if values.numel() < 4096:
        return values.cumsum(0) if combine is torch.add else values.cummax(0).values
    # The same numbers, several times faster on wide rows, which the built-in scans walk singly.
    result = values if reuse else values.clone()
    for before, row in pairwise(result):
        combine(before, row, out=row)
    return result


class LatticeLaw(NamedTuple):
    """For each of m groups, a distribution on the points start + step · j, for j = 0…G − 1.

    The standard score of a point is the logit of its mid-rank, P(below) + P(equal) / 2. It is
    linear between the points, and beyond the ends.

    Attributes:
        start: `[m]` lowest points, or one number for all.
        step: `[m]` distances between points, likewise.
        below: `[G + 1, m]` chances of lying below each point, and then 1.
    """

    start: Tensor | float
    step: Tensor | float
    below: Tensor

    @classmethod
    def of_members(
        cls, mass: Tensor, start: Tensor | float, step: Tensor | float, strategy: str
    ) -> "LatticeLaw":
        """The law of an aggregate of k independent members.

        Args:
            mass: `[L, k, m]` chances of each member's points.
            start: `[m]` lowest points; for an average, the mean of the members' own.
            step: `[m]` distances between the members' points.
            strategy: Which aggregate.
        """
        n_points, size, _ = mass.shape
        if strategy == "average" and size > 1:
            length = size * (n_points - 1) + 1
            padded = -(-length // 8) * 8
            spectrum = torch.fft.rfft(mass[:, 0].T, padded)
            for member in range(1, size):
                spectrum *= torch.fft.rfft(mass[:, member].T, padded)
            convolved = torch.fft.irfft(spectrum, padded)[:, :length].T.contiguous()
            below = running(torch.add, convolved.clamp_(min=0))
            step = step / size
        elif strategy == "least_misery":
            below = torch.rsub(torch.rsub(running(torch.add, mass), 1).prod(1), 1)
        else:
            below = running(torch.add, mass).prod(1)
        # A little of the even distribution is mixed in, with a point of chance 0 below the first.
        count = below.shape[0]
        even = torch.linspace(0, 1, count + 1, device=mass.device, dtype=mass.dtype).unsqueeze(1)
        below = torch.constant_pad_nd(below, (0, 0, 1, 0))
        return cls(start, step, below.lerp_(even, _LEAST_MASS * count))

    @property
    def scores(self) -> Tensor:
        """`[G, m]` standard scores."""
        return self.below[1:].lerp(self.below[:-1], 0.5).logit_()

    def quantile(self, chance: float) -> Tensor:
        """The `[m]` values that are undercut with this chance."""
        return self.value(math.log(chance / (1 - chance)))

    def moments(self) -> tuple[Tensor, Tensor]:
        """`[m]` means and deviations."""
        mass = self.below.diff(dim=0)
        places = torch.arange(len(mass), device=mass.device)[:, None]
        mean = (mass * places).sum(0)
        deviation = (mass * (places - mean).square()).sum(0).sqrt()
        return mean * self.step + self.start, floored(deviation * self.step)

    @property
    def surest(self) -> float:
        """The highest log odds that the law gives anything."""
        return -math.log(_LEAST_MASS)

    @staticmethod
    def score_of(deviations: Tensor) -> Tensor:
        """The standard scores of the values that are as rare as so many normal deviations."""
        above = (deviations / math.sqrt(2)).erfc().div_(2)
        return above.logit_(_LEAST_MASS).neg_()

    def standardise(self, values: Tensor) -> Tensor:
        """`[m]` standard scores of `[m]` values."""
        place = (values - self.start) / self.step
        left = place.floor().clamp_(0, len(self.below) - 3)
        return torch.lerp(*self._segment(self.scores, left.long()), place - left)

    def value(self, scores: Tensor | float) -> Tensor:
        """The values with these standard scores: `[m]`, or `[c, m]` for several of each group."""
        is_one = not isinstance(scores, Tensor) or scores.ndim < 2
        table = self.scores
        scores = torch.zeros_like(table[:1]) + scores if is_one else scores
        left = (table[1:-1].unsqueeze(1) < scores).sum(0)
        low, high = table.gather(0, left), table[1:].gather(0, left)
        values = (low - scores).div_(low - high).add_(left).mul_(self.step).add_(self.start)
        return values[0] if is_one else values

    def log_odds_above(self, value: float | Tensor) -> Tensor:
        """`[m]` log odds of exceeding a value, with each point spread over its own step.

        `[J, 1]` values give `[J, m]`.
        """
        place = (torch.zeros_like(self.below[:1]) + value).sub_(self.start).div_(self.step) + 0.5
        left = place.floor().clamp_(0, len(self.below) - 2)
        at = left.long()
        ends = self.below.gather(0, at), self.below[1:].gather(0, at)
        log_odds = torch.lerp(*ends, (place - left).clamp_(0, 1)).logit_(_LEAST_MASS).neg_()
        return log_odds if isinstance(value, Tensor) else log_odds[0]

    def exceeded_with(self, log_odds: Tensor) -> Tensor:
        """The inverse of `log_odds_above`: the `[m]` highest values that have such odds."""
        chance = (-log_odds).sigmoid()
        left = (self.below[1:-1] <= chance).sum(0)
        low, high = self._segment(self.below, left)
        place = ((chance - low) / (high - low)).nan_to_num_(0).clamp_(0, 1).add_(left)
        return place.sub_(0.5).mul_(self.step).add_(self.start)

    def prospect(
        self, floor: float, center: Tensor | None = None, real: Tensor | None = None
    ) -> Tensor:
        """`[m]` keys that put a group's items in order. Values below `floor` count as it.

        The key is Σ φ(P(reaching a point)) · step, for an increasing φ. So it rises with the chance
        of any value, on any scale. Over three or more fixed levels, a part of the predictions is
        added, if `center` gives them as `[groups, items]`; `real` flags the places that hold one.
        """
        reached = torch.rsub(self.below[1:-1], 1).clamp_(min=0)
        cautious = reached.pow(_CAUTION)
        terms = torch.lerp(cautious, reached.sqrt_(), _HOPE)
        if isinstance(self.start, Tensor):
            steps = torch.arange(1, len(terms) + 1, device=terms.device)[:, None]
            lengths = ((self.start - floor) / self.step + steps).clamp_(0, 1)
            return (terms * lengths).sum(0).mul_(self.step).add_(self.start.clamp(min=floor))
        key = terms.sum(0)
        if center is None or terms.shape[0] == 1:
            return key
        # The prediction counts as far as a group's items rule the bottom out. Else chances lead.
        counted = torch.ones_like(center) if real is None else real.to(center)
        pull = (cautious[0].view(center.shape) * counted).sum(1, keepdim=True)
        pull /= counted.sum(1, keepdim=True).clamp_(min=1)
        return (
            key.view(center.shape).addcmul_(pull, center, value=_TASTE / float(self.step)).view(-1)
        )

    def take(self, groups: Tensor | slice) -> "LatticeLaw":
        start, step, below = self
        if isinstance(start, Tensor):
            start = start[groups]
        if isinstance(step, Tensor):
            step = step[groups]
        below = below[:, groups] if isinstance(groups, slice) else below.index_select(1, groups)
        return LatticeLaw(start, step, below)

    @staticmethod
    def _segment(table: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        left = left[None]
        return table.gather(0, left)[0], table[1:].gather(0, left)[0]


class NormalLaw(NamedTuple):
    """`[m]` means and deviations, for a rule that gives no distribution.

    Attributes:
        is_plain: Whether it gives no deviations either. They are then 1, so that a score is the
            plain error in the ratings' units, and every quantile is taken to be the mean.
    """

    mean: Tensor
    deviation: Tensor
    is_plain: bool = False

    @classmethod
    def of_members(cls, means: Tensor, deviations: Tensor, strategy: str) -> "NormalLaw":
        """The approximate law of an aggregate of `[m, k]` independent normal members."""
        if strategy == "average":
            mean = means.mean(1)
            deviation = deviations.square().sum(1).sqrt() / means.shape[1]
        else:
            sign = 1 if strategy == "most_pleasure" else -1
            mean, deviation = maximum_moments(sign * means, deviations)
            mean = sign * mean
        return cls(mean, floored(deviation))

    def quantile(self, chance: float) -> Tensor:
        return self.mean if self.is_plain else self.value(NormalDist().inv_cdf(chance))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.deviation

    @property
    def surest(self) -> float:
        return sys.float_info.max

    @staticmethod
    def score_of(deviations: Tensor) -> Tensor:
        return deviations

    def standardise(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.deviation

    def value(self, scores: Tensor | float) -> Tensor:
        return self.mean + scores * self.deviation

    def log_odds_above(self, value: float | Tensor) -> Tensor:
        return LOGIT_PER_DEVIATION * (self.mean - value) / self.deviation

    def exceeded_with(self, log_odds: Tensor) -> Tensor:
        return self.mean - log_odds * self.deviation / LOGIT_PER_DEVIATION

    def prospect(
        self, floor: float, center: Tensor | None = None, real: Tensor | None = None
    ) -> Tensor:
        return self.mean if self.is_plain else self.mean - _NORMAL_CAUTION * self.deviation

    def take(self, groups: Tensor | slice) -> "NormalLaw":
        return NormalLaw(self.mean[groups], self.deviation[groups], self.is_plain)


Law = LatticeLaw | NormalLaw


def interval(law: Law, threshold: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
    """`[m]` ends of the values whose standard score is within ±threshold, which may be infinite.

    The interval also holds the `center`. With none it is one-sided, and has no upper end.
    """
    has_units = isinstance(law, NormalLaw) and law.is_plain
    reach = threshold + (TIE * threshold.abs() if has_units else TIE)
    if center is None:
        return law.value(reach.neg_()), torch.full_like(reach, torch.inf)
    lower, upper = law.value(torch.stack([-reach, reach])).unbind()
    return torch.minimum(lower, center), torch.maximum(upper, center)


def floored(spread: Tensor) -> Tensor:
    """A spread that can be divided by: zero would give NaN, or a region that never grows."""
    return spread.clamp(min=torch.finfo(torch.float32).tiny)


def maximum_moments(means: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of the largest of k independent normals, by Clark's recursion."""
    # The recursion is approximate, so a fixed order keeps it blind to the order of the members.
    means, order = means.sort(1)
    variances = deviations.gather(1, order).square().T.contiguous()
    means = means.T.contiguous()
    mean, variance = means[0], variances[0]
    for other, other_variance in zip(means[1:], variances[1:], strict=True):
        spread = floored((variance + other_variance).sqrt())
        lead = mean - other
        z = lead / spread
        wins = 0.5 + 0.5 * (z / math.sqrt(2)).erf()
        gain = lead * wins + spread * (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
        variance = torch.lerp(other_variance, variance, wins) + gain * (lead - gain)
        variance = variance.clamp(min=0)
        mean = other + gain
    return mean, variance.sqrt()
