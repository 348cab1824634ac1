"""Attention over an entry's neighbouring ratings, on top of a factorization."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scmc_models.attention.examples import Examples, cross_fit
from scmc_models.attention.neighbours import CHUNK, MAX_CANDIDATES, Neighbourhood, Reading
from scmc_models.attention.network import AttentionNetwork
from scmc_models.factorization.inner import Factorizer
from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.base import Batch, check_number, check_size
from scmc_models.shared.distribution import LevelDistribution
from scmc_models.shared.fold_in import Change, Updatable
from scmc_models.shared.schedule import MAX_WIDTH, ScheduledCompleter
from scmc_models.shared.tables import Shapes, reserve_tables
from scmc_torch._internal import Processes, block_size, on_cpu
from scmc_torch.data import Ratings, entry_keys, find_keys
from scmc_torch.errors import ModelError

__all__ = ["Attention"]

PASSES = 4
"""Over the examples. On a slice of MovieLens 100K's training part, six are hardly better."""
MIN_STEPS = 250
MAX_PASSES = 30
"""Few examples get more passes, so as to take `MIN_STEPS`, up to this. Both are judgements."""
ERROR_WEIGHT = 4
"""Of the squared error beside the log loss. On that slice it predicts a little better than 1, with
the same log loss."""


class _Answer(NamedTuple):
    """What the network said about some entries, and the versions of the tensors that it used."""

    rows: Tensor
    cols: Tensor
    versions: list[tuple[int, int]]
    scores: Tensor
    outputs: Tensor


