"""Bounds on a group's aggregate, as a user is shown them, beside what the group then gave.

A lower bound at the bottom of the scale cannot miss from below. Many of those lift the coverage
while the bounds that people act on may fail, so the others are also counted alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.precision import rounding, typical_size

__all__ = ["ShownBounds"]


class ShownBounds(NamedTuple):
    """`[m]` bounds on the CPU, flags of the unbounded ones, and the true aggregates."""

    lower: Tensor
    upper: Tensor
    unbounded: Tensor
    truth: Tensor

    @property
    def held(self) -> Tensor:
        # An average can miss, by rounding, a bound that it equals.
        slack = rounding(self.truth, typical_size(self.truth))
        return (self.truth >= self.lower - slack) & (self.truth <= self.upper + slack)

    def take(self, part: Tensor) -> "ShownBounds":
        return ShownBounds(*(column[part] for column in self))

    def summary(self, scale: tuple[float, float] | None) -> dict[str, float]:
        """Coverage and the mean bound: of all, and of those above the bottom of the scale.

        A mean of no bounds is NaN.

        Examples:
            >>> lower, truth = torch.tensor([[1.0, 1, 2, 4], [1, 2, 3, 3]])
            >>> found = ShownBounds(lower, 0 * lower + 5, lower < 0, truth).summary((1, 5))
            >>> found["coverage"], found["coverage_above"], found["lower_above"]
            (0.75, 0.5, 3.0)
        """
        bottom = -torch.inf if scale is None else scale[0]
        if math.isfinite(bottom):
            bottom += rounding(bottom, typical_size(self.truth))
        above = ~self.unbounded & (self.lower > bottom)
        held = self.held.double()
        return {
            "coverage": float(held.mean()),
            "lower": float(self.lower[~self.unbounded].mean()),
            "above_bottom": float(above.double().mean()),
            "coverage_above": float(held[above].mean()),
            "lower_above": float(self.lower[above].mean()),
        }
