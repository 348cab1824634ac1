"""The multilayer branch of neural collaborative filtering."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from scmc_models.shared.base import check_size
from scmc_models.shared.schedule import MAX_DEPTH, MAX_WIDTH, drop_out
from scmc_torch._internal import quote
from scmc_torch.errors import InputError

__all__ = ["Tower", "check_layers", "quiet_output"]


def check_layers(layers: Any) -> list[int]:
    """The widths of a tower's layers. A single number is one layer."""
    layers = layers if isinstance(layers, list | tuple) else [layers]
    if len(layers) > MAX_DEPTH:
        raise InputError(f"layers must list at most {MAX_DEPTH} widths, got {quote(layers)}")
    return [check_size(width, "a width in layers", MAX_WIDTH) for width in layers]


def quiet_output(n_inputs: int, n_outputs: int) -> nn.Linear:
    """A last layer that starts small, so that training begins near the factorization."""
    layer = nn.Linear(n_inputs, n_outputs)
    nn.init.uniform_(layer.weight, -0.1 * n_inputs**-0.5, 0.1 * n_inputs**-0.5)
    nn.init.zeros_(layer.bias)
    return layer


class Tower(nn.Module):
    """MLP([p, q, p ⊙ q, s]) for a user's vector p, an item's q and the factorization's score s.

    Reading s lets the tower bend it, as ratings with a floor or a ceiling need.

    Args:
        size: The length of p and of q.
        layers: The width of each hidden layer.
        dropout: The share of hidden units that a training step drops.
    """

    def __init__(self, size: int, layers: Sequence[int], dropout: float) -> None:
        super().__init__()
        self.dropout = dropout
        self.layers = nn.ModuleList(map(nn.Linear, [3 * size + 1, *layers], layers))
        self.output = quiet_output(layers[-1], 1)

    def forward(
        self, users: Tensor, items: Tensor, scores: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """`[n]` corrections. Units are dropped only if there is a `generator`."""
        units = torch.cat([users, items, users * items, scores[:, None]], 1)
        for layer in self.layers:
            units = drop_out(silu(layer(units)), self.dropout, generator)
        return self.output(units)[:, 0]
