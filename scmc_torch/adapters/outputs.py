"""Adapters for models that return something other than ratings."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from scmc_torch._internal.checks import as_tensor, quote
from scmc_torch._internal.precision import dtype_for_units
from scmc_torch.adapters.base import Adapter
from scmc_torch.completer import Rescaled, call_on_entries
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ModelError
from scmc_torch.rules.model_hooks import MAX_OWN_LEVELS

__all__ = ["FromLogits", "FromUnitInterval"]


class FromUnitInterval(Adapter):
    """A model whose output lies between 0 and 1, stretched over the scale of the ratings.

    Args:
        model: A completer, or another adapter, that ends in a sigmoid.
        scale: The ratings `(low, high)` that 0 and 1 stand for.

    Examples:
        >>> model = FromUnitInterval(lambda rows, cols: torch.sigmoid(rows - cols), scale=(1, 5))
        >>> model(torch.tensor([2, 99]), torch.tensor([2, 0]))
        tensor([3., 5.])
    """

    in_rating_units = True

    def __init__(self, model: Callable[..., Any], scale: tuple[float, float]) -> None:
        super().__init__(model)
        try:
            self.low, self.high = map(float, scale)
        except (TypeError, ValueError):
            self.low = self.high = math.nan
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"scale must be two finite numbers (low, high), got {quote(scale)}")

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        shares = self.call(rows, cols)
        dtype = dtype_for_units(self.low, self.high - self.low)
        shares = shares.to(torch.promote_types(shares.dtype, dtype))
        return self.low + (self.high - self.low) * shares

    def _holder(self) -> Any:
        """The model's hooks work from 0 to 1, and this converts them."""
        return (
            None if self.module is None else Rescaled(self.module, self.low, self.high - self.low)
        )

    def _around(self, holder: Any, ratings: Ratings) -> Self:
        return super()._around(holder.module, ratings)


class FromLogits(Adapter):
    """A classifier over the levels of the ratings. It predicts their mean under its probabilities.

    The probabilities also shape the regions, through the hook `predict_probabilities`.

    Args:
        model: From `(rows, cols)` to `[n, L]` logits or log-probabilities.
        levels: The L evenly spaced ratings that the classes stand for, in increasing order.

    Examples:
        >>> model = FromLogits(lambda rows, cols: torch.zeros(len(rows), 4), levels=[1, 2, 3, 4])
        >>> rows = cols = torch.tensor([0])
        >>> model(rows, cols), model.predict_probabilities(rows, cols)
        (tensor([2.5000]), tensor([[0.2500, 0.2500, 0.2500, 0.2500]]))
    """

    in_rating_units = True
    levels: Tensor

    def __init__(self, model: Callable[..., Any], levels: Any) -> None:
        super().__init__(model)
        grid = as_tensor([] if levels is None else levels, "levels").cpu().double()
        steps = grid.flatten().diff()
        is_grid = grid.ndim == 1 and 2 <= len(grid) <= MAX_OWN_LEVELS and grid.isfinite().all()
        if not (is_grid and steps[0] > 0 and steps.allclose(steps[0], rtol=1e-4, atol=0)):
            raise InputError(
                f"levels must be 2 to {MAX_OWN_LEVELS} evenly spaced, increasing ratings, "
                f"got {quote(levels)}"
            )
        self.keep("levels", grid.to(dtype_for_units(float(grid[0]), float(steps[0]))))

    def _hook(self, name: str) -> Any:
        """The logits say all that the other hooks could."""
        return super()._hook(name) if name == "fold_in" else None

    def predict_probabilities(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n, L]` probabilities of the levels."""
        logits = call_on_entries(self.call, rows, cols)
        if logits.shape != (len(rows), len(self.levels)):
            raise ModelError(
                f"the model must return shape [{len(rows)}, {len(self.levels)}], a logit for each "
                f"level, got {list(logits.shape)}"
            )
        return logits.float().to(self.levels.device).softmax(1)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        chances = self.predict_probabilities(rows, cols)
        if self.levels.dtype == torch.float64:  # a large offset multiplies any error in their sum
            chances = normalize(chances.double(), p=1)
        return (chances * self.levels).sum(1)
