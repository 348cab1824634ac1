"""What a pool says about groups that are known in advance."""

import math

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch.completer import Model, predict_entries
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.rules.aggregate import Alike
from scmc_torch.splits.column_rates import CAP
from scmc_torch.splits.known_groups import KnownGroups, rated_by, whole_cells
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.splits.split import Split
from scmc_torch.weights.forms import ProductWeights
from scmc_torch.weights.row_column import match_counts

__all__ = ["FEWEST_PAIRS", "KnownCells", "KnownEvidence"]

FEWEST_CELLS = 200
"""They settle a coverage of 0.9 to ±0.02. With fewer in the pool, the groups' pairs stand in."""
FEWEST_PAIRS = 100
"""They show a correlation to ±0.1."""
_MOST_PAIRS = 30_000
"""A budget for calls of the model."""


class KnownCells(BufferModule):
    """For the known groups of one size: the items that all of a group rated, in the pool.

    Attributes:
        cut: Those cells.
        rated_by_all: w on the matrix of groups × items, with P(all rated) = 1 − exp(−w).
        rated_by_any: Likewise for P(any rated). Both are `None` if the caller stated the weights.
        chance: What a cell's chance of being in the pool is, beyond what the rate says.
    """

    saved = ("cut", "rated_by_all", "rated_by_any", "chance")

    def __init__(
        self,
        cut: Cut,
        rated_by_all: ProductWeights | None,
        rated_by_any: ProductWeights | None,
        chance: Tensor,
    ) -> None:
        super().__init__()
        self.cut = cut
        self.rated_by_all = rated_by_all
        self.rated_by_any = rated_by_any
        self.chance = expect(chance, "chance")
        self.pooled_chance = float(chance)


class KnownEvidence(BufferModule):
    """The known groups, with the cells of each size that has enough of them.

    Attributes:
        correlations: That of errors within the groups' pairs, and among strangers on one item.
            `None` if too few pairs rated the same item.
    """

    saved = ("groups", "cells", "correlations")

    def __init__(
        self, groups: KnownGroups, cells: list[KnownCells], correlations: Tensor | None
    ) -> None:
        super().__init__()
        self.groups = groups
        self.cells = torch.nn.ModuleList(cells)
        self.by_size = {one.cut.rows.shape[1]: one for one in cells}
        self.sizes = set(groups.sizes.tolist())
        self.correlations = None if correlations is None else expect(correlations, "alike", 2)
        self.alike = None if correlations is None else Alike(*correlations.tolist())
        if self.alike and not 0 <= self.alike.strangers <= self.alike.within < 1:
            raise InputError("the correlations of known groups must lie between 0 and 1")

    @classmethod
    def gather(cls, model: Model, split: Split) -> "KnownEvidence":
        groups, pool = split.known_groups, split.pool
        assert groups is not None
        assert pool is not None
        # A bias acts on what a group watches together in a way that no one rating describes, and
        # assigned items have odds of their own.
        whole = pool.log_keep is None and split.holdout_kind != "assigned"
        sizes = [size for size in groups.sizes.unique().tolist() if size > 1 and whole]
        cells = [found for size in sizes if (found := _cells(groups, size, split)) is not None]
        return cls(groups, cells, _correlations(model, groups, split))


def _cells(groups: KnownGroups, size: int, split: Split) -> KnownCells | None:
    ratings, pool = split.ratings, split.pool
    assert pool is not None
    assert split.design is not None
    positions = groups.of_size(size)
    members = groups.members[positions, :size]
    entries = whole_cells(members, pool.rows, pool.cols, ratings.shape)[1]
    if len(entries) < FEWEST_CELLS:
        return None
    cut = Cut(
        pool.rows[entries], pool.cols[entries[:, 0]], pool.values[entries], None, pool.log_rate
    )

    counts = rated_by(members, ratings.rows, ratings.cols, ratings.shape)
    group, col, count = (torch.from_numpy(a).long() for a in (counts.row, counts.col, counts.data))
    estimates: list[ProductWeights | None] = [None, None]
    if split.design.sampling.estimated:
        for place, cells in enumerate((count == size, count > 0)):
            by_group = group[cells].bincount(minlength=len(members))
            weights = match_counts(by_group, col[cells].bincount(minlength=ratings.shape[1]))
            row = weights.row.new_ones(len(groups.members)).index_put_((positions,), weights.row)
            estimates[place] = ProductWeights(row, weights.col)
    cap = CAP if pool.folds is None else 1.0
    chance = cap if pool.log_rate is not None else len(entries) / int((count == size).sum())
    return KnownCells(cut, estimates[0], estimates[1], torch.tensor(chance, dtype=torch.float64))


def _errors(model: Model, split: Split, groups: Groups, values: Tensor, pooled: bool) -> Tensor:
    """`[n, k]` errors for some groups' ratings. With folds, those of the pool are out of fold."""
    rows, cols = groups.entries()
    if split.pool is None or split.out_of_fold is None or not pooled:
        return values - predict_entries(model, rows, cols).view(values.shape)
    n_rows = split.ratings.shape[0]
    keys = entry_keys(split.pool.rows, split.pool.cols, n_rows)
    places = torch.searchsorted(keys, entry_keys(rows, cols, n_rows))
    return values - split.out_of_fold[places, 0].view(values.shape)


def _correlation(errors: Tensor, weights: Tensor) -> float:
    """That of `[n, k]` errors within their groups, whose `[n]` weights add up to 1.

    They are centred, since a model of chosen ratings overrates the rest for everyone alike.
    """
    errors = errors - weights @ errors.mean(1)
    squares = weights @ errors.square().sum(1)
    products = weights @ errors.sum(1).square() - squares
    return float(products / (squares * max(errors.shape[1] - 1, 1)).clamp(min=1e-300))


def _tilted(errors: Tensor, mean: Tensor) -> Tensor:
    """`[n]` weights that give `[n, 2]` errors about this mean, as they would if they were normal.

    People rate what they like, so the items that a pair both rated lack those that both dislike.
    """
    shared = errors.mean(1) - errors.mean()
    slope = (mean - errors.mean()) / shared.square().mean().clamp(min=1e-300)
    # No pair weighs more than √n typical ones, as in truncated importance sampling.
    return (slope * shared).clamp(max=math.log(len(errors)) / 2).softmax(0)


def _correlations(model: Model, groups: KnownGroups, split: Split) -> Tensor | None:
    """From the pool if it can, and else from all ratings, whose fitted errors understate it."""
    assert split.pool is not None
    source: Pool | Ratings
    for source in (split.pool, split.ratings):
        pairs = whole_cells(groups.pairs(), source.rows, source.cols, split.ratings.shape)[1]
        if len(pairs) >= FEWEST_PAIRS:
            break
    else:
        return None
    pairs = pairs[:: -(-len(pairs) // _MOST_PAIRS)]
    cells = Groups(source.rows[pairs], source.cols[pairs[:, 0]])
    of_pairs = _errors(model, split, cells, source.values[pairs], source is split.pool)
    of_strangers = _errors(model, split, split.calibration, split.values, True)
    weights = _tilted(of_pairs, of_strangers.mean())
    within = _correlation(of_pairs, weights)
    within += float(weights.norm())  # one standard error, on the safe side
    strangers = _correlation(of_strangers, torch.ones_like(of_strangers[:, 0]) / len(of_strangers))
    strangers = min(max(strangers, 0), 0.95) if len(split.values) >= FEWEST_PAIRS else 0
    return torch.tensor([min(max(within, strangers), 0.99), strangers], dtype=torch.float64)
