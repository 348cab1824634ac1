"""Keeping the processes of a distributed Trainer in step outside `Trainer.fit`."""

import pickle
import zlib
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import torch.distributed
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import nn

from scmc_torch._internal import Processes, resolve_seed
from scmc_torch.data import Ratings, entry_keys, in_blocks
from scmc_torch.errors import InputError, ModelError
from scmc_torch.registry import one_line
from scmc_trainers.plumbing.legacy_lightning import package_of

__all__ = [
    "align_replicas",
    "check_same_ratings",
    "check_trainer",
    "forks_workers",
    "on_first_process",
    "shard_of",
    "shared_seed",
    "starts_workers",
]

Result = TypeVar("Result")

_COMPARED = ("number", "ids", "entries", "values")
"""What each place in a `_fingerprint` stands for."""


def check_trainer(trainer: Any) -> None:
    """Refuse what is no Trainer, and one whose processes would each hold a part of the model."""
    if trainer is None:
        return
    package = package_of(type(trainer), "Trainer")
    if package is None:
        kind = f"{type(trainer).__module__}.{type(trainer).__name__}"
        raise InputError(f"trainer must be a lightning.pytorch.Trainer, got {kind}")
    strategies = package.strategies
    whole = isinstance(trainer.strategy, strategies.SingleDeviceStrategy | strategies.DDPStrategy)
    if not whole or isinstance(trainer.strategy, strategies.DeepSpeedStrategy):
        raise InputError(
            f"{type(trainer.strategy).__name__} is not supported, since every process must hold "
            "the whole model: use one device or a DDP strategy, or train with it yourself, "
            "keep a holdout from it, and pass both to conformalize"
        )


def starts_workers(trainer: Trainer) -> bool:
    """Whether the Trainer forks or spawns its processes, and leaves this one waiting for them."""
    launchers = import_module(
        package_of(type(trainer), "Trainer").__name__ + ".strategies.launchers"
    )
    return isinstance(trainer.strategy.launcher, launchers._MultiProcessingLauncher)


def forks_workers(trainer: Any) -> bool:
    """Whether its processes are forked from this one, as `ddp_notebook`'s are."""
    return starts_workers(trainer) and trainer.strategy.launcher._start_method != "spawn"


def _connected() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def shard_of(trainer: Trainer | None) -> Processes:
    """The Trainer's processes, or this one alone if it is not connected to them."""
    if trainer is None or not _connected():
        return Processes()
    return Processes(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def shared_seed(trainer: Trainer | None, seed: int | None) -> int:
    """The first process's seed on every process, even if it was given `None`.

    Processes with different seeds would draw different splits, and each would train on the
    others' calibration ratings. To agree on one, this starts and connects the processes, which
    Lightning would otherwise leave until `Trainer.fit`.
    """
    check_trainer(trainer)
    seed = resolve_seed(seed)
    if trainer is None or trainer.world_size == 1:
        return seed
    strategy = trainer.strategy
    if not _connected():
        if starts_workers(trainer):
            return seed  # spawned and forked workers inherit whatever this process draws
        if strategy.launcher is not None:
            strategy.launcher.launch(lambda: None, trainer=trainer)
        strategy.setup_environment()
    return int(strategy.broadcast(seed))


def _fingerprint(ratings: Ratings | None) -> list[int]:
    """The number of ratings, and checksums of their ids, their entries and their values."""
    if not isinstance(ratings, Ratings):
        return [0] * len(_COMPARED)
    ids = entries = values = 0
    for index in (ratings.user_ids.index, ratings.item_ids.index):
        is_numeric = index.dtype.kind == "i"
        content = index.to_numpy().tobytes() if is_numeric else ascii(index.tolist()).encode()
        ids = zlib.crc32(content, ids)
    for rows, cols, block in in_blocks(ratings):
        entries = zlib.crc32(entry_keys(rows, cols, ratings.shape[0]).numpy().data, entries)
        values = zlib.crc32(block.contiguous().numpy().data, values)
    return [len(ratings), ids, entries, values]


def check_same_ratings(trainer: Trainer | None, ratings: Ratings | None, name: str) -> None:
    """Refuse, on every process, ratings that are not the same on all of them.

    Each takes its share of the work by position, and trusts the others to do the rest.
    """
    processes = shard_of(trainer)
    if trainer is None or processes.size == 1 or starts_workers(trainer):
        return  # spawned and forked workers have their parent's ratings
    own = torch.tensor(_fingerprint(ratings), device="cpu")
    first, *others = processes.joined(own).view(processes.size, -1).tolist()
    for rank, other in enumerate(others, 1):
        if other != first:
            places = zip(_COMPARED, first, other, strict=True)
            what = next(what for what, one, another in places if one != another)
            raise InputError(
                f"process 0 has {first[0]:,} {name} and process {rank} has {other[0]:,}, which "
                f"differ in their {what}: give every process all the ratings and the same "
                "settings, and seed whatever draws or shuffles them"
            )


def on_first_process(trainer: Trainer | None, function: Callable[[], Result]) -> Result:
    """Run `function()` once, on rank 0, and give every process its result or its error.

    The result is pickled on its way to the other processes.
    """
    if trainer is None or shard_of(trainer).size == 1:
        return function()
    if not trainer.is_global_zero:
        failed, outcome = pickle.loads(trainer.strategy.broadcast(b""))
        if failed:
            raise outcome
        return outcome
    try:
        result = function()
        message = pickle.dumps((False, result))
    except Exception as error:
        trainer.strategy.broadcast(_pickled_error(error))
        raise
    trainer.strategy.broadcast(message)
    return result


def align_replicas(trainer: Trainer | None, module: nn.Module) -> None:
    """Give every process the first one's weights.

    DDP keeps parameters equal, but not the last batch's statistics nor what `absorb` computes.
    """
    if trainer is not None and shard_of(trainer).size > 1:
        state = on_first_process(trainer, lambda: move_data_to_device(module.state_dict(), "cpu"))
        if not trainer.is_global_zero:
            module.load_state_dict(state)


def _pickled_error(error: Exception) -> bytes:
    try:
        message = pickle.dumps((True, error))
        pickle.loads(message)
    except Exception:
        return pickle.dumps((True, ModelError(f"the first process failed: {one_line(error)}")))
    return message
