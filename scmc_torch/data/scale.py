"""The range that ratings can take, and the grid that they may sit on."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import span_text
from scmc_torch.errors import InputError

Scale = tuple[float, float] | None
ScaleSetting = Scale | Literal["auto"]

MAX_LEVELS = 21  # as in -10 to 10, or 0 to 10 in halves
_FIRST_LOOK = 4096  # a budget: the values that show at a glance whether there are too many levels
_ON_THE_GRID = 1e-5  # in steps: what float32 can blur a level by, on a scale of 20 steps
_BLOCK = 2**18  # `isin` holds a byte for each pair of a value and a level


def find_grid(values: Tensor) -> Tensor | None:
    """The evenly spaced levels that all values sit on, if at most `MAX_LEVELS` suffice."""
    seen = values[:: max(1, len(values) // _FIRST_LOOK)].unique()
    if len(seen) <= MAX_LEVELS:  # only then is a pass over all the values worth its cost
        unseen = [part[~torch.isin(part, seen)].unique() for part in values.split(_BLOCK)]
        seen = torch.cat([seen, *unseen]).unique()
    if not 2 <= len(seen) <= MAX_LEVELS:
        return None
    # A few arbitrary numbers fit some grid by chance, so ask for repeats or round values.
    if len(values) < 2 * len(seen) and (seen * 2).frac().any():
        return None
    position = (seen - seen[0]) / (seen[-1] - seen[0])
    for steps in range(len(seen) - 1, MAX_LEVELS):
        nearest = (position * steps).round()
        if (position * steps - nearest).abs().max() < _ON_THE_GRID and nearest.diff().all():
            levels = torch.linspace(seen[0], seen[-1], steps + 1, dtype=seen.dtype, device="cpu")
            return levels.index_put((nearest.long(),), seen)
    return None


def check_scale(scale: Any, values: Tensor) -> ScaleSetting:
    if scale is None:
        return None
    if isinstance(scale, str) and scale == "auto":
        return "auto"
    try:
        low, high = map(float, [] if isinstance(scale, str) else scale)
    except (TypeError, ValueError, OverflowError):
        low = high = math.nan
    if not low < high:
        raise InputError(
            f"scale must be (low, high) with low < high, None or 'auto', got {quote(scale)}"
        )
    outside = values[(values < low) | (values > high)]
    if len(outside):
        raise InputError(
            f"{len(outside):,} ratings lie outside the scale {span_text(low, high)}, "
            f"such as {float(outside[0])}"
        )
    return low, high
