"""The factorization inside a deep completer, which is fitted without a Trainer."""

import math
from itertools import islice
from typing import Any, NamedTuple

import torch

from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.base import Completer
from scmc_models.shared.components import feature_components
from scmc_models.shared.fold_in import Change
from scmc_models.shared.sparse import SparseRows
from scmc_torch._internal import Processes
from scmc_torch.data import Ratings, in_blocks, select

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
        shard: The processes that share the ratings, as they do for `mf` itself.
        options: For `MatrixFactorization`.
    """

    def __init__(
        self, model: Completer, ratings: Ratings, shard: Processes, **options: Any
    ) -> None:
        self.units = model.shift, model.spread
        self.user_components = feature_components(ratings.user_features, ratings.shape[0])
        self.item_components = feature_components(ratings.item_features, ratings.shape[1])
        self.shard = shard
        self.options = options
        self.sweeps = MIN_SWEEPS
        self._last_rank = 0
        self._last_work: dict[str, Any] = {}

    def fit(self, ratings: Ratings, held: Ratings | None = None) -> Factorized:
        """With `held`, sweep until the error there stops falling. Later fits sweep as often."""
        sweeps = self.sweeps if held is None else MAX_SWEEPS
        return self._sweep(self._untrained(ratings), ratings, sweeps, held)

    def extend(self, ratings: Ratings) -> Factorized:
        """Go on from the last fit with more ratings, as `mf` takes in its validation slice."""
        model = self._untrained(ratings, rank=self._last_rank)
        model.work = self._last_work
        return self._sweep(model, ratings, model.absorbing_sweeps, None)

    def _untrained(self, ratings: Ratings, **options: Any) -> MatrixFactorization:
        bare = select(ratings, torch.ones(len(ratings), dtype=torch.bool))
        bare.user_features = bare.item_features = None  # they are encoded already
        model = MatrixFactorization(*ratings.shape, **self.options | options).float()
        model.prepare(bare)
        model.shift, model.spread = self.units
        model.user_prior.store(components=self.user_components)
        model.item_prior.store(components=self.item_components)
        model.ratings = None
        return model.requires_grad_(False)

    @torch.no_grad()
    def _sweep(
        self, model: MatrixFactorization, ratings: Ratings, most: int, held: Ratings | None
    ) -> Factorized:
        model.shard = self.shard
        users, items = model.start(ratings, torch.device("cpu"))
        model.shard = Processes()
        error = math.inf
        for sweep in range(1, 1 + most):
            model.sweep((users, items))
            if held is not None and sweep % model.sweeps_per_epoch == 0:
                previous, error = error, self._error(model, held)
                self.sweeps = sweep
                if sweep >= MIN_SWEEPS and error >= previous * (1 - model.min_gain):
                    break
        self._last_rank = model.rank
        self._last_work, model.work = model.work, {}
        return Factorized(model, (users.ratings, items.ratings), math.sqrt(error))

    def _error(self, model: MatrixFactorization, held: Ratings) -> float:
        """The mean squared error. It is added across the processes, which must stop together."""
        total = torch.zeros(1, dtype=torch.float64)
        for rows, cols, values in islice(in_blocks(held), self.shard.rank, None, self.shard.size):
            total += (model.score(rows, cols) - model.standardise(values)).square().sum()
        return float(self.shard.total(total)) / len(held)


def fold_into(model: MatrixFactorization, users: Change, items: Change) -> None:
    """Apply an update in place, and leave the model frozen."""
    model.n_users, model.n_items = users.size, items.size
    model.apply_changes(users, items)
    model.requires_grad_(False)
