"""A calibration for a grown matrix: a newcomer is weighed like someone with as many ratings.

The pool and its cuts stay as they are. So do the weights of every row and column that has a rating
in the pool, since the pool was drawn by them.
"""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule
from scmc_torch.calibration.known_cells import KnownCells, KnownEvidence
from scmc_torch.calibration.set_aside import SetAside
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.data.ratings import Ratings
from scmc_torch.weights.base import Weights
from scmc_torch.weights.growing import borrowed, nearest_counts, side_weights
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["Side", "StandIns"]

Part = TypeVar("Part", bound=BufferModule)


class Side(NamedTuple):
    """The n rows, or the n columns, after an update.

    Attributes:
        role: `"user"` or `"item"`.
        n_fitted: How many the fit knew.
        n_before: How many there were before this update.
        counts: `[n]` numbers of ratings.
        fresh: `[n]` flags of those that this update touches, and of which the fit knew little or
            nothing.
    """

    role: str
    n_fitted: int
    n_before: int
    counts: Tensor
    fresh: Tensor


def _rebuilt(part: Part, **changes: Any) -> Part:
    """A new part on the CPU, with other values for some fields. It shares the other tensors."""
    fields = {name: getattr(part, name) for name in part.saved} | changes
    return type(part)(
        **{name: item.cpu() if isinstance(item, Tensor) else item for name, item in fields.items()}
    )


def _by_count(side: Side, pooled: Tensor, askable: Tensor) -> Tensor:
    """`[n]` stand-ins, given the pool's indices and flags of the old ones that may be asked of."""
    stand_ins = torch.arange(len(side.counts))
    needy = side.fresh.index_fill(0, pooled, False) if side.fresh.any() else side.fresh
    if needy.any():
        fitted = slice(side.n_fitted)
        donors = askable[fitted] & ~needy[fitted]
        positions = donors.nonzero()[:, 0] if donors.any() else stand_ins[fitted]
        stand_ins[needy] = positions[nearest_counts(side.counts[positions], side.counts[needy])]
    return stand_ins


def _by_test_weight(side: Side, weight: Tensor) -> Tensor:
    """`[n]` stand-ins for `w*`, whose old rows or columns weigh `[n_before]` so much.

    A newcomer gets the typical weight. But if `w*` leaves out an item that is rated as often as a
    new one, nothing shows that the new one belongs to its genre or list, so it is left out too.
    """
    stand_ins = torch.arange(len(side.counts))
    undecided = side.fresh & (stand_ins >= side.n_fitted)
    undecided[: side.n_before] &= weight == 0
    positive = weight.nonzero()[:, 0] if weight.any() else stand_ins[: side.n_before]
    stand_ins[undecided] = int(positive[weight[positive].median(0).indices])
    left_out = (weight[: side.n_fitted] == 0).nonzero()[:, 0]
    if side.role == "item" and len(left_out):
        most_rated = left_out[side.counts[left_out].argmax()]
        stand_ins[undecided & (side.counts <= side.counts[most_rated])] = most_rated
    return stand_ins


class StandIns:
    """Makes the parts of a layer again, for all the `ratings` of a grown matrix.

    Attributes:
        rows: `[n_rows]` the old row that each is weighed like, which for most is itself.
        cols: `[n_cols]` likewise.
    """

    def __init__(
        self, ratings: Ratings, sides: tuple[Side, Side], set_aside: SetAside, test: Weights
    ) -> None:
        self.ratings = ratings
        self.sides = sides
        self.rows = _by_count(sides[0], set_aside.pool.rows.cpu(), side_weights(test, 0) > 0)
        self.cols = _by_count(sides[1], set_aside.pool.cols.cpu(), side_weights(test, 1) > 0)

    def weighting(self, old: ConformalWeights) -> ConformalWeights:
        return _rebuilt(
            old,
            design=self._design(old.design),
            split_design=None if old.split_design is None else self._design(old.split_design),
            **self._by_column(old, "eligible", "log_rate"),
        )

    def set_aside(self, old: SetAside) -> SetAside:
        columns = self._by_column(old.pool, "log_rate", "log_group_rate", "expected", "kept_share")
        # An item with far fewer ratings than any at the fit must not pass for the least-rated one.
        counts = self.sides[1].counts.clamp(min=1)
        columns["expected"] *= (counts / counts[self.cols]).clamp(max=1)
        return _rebuilt(
            old,
            pool=_rebuilt(old.pool, **columns),
            known=None if old.known is None else self._known(old.known),
            **self._by_column(old, "rare"),
        )

    def _by_column(self, part: BufferModule, *names: str) -> dict[str, Tensor]:
        """Those of the named fields that hold a number for each column, grown."""
        fields = {name: getattr(part, name) for name in names}
        return {
            name: field.cpu()[self.cols]
            for name, field in fields.items()
            if field is not None and field.ndim
        }

    def _design(self, old: SamplingModel) -> SamplingModel:
        """h and δ stay, since they say how the pool's ratings came to be observed."""
        stand_ins = [self.rows.clone(), self.cols.clone()]
        if not old.sampling.estimated:  # what the caller stated holds, whatever the counts are
            for side, positions in zip(self.sides, stand_ins, strict=True):
                positions[: side.n_fitted] = torch.arange(side.n_fitted)
        test = borrowed(
            old.test,
            _by_test_weight(self.sides[0], side_weights(old.test, 0)),
            _by_test_weight(self.sides[1], side_weights(old.test, 1)),
        )
        mass, count, level = test.missing_mass(self.ratings)
        sampling = borrowed(old.sampling, *stand_ins)
        return _rebuilt(old, sampling=sampling, test=test, mass=mass, count=count, level=level)

    def _known(self, old: KnownEvidence) -> KnownEvidence:
        groups = _rebuilt(old.groups, n_rows=len(self.rows))
        groups.names = old.groups.names
        return _rebuilt(old, groups=groups, cells=list(map(self._cells, old.by_size.values())))

    def _cells(self, old: KnownCells) -> KnownCells:
        estimates = {
            name: borrowed(weights, torch.arange(weights.shape[0]), self.cols)
            for name in ("rated_by_all", "rated_by_any")
            if (weights := getattr(old, name)) is not None
        }
        cut = _rebuilt(old.cut, **self._by_column(old.cut, "eligible", "log_rate"))
        return _rebuilt(old, cut=cut, **estimates)