class Attention(ScheduledCompleter, Updatable):
    """Attention over the user's and the item's other ratings, on top of a factorization.

        score(u, i) = mf(u, i) + network(Σⱼ aⱼ · value(u, j), Σᵥ bᵥ · value(v, i), features),

    where j runs over the items most like i that u rated, and v over the users most like u that
    rated i. The weights a and b are learned from likeness in taste, in who rated what, and in side
    information. The network is trained by cross-fitting: each rating is predicted from a
    factorization and from neighbours that leave it out, as those of an unseen rating do.

    The model keeps its training ratings, up to 512 for each user and item.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        rank: The factorization's, which by default suits the amount of data.
        neighbours: Ratings that are read on each side of an entry.
        heads: Weighted averages that are taken of them.
        hidden: Units in each of the last two layers.
        dropout: The share of those units that a training step drops.
        folds: Parts into which the ratings are cut for cross-fitting.
        epochs: The length of the schedule. By default it follows the validation error.
        learning_rate: AdamW's, before it falls.
        shapes: Filled in by training and saved with the model.

    Examples:
        >>> from scmc_trainers import train
        >>> stars = torch.tensor([1.0, 2, 3]).repeat(8)[:, None] + torch.tensor([0, 2]).repeat(6)
        >>> model = train(Ratings.from_dense(stars), "attention", seed=0, progress=False)
        >>> model.levels.tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
        >>> entry = torch.tensor([[1], [1]], device=model.device)
        >>> model.levels[model.predict_probabilities(*entry).argmax().item()].item()
        4.0
    """

    batch_size = 1024
    weight_decay = 0.05
    min_gain = 0.02  # a longer schedule is most of the cost, so it must be clearly worth it
    mixed_precision = True
    keeps_other_factors = True

    def __init__(
        self,
        n_users: int,
        n_items: int,
        *,
        rank: int | None = None,
        neighbours: int = 16,
        heads: int = 4,
        hidden: int = 64,
        dropout: float = 0.1,
        folds: int = 5,
        epochs: int | None = None,
        learning_rate: float = 0.006,
        shapes: Shapes = None,
    ) -> None:
        super().__init__(n_users, n_items, epochs, learning_rate)
        self.save_hyperparameters()
        self.folds = check_size(folds, "folds", 100, least=2)
        neighbours = check_size(neighbours, "neighbours", MAX_CANDIDATES, least=0)
        self.neighbourhood = Neighbourhood(MatrixFactorization(n_users, n_items, rank), neighbours)
        self.distribution = LevelDistribution()
        self.network = AttentionNetwork(
            check_size(hidden, "hidden", MAX_WIDTH, least=2),
            check_size(heads, "heads", 64),
            check_number(dropout, "dropout", zero=True, below=1),
        )
        self._factorizer: Factorizer | None = None
        self._examples: Examples | None = None
        self._fitted_keys: Tensor | None = None
        self._last_answer: _Answer | None = None
        reserve_tables(self, shapes)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rank": self.neighbourhood.factorization.rank}

    @on_cpu()
    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        self._fitted_keys = ratings.keys
        # Every process needs all the ratings, as neighbours.
        self._factorizer = Factorizer(self, ratings, Processes(), rank=self.hparams["rank"])
        sizes = self.folds, self.neighbourhood.n_neighbours
        self._examples = cross_fit(self._factorizer, ratings, self.distribution, *sizes)
        self._read(ratings, self._factorizer)

    @on_cpu()
    def absorb(self, ratings: Ratings) -> None:
        """Factorize all the ratings, and make them all neighbours. The network stays as it is."""
        super().absorb(ratings)
        if self._factorizer is not None and len(ratings) != self._n_fitted:
            self._read(ratings, self._factorizer)
        self._factorizer = self._examples = self._fitted_keys = None
        self.prepared = False

    def _read(self, ratings: Ratings, factorizer: Factorizer) -> None:
        factorization, matrix, _ = factorizer.fit(ratings)
        found = Neighbourhood(factorization, self.neighbourhood.n_neighbours)
        found.fill(matrix, self.distribution)
        self.neighbourhood = found.to(self.network.first.weight).train(self.training)

    def default_steps(self, per_epoch: int) -> int:
        assert self._examples is not None
        per_pass = math.ceil(per_epoch * len(self._examples.rows) / self._n_fitted)
        return per_pass * min(max(PASSES, math.ceil(MIN_STEPS / per_pass)), MAX_PASSES)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        rows, cols, values, reading = self._examples_for(batch)
        scores, outputs = self._correct(rows, cols, reading, self.batch_generator(batch_idx))
        error = (scores - values).square().mean()
        self._log_training(error, len(rows))
        logs = self.distribution(outputs, scores.detach(), *reading.profiles.unbind(1))
        misfit = error / self.distribution.typical_error**2
        return ERROR_WEIGHT * misfit + self.distribution.surprise(logs, values)

    def _examples_for(self, batch: Batch) -> Examples:
        """Each rating's own example or, if only a sample have one, an example close by."""
        assert self._examples is not None
        assert self._fitted_keys is not None
        rows, cols, _ = batch
        self._examples = self._examples.to(rows.device)
        self._fitted_keys = self._fitted_keys.to(rows.device)
        self._last_answer = None
        positions, _ = find_keys(self._fitted_keys, entry_keys(rows, cols, self.n_users))
        return self._examples.take(positions * len(self._examples.rows) // self._n_fitted)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_end(outputs, batch, batch_idx)
        # One epoch of many ratings passes over the sample of examples many times.
        if self.converged and self._examples and len(self._examples.rows) < self._n_fitted:
            self.trainer.should_stop = True

    def _correct(
        self, rows: Tensor, cols: Tensor, reading: Reading, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """`[n]` corrected scores, and the `[n, N_OUTPUTS]` parameters of their distributions."""
        model = self.neighbourhood.factorization
        components = [model.user_prior.components[rows], model.item_prior.components[cols]]
        outputs = self.network(reading, components, generator)
        return reading.scores + self.distribution.typical_error * outputs[:, 0], outputs[:, 1:]

    def _answer(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        if not self.can_fold_in:
            raise ModelError("Attention predicts from its training ratings: train it first")
        unit = self.distribution.typical_error
        size = block_size(CHUNK, rows.device)
        chunks = zip(rows.split(size), cols.split(size), strict=True)
        # Mixed precision is for the training steps: it would change who the neighbours are.
        with torch.autocast(rows.device.type, enabled=False):
            answers = [self._correct(*chunk, self.neighbourhood(*chunk, unit)) for chunk in chunks]
        scores, outputs = map(torch.cat, zip(*answers, strict=True))
        return scores, outputs

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        scores, outputs = self._answer(rows, cols)
        # A rule asks for the probabilities of the same entries next. Off the CPU, telling that
        # they are the same would stall the device.
        if rows.is_cpu and not scores.requires_grad:
            asked = rows.clone(), cols.clone(), self._versions()
            self._last_answer = _Answer(*asked, scores.clone(), outputs)
        return scores

    @property
    def levels(self) -> Tensor | None:
        """`[L]` evenly spaced ratings, or `None` if the model offers no distribution."""
        return self.distribution.levels

    def predict_probabilities(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n, L]` probabilities of the `levels` for `[n]` entries."""
        last, self._last_answer = self._last_answer, None
        reusable = last is not None and rows.is_cpu and last.versions == self._versions()
        if last and reusable and torch.equal(last.rows, rows) and torch.equal(last.cols, cols):
            scores, outputs = last.scores, last.outputs
        else:
            scores, outputs = self._answer(rows, cols)
        profiles = self.neighbourhood.users.profiles[rows], self.neighbourhood.items.profiles[cols]
        return self.distribution(outputs, scores, *profiles).exp()

    def predict_factors(self) -> tuple[Tensor, Tensor]:
        """The factorization's factors, whose product is the prediction without its correction."""
        return self.neighbourhood.factorization.predict_factors()

    @property
    def can_fold_in(self) -> bool:
        return self.neighbourhood.users.filled

    def apply_changes(self, users: Change, items: Change) -> None:
        self._last_answer = None
        self.neighbourhood.update((users, items), self.distribution)
