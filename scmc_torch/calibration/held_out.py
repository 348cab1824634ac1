"""Ratings that a model has not seen, with its forecasts of them.

A pool, a holdout, assigned ratings and folds all give a `Pooled` set. The paper's split, the
balanced one and files of format 1 give the `HeldOut` that it extends, which has only its groups of
K. Nothing else asks whether there is a pool.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, gather
from scmc_torch._internal.caching import BOOKKEEPING
from scmc_torch.calibration.known_cells import KnownEvidence
from scmc_torch.calibration.scored_groups import Calibration, Filler
from scmc_torch.calibration.set_aside import Record, SetAside
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.forecasts import Forecaster, as_forecast
from scmc_torch.conformal.search import QuantileSearch
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys
from scmc_torch.errors import InputError
from scmc_torch.rules import Forecast
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.planning import CutPlan, Planner
from scmc_torch.splits.pool import Cut

__all__ = ["Decisions", "HeldOut", "Pooled"]

Decision = TypeVar("Decision", bound=BufferModule | None)


class Decisions:
    """What has been decided for a layer, by name. A model file keeps it.

    Each decision follows from the layer alone, so making it late gives what making it early would.
    Only storing it takes a lock, because making it fills caches that have locks of their own.
    """

    def __init__(self, made: dict[str, Any], shared: dict[str, Any], device: torch.device) -> None:
        self.made = made
        self.shared = shared
        self.device = device

    def despite_newcomers(
        self, name: str, make: Callable[[], Decision], holds: Callable[[Any], bool] = bool
    ) -> Decision:
        """What only the fit's rows decide is made once, for all layers that differ in other rows.

        Args:
            holds: Whether what another layer made is what this one would make.
        """
        made = self.shared.get(name)
        if made is None or not holds(made):
            made = make()
            with BOOKKEEPING:
                self.shared[name] = made
            return made
        return copy.deepcopy(made).to(self.device)

    def get(self, name: str, decide: Callable[[], Decision]) -> Decision:
        if name not in self.made:
            decision = decide()
            with BOOKKEEPING:
                self.made.setdefault(name, decision)
            return decision
        made = copy.deepcopy(self.made[name])
        return made and made.to(self.device)


class HeldOut:
    """n groups of K, which answer for a smaller query once it is filled up to K.

    Args:
        search: The groups' weights.
        forecaster: The model, with its outputs for them.
        values: `[n, K]` their ratings.
        decisions: The layer's.
        fill: Extends a query's members to K.
    """

    pooled: "Pooled | None" = None
    known: KnownEvidence | None = None
    was_trained_on = False
    """Whether the served model has seen these ratings, as it has with folds."""

    def __init__(
        self,
        search: QuantileSearch,
        forecaster: Forecaster,
        values: Tensor,
        decisions: Decisions,
        fill: Filler | None = None,
    ) -> None:
        self.search = search
        self.design = search.weighting.design
        self.forecaster = forecaster
        self.decisions = decisions
        self.fill = fill
        self.main = Groups(search.weighting.rows, search.weighting.cols)
        self.values = values

    def need_pool(self, what: str) -> "Pooled":
        """This set, if it can be cut again. `what` is the job that needs that."""
        if self.pooled is None:
            raise InputError(
                f"{what} needs a pool, which a structured or balanced split and a file of format 1 "
                "do not have; fit again with the defaults"
            )
        return self.pooled

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, columns and ratings of all that may calibrate."""
        return *self.main.entries(), self.values.flatten()

    def forecast(self, rows: Tensor, cols: Tensor) -> Forecast:
        """That of `[m, k]` held-out rows in `[m]` columns, by a model that has not seen them."""
        # What is made from it is kept, so it must not come from a model that has changed.
        self.forecaster.check_unchanged()
        return self.forecaster.forecast(rows, cols)

    def groups(self, size: int) -> Calibration | None:
        """The calibration for strangers of a size, if there is any such group."""
        forecast = self.forecaster.calibration(size)
        return Calibration(self.search, forecast, self.values[:, :size], self.fill)

    def rare(self, size: int) -> Tensor | None:
        """`[n_cols]` flags of the columns that are too rare for groups of a size, if any are."""
        return None

    def sample(self, size: int, count: int) -> tuple[Forecast, Tensor]:
        """The forecast and the ratings of at most `count` groups, of a size or larger."""
        return self.forecast(self.main.rows[:count], self.main.cols[:count]), self.values[:count]


