"""The factorization inside a deep completer, which is fitted without a Trainer."""

import copy
import math
from typing import Any, NamedTuple

import torch

from scmc_models.factorization.mf import MatrixFactorization, SweptSide
from scmc_models.shared.base import Completer
from scmc_models.shared.components import feature_components
from scmc_models.shared.fold_in import Change
from scmc_models.shared.sparse import SparseRows
from scmc_torch.data import Ratings

__all__ = ["Factorized", "Factorizer", "fold_into"]

MIN_SWEEPS = 6
"""A judgement: the error can pause in the first sweeps, while the priors settle."""
MAX_SWEEPS = MatrixFactorization.max_epochs * MatrixFactorization.sweeps_per_epoch


class Factorized(NamedTuple):
    """A frozen `mf`, its standardised ratings by user and by item, and its RMSE on any held out."""

    model: MatrixFactorization
    matrix: tuple[SparseRows, SparseRows]
    error: float


class Factorizer:
    """Fits `mf` to parts of the ratings, on the CPU and all in the same way.

    Args:
        model: Gives the standardisation.
        ratings: Gives the side information.
        options: For `MatrixFactorization`.
    """

    def __init__(self, model: Completer, ratings: Ratings, **options: Any) -> None:
        self.units = model.shift, model.spread
        self.user_components = feature_components(ratings.user_features, ratings.shape[0])
        self.item_components = feature_components(ratings.item_features, ratings.shape[1])
        self.options = options
        self.sweeps = MIN_SWEEPS
        self._last_rank = 0
        self._last_work: dict[str, Any] = {}

    def _start(self, ratings: Ratings, **options: Any) -> MatrixFactorization:
        bare = copy.copy(ratings)
        bare.user_features = bare.item_features = None  # they are encoded already
        model = MatrixFactorization(*ratings.shape, **self.options | options).float()
        model.prepare(bare)
        model.shift, model.spread = self.units
        model.user_prior.store(components=self.user_components)
        model.item_prior.store(components=self.item_components)
        model.ratings = None
        return model.requires_grad_(False)

    @torch.no_grad()
    def fit(self, ratings: Ratings, held: Ratings | None = None) -> Factorized:
        """With `held`, sweep until the error there stops falling. Later fits sweep as often."""
        model = self._start(ratings)
        sides = model.start(ratings, torch.device("cpu"))
        error = math.inf
        for sweep in range(1, 1 + (self.sweeps if held is None else MAX_SWEEPS)):
            model.sweep(sides)
            if held is not None and sweep % model.sweeps_per_epoch == 0:
                errors = model.score(held.rows, held.cols) - model.standardise(held.values)
                previous, error = error, float(errors.square().mean())
                self.sweeps = sweep
                if sweep >= MIN_SWEEPS and error >= previous * (1 - model.min_gain):
                    break
        return self._finish(model, sides, math.sqrt(error))

    @torch.no_grad()
    def extend(self, ratings: Ratings) -> Factorized:
        """Go on from the last fit with more ratings, as `mf` takes in its validation slice."""
        model = self._start(ratings, rank=self._last_rank)
        model.work = self._last_work
        sides = model.start(ratings, torch.device("cpu"))
        for _ in range(model.absorbing_sweeps):
            model.sweep(sides)
        return self._finish(model, sides, math.inf)

    def _finish(
        self, model: MatrixFactorization, sides: tuple[SweptSide, SweptSide], error: float
    ) -> Factorized:
        self._last_rank = model.rank
        self._last_work, model.work = model.work, {}
        return Factorized(model, (sides[0].ratings, sides[1].ratings), error)


def fold_into(model: MatrixFactorization, users: Change, items: Change) -> None:
    """Apply an update in place, and leave the model frozen."""
    model.n_users, model.n_items = users.size, items.size
    model.apply_changes(users, items)
    model.requires_grad_(False)
