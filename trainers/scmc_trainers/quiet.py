"""Running Lightning without leaving a trace on the process."""

import logging
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng

__all__ = ["interruptible", "quiet", "seeded"]

_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.pytorch.accelerators.cuda",
    "lightning.fabric.accelerators.cuda",
)
# Advice about choices that are ours, and that the caller cannot act on.
_ADVICE = (
    "You passed in a `val_dataloader` but have no `validation_step`",
    "Total length of .* across ranks is zero",
    "The number of training batches .* is smaller than the logging interval",
    "ReduceLROnPlateau conditioned on metric val_loss which is not available",
    ".* available but not used",
    r".*isinstance\(treespec, LeafSpec\)",
)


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


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, which initialisers and dropout use, then put them back."""
    with isolate_rng():
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Keep Ctrl-C a `KeyboardInterrupt`. Lightning exits instead, and leaves the key disabled."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