class Pooled(HeldOut):
    """A pool, which is cut into groups for whatever is asked.

    Args:
        n_newcomers: The rows at the end that came after the fit. The rest is as in `HeldOut`.
    """

    def __init__(
        self,
        search: QuantileSearch,
        forecaster: Forecaster,
        values: Tensor,
        decisions: Decisions,
        set_aside: SetAside,
        record: Record,
        n_newcomers: int,
    ) -> None:
        super().__init__(search, forecaster, values, decisions)
        self.pooled = self
        self.set_aside = set_aside
        self.record = record
        self.pool = set_aside.pool
        self.known = set_aside.known
        self.tuning = set_aside.tuning
        self.was_trained_on = set_aside.out_of_fold is not None
        self.cutter = Cutter(self.pool, self.design, search.weighting.split_design, n_newcomers)
        self.planner = Planner(self.cutter, self.tuning)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.pool.rows, self.pool.cols, self.pool.values

    @cached_property
    def _keys(self) -> Tensor:
        return entry_keys(self.pool.rows, self.pool.cols, self.design.shape[0])

    def _places(self, rows: Tensor, cols: Tensor) -> Tensor:
        wanted = entry_keys(rows, cols, self.design.shape[0]).contiguous()
        return torch.searchsorted(self._keys, wanted)

    def forecast(self, rows: Tensor, cols: Tensor) -> Forecast:
        if self.set_aside.out_of_fold is None:
            return super().forecast(rows, cols)
        outputs = gather(self.set_aside.out_of_fold, self._places(rows, cols[:, None]))
        return as_forecast(rows, cols, outputs)

    def folds_of(self, rows: Tensor, cols: Tensor) -> Tensor | None:
        """The folds of some of the pool's entries, if there are folds."""
        return None if self.pool.folds is None else self.pool.folds[self._places(rows, cols)]

    def plan(self, size: int) -> CutPlan:
        """How groups of a size below K are cut."""
        return self.decisions.get(f"cut {size}", lambda: self.planner.plan(size))

    def singles_rate(self) -> Tensor | None:
        """The log λ at which single entries of rare columns are cut."""
        plan = self.decisions.get("cut singles", lambda: CutPlan(self.planner.even(1).log_rate))
        return plan.log_rate

    def rare(self, size: int) -> Tensor | None:
        return self.set_aside.rare if size == self.search.weighting.size else self.plan(size).rare

    def groups(self, size: int) -> Calibration | None:
        if size < self.search.weighting.size:
            cut = self.cutter.cut(size, self.plan(size).log_rate, n_groups=self.pool.n_groups)
            return self.calibrated(cut, size)
        if not self.was_trained_on:
            return super().groups(size)
        forecast = self.forecast(self.main.rows, self.main.cols)
        return Calibration(self.search, forecast, self.values)

    def singles(self, size: int, rare: Tensor) -> Calibration | None:
        """The calibration for the members of groups of this size, in the `rare` columns."""
        cut = self.cutter.cut(1, self.singles_rate(), gather(rare, self.pool.cols))
        return self.calibrated(cut, size)

    def calibrated(self, cut: Cut, least_missing: int) -> Calibration | None:
        """The groups of a cut, with the paper's weights."""
        if not len(cut):
            return None
        assert cut.eligible is not None
        draw = cut.rows, cut.cols, cut.eligible, cut.log_rate
        weighting = ConformalWeights(self.design, *draw, self.cutter.split_design, least_missing)
        return Calibration(QuantileSearch(weighting), self.forecast(cut.rows, cut.cols), cut.values)

    def sample(self, size: int, count: int) -> tuple[Forecast, Tensor]:
        make = partial(self.cutter.cut, size, self.pool.log_group_rate, n_groups=count)
        cut = self.decisions.despite_newcomers(f"sample {size} {count}", make)
        if not len(cut):
            return super().sample(size, count)
        return self.forecast(cut.rows, cut.cols), cut.values
