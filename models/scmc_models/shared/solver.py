"""Completers that are fitted by closed-form sweeps over all ratings, not by gradient steps."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from scmc_models.shared.base import Batch, Completer
from scmc_torch._internal import Processes, as_indices, check_range, float64_device
from scmc_torch.data import Ratings, spaced
from scmc_torch.errors import ModelError

__all__ = ["MAX_RANK", "STARTING_ERROR", "FactorSolver", "Solver", "chosen_indices", "extended"]

MAX_RANK = 256
"""A budget: at this rank, one row's second moments take 130 kB."""
ERROR_SAMPLE = 8192
"""So many ratings give a mean squared error to within about 2%."""
STARTING_ERROR = 0.25
"""A judgement: the standardised mean squared error to assume where none can be measured."""


def chosen_indices(indices: Any, size: int, name: str) -> Tensor:
    """The `rows` or `cols` given to `fold_in`: checked, distinct, sorted and on the CPU."""
    chosen = as_indices(indices, name).cpu()
    check_range(chosen, size, name)
    return chosen.unique()


def extended(table: Tensor, length: int) -> Tensor:
    """A copy of `[n, d]` as `[length, d]`. Each added row is the mean of the others."""
    table = table.detach()
    # Taken about the first row, so that a constant column keeps its exact value.
    mean = table[0] + (table - table[0]).mean(0)
    return torch.cat([table, mean.expand(length - len(table), -1)])


