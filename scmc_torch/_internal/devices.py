"""Choosing the one device that a job runs on, and the size of its blocks of work."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from scmc_torch._internal.checks import quote
from scmc_torch.errors import InputError, warn

__all__ = [
    "Device",
    "block_size",
    "float64_device",
    "has_float64",
    "on_cpu",
    "pick_device",
    "return_freed_memory",
]

Device = torch.device | str | None

_PREFERRED = ("cuda", "mps")
_WITHOUT_FLOAT64 = ("mps",)
_ACCELERATOR_BLOCKS = 64
"""A memory budget: a block of 1 MiB, which suits a CPU's cache, becomes one of 64 MiB."""
_MANY_RATINGS = 2_000_000
"""A judgement: with fewer, the heap's gaps are small beside the imports."""
_C_LIBRARY: Any = ctypes.CDLL(None) if sys.platform == "linux" else None


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64, which MPS cannot."""
    return device.type not in _WITHOUT_FLOAT64


def float64_device(device: torch.device) -> torch.device:
    """The device itself, or the CPU if it has no float64."""
    return device if has_float64(device) else torch.device("cpu")


def block_size(for_cpu: int, device: torch.device) -> int:
    """How much to work on at once, given the amount that suits a CPU's cache.

    An accelerator pays for each operation that it is sent, and so takes far larger blocks.
    """
    return for_cpu if device.type == "cpu" else for_cpu * _ACCELERATOR_BLOCKS


def return_freed_memory(n_ratings: int) -> None:
    """Hand the heap's gaps back to the system, between the steps of a job on many ratings.

    glibc keeps freed tensors of up to 32 MiB, and often cannot fit later ones into their places.
    """
    if n_ratings >= _MANY_RATINGS and hasattr(_C_LIBRARY, "malloc_trim"):
        _C_LIBRARY.malloc_trim(0)


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make new tensors on the CPU, whatever default device the caller has set."""
    # In torch 2.6, `get_default_device` misses a `with torch.device(...)` block.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


def _count(kind: str) -> int:
    """How many devices of a kind there are. Unlike `is_available`, this does not start CUDA."""
    backend: Any = getattr(torch, kind, None)
    return int(backend.device_count()) if hasattr(backend, "device_count") else 0


def _with_index(device: torch.device) -> torch.device:
    if device.type == "cpu":
        return torch.device("cpu")
    if device.index is not None:
        return device
    # Asking for the current device would start CUDA, after which no process can be forked.
    started = device.type == "cuda" and torch.cuda.is_initialized()
    return torch.device(device.type, torch.cuda.current_device() if started else 0)


def _run_a_kernel(device: torch.device) -> None:
    torch.ones(1, device=device).add(1).item()


def _first_that_works() -> torch.device:
    """An accelerator can be listed and still not run, as when torch has no kernels for its age."""
    for kind in filter(_count, _PREFERRED):
        device = _with_index(torch.device(kind))
        try:
            _run_a_kernel(device)
        except (RuntimeError, AssertionError) as error:
            reason = str(error).strip().partition("\n")[0]
            warn(f"{device} is present but cannot run ({reason}), so the CPU is used")
        else:
            return device
    return torch.device("cpu")


def pick_device(device: Device = None) -> torch.device:
    """The device asked for. `None` and `"auto"` mean an accelerator that works, if there is one.

    Only those two start the accelerator, in order to try it.
    """
    if device is None or device == "auto":
        return _first_that_works()
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        problem = f"unknown device {quote(device)}"
    else:
        if (chosen.index or 0) < _count(chosen.type):
            return _with_index(chosen)
        problem = f"the device {quote(str(chosen))} is not available"
    choices = ["auto", *filter(_count, _PREFERRED), "cpu"]
    raise InputError(f"{problem}; choose from {', '.join(choices)}")
