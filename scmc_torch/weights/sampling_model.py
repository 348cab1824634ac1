"""Both sets of weights, with the sums over missing entries that conformal weights need."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect, gather
from scmc_torch._internal.processes import processes
from scmc_torch.data.blocks import collected
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.weights.base import BLOCK, MissingMass, Weights, check_weights
from scmc_torch.weights.convert import as_weights
from scmc_torch.weights.shares import own_share, own_terms

__all__ = ["SamplingModel", "Swap", "laplace_scale", "observed_weights"]


def laplace_scale(observed: Tensor, delta: float) -> float:
    """The paper's h, the root of δ − 1/h − Σ w / (2^(hw) − 1) over the observed weights.

    Newton's method runs on that function times the rate h·ln 2, which is increasing, concave and
    nearly straight. The start lies left of the root, since x / expm1(x) ≥ 1 − x/2. Each of the
    `processes()` gives its own share of the weights.
    """
    total = processes().total
    count, weight = total(observed.new_tensor([len(observed), float(observed.sum())])).tolist()
    rate = (count + math.log(2)) / (delta + weight / 2)
    for _ in range(200):
        sums = observed.new_zeros(2)
        for part in observed.split(BLOCK // 4):
            exposure = (part * rate).clamp_(1e-300, 700)
            term = exposure / exposure.expm1()
            sums += torch.stack([term.sum(), term @ exposure.add_(term).sub_(1)])
        terms, slopes = total(sums).tolist()
        value = rate * delta - math.log(2) - terms
        slope = rate * delta + slopes  # in log(rate)
        rate -= rate * value / slope
        if abs(value / slope) < 1e-8:  # convergence is quadratic, so the error is now 1e-16
            break
    return rate / math.log(2)


def _test_side(ratings: Ratings, test_weights: Any) -> tuple[Weights, MissingMass]:
    test = as_weights(test_weights, ratings, "test_weights")
    missing = test.missing_mass(ratings)
    if not missing.count.any():
        raise InputError("test_weights are zero on every missing entry")
    return test, missing


def observed_weights(weights: Weights, ratings: Ratings) -> Tensor:
    """`[len(ratings)]` weights of the observed entries."""
    return collected(ratings, torch.float64, weights, "rows", "cols")


class SamplingModel(BufferModule):
    """How entries were observed (`w`) and how test groups are drawn (`w*`).

    Attributes:
        h: The scale of the Laplace approximation.
        delta: The sum of `w` over the missing entries.
        mass: `[n_cols]` sums of `w*` over each column's missing entries.
        count: `[n_cols]` numbers of missing entries with `w* > 0`.
        level: `[n_cols]` positive values of `w*`, if each column has only one.
    """

    saved = ("sampling", "test", "h", "delta", "mass", "count", "level")

    def __init__(
        self,
        sampling: Weights,
        test: Weights,
        h: Tensor,
        delta: Tensor,
        mass: Tensor,
        count: Tensor,
        level: Tensor | None,
    ) -> None:
        super().__init__()
        if sampling.shape != test.shape:
            raise InputError(f"the weights differ in shape: {sampling.shape} and {test.shape}")
        self.sampling = sampling
        self.test = test
        self.shape = test.shape
        self.h = check_weights(expect(h, "h"))
        self.delta = check_weights(expect(delta, "delta"))
        self.mass = check_weights(expect(mass, "mass", self.shape[1]))
        self.count = expect(count, "count", self.shape[1], dtype=torch.long)
        self.level = None if level is None else expect(level, "level", self.shape[1])
        self._minus_rate = -float(h) * math.log(2)

    @classmethod
    def build(cls, ratings: Ratings, sampling_weights: Any, test_weights: Any) -> "SamplingModel":
        if len(ratings) == ratings.shape[0] * ratings.shape[1]:
            raise InputError("every entry is already rated, so there is nothing to predict")
        test, (mass, count, level) = _test_side(ratings, test_weights)
        sampling = as_weights(sampling_weights, ratings, "sampling_weights")
        observed = own_terms(ratings, torch.float64, sampling)
        zeros = processes().joined((observed == 0).nonzero()[:1, 0] + own_share(ratings).start)
        if len(zeros):
            at = zeros[0]
            raise InputError(
                f"sampling_weights are zero for {ratings.user_ids.name(ratings.rows[at])} and "
                f"{ratings.item_ids.name(ratings.cols[at])}, yet that entry was observed"
            )
        delta = sampling.missing_mass(ratings).total.sum()
        if delta == 0:
            raise InputError("sampling_weights are zero on every missing entry")
        if not (delta + processes().total(observed.sum()) + mass.sum()).isfinite():
            raise InputError("the weights are too large to add up; divide them by a constant")
        h = delta.new_tensor(laplace_scale(observed, float(delta)))
        return cls(sampling, test, h, delta, mass, count, level)

    def with_test_weights(self, ratings: Ratings, test_weights: Any) -> "SamplingModel":
        """The same account of how `ratings` were observed, with another `w*`."""
        test, missing = _test_side(ratings, test_weights)
        sampling = copy.deepcopy(self.sampling).cpu()
        return SamplingModel(sampling, test, self.h.cpu(), self.delta.cpu(), *missing)

    def log_odds(self, w: Tensor) -> Tensor:
        """The log odds of staying unobserved, −log(2^(hw) − 1). Infinite where w is zero."""
        log_unobserved = w * self._minus_rate
        return log_unobserved.sub_(log_unobserved.expm1().neg_().log_())

    def log_density_ratio(self, rows: Tensor, cols: Tensor) -> Tensor:
        """log(w* · odds): how much more often an entry is asked about than observed."""
        return self.log_odds(self.sampling(rows, cols)).add_(self.test(rows, cols).log())

    def log_eligibility(self, rows: Tensor, cols: Tensor, log_rate: Tensor | None) -> Tensor:
        """log q, for q = min(1, λ · w* · odds). log λ is one number, one for each column, or
        `None` when every entry has the same chance."""
        if log_rate is None:
            return torch.zeros_like(rows, dtype=torch.float64)
        log_rate = gather(log_rate, cols) if log_rate.ndim else log_rate
        return self.log_density_ratio(rows, cols).add_(log_rate).clamp_(max=0)

    def check_askable(self, group_size: int) -> None:
        if self.count.max() < group_size:
            raise InputError(
                f"no column has {group_size} missing entries with a positive test weight; "
                f"the largest group_size that would work is {int(self.count.max())}"
            )

    def check_some_askable(self, members: Tensor, cols: Tensor) -> None:
        """Refuse `[K, n]` calibration groups of which none could have been a query."""
        if not (self.test(members, cols) > 0).all(0).any():
            raise InputError(
                "test_weights leave no calibration group: each group has an entry of weight zero"
            )


class Swap(BufferModule):
    """What a group of strangers brings to the chance of the world in which it is the query.

    Args:
        log_rate: log λ, as in `log_eligibility`.
        drawn_with: The weights behind q, which may be the `design`.
    """

    def __init__(
        self, design: SamplingModel, log_rate: Tensor | None, drawn_with: SamplingModel
    ) -> None:
        super().__init__()
        self.design = design
        self.log_rate = log_rate
        self.drawn_with = drawn_with
        self.per_weight = 1 / float(design.delta)
        self.uncapped: Tensor | None = None  # by column: the log odds at which q reaches its cap
        if log_rate is not None and drawn_with is design and design.level is not None:
            self.uncapped = -(log_rate + design.level.log())

    def forward(self, members: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """For `[k, m]` members: `[m]` log(odds / Q), and `[m]` 1 − W/δ."""
        w = self.design.sampling.forward(members, cols)
        log_ratio = self.design.log_odds(w)
        if self.uncapped is not None:
            log_ratio.clamp_(min=self.uncapped.index_select(0, cols))  # odds / q, in one step
        elif self.log_rate is not None:
            log_ratio -= self.drawn_with.log_eligibility(members, cols, self.log_rate)
        return log_ratio.sum(0), torch.rsub(w.sum(0), 1, alpha=self.per_weight).clamp_(min=0)
