"""Feeding ratings to Lightning."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from scmc_models.shared.base import Batch, check_number, moments
from scmc_models.shared.solver import Solver
from scmc_torch._internal import (
    check_count,
    generator,
    has_float64,
    needs_double,
    quote,
    resolve_seed,
    scramble,
)
from scmc_torch.data import Ratings, collected, entry_keys, in_blocks, select
from scmc_torch.errors import InputError
from scmc_trainers.plumbing.distributed import check_same_ratings, forks_workers, shared_seed

__all__ = ["RatingsDataModule", "training_part"]

MAX_HOLDOUT = 100_000
"""A judgement: so many ratings measure an RMSE to about a fifth of a percent."""
MIN_HOLDOUT = 3
"""A judgement: fewer errors say nothing of their spread."""
VALIDATION_BATCH = 1 << 16
"""A memory budget, and the most ratings in a training batch by default."""


def training_part(source: Any) -> Ratings:
    """The ratings themselves, or the training part of a split."""
    ratings = getattr(source, "train", source)
    if not isinstance(ratings, Ratings):
        raise InputError(
            f"expected Ratings or a Split, got {type(source).__name__}; "
            "see read_ratings, Ratings.from_frame and Ratings.from_dense"
        )
    return ratings


def _hold_out(ratings: Ratings, share: float, seed: int) -> tuple[Ratings, Ratings]:
    """The ratings to fit and a random slice of them, chosen without a look at any value."""
    count = min(int(share * len(ratings)), MAX_HOLDOUT)
    held = torch.zeros(len(ratings), dtype=torch.bool, device="cpu")
    if count < MIN_HOLDOUT:
        return ratings, ratings.subset(held)
    held[_shuffled(len(held), generator(seed, "validation"))[:count]] = True
    holdout = ratings.subset(held)
    return select(ratings, held.logical_not_()), holdout


def _shuffled(length: int, random: torch.Generator) -> torch.Tensor:
    dtype = torch.int32 if length < 2**31 else torch.int64
    return torch.randperm(length, generator=random, dtype=dtype, device="cpu")


class Batches:
    """One process's batches. Every process gets as many, and no rating is repeated or dropped.

    Of p processes, each holds only every p-th rating, with its indices as int32.
    Sizes differ by one at most, so batch norm never meets a last batch of a single rating.

    Args:
        size: The most ratings in a batch, or `None` for the whole share.
        shard: This process's rank, and the number of processes.
        like: Has the device of the batches, and the dtype of their values.
        shuffler: Gives each epoch's generator, unless the order is to be kept.
    """

    def __init__(
        self,
        ratings: Ratings,
        size: int | None,
        shard: tuple[int, int],
        like: torch.Tensor,
        shuffler: Callable[[], torch.Generator] | None,
    ) -> None:
        n_ratings = len(ratings)
        # With fewer ratings than processes, each takes them all rather than wait for ever.
        rank, world_size = shard if n_ratings >= shard[1] else (0, 1)
        if world_size > 1:
            is_mine = torch.zeros(n_ratings, dtype=torch.bool, device="cpu")
            is_mine[rank::world_size] = True
            ratings = select(ratings, is_mine)
        dtypes = {"rows": torch.int32, "cols": torch.int32, "values": like.dtype}
        self.tensors = [
            collected(ratings, dtype, None, name).to(like.device) for name, dtype in dtypes.items()
        ]
        self.shuffler = shuffler
        wanted = 1 if size is None else math.ceil(n_ratings / (world_size * size))
        smallest_batch = min(size or 2, 2)
        self.count = max(1, min(wanted, n_ratings // (world_size * smallest_batch)))

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        parts: Any = zip(*(tensor.tensor_split(self.count) for tensor in self.tensors), strict=True)
        if self.shuffler is not None and self.count > 1:
            order = _shuffled(len(self.tensors[0]), self.shuffler()).to(self.tensors[0].device)
            parts = (
                [tensor.index_select(0, places) for tensor in self.tensors]
                for places in order.tensor_split(self.count)
            )
        for rows, cols, values in parts:
            yield rows.long(), cols.long(), values


class RatingsDataModule(LightningDataModule):
    """Batches `(rows, cols, values)` of training ratings, with a slice held out for validation.

    The batches come from tensors on the Trainer's device, shuffled each epoch. Under DDP each
    process has its own share. Values are in the ratings' own units, as float32 unless that would
    blur them.

    Args:
        ratings: `Ratings`, or a `Split`, of which only the training part is kept.
        batch_size: The most ratings in one process's batch. `None` is all of them, and `"auto"`
            is about a 32nd of them, between 64 and 65,536.
        validation_share: The share held out, up to 100,000 ratings.
        seed: Decides the slice and the shuffling.

    Attributes:
        fitted_on: The ratings in the training batches.
        holdout: The ratings in the validation batches. It is empty for tiny data.

    Examples:
        >>> data = RatingsDataModule(Ratings.from_dense(torch.rand(10, 10)), batch_size=32, seed=0)
        >>> [len(values) for rows, cols, values in data.train_dataloader()], len(data.holdout)
        ([30, 30, 30], 10)
    """

    def __init__(
        self,
        ratings: Any,
        *,
        batch_size: int | str | None = "auto",
        validation_share: float = 0.1,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.ratings = training_part(ratings)
        if batch_size == "auto":
            batch_size = min(max(len(self.ratings) // 32, 64), VALIDATION_BATCH)
        elif isinstance(batch_size, str):
            raise InputError(
                f"batch_size must be a number, None or 'auto', got {quote(batch_size)}"
            )
        self.batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
        self.share = check_number(validation_share, "validation_share", zero=True, below=1)
        self.seed = resolve_seed(seed)
        self.fitted_on, self.holdout = _hold_out(self.ratings, self.share, self.seed)
        self._double = needs_double(*moments(self.fitted_on))

    def setup(self, stage: str) -> None:
        if self.trainer is not None and forks_workers(self.trainer):
            # OpenMP would wait for ever for the parent's threads. No other `setup` runs earlier.
            torch.set_num_threads(1)
        # Unseeded processes would each hold out a slice that the others train on.
        seed = shared_seed(self.trainer, self.seed)
        check_same_ratings(self.trainer, self.ratings, "training ratings")
        if seed != self.seed:
            self.seed = seed
            self.fitted_on, self.holdout = _hold_out(self.ratings, self.share, seed)

    def state_dict(self) -> dict[str, Any]:
        blocks = in_blocks(self.fitted_on, "rows", "cols")
        n_rows = self.ratings.shape[0]
        sums = [scramble(entry_keys(rows, cols, n_rows)).sum() for rows, cols in blocks]
        return {"fingerprint": int(torch.stack(sums).sum())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict != self.state_dict():
            raise InputError(
                "the checkpoint was trained on other entries, and may have seen those that are "
                "held out now: resume with the same ratings, settings and seed"
            )

    def train_dataloader(self) -> Batches:
        ratings = self.fitted_on
        is_solver = isinstance(getattr(self.trainer, "lightning_module", None), Solver)
        if is_solver and self.batch_size is None and len(ratings) > VALIDATION_BATCH:
            # It has the ratings from `prepare`, and its one batch only sets off the sweeps.
            is_sampled = torch.zeros(len(ratings), dtype=torch.bool, device="cpu")
            is_sampled[:: math.ceil(len(ratings) / VALIDATION_BATCH)] = True
            ratings = select(ratings, is_sampled)
        return self._batches(ratings, self.batch_size, self._shuffler)

    def val_dataloader(self) -> Batches | list[Batches]:
        return self._batches(self.holdout, VALIDATION_BATCH, None) if len(self.holdout) else []

    def _shuffler(self) -> torch.Generator:
        # Keyed by epoch, so that a resumed run sees the batches of an uninterrupted one.
        epoch = self.trainer.current_epoch if self.trainer else 0
        return generator(self.seed, f"epoch {epoch}")

    def _batches(
        self, ratings: Ratings, size: int | None, shuffler: Callable[[], torch.Generator] | None
    ) -> Batches:
        trainer = self.trainer
        device = torch.device("cpu")
        shard = 0, 1
        double = self._double or torch.get_default_dtype() == torch.float64
        if trainer is not None:
            device = trainer.strategy.root_device
            shard = trainer.global_rank, trainer.world_size
            double = (double or trainer.precision == "64-true") and has_float64(device)
        like = torch.empty(0, dtype=torch.float64 if double else torch.float32, device=device)
        return Batches(ratings, size, shard, like, shuffler)
