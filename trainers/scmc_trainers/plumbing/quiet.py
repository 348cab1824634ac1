"""Running Lightning without leaving a trace on the process."""

import logging
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer

from scmc_torch._internal import GLOBAL_STATE_LOCK

__all__ = ["RandomStream", "interruptible", "quiet", "seed_accelerator"]

_PACKAGES = "lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"
_LOGGERS = [
    f"{package}.{module}"
    for package in _PACKAGES
    for module in ("utilities.rank_zero", "accelerators.cuda")
]
# Advice about choices that are ours, and that the caller cannot act on.
_ADVICE = (
    "You passed in a `val_dataloader` but have no `validation_step`",
    "Total length of .* across ranks is zero",
    "The number of training batches .* is smaller than the logging interval",
    "ReduceLROnPlateau conditioned on metric val_loss which is not available",
    ".* available but not used",
    r".*isinstance\(treespec, LeafSpec\)",
)
_SIGTERM_STATUS = 128 + signal.SIGTERM


def _above_info(record: logging.LogRecord) -> bool:
    return record.levelno > logging.INFO


@contextmanager
def quiet(banners: bool = False) -> Iterator[None]:
    """Hide Lightning's advice about our own choices and, unless `banners`, its banners and tips."""
    loggers = [] if banners else [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addFilter(_above_info)
    try:
        with warnings.catch_warnings():
            for message in _ADVICE:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(_above_info)


def seed_accelerator(device: torch.device, seed: int) -> None:
    """Seed one device's generator. `torch.manual_seed` would seed those of all the others too."""
    state = torch.Generator(device).manual_seed(seed).get_state()
    torch.get_device_module(device).set_rng_state(state, device)


def _swap_global_states(states: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
    """Set the states of torch's, Python's and NumPy's generators, and return the old ones."""
    previous = torch.get_rng_state(), random.getstate(), np.random.get_state()  # noqa: NPY002
    torch.set_rng_state(states[0])
    random.setstate(states[1])
    np.random.set_state(states[2])  # noqa: NPY002
    return previous


class RandomStream:
    """A seeded state for the global generators, which initialisers and dropout draw from."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._states = (
            torch.Generator().manual_seed(seed).get_state(),
            random.Random(seed).getstate(),
            np.random.RandomState(seed % 2**32).get_state(),
        )

    @contextmanager
    def active(self, device: torch.device | None = None) -> Iterator[None]:
        """Draw from this stream inside the block, going on where its last block stopped.

        Other threads wait for their turn. An accelerator is seeded, and so started, only if it is
        the `device` given.
        """
        with GLOBAL_STATE_LOCK, ExitStack() as undo:
            callers_states = _swap_global_states(self._states)
            try:
                if device is not None and device.type != "cpu":
                    backend = torch.get_device_module(device)
                    undo.callback(backend.set_rng_state, backend.get_rng_state(device), device)
                    seed_accelerator(device, self.seed)
                yield
            finally:
                undo.close()
                self._states = _swap_global_states(callers_states)


@contextmanager
def interruptible(trainer: Trainer) -> Iterator[None]:
    """Keep Ctrl-C a `KeyboardInterrupt`, and let SIGTERM end in status 143.

    Lightning exits on Ctrl-C and leaves the key disabled, and exits with status 0 on SIGTERM.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None
        if error.code is not None or not trainer.received_sigterm:
            raise
    if trainer.received_sigterm:  # even if it came too late for Lightning to notice
        raise SystemExit(_SIGTERM_STATUS)
