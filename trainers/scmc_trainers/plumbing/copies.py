"""Copies of the caller's module and Trainer, for a run that must leave them as they are."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from scmc_torch.errors import ModelError
from scmc_torch.registry import one_line
from scmc_trainers.plumbing.distributed import starts_workers
from scmc_trainers.plumbing.legacy_lightning import package_of

__all__ = ["copy_of_module", "spare_trainer"]

Thing = TypeVar("Thing")


def _copied(thing: Thing, replacements: dict[int, Any]) -> Thing:
    """A deep copy, with the `replacements` in place of the objects that have those `id`s."""
    try:
        return copy.deepcopy(thing, dict(replacements))
    except Exception as error:
        raise ModelError(
            f"training more than once needs a copy of the {type(thing).__name__} and of all that "
            f"it holds, but copy.deepcopy gave {one_line(error)}; open files and the like in a "
            "hook such as setup or prepare"
        ) from error


def copy_of_module(module: nn.Module) -> nn.Module:
    """A deep copy, even with the sparse or computed tensors that `deepcopy` refuses."""
    clones = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in (*vars(part).values(), *part.buffers(recurse=False))
        if isinstance(value, Tensor) and not is_lazy(value)
        if value.is_sparse_csr or not value.is_leaf
    }
    return _copied(module, clones)


@contextmanager
def spare_trainer(trainer: Any) -> Iterator[Trainer | None]:
    """A copy of an unused Trainer, on the same processes, that keeps no logs or checkpoints."""
    if trainer is None:
        yield None
        return
    package = package_of(type(trainer), "Trainer")
    dummy_logger = import_module(f"{package.__name__}.loggers.logger").DummyLogger
    replacements = {id(logger): dummy_logger() for logger in trainer.loggers}
    if not starts_workers(trainer):  # the launcher holds the processes that are running
        replacements[id(trainer.strategy.launcher)] = trainer.strategy.launcher
    # The savers are shared only so that they can be told apart, and dropped.
    replacements |= {id(saver): saver for saver in trainer.checkpoint_callbacks}
    spare = _copied(trainer, replacements)
    spare.callbacks = [one for one in spare.callbacks if one not in trainer.checkpoint_callbacks]
    with tempfile.TemporaryDirectory() as folder:
        spare._default_root_dir = folder  # for what a module's own callbacks, or SLURM's, write
        yield spare
