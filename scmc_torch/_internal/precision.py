"""Keeping enough digits: when float32 will not do, and switching off TF32 and its kin."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch

__all__ = ["is_reduced", "needs_double", "switch_to_full"]

# Torch 2.9 added an `fp32_precision` to each of these, beside the two older switches.
_NEWER_SETTINGS: list[Any] = [
    setting
    for backend, operation in (
        (torch.backends.cuda, "matmul"),
        (torch.backends.mkldnn, "matmul"),
        (torch.backends.cudnn, "conv"),
        (torch.backends.cudnn, "rnn"),
    )
    if hasattr(setting := getattr(backend, operation, None), "fp32_precision")
]


def needs_double(shift: float, spread: float) -> bool:
    """Whether float32 would blur ratings of this mean and deviation."""
    return abs(shift) > 1e3 * spread or not 1e-15 < spread < 1e15


def is_reduced() -> bool:
    """Whether float32 products or convolutions may drop digits."""
    try:
        if torch.get_float32_matmul_precision() != "highest":
            return True
        return torch.cuda.is_initialized() and torch.backends.cudnn.allow_tf32
    except RuntimeError:  # the older switches cannot be read once the newer ones contradict them
        return True


def _restore_newer(setting: Any, value: str) -> None:
    # "none" follows the backend's general setting, which is where the value may have come from.
    for attempt in ("none", value):
        if setting.fp32_precision != value:
            setting.fp32_precision = attempt


def switch_to_full() -> Callable[[], None]:
    """Ask for full precision everywhere, and return the function that undoes it."""
    undo = ExitStack()
    for setting in _NEWER_SETTINGS:
        undo.callback(_restore_newer, setting, setting.fp32_precision)
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    with suppress(RuntimeError):
        undo.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
        torch.backends.cudnn.allow_tf32 = False
    torch.set_float32_matmul_precision("highest")
    for setting in _NEWER_SETTINGS:
        if setting.fp32_precision != "none":
            setting.fp32_precision = "ieee"
    return undo.close
