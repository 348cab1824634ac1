"""The chance that a group's aggregate reaches a rating. It is measured, not guaranteed.

The rule's law gives raw log odds. To those is added how the members' ratings in the pool lean,
which the model was not allowed to learn. An increasing link, learned on held-out groups, then mends
what the law gets wrong: too much confidence at the top, or errors that go together.

The scale is divided at some knots into bands, each with its own link. A chance is never more than
that of any knot below it, so it falls as the rating rises.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.buffers import BufferModule, expect, gather
from scmc_torch._internal.caching import Cache
from scmc_torch._internal.precision import rounding
from scmc_torch.errors import InputError
from scmc_torch.rules.laws import LatticeLaw, Law

__all__ = ["NODES", "Axis", "Chance", "Links"]

NODES = (-24.0, -2.0, 0.0, 2.0, 24.0)
"""The raw log odds between which a link is linear. The bends at ±2, chances of 0.12 and 0.88, are
where bounds are decided. The ends lie just past the surest that a law over levels can be."""
_ON_A_LEVEL = 1e-6
"""In steps. It covers levels that are only even to single precision."""
_APART = 4
"""In roundings. A value so far from another stays apart from it if each is allowed its own."""
_HAIR = 1e-4
"""Log odds to spare, so that a float32 model's rounding never leaves a bound's chance short."""


class Axis(NamedTuple):
    """The values that an aggregate can take.

    Attributes:
        low: The bottom of the scale, or −∞.
        high: Its top, or +∞.
        grid: The ratings' lowest level and step, if they sit on a grid.
        pieces: Into how many pieces the aggregate divides that step.
        size: The ratings' typical magnitude, which says how far rounding can move an aggregate.
    """

    low: float
    high: float
    grid: tuple[float, float] | None
    pieces: int
    size: float

    @property
    def on_a_level(self) -> float:
        """How many steps from a level a value may be, and still count as that level."""
        assert self.grid is not None
        return _ON_A_LEVEL + rounding(self.grid[0], self.size) * (self.pieces / self.grid[1])

    def steps(self, value: Any) -> Any:
        """How many of the aggregate's steps a value lies above the lowest level."""
        assert self.grid is not None
        return (value - self.grid[0]) * (self.pieces / self.grid[1])

    def level(self, steps: Any) -> Any:
        """The inverse of `steps`, rounded as a mean of whole ratings is."""
        assert self.grid is not None
        return (steps * self.grid[1] + self.grid[0] * self.pieces) / self.pieces

    def cut_point(self, at_least: float) -> float:
        """The value to exceed: on a grid, halfway down from the lowest level that counts."""
        if math.isinf(at_least):
            return at_least
        if self.grid is None:
            return float(at_least - rounding(at_least, self.size))
        return float(self.level(math.ceil(self.steps(at_least) - self.on_a_level) - 0.5))

    def above(self, at_most: float) -> float:
        """The least value that is more than this one, and not just by rounding."""
        if self.grid is None:
            return float(at_most + _APART * rounding(at_most, self.size))
        return float(self.level(math.floor(self.steps(at_most) + self.on_a_level) + 1))

    def within(self, lower: Tensor, upper: Tensor, snap: bool) -> tuple[Tensor, Tensor]:
        """Bounds clipped to the scale. `snap` rounds them inward, if a level lies between them."""
        lower, upper = lower.clamp(self.low, self.high), upper.clamp(self.low, self.high)
        if not snap:
            return lower, upper
        if self.grid is None:
            raise InputError("snap needs ratings that sit on a grid, such as stars")
        low = self.level(torch.ceil(self.steps(lower) - self.on_a_level))
        high = self.level(torch.floor(self.steps(upper) + self.on_a_level))
        holds = low <= high
        ends = low.where(holds, lower), high.where(holds, upper)
        return ends[0].clamp_(self.low, self.high), ends[1].clamp_(self.low, self.high)


class Links(BufferModule):
    """What was learned for one kind of group and one strategy.

    Attributes:
        knots: `[J]` increasing upper ends of the bands. Past the last one, its link goes on.
        table: `[J, 5]` each link's increasing log odds at the `NODES`.
        scales: What the raw log odds, and the members' summed leans, are multiplied by.
    """

    saved = ("knots", "table", "scales")

    def __init__(self, knots: Tensor, table: Tensor, scales: Tensor) -> None:
        super().__init__()
        self.knots = expect(knots, "knots", None)
        self.table = expect(table, "table", len(knots), len(NODES))
        self.scales = expect(scales, "scales", 2)
        if not len(knots) or (knots.diff() <= 0).any() or (table.diff() <= 0).any():
            raise InputError("the links of a chance must increase")


