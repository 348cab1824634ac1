"""A saved factorization as a plain module, so that answering need not import Lightning."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from scmc_torch._internal.buffers import expect
from scmc_torch._internal.devices import has_float64
from scmc_torch._internal.precision import needs_double
from scmc_torch.storage.container import Tensors

__all__ = ["FACTORIZATIONS", "StoredFactors"]

FACTORIZATIONS = ("mf", "als")
"""The built-in completers whose whole prediction is the formula of `StoredFactors`."""


class StoredFactors(nn.Module):
    """`clip(shift + spread * users[u] · items[i], low, high)`, from a factorization's state.

    It gives the very numbers of the model that was saved, but cannot train or take in ratings.

    Attributes:
        spec: The model's part of the manifest. With `state`, it lets the model be saved again.
        state: The model's whole state dict, whose two tables this module shares.
    """

    users: Tensor
    items: Tensor

    def __init__(self, spec: dict[str, Any], state: Tensors) -> None:
        super().__init__()
        self.spec = spec
        self.state = state
        users = state["users"]
        items = state["items"]
        expect(users, "users", spec["config"]["n_users"], None, dtype=users.dtype)
        expect(items, "items", spec["config"]["n_items"], users.shape[1], dtype=users.dtype)
        self.register_buffer("users", users)
        self.register_buffer("items", items)
        self.shift, self.spread, self.low, self.high = state["_extra_state"].tolist()

    def _precision(self) -> torch.dtype:
        wide = needs_double(self.shift, self.spread) and has_float64(self.users.device)
        return torch.promote_types(self.users.dtype, torch.float64 if wide else torch.float32)

    def forward(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n]` predicted ratings for `[n]` user and item indices."""
        scores = (self.users.index_select(0, rows) * self.items.index_select(0, cols)).sum(-1)
        values = scores.to(self._precision()) * self.spread + self.shift
        return values.clamp(self.low, self.high)

    def predict_factors(self) -> tuple[Tensor, Tensor]:
        """`[n_users, d]` and `[n_items, d]`, whose product is the prediction before clipping."""
        precision = self._precision()
        left = pad(self.users.to(precision) * self.spread, (0, 1), value=self.shift)
        return left, pad(self.items.to(precision), (0, 1), value=1.0)
