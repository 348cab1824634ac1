"""Bounds for the average on an item that is too rare to give whole groups. They are approximate.

In units of its own law's deviation, a member's error has the mean square v, and two errors on one
item have the mean product c. The average of k then errs √(v + (k − 1) c) times as much as its law,
which takes members to be independent, expects. Single entries show v, and pairs show c. That is
mostly the error in the item's own level, so it is fitted as a + b / (its training ratings + 3).
"""

from statistics import NormalDist

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch.calibration.link_learning import PRIOR_RATINGS
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.rules import Rule

__all__ = ["SharedErrors"]

_WILD = 10
"""A judgement, in deviations: what one surprise may count for, where a law is all but sure."""
_FEWEST_PAIRS = 50
"""With fewer entries that have a partner, c is unknown to ±0.2, and the union bound is used."""


class SharedErrors(BufferModule):
    """v, a and b, with v and c each raised by one standard error."""

    saved = ("moments",)

    def __init__(self, moments: Tensor) -> None:
        super().__init__()
        self.moments = expect(moments, "moments", 3)
        self.square, self.always, self.when_rare = moments.tolist()

    @classmethod
    def learn(
        cls, rule: Rule, singles: Calibration, counts: Tensor, folds: Tensor | None
    ) -> "SharedErrors | None":
        """From the single entries of the rare columns, if they are enough.

        Args:
            counts: `[n_cols]` numbers of ratings.
            folds: `[n]` those of the entries. Errors from two folds are no pair, since each one's
                model has seen the other.
        """
        if rule.moments(singles.forecast.take(slice(1))) is None:
            return None
        laws = (rule.law(singles.forecast.take(part), "average") for part in singles.parts())
        mean, deviation = map(torch.cat, zip(*(law.moments() for law in laws), strict=True))
        errors = ((singles.values[:, 0] - mean) / deviation).clamp(-_WILD, _WILD).cpu()
        weights = singles.search.other_column_weight.cpu()
        weights = weights / weights.sum()
        square = weights @ errors.square()
        square += (weights * (errors.square() - square)).norm()

        cols = singles.forecast.cols.cpu()
        cells = cols if folds is None else cols * (int(folds.max()) + 1) + folds.cpu()
        _, cell, sizes = cells.unique(return_inverse=True, return_counts=True)
        paired = sizes[cell] > 1
        if paired.sum() < _FEWEST_PAIRS:
            return None
        partners = (cell.bincount(errors)[cell] - errors) / (sizes[cell] - 1)
        products = (errors * partners)[paired]
        rarity = 1 / (counts.cpu()[cols].double() + PRIOR_RATINGS)
        own_rarity, own_weights = rarity[paired], weights[paired] / weights[paired].sum()
        shared = own_weights @ products
        spread = cell[paired].bincount(own_weights * (products - shared)).norm()
        # Least squares, with neither term below zero.
        mean_rarity = own_weights @ own_rarity
        slope = own_weights @ ((own_rarity - mean_rarity) * products)
        slope /= (own_weights @ (own_rarity - mean_rarity).square()).clamp(min=1e-12)
        shared = (shared + spread).clamp(min=0)
        slope = slope.clamp(min=0).minimum(shared / mean_rarity)
        return cls(torch.stack([square, shared - slope * mean_rarity, slope]).nan_to_num())

    def deviations(self, counts: Tensor, size: int, alpha: float, alike: float) -> Tensor:
        """`[m]`: by how many of its law's deviations an average errs, with chance α on one side.

        Args:
            counts: `[m]` numbers of ratings of the items.
            alike: How much more than strangers' the members' errors correlate.
        """
        shared = self.when_rare / (counts.double() + PRIOR_RATINGS) + (self.always + alike)
        variance = shared.clamp_(max=self.square).mul_(size - 1).add_(self.square)
        return variance.sqrt_().mul_(-NormalDist().inv_cdf(alpha))
