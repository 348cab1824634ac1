"""Test groups whose true ratings a trial knows. They are drawn on the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch import GroupPredictor, Groups, Ratings
from scmc_torch._internal import generator
from scmc_torch.data import entry_keys
from scmc_torch.monitoring import independent_groups
from scmc_torch.splits import whole_cells
from scmc_trainers.protocols import Trial

__all__ = ["Drawer", "count_distinct", "count_independent"]

_TRIES = 20
"""A judgement: so many pairs of a known group and an item are weighed for each one drawn."""
_MARGIN = 1e-9
"""Keeps rounding from carrying a draw into the next column. It is far above float64's error."""


class _Sample(NamedTuple):
    """The test ratings that can be asked about, and `[n]` weights to draw them by."""

    ratings: Ratings
    weights: Tensor


def _choose(weights: Tensor, count: int, random: torch.Generator) -> Tensor:
    """`[count]` positions, drawn by weight with replacement."""
    edges = weights.cumsum(0)
    points = torch.rand(count, generator=random, dtype=edges.dtype) * edges[-1]
    return torch.searchsorted(edges, points, right=True).clamp_(max=len(edges) - 1)


def _members(sample: _Sample, cols: Tensor, size: int, random: torch.Generator) -> Tensor:
    """`[m, size]` rows for `[m]` columns, drawn by weight without replacement."""
    ratings = sample.ratings
    column_weight = ratings.cols.bincount(sample.weights)
    # Each column's ratings lie along a unit of a line, and none is too short to be told apart.
    lengths = (sample.weights / column_weight[ratings.cols]).clamp(min=10 * _MARGIN)
    edges = pad(lengths.cumsum(0), (1, 0))
    first = torch.searchsorted(ratings.cols, cols)
    end = torch.searchsorted(ratings.cols, cols, right=True)
    chosen = cols.new_empty(len(cols), 0)
    for _ in range(size):
        room = edges[end] - edges[first] - lengths[chosen].sum(1)
        share = torch.rand(len(cols), generator=random, dtype=room.dtype)
        point = edges[first] + _MARGIN + share * (room - 2 * _MARGIN)
        for taken in chosen.sort(1).values.T:  # step over the members so far
            point += lengths[taken] * (edges[taken] <= point)
        position = torch.searchsorted(edges, point, right=True) - 1
        chosen = torch.cat([chosen, position[:, None]], 1)
    return ratings.rows[chosen]


def count_distinct(groups: Groups) -> float:
    """How many groups with no entry in common these amount to."""
    rows, cols = groups.entries()
    return len(entry_keys(rows, cols, int(rows.max()) + 1).unique()) / groups.size


def count_independent(flags: Tensor, groups: Groups) -> float:
    """The same for the mean of `[m]` flags, which sharing users and items makes noisier still."""
    return min(independent_groups(flags, groups), count_distinct(groups))


class Drawer:
    """Draws test groups of one size for one fit.

    Args:
        known: `[G, size]` members of the groups to test, or `None` for strangers.
    """

    def __init__(
        self, trial: Trial, predictor: GroupPredictor, size: int, known: Tensor | None, seed: int
    ) -> None:
        self.trial = trial
        self.predictor = predictor
        self.layer = predictor.layer
        self.size = size
        self.known = known
        self.seed = seed
        self.random = generator(seed, "test sample")
        self.sample = None if trial.sample is None else self._weighted(trial.sample)

    def _askable(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.layer.askable(rows.to(self.layer.device), cols.to(self.layer.device)).cpu()

    def _weighted(self, ratings: Ratings) -> _Sample:
        ratings = ratings.subset(self._askable(ratings.rows, ratings.cols))
        split = self.predictor.split
        assert split is not None
        assert split.design is not None
        weights = split.design.test(ratings.rows, ratings.cols).double()
        if self.trial.draw == "reweighted" and len(ratings):
            w = split.design.sampling(ratings.rows, ratings.cols)
            if split.selection_bias is not None:
                w = w * split.selection_bias(ratings.values).exp()
            # A hidden rating's chance was a fixed share of its chance of being observed.
            weights *= split.design.log_odds(w).exp().nan_to_num(posinf=0)
        return _Sample(ratings.subset(weights > 0), weights[weights > 0])

    def _none(self) -> Groups:
        nothing = torch.empty(0, dtype=torch.long)
        return Groups(nothing.view(0, self.size), nothing)

    def _known_cells(self) -> tuple[Groups, Tensor]:
        """The cells that whole known groups have in the sample, and `[n]` weights."""
        assert self.sample is not None
        assert self.known is not None
        ratings, weights = self.sample
        cells = whole_cells(self.known, ratings.rows, ratings.cols, ratings.shape)[1]
        # Members rate things together, so their weights do not multiply.
        return Groups(ratings.rows[cells], ratings.cols[cells[:, 0]]), weights[cells].mean(1)

    def random_items(self, count: int) -> Groups:
        """Groups on random items, with replacement. There are none if the sample has none."""
        if self.known is not None and self.sample is not None:
            cells, weights = self._known_cells()
            return cells[_choose(weights, count, self.random)] if len(cells) else cells
        if self.known is not None:
            return self._known_on_missing_items(count)
        if self.trial.draw == "test_weights":
            return self.layer.draw_groups(count, self.size, seed=self.seed).to("cpu")
        assert self.sample is not None
        cols = self.sample.ratings.cols
        return self._in_columns(
            cols.bincount(self.sample.weights, self.trial.ratings.shape[1]), count
        )

    def _in_columns(self, column_weights: Tensor, count: int) -> Groups:
        assert self.sample is not None
        column_weights = column_weights * (self.sample.ratings.item_counts >= self.size)
        if not column_weights.any():
            return self._none()
        cols = _choose(column_weights, count, self.random)
        return Groups(_members(self.sample, cols, self.size, self.random), cols)

    def _known_on_missing_items(self, count: int) -> Groups:
        assert self.known is not None
        test = self.layer.weighting.design.test
        rows = self.people(_TRIES * count)
        cols = torch.randint(test.shape[1], (len(rows),), generator=self.random)
        grid = rows.to(self.layer.device), cols[:, None].expand_as(rows).to(self.layer.device)
        weights = (test(*grid) * self.layer.askable(*grid)).prod(1).cpu().double()
        if not weights.any():
            return self._none()
        return Groups(rows, cols)[_choose(weights, count, self.random)]

    def people(self, count: int) -> Tensor:
        """`[count, size]` members of groups as the guarantee for picks draws them: uniformly."""
        if self.known is not None:
            return self.known[torch.randint(len(self.known), (count,), generator=self.random)]
        row_weights = getattr(self.layer.weighting.design.test, "row", None)
        allowed = torch.arange(self.trial.ratings.shape[0])
        allowed = allowed if row_weights is None else allowed[row_weights.cpu() > 0]
        one_column = Ratings(
            allowed, 0 * allowed, torch.ones(len(allowed)), self.trial.ratings.shape
        )
        everyone = _Sample(one_column, one_column.values)
        return _members(everyone, allowed.new_zeros(count), self.size, self.random)

    def on_items(self, cols: Tensor, count: int) -> Groups:
        """Groups in the sample, on each of some items by the chance that no member has rated it."""
        if self.known is not None:
            cells = self._known_cells()[0]
            return cells[torch.randperm(len(cells), generator=self.random)[:count]]
        ratings = self.trial.ratings
        unrated = 1 - ratings.item_counts.double() / ratings.shape[0]
        weights = torch.zeros_like(unrated).index_copy_(0, cols, unrated[cols] ** self.size)
        return self._in_columns(weights, count)
