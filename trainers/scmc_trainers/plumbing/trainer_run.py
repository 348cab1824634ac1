"""One run of a Lightning Trainer: ours or the caller's, fresh or from a checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import CheckpointIO

from scmc_torch._internal import quote
from scmc_torch.completer import uncompiled
from scmc_torch.errors import InputError
from scmc_trainers.plumbing.data_module import RatingsDataModule
from scmc_trainers.plumbing.legacy_lightning import accepted_by, package_of
from scmc_trainers.plumbing.quiet import interruptible

__all__ = ["CheckpointPath", "check_checkpoint", "check_unused", "default_trainer", "run_trainer"]

CheckpointPath = str | PathLike[str] | None


def _has_bfloat16(device: torch.device) -> bool:
    """GPUs before Ampere, of compute capability 8, only emulate it."""
    return device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= 8


def default_trainer(learner: Any, device: torch.device, max_epochs: int, resume: bool) -> Trainer:
    """A Trainer of the learner's own package, on one device, that writes and prints nothing."""
    package = package_of(type(uncompiled(learner)), "LightningModule")
    if device.type not in package.accelerators.AcceleratorRegistry:
        raise InputError(f"Lightning cannot train on {quote(str(device))}: pass your own Trainer")
    environments = import_module(f"{package.__name__}.plugins.environments")
    mixed = getattr(learner, "mixed_precision", False) is True and _has_bfloat16(device)
    trainer = package.Trainer(
        precision="bf16-mixed" if mixed else None,
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" else 1,
        strategy=package.strategies.SingleDeviceStrategy(device),
        # One process, even inside a cluster's job.
        plugins=[environments.LightningEnvironment()],
        max_epochs=max_epochs,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    # Otherwise, in a SLURM job, Lightning resumes from any `hpc_ckpt_*` in the working folder.
    trainer._checkpoint_connector._user_managed = not resume
    trainer.logs_each_step = False
    return trainer


def check_unused(trainer: Trainer) -> None:
    """Lightning would return at once from a finished Trainer, and leave the model untrained."""
    epochs_done = 0 < (trainer.max_epochs or -1) <= trainer.current_epoch
    steps_done = 0 < trainer.max_steps <= trainer.global_step
    if trainer.should_stop or epochs_done or steps_done:
        raise InputError("this Trainer has finished a run already: make a new one for each fit")


def check_checkpoint(path: CheckpointPath) -> None:
    lightning_finds_it = path in (None, "best", "last", "hpc") or ":" in str(path)
    if not lightning_finds_it and not Path(str(path)).exists():
        raise InputError(f"there is no checkpoint at {quote(str(path))}")


class _VerifyingIO(CheckpointIO):
    """Refuses a checkpoint of other ratings, before any of its weights reach the model."""

    def __init__(self, inner: CheckpointIO, data: RatingsDataModule) -> None:
        self.inner = inner
        self.data = data

    def load_checkpoint(self, path: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        checkpoint = self.inner.load_checkpoint(path, *arguments, **keywords)
        if "pytorch-lightning_version" not in checkpoint:
            return checkpoint  # the bare weights that forked or spawned workers hand back
        saved = checkpoint.get(type(self.data).__qualname__)
        if saved is None:
            raise InputError(
                f"the checkpoint {quote(str(path))} does not say which ratings it was trained on, "
                "so it may have seen those that are held out now: train without it"
            )
        self.data.load_state_dict(saved)
        return checkpoint

    def save_checkpoint(self, *arguments: Any, **keywords: Any) -> None:
        self.inner.save_checkpoint(*arguments, **keywords)

    def remove_checkpoint(self, path: Any) -> None:
        self.inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self.inner.teardown()


@contextmanager
def _with_our_parts(trainer: Any, data: RatingsDataModule, ours: list[Callback]) -> Iterator[None]:
    """Put our callbacks ahead of the Trainer's own, verify checkpoints, and then undo both."""
    checkpoint_io = trainer.strategy.checkpoint_io
    trainer.strategy.checkpoint_io = _VerifyingIO(checkpoint_io, data)
    trainer.callbacks = [*ours, *trainer.callbacks]
    try:
        yield
    finally:
        trainer.callbacks = [callback for callback in trainer.callbacks if callback not in ours]
        trainer.strategy.checkpoint_io = checkpoint_io


@contextmanager
def _with_compiled_forward(learner: Any) -> Iterator[None]:
    """Give the module inside `torch.compile` the compiled `forward`, for its own steps to call.

    Lightning would compile the steps whole, which fails on `self.log` and outlasts the run.
    """
    module = uncompiled(learner)
    if module is learner or "forward" in vars(module):
        yield
        return
    module.forward = learner.dynamo_ctx(module.forward)
    try:
        yield
    finally:
        del module.forward


def run_trainer(
    trainer: Trainer,
    learner: Any,
    data: RatingsDataModule,
    callbacks: list[Callback],
    ckpt_path: CheckpointPath,
) -> None:
    """`trainer.fit`, with some callbacks of our own. The Trainer keeps none of them."""
    package = package_of(type(trainer), "Trainer")
    with (
        accepted_by(package, [uncompiled(learner), data, *callbacks]),
        _with_our_parts(trainer, data, callbacks),
        _with_compiled_forward(learner),
        interruptible(trainer),
    ):
        path = None if ckpt_path is None else str(ckpt_path)
        trainer.fit(uncompiled(learner).train(), datamodule=data, ckpt_path=path)
