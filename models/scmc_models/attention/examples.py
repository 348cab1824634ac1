"""Training examples for `attention`, each read from a factorization that never saw its rating."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_models.attention.neighbours import CHUNK, Neighbourhood, Reading
from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.base import Completer
from scmc_models.shared.components import feature_components
from scmc_models.shared.distribution import LevelDistribution
from scmc_models.shared.sparse import SparseRows
from scmc_torch._internal import generator
from scmc_torch.data import Ratings

__all__ = ["CrossFit", "Examples"]

MAX_EXAMPLES = 300_000
"""Enough for a network of this size. More ratings only make the factorization better."""
MAX_SWEEPS = 100
MIN_SWEEPS = 6
MIN_GAIN = 1e-3
"""The relative fall in held-out squared error for which two sweeps are worth two more."""


class Examples(NamedTuple):
    """`[n]` entries in the order of their keys, their standardised ratings, and their readings."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    reading: Reading

    def to(self, device: torch.device) -> "Examples":
        reading = Reading(*(part.to(device) for part in self.reading))
        return Examples(self.rows.to(device), self.cols.to(device), self.values.to(device), reading)

    def take(self, index: Tensor) -> "Examples":
        reading = Reading(*(part.index_select(0, index) for part in self.reading))
        return Examples(self.rows[index], self.cols[index], self.values[index], reading)


class CrossFit:
    """Fits factorizations of parts of the ratings, on the CPU and all in the same way.

    Args:
        model: Gives the standardisation.
        ratings: Gives the side information.
        rank: As for `mf`.
        n_neighbours: As for `Neighbourhood`.
    """

    def __init__(
        self, model: Completer, ratings: Ratings, rank: int | None, n_neighbours: int
    ) -> None:
        self.units = model.shift, model.spread
        self.user_components = feature_components(ratings.user_features, ratings.shape[0])
        self.item_components = feature_components(ratings.item_features, ratings.shape[1])
        self.rank = rank
        self.n_neighbours = n_neighbours
        self.sweeps = MIN_SWEEPS

    def _start(self, ratings: Ratings) -> MatrixFactorization:
        bare = copy.copy(ratings)
        bare.user_features = bare.item_features = None  # they are encoded already
        model = MatrixFactorization(*ratings.shape, rank=self.rank).float()
        model.prepare(bare)
        model.shift, model.spread = self.units
        model.user_prior.store(components=self.user_components)
        model.item_prior.store(components=self.item_components)
        model.ratings = None
        return model

    @torch.no_grad()
    def _factorize(
        self, ratings: Ratings, held: Ratings | None = None
    ) -> tuple[MatrixFactorization, tuple[SparseRows, SparseRows], float]:
        """A factorization, its ratings by user and by item, and its RMSE on `held`.

        With `held`, it sweeps until the error there stops falling, and later fits sweep as often.
        """
        model = self._start(ratings)
        sides = model.start(ratings, torch.device("cpu"))
        error = math.inf
        for sweep in range(1, 1 + (self.sweeps if held is None else MAX_SWEEPS)):
            model.sweep(sides)
            if held is not None and sweep % 2 == 0:
                errors = model.score(held.rows, held.cols) - model.standardise(held.values)
                previous, error = error, float(errors.square().mean())
                self.sweeps = sweep
                if sweep >= MIN_SWEEPS and error >= previous * (1 - MIN_GAIN):
                    break
        model.work = {}
        return model, (sides[0].ratings, sides[1].ratings), math.sqrt(error)

    def neighbourhood(self, ratings: Ratings, levels: LevelDistribution) -> Neighbourhood:
        """A factorization of these ratings, with them as its neighbours."""
        model, matrix, _ = self._factorize(ratings)
        found = Neighbourhood(model, self.n_neighbours)
        found.fill(matrix, levels)
        return found

    @torch.no_grad()
    def examples(self, ratings: Ratings, levels: LevelDistribution, n_folds: int) -> Examples:
        """Hold out each fold in turn and read its entries from the rest. Fits `levels` too."""
        order = torch.randperm(len(ratings), generator=generator(0, "folds"))[:MAX_EXAMPLES]
        chosen = order.sort().values
        readings: list[Tensor] = []
        for number, fold in enumerate(order.split(math.ceil(len(ratings) / n_folds))):
            is_held = torch.zeros(len(ratings), dtype=torch.bool).index_fill_(0, fold, True)
            held = ratings.subset(is_held)
            rest = ratings.subset(~is_held) if len(ratings) > 1 else ratings
            factorization, matrix, error = self._factorize(rest, None if number else held)
            if number == 0:
                levels.fit(ratings, factorization, error)
            found = Neighbourhood(factorization, self.n_neighbours)
            found.fill(matrix, levels)
            places = torch.searchsorted(chosen, fold.sort().values)
            unit = levels.typical_error.to("cpu", torch.float32)
            for chunk in torch.arange(len(held)).split(CHUNK):
                reading = found(held.rows[chunk], held.cols[chunk], unit)
                reading = reading._replace(tokens=reading.tokens.half())
                readings = readings or [x.new_empty(len(chosen), *x.shape[1:]) for x in reading]
                for whole, part in zip(readings, reading, strict=True):
                    whole[places[chunk]] = part
        values = factorization.standardise(ratings.values[chosen]).float()
        return Examples(ratings.rows[chosen], ratings.cols[chosen], values, Reading(*readings))
