"""Checks on arguments, whose errors quote the value received."""

import math
import numbers
import reprlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch.errors import InputError, LimitError
from scmc_torch.limits import MAX_GROUP_SIZE

_SHORT_REPR = reprlib.Repr()
_SHORT_REPR.maxstring = _SHORT_REPR.maxother = _SHORT_REPR.maxlong = 80


def quote(value: object) -> str:
    """A short `repr` with control characters escaped, safe to put in a message."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:  # `repr` may refuse it
        return "a number of over 300 digits"
    return _SHORT_REPR.repr(value.item() if isinstance(value, np.generic) else value)


def as_real(value: Any) -> float:
    """One number as a float, which is infinite if it is too large. Anything else is NaN."""
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) == ():
        value = value.item()
    try:
        return float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def check_rating(value: Any, name: str) -> float:
    """A number that is not NaN. `True` and `False` are the ratings 1 and 0."""
    if math.isnan(rating := as_real(value)):
        raise InputError(f"{name} must be a rating, got {quote(value)}")
    return rating


def check_share(value: Any, name: str, example: str) -> float:
    """A number between 0 and 1 that is not so small that 1 minus it is 1."""
    share = as_real(value)
    if not 0 < share < 1:
        raise InputError(
            f"{name} must lie strictly between 0 and 1 ({example}), got {quote(value)}"
        )
    if 1 - share == 1:
        raise InputError(f"{name} is too small to be told from 0 ({example}), got {quote(value)}")
    return share


def check_alpha(alpha: Any) -> float:
    """The share of regions that may miss."""
    return check_share(alpha, "alpha", "0.1 asks for 90% coverage")


def check_hit_rate(hit_rate: Any) -> float:
    """The share of a selection that should be hits."""
    return check_share(hit_rate, "hit_rate", "0.9 asks for nine hits in ten")


def check_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number of at least `least`, and within a limit of `most`. `True` is not one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {quote(value)}")
    if most is not None and int(value) > most:
        raise LimitError(f"{name} is limited to {most:,}, got {quote(value)}")
    if int(value) > sys.float_info.max:
        raise LimitError(f"{name} is too large, got {quote(value)}")
    return int(value)


def check_group_size(value: Any) -> int:
    return check_count(value, "group_size", most=MAX_GROUP_SIZE)


def check_choice(value: Any, known: Iterable[str], what: str) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"unknown {what} {quote(value)}; choose from {', '.join(names)}")
    return value


def as_tensor(data: Any, name: str) -> Tensor:
    """Numbers as a tensor. A tensor keeps its device, and Python floats keep their precision."""
    if isinstance(data, Tensor):
        tensor = data.detach()
    else:
        try:
            array = np.asarray(data)
            if array.dtype.kind in "OUS":
                array = array.astype(np.float64)
            elif array.dtype.kind == "u":
                array = array.astype(np.int64)
            tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    if tensor.is_complex():
        raise InputError(f"{name} must be real numbers, got {tensor.dtype}")
    return tensor


def as_indices(data: Any, name: str) -> Tensor:
    """Integers as an int64 tensor. Floats and masks are refused, never rounded."""
    if isinstance(data, Tensor) and data.dtype == torch.long:
        return data
    tensor = as_tensor(data, name)
    if tensor.numel() and (tensor.is_floating_point() or tensor.dtype == torch.bool):
        raise InputError(f"{name} must be integer indices, got {tensor.dtype}")
    return tensor.long()


def check_range(indices: Tensor, size: int, name: str) -> None:
    """Refuse an index outside 0 to `size` − 1, which torch would wrap round or crash on."""
    if not indices.numel():
        return
    low, high = map(int, torch.aminmax(indices))
    if low < 0 or high >= size:
        outside = low if low < 0 else high
        raise InputError(f"{name} must lie between 0 and {size - 1}, got {outside}")
