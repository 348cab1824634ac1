"""Completers that are fitted by closed-form sweeps, and predict from two tables of factors."""

from typing import Any

import torch
from torch import Tensor, nn

from scmc_models.base import Batch, Completer
from scmc_torch.errors import ModelError
from scmc_torch.ratings import Ratings

__all__ = ["Solver"]


class Solver(Completer):
    """A completer with `score(u, i) = users[u] · items[i]`, which takes one sweep in each epoch.

    A sweep needs all ratings at once, so a subclass takes them in `start`, not from batches.
    Whatever it needs between sweeps goes in `work`, a dict of tensors and numbers that is kept
    in Lightning's checkpoints but not in the `state_dict`.
    """

    batch_size = None
    keep_best = False
    sweeps_per_epoch = 1
    """More than one spreads Lightning's cost for an epoch over several cheap sweeps."""
    absorbing_sweeps = 2

    def __init__(self, n_users: int, n_items: int, width: int) -> None:
        super().__init__(n_users, n_items)
        self.users = nn.Parameter(torch.zeros(self.n_users, width))
        self.items = nn.Parameter(torch.zeros(self.n_items, width))
        self.work: dict[str, Any] = {}
        self.problem: Any = None
        self.ratings: Ratings | None = None

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        if rows.ndim != 1 or rows.shape != cols.shape:
            return (self.users[rows] * self.items[cols]).sum(-1)
        return (self.users.index_select(0, rows) * self.items.index_select(0, cols)).sum(-1)

    def start(self, ratings: Ratings) -> Any:
        """Return the ratings in the form that `sweep` needs, and fill `work` if it is empty."""
        raise NotImplementedError

    def sweep(self, problem: Any) -> float:
        """Improve the factors once, and return the standardised mean squared training error."""
        raise NotImplementedError

    def store(self, users: Tensor, items: Tensor) -> None:
        """Copy `[n_users, k]` and `[n_items, k]` factors into the tables, padded with zeros."""
        for table, factors in ((self.users, users), (self.items, items)):
            table.data[:, : factors.shape[1]] = factors
            table.data[:, factors.shape[1] :] = 0

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        self.ratings, self.problem, self.work = ratings, None, {}
        self.store(self.users[:, :0].detach(), self.items[:, :0].detach())

    def _run(self, ratings: Ratings, sweeps: int, shard: tuple[int, int] = (0, 1)) -> float:
        self.shard, error = shard, 0.0
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            if self.problem is None:
                self.work = self._work_on(self.device)
                self.problem = self.start(ratings)
            for _ in range(sweeps):
                error = self.sweep(self.problem)
                if self.converged:
                    break
        return error

    def _work_on(self, device: torch.device) -> dict[str, Any]:
        return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in self.work.items()}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if self.ratings is None:
            raise ModelError(
                f"{type(self).__name__} needs all ratings at once: "
                "use a RatingsDataModule, or call prepare(ratings) first"
            )
        if batch_idx == 0 or self.problem is None:
            shard = self.trainer.global_rank, self.trainer.world_size
            self.error = self._run(self.ratings, self.sweeps_per_epoch, shard)
        self.log("train_loss", self.error, batch_size=len(batch[0]))
        # A loss with zero gradient keeps step counts, checkpoints, DDP and loss scaling working.
        return 0 * (self.users[0, 0] + self.items[0, 0]).float() + self.error

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["work"] = self.work

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.work, self.problem = dict(checkpoint.get("work", {})), None

    def absorb(self, ratings: Ratings) -> None:
        super().absorb(ratings)
        if self.ratings is None or len(ratings) != len(self.ratings):
            self.problem, self.converged = None, False
            self._run(ratings, self.absorbing_sweeps)
        self.ratings, self.problem, self.work, self.prepared = None, None, {}, False
