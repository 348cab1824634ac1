"""Spreads and distributions that a completer predicts for itself."""

from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import as_tensor
from scmc_torch.completer import Model, as_column, call_on_entries, evaluating, model_device
from scmc_torch.errors import ModelError

__all__ = [
    "MAX_OWN_LEVELS",
    "has_own_spread",
    "own_levels",
    "predict_probabilities",
    "predict_reach",
]

MAX_OWN_LEVELS = 128
"""A budget, since every entry of a query carries a number for each level. It admits 0 to 100."""


def has_own_spread(model: Model) -> bool:
    return any(
        callable(getattr(model, f"predict_{kind}", None)) for kind in ("spread", "quantiles")
    )


def predict_reach(model: Model, rows: Tensor, cols: Tensor, center: Tensor) -> Tensor:
    """`[n, 2]` distances below and above the `[n]` predictions."""
    device = model_device(model) or rows.device
    rows, cols = rows.to(device), cols.to(device)
    quantiles = getattr(model, "predict_quantiles", None)
    if callable(quantiles):
        with evaluating(model):
            ends = as_tensor(call_on_entries(quantiles, rows, cols), "predict_quantiles")
        if ends.shape != (len(rows), 2):
            raise ModelError(
                f"predict_quantiles must return shape [{len(rows)}, 2], got {list(ends.shape)}"
            )
        low, high = ends.to(center.device).double().aminmax(dim=1)
        # A prediction at or past one quantile must not leave that side unable to grow.
        least = (high - low) / 20
        return torch.stack([(center - low).maximum(least), (high - center).maximum(least)], 1)
    spread = getattr(model, "predict_spread", None)
    if not callable(spread):
        raise ModelError("the rule needs a model with predict_spread or predict_quantiles")
    with evaluating(model):
        values = as_column(call_on_entries(spread, rows, cols), len(rows), "predict_spread")
    return values.to(center.device).double().abs()[:, None].expand(-1, 2)


def own_levels(model: Model) -> Tensor | None:
    """The `[L]` ratings that the completer's `predict_probabilities` is about, if it has both."""
    given = getattr(model, "levels", None)
    if given is None or not callable(getattr(model, "predict_probabilities", None)):
        return None
    levels = as_tensor(given, "levels").cpu().double()
    if levels.ndim == 1 and 2 <= len(levels) <= MAX_OWN_LEVELS:
        even = torch.linspace(levels[0], levels[-1], len(levels), dtype=torch.float64)
        if levels[-1] > levels[0] and (levels - even).abs().max() <= 1e-3 * (even[1] - even[0]):
            return even
    raise ModelError(
        f"the model's levels must be 2 to {MAX_OWN_LEVELS} evenly spaced, increasing ratings"
    )


def predict_probabilities(model: Any, rows: Tensor, cols: Tensor, n_levels: int) -> Tensor:
    """`[n, L]` chances of the levels, on the device of `rows`."""
    if not callable(getattr(model, "predict_probabilities", None)):
        raise ModelError("the rule needs a model with predict_probabilities")
    device = model_device(model) or rows.device
    with evaluating(model):
        output = call_on_entries(model.predict_probabilities, rows.to(device), cols.to(device))
    chances = as_tensor(output, "predict_probabilities")
    if chances.shape != (len(rows), n_levels):
        raise ModelError(
            f"predict_probabilities must return shape [{len(rows)}, {n_levels}], "
            f"got {list(chances.shape)}"
        )
    return chances.to(rows.device).double()
