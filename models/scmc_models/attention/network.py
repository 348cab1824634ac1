"""The network of `attention`."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from scmc_models.attention.neighbours import DISTANCES, SIGNALS, TOKEN_SIZE, Reading
from scmc_models.shared.components import MAX_COMPONENTS
from scmc_models.shared.distribution import N_OUTPUTS, N_STATISTICS
from scmc_models.shared.schedule import drop_out

__all__ = ["AttentionNetwork"]

N_VALUES = 6
"""Learned values that a head averages, beside the ratings and residuals. A judgement."""
SUMMARY_SIZE = 1 + 2 * N_STATISTICS
"""The factorization's prediction, and the statistics of the user and of the item."""
FEATURE_SIZE = 16
"""Units that read the features of the user, and of the item. A judgement."""
MAX_LOGIT = 30
"""Keeps a sum of exponentials far below the largest float32."""


class _Pooling(nn.Module):
    """Several weighted averages of one side's neighbours, with learned weights.

    A neighbour's weight is exp(logit) / (1 + Σ exp(logit)). The 1 stands for attending to nobody,
    so that a few poor neighbours count for little.
    """

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.from_token = nn.Linear(TOKEN_SIZE, width)
        self.from_summary = nn.Linear(SUMMARY_SIZE, width, bias=False)
        self.output = nn.Linear(width, heads + N_VALUES)
        # The heads start as kernels of taste or of features, broad or narrow.
        head = torch.arange(heads)
        kernels = (head % 2 == torch.arange(2)[:, None]) * (1.0 + 2 * (head // 2 % 2))
        self.sharpness = nn.Parameter(kernels)

    def forward(self, tokens: Tensor, presence: Tensor, summary: Tensor) -> Tensor:
        """`[n, heads * (N_VALUES + 3)]`: each head's averages, and its log total weight."""
        n, n_neighbours = presence.shape
        # With the neighbours along the last axis, every step below is vectorised.
        traits = tokens.flatten(0, 1).T
        context = self.from_summary(summary) + self.from_token.bias
        hidden = (self.from_token.weight @ traits).unflatten(1, (n, n_neighbours))
        hidden = (hidden + context.T.contiguous()[..., None]).relu_().flatten(1)
        outputs = torch.addmm(self.output.bias[:, None], self.output.weight, hidden)
        logits, values = outputs.split([self.heads, N_VALUES])
        logits = (logits - self.sharpness.T @ traits[DISTANCES]).unflatten(1, (n, n_neighbours))
        weights = logits.float().clamp(max=MAX_LOGIT).exp() * presence
        total = 1 + weights.sum(2, keepdim=True)
        values = torch.cat([values, traits[SIGNALS]]).unflatten(1, (n, n_neighbours))
        averages = (weights / total).to(values).transpose(0, 1) @ values.permute(1, 2, 0)
        return torch.cat([averages.flatten(1), total[..., 0].T.log() / 2], 1).to(tokens)


def _read_components(layer: nn.Linear, components: Tensor) -> Tensor:
    """The layer's output for `[n, f]` components, which may be fewer than it has room for."""
    if not components.shape[1]:  # on MPS, a layer with no inputs would end the process
        components = components.new_zeros(len(components), 1)
    return linear(components, layer.weight[:, : components.shape[1]], layer.bias)


class AttentionNetwork(nn.Module):
    """From a `Reading` and side information to a correction and a distribution.

    Args:
        hidden: Units in each of the last two layers. Each neighbour passes through half as many.
        heads: Weighted averages taken on each side.
        dropout: The share of the last two layers' units that a training step drops.
    """

    def __init__(self, hidden: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.dropout = dropout
        self.poolings = nn.ModuleList(_Pooling(hidden // 2, heads) for _ in range(2))
        self.from_user = nn.Linear(MAX_COMPONENTS, FEATURE_SIZE)
        self.from_item = nn.Linear(MAX_COMPONENTS, FEATURE_SIZE)
        n_inputs = SUMMARY_SIZE + 2 * heads * (N_VALUES + 3) + 3 * FEATURE_SIZE
        self.first = nn.Linear(n_inputs, hidden)
        self.second = nn.Linear(hidden, hidden)
        self.output = nn.Linear(hidden + n_inputs, 1 + N_OUTPUTS)
        # So that training starts from the factorization's own prediction.
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(
        self, reading: Reading, components: list[Tensor], generator: torch.Generator | None = None
    ) -> Tensor:
        """`[n, 1 + N_OUTPUTS]`, given the `[n, f]` components of the users and of the items.

        Units are dropped only if there is a `generator`.
        """
        scores, tokens, presence, profiles = (part.to(self.first.weight) for part in reading)
        summary = torch.cat([scores[:, None], profiles[..., :N_STATISTICS].flatten(1)], 1)
        pooled = [
            pooling(tokens[:, side], presence[:, side], summary)
            for side, pooling in enumerate(self.poolings)
        ]
        user, item = map(_read_components, (self.from_user, self.from_item), components)
        inputs = torch.cat([summary, *pooled, user, item, user * item], 1)
        hidden = drop_out(silu(self.first(inputs)), self.dropout, generator)
        hidden = hidden + drop_out(silu(self.second(hidden)), self.dropout, generator)
        return self.output(torch.cat([hidden, inputs], 1))
