"""The paper's adversarial test weights, which favour the entries that a model gets most wrong."""

import math
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect, gather
from scmc_torch._internal.checks import as_indices, as_tensor, check_range, quote
from scmc_torch._internal.devices import on_cpu
from scmc_torch.errors import InputError
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import ProductWeights

__all__ = ["SlabWeights", "worst_slab"]

_GRID = 200
"""A slab's ends are tried at so many quantiles. A budget of time."""
"""Steps in the search for each face of the slab."""


class SlabWeights(Weights):
    """1 where 0 ≤ row[r] + col[c] ≤ 1, and Gaussian tails of deviation 1/5 on either side."""

    saved = ("row", "col")

    def __init__(self, row: Tensor, col: Tensor) -> None:
        super().__init__()
        self.row = expect(row, "row", None)
        self.col = expect(col, "col", None)
        self.shape = len(row), len(col)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        position = gather(self.row, rows) + gather(self.col, cols)
        return (-0.5 * (5 * (position - position.clamp(0, 1))).square()).exp()


@on_cpu()
def worst_slab(
    user_factors: Any, item_factors: Any, rows: Any, cols: Any, errors: Any, share: float
) -> Weights:
    """Weights on the slab of latent space with the largest mean absolute error.

    The slab's direction comes from least squares, and its two faces from a grid search. This is
    a stress test: it needs true errors, on entries that are used for nothing else.

    Args:
        user_factors: `[n_users, d]` latent features.
        item_factors: `[n_items, d]` latent features.
        rows: `[n]` rows of the entries whose errors are known.
        cols: `[n]` their columns.
        errors: `[n]` errors.
        share: The least share of those entries that the slab must hold. 1 gives uniform weights.

    Examples:
        Errors that grow with the users' one feature put the weight on the last users.

        >>> users = torch.arange(10.0)[:, None]
        >>> rows, cols = torch.arange(10), torch.zeros(10, dtype=torch.long)
        >>> slab = worst_slab(users, torch.ones(1, 1), rows, cols, errors=rows, share=0.3)
        >>> slab(rows, cols).round().tolist()
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
    """
    if not 0 < share <= 1:
        raise InputError(f"share must be above 0 and at most 1, got {quote(share)}")
    users = expect(as_tensor(user_factors, "factors").cpu().double(), "user_factors", None, None)
    items = expect(as_tensor(item_factors, "factors").cpu().double(), "item_factors", None, None)
    abs_errors = expect(as_tensor(errors, "errors").cpu().double().abs(), "errors", None)
    rows = expect(as_indices(rows, "rows").cpu(), "rows", len(abs_errors), dtype=torch.long)
    cols = expect(as_indices(cols, "cols").cpu(), "cols", len(abs_errors), dtype=torch.long)
    check_range(rows, len(users), "rows")
    check_range(cols, len(items), "cols")
    if share == 1:
        return ProductWeights.uniform((len(users), len(items)))
    latent = torch.cat([users[rows], items[cols]], 1)
    direction = torch.linalg.pinv(latent - latent.mean(0)) @ (abs_errors - abs_errors.mean())
    position, order = (latent @ direction).sort()
    cumulative_error = torch.cat([abs_errors.new_zeros(1), abs_errors[order].cumsum(0)])
    # Slab (i, j) holds the sorted entries from cuts[i] up to, but not including, cuts[j].
    cuts = torch.linspace(0, len(abs_errors), _GRID + 1, dtype=torch.float64).round().long()
    counts = cuts - cuts[:, None]
    mean_errors = (cumulative_error[cuts] - cumulative_error[cuts, None]) / counts
    large_enough = counts >= math.ceil(share * len(abs_errors))
    first, last = divmod(int(mean_errors.where(large_enough, -1).argmax()), len(cuts))
    low = position[cuts[first]]
    high = position[cuts[last] - 1]
    if not low < high:
        raise InputError("the worst slab has no width: the factors do not tell the entries apart")
    user_direction, item_direction = direction.split([users.shape[1], items.shape[1]])
    width = high - low
    return SlabWeights((users @ user_direction - low) / width, items @ item_direction / width)