class Solver(Completer):
    """A completer that takes a few sweeps in each epoch.

    A sweep needs all ratings at once, so a subclass takes them in `start`, not from batches.
    Whatever it needs between sweeps goes in `work`, a dict of tensors and numbers that is kept
    in Lightning's checkpoints but not in the `state_dict`.

    Attributes:
        sweeps_per_epoch: More than one spreads Lightning's cost for an epoch over cheap sweeps.
        absorbing_sweeps: The most sweeps spent on taking in the validation slice.
        shard: The processes that share the ratings.
    """

    batch_size = None
    keep_best = False
    patience = 3
    min_gain = 1e-3
    sweeps_per_epoch = 1
    absorbing_sweeps = 1

    def __init__(self, n_users: int, n_items: int) -> None:
        super().__init__(n_users, n_items)
        self.work: dict[str, Any] = {}
        self.problem: Any = None
        self.ratings: Ratings | None = None
        self.shard = Processes()

    def start(self, ratings: Ratings, device: torch.device) -> Any:
        """Return the ratings in the form that `sweep` needs, and fill `work` if it is empty.

        If `work` is empty but `has_weights()`, a spawned process trained the model and handed
        back the `state_dict` alone.
        """
        raise NotImplementedError

    def sweep(self, problem: Any) -> float:
        """Improve the weights once, and return the standardised mean squared training error."""
        raise NotImplementedError

    def has_weights(self) -> bool:
        return any(bool(parameter.any()) for parameter in self.parameters())

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        self.ratings = ratings
        self.problem = None
        self.work = {}
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def _run(self, ratings: Ratings, sweeps: int) -> float:
        error = 0.0
        device = float64_device(self.device)  # MPS also lacks some of the decompositions
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            if self.problem is None:
                self.work = {
                    name: value.to(device) if isinstance(value, Tensor) else value
                    for name, value in self.work.items()
                }
                self.problem = self.start(ratings, device)
            for _ in range(sweeps):
                error = self.sweep(self.problem)
                if self.converged:
                    break
        return error

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if self.ratings is None:
            raise ModelError(
                f"{type(self).__name__} needs all ratings at once: "
                "use a RatingsDataModule, or call prepare(ratings) first"
            )
        if batch_idx == 0 or self.problem is None:
            self.shard = Processes(self.trainer.global_rank, self.trainer.world_size)
            self.error = self._run(self.ratings, self.sweeps_per_epoch)
        self.log("train_loss", self.error, batch_size=len(batch[0]))
        # A loss with zero gradient keeps step counts, checkpoints, DDP and loss scaling working.
        return 0 * self._smallest().flatten()[0].float() + self.error

    def _smallest(self) -> Tensor:
        return min(self.parameters(), key=Tensor.numel)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # A gradient is as large as its table, and DDP keeps a copy of it. One is enough.
        self.requires_grad_(False)._smallest().requires_grad_(True)

    def teardown(self, stage: str) -> None:
        self.requires_grad_(True)
        self.shard = Processes()  # a later `absorb` may be called on one process alone
        self.problem = None

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["work"] = self.work

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.work = dict(checkpoint.get("work", {}))
        self.problem = None

    def absorb(self, ratings: Ratings) -> None:
        super().absorb(ratings)
        if self.ratings is None or len(ratings) != len(self.ratings):
            self.problem = None
            self.converged = False
            self._run(ratings, self.absorbing_sweeps * (1 if self.work else 4))
        self._forget_training()

    def _forget_training(self) -> None:
        self.ratings = None
        self.problem = None
        self.work = {}
        self.shard = Processes()
        self.prepared = False

    def grown(self, shape: tuple[int, int]) -> Self:
        """A copy for a matrix with more rows and columns at its end, which can be saved.

        It keeps every prediction. An added user or item is predicted as the average one.
        """
        n_users, n_items = shape
        if n_users < self.n_users or n_items < self.n_items:
            raise ModelError(
                f"the model knows {self.n_users:,} × {self.n_items:,} ratings, "
                f"and cannot shrink to {n_users:,} × {n_items:,}"
            )
        model = copy.deepcopy(self)
        model._forget_training()
        model.n_users = n_users
        model.n_items = n_items
        model.hparams.update(n_users=n_users, n_items=n_items)
        model.extend_weights()
        return model

    def sampled_error(self, score: Callable[[Tensor, Tensor], Tensor], ratings: Ratings) -> float:
        """The standardised mean squared error of `score` on some evenly spaced ratings.

        Users and items past the model's shape are left out.
        """
        rows, cols, values = spaced(ratings, max(1, len(ratings) // ERROR_SAMPLE))
        known = (rows < self.n_users) & (cols < self.n_items)
        if not known.any():
            return STARTING_ERROR
        scores = score(rows[known].to(self.device), cols[known].to(self.device)).detach()
        return float((scores.cpu() - self.standardise(values[known])).square().mean())

    def extend_weights(self) -> None:
        """Bring the weights to `n_users` × `n_items`, which `grown` has just raised."""
        raise NotImplementedError


class FactorSolver(Solver):
    """A solver with `score(u, i) = users[u] · items[i]`. Biases are columns paired with ones."""

    keeps_other_factors = True

    def __init__(self, n_users: int, n_items: int, width: int) -> None:
        super().__init__(n_users, n_items)
        self.users = nn.Parameter(torch.zeros(self.n_users, width))
        self.items = nn.Parameter(torch.zeros(self.n_items, width))

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        if rows.ndim != 1 or rows.shape != cols.shape:
            return (self.users[rows] * self.items[cols]).sum(-1)
        return (self.users.index_select(0, rows) * self.items.index_select(0, cols)).sum(-1)

    def predict_factors(self) -> tuple[Tensor, Tensor]:
        """`[n_users, d]` and `[n_items, d]` factors in the ratings' units.

        `left[u] · right[i]` is the prediction before it is clipped to the scale, so that one
        matrix product ranks a catalogue. Both are new tensors, which a caller should keep.
        """
        return self.factors_in_units(self.users, self.items)

    def extend_weights(self) -> None:
        self.users = nn.Parameter(extended(self.users, self.n_users))
        self.items = nn.Parameter(extended(self.items, self.n_items))

    def store(self, users: list[Tensor], items: list[Tensor]) -> None:
        """Set the two tables, each from blocks of columns."""
        for table, blocks in ((self.users, users), (self.items, items)):
            places = table.detach().split([block.shape[1] for block in blocks], 1)
            for place, block in zip(places, blocks, strict=True):
                place.copy_(block)