class Chance:
    """Chances for one kind of group and one strategy, and the highest value that they support.

    Args:
        leans: `[n_rows]` how far each user's mean would move with their ratings in the pool.
        example: The law of any such group.
    """

    def __init__(self, links: Links, axis: Axis, leans: Tensor | None, example: Law) -> None:
        self.axis = axis
        self.table = links.table
        self.knots = links.knots[:, None]
        self.knot_list = links.knots.tolist()
        self.per_raw, per_lean = links.scales.tolist()
        self.leans = None if leans is None else leans * (per_lean / self.per_raw)
        self.band_ends = pad(pad(links.knots, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        self._needs = Cache(self._need)

        # If a knot lies below each level but the lowest, counting knots finds the level.
        self.levels = None
        n_knots = len(self.knot_list)
        if axis.grid is not None and abs(axis.steps(axis.high) - n_knots) < 0.5:
            self.levels = axis.level(torch.arange(n_knots + 1, device=self.knots.device).double())
            self.levels[0] = axis.low
        self.law_has_levels = self.levels is not None and _has_points(example, axis, n_knots + 1)

    def at_least(self, law: Law, members: Tensor, rating: float) -> Tensor:
        """`[m]` chances of reaching a rating, for `[k, m]` members whose aggregate has this law."""
        top = self.axis.high + rounding(self.axis.high, self.axis.size)
        if rating <= self.axis.low or rating > top or rating == math.inf:
            return torch.full_like(members[0], rating <= self.axis.low, dtype=torch.float64)
        point = self.axis.cut_point(rating)
        below = [knot for knot in self.knot_list if knot < point]
        bands = [*range(len(below)), min(len(below), len(self.knot_list) - 1)]
        raw = law.log_odds_above(self.knots.new_tensor([*below, point])[:, None])
        if self.leans is not None:
            raw += gather(self.leans, members).sum(0)
        raw *= self.per_raw
        table = self.table[bands]
        log_odds = table[:, :1].repeat(1, raw.shape[1])
        for piece, (start, end) in enumerate(pairwise(NODES)):
            slope = (table[:, piece + 1] - table[:, piece])[:, None] / (end - start)
            log_odds.addcmul_(raw.clamp(start, end).sub_(start), slope)
        return log_odds.amin(0).sigmoid_()

    def _need(self, chances: tuple[float, ...]) -> Tensor:
        """`[C, J, 1]`: the raw log odds, lean included, at which each link gives each chance.

        The first is for a lower bound, and any second for an upper one.
        """
        table = self.table
        wanted = table.new_tensor(chances).logit()[:, None, None]
        wanted = wanted + _HAIR * wanted.new_tensor([1, -1])[: len(chances), None, None]
        passed = ((wanted - table[:, :-1]) / table.diff()).clamp_(0, 1)
        need = NODES[0] + (passed * table.new_tensor(NODES).diff()).sum(2, keepdim=True)
        return need.masked_fill_(wanted > table[:, -1:], math.inf) / self.per_raw

    def widened(
        self, law: Law, members: Tensor, lower: Tensor, upper: Tensor, alpha: float, one_sided: bool
    ) -> tuple[Tensor, Tensor]:
        """`[m]` bounds, moved out until each is passed with a chance of α at most."""
        need = self._needs[(1 - alpha,) if one_sided else (1 - alpha, alpha)]
        if self.leans is not None:
            need = need - self.leans.take(members).sum(0)
        if self.law_has_levels and isinstance(law, LatticeLaw):  # its table needs no interpolation
            passes = law.below[1:-1] <= need.neg().sigmoid_()
        else:
            passes = law.log_odds_above(self.knots) >= need
        band = passes.cumprod(1).sum(1)
        highest = self._inside(law, need, band) if self.levels is None else self.levels.take(band)
        return lower.minimum(highest[0]), upper if one_sided else upper.maximum(highest[1])

    def _inside(self, law: Law, need: Tensor, band: Tensor) -> Tensor:
        """`[C, m]`: within their bands, the highest values whose raw log odds meet each `need`."""
        axis, last = self.axis, len(self.knot_list) - 1
        need = need.expand(-1, -1, band.shape[1]).gather(1, band.clamp(max=last)[:, None])[:, 0]
        value = torch.stack([law.exceeded_with(log_odds) for log_odds in need])
        value.masked_fill_(need > law.surest, -math.inf)
        value.clamp_(self.band_ends.take(band), self.band_ends[1:].take(band))
        if axis.grid is not None:
            value = axis.level(torch.floor(axis.steps(value) + 0.5 + axis.on_a_level))
        return value.clamp_(axis.low, axis.high)


def _has_points(law: Law, axis: Axis, count: int) -> bool:
    """Whether a law's points are so many levels, from one end of an axis to the other."""
    if not isinstance(law, LatticeLaw) or isinstance(law.start, Tensor):
        return False
    last = law.start + float(law.step) * (count - 1)
    gap = abs(law.start - axis.low) + abs(last - axis.high)
    return len(law.scores) == count and gap <= rounding(last, law.start)
