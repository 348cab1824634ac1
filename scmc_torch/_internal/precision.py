"""Keeping enough digits: when float32 will not do, and switching off TF32 and its kin."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor

__all__ = [
    "ROUNDING",
    "as_rated",
    "dtype_for_units",
    "is_reduced",
    "needs_double",
    "rounding",
    "switch_to_full",
    "typical_size",
]

ROUNDING = {torch.float32: 1e-5, torch.float64: 2e-15}
"""How far a short sum may be off, as a share of its terms. These are judgements: about 100 steps of
the last digit for a model's products, and 10 for an average of ratings."""
_SLIGHT = 1e-4
"""In deviations of the ratings: about what float32 blurs them by where `needs_double` begins."""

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


def dtype_for_units(shift: float, spread: float) -> torch.dtype:
    """The type of a buffer that holds ratings. MPS would refuse a module with one of float64."""
    is_wide = needs_double(shift, spread) and not torch.backends.mps.is_available()
    return torch.float64 if is_wide else torch.float32


def rounding(value: Any, size: Any) -> Any:
    """How far float64 arithmetic on ratings of about this `size` may leave a value off."""
    return ROUNDING[torch.float64] * (abs(value) + abs(size))


def as_rated(threshold: float, values: Tensor) -> float:
    """The threshold; or what float32 makes of it, if the values came as float32 and hold that.

    Ratings of 0.001 that came as float32 are 0.00100000005, and a limit of 0.001 is meant for them.
    """
    single = torch.tensor(threshold, dtype=torch.float64, device="cpu").float().item()
    if single == threshold or not (values == single).any():
        return threshold
    # Whole numbers far from 0 fit float32 too, and there it would move the threshold by a lot.
    is_slight = abs(single - threshold) < _SLIGHT * values.std(correction=0)
    return single if is_slight and values.float().eq(values).all() else threshold


def typical_size(values: Tensor) -> float:
    """The values' mean magnitude, or 1 if they are all 0."""
    return float(values.abs().mean()) or 1.0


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
