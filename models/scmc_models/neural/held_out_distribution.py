"""A distribution for the ratings of a trained model, learned on ratings that it has not seen."""

import torch
from torch import Tensor

from scmc_models.neural.gradients import gradients
from scmc_models.shared.distribution import N_OUTPUTS, N_STATISTICS, LevelDistribution
from scmc_models.shared.tables import Tables
from scmc_torch._internal import generator

__all__ = ["MIN_EXAMPLES", "DistributionHead"]

MIN_EXAMPLES = 30
"""A judgement: from fewer, even the size of the errors is unsure by more than an eighth."""
MAX_EXAMPLES = 10_000
"""A budget of time, which leaves about ten examples for each weight."""
N_INPUTS = 2 + 2 * N_STATISTICS
"""A constant, the score, and the statistics of the user and of the item."""
HIDDEN = 12
"""A judgement, kept small because the validation slice is."""
PRIOR_PRECISION = 30.0
"""Of the weights. A judgement: with few examples the distribution stays near a plain one."""
ITERATIONS = 40
"""Of L-BFGS. A budget of time."""


class DistributionHead(Tables):
    """A small network from a score and two profiles to the parameters of a `LevelDistribution`.

    Its weights are tables, not parameters, since it is fitted after the model's optimiser is done.

    Attributes:
        inner: `[N_INPUTS, HIDDEN]` weights.
        outer: `[N_INPUTS + HIDDEN, N_OUTPUTS]` weights.
        users: `[n_users, profile]`, from `LevelDistribution.profiles`.
        items: Likewise.
    """

    inner: Tensor
    outer: Tensor
    users: Tensor
    items: Tensor

    def __init__(self) -> None:
        super().__init__("inner", "outer", "users", "items")
        self.distribution = LevelDistribution()

    def forward(self, rows: Tensor, cols: Tensor, scores: Tensor) -> Tensor:
        """`[n, L]` log probabilities for entries with these standardised predictions."""
        users, items = self.users[rows], self.items[cols]
        scores = scores.to(users)
        column = scores[:, None]
        known = [torch.ones_like(column), column, users[:, :N_STATISTICS], items[:, :N_STATISTICS]]
        inputs = torch.cat(known, 1)
        outputs = torch.cat([inputs, (inputs @ self.inner).tanh()], 1) @ self.outer
        return self.distribution(outputs, scores, users, items)

    def fit(self, rows: Tensor, cols: Tensor, scores: Tensor, values: Tensor) -> None:
        """Maximise the posterior given standardised ratings, on the CPU."""
        random = generator(0, "distribution")
        some = torch.randperm(len(rows), generator=random)[:MAX_EXAMPLES]
        rows, cols, scores, values = rows[some], cols[some], scores[some], values[some]
        self.inner = (0.3 * torch.randn(N_INPUTS, HIDDEN, generator=random)).to(self.users)
        self.outer = self.users.new_zeros(N_INPUTS + HIDDEN, N_OUTPUTS)
        weights = [self.inner.requires_grad_(), self.outer.requires_grad_()]
        optimizer = torch.optim.LBFGS(weights, max_iter=ITERATIONS, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            # The first row of `outer` holds the intercepts, which are left nearly free.
            penalty = self.outer[1:].square().sum() + 0.1 * self.outer[0].square().sum()
            penalty = penalty + 0.3 * self.inner.square().sum()
            loss = self.distribution.surprise(self(rows, cols, scores), values)
            loss = loss + penalty * (PRIOR_PRECISION / 2 / len(rows))
            self.inner.grad, self.outer.grad = gradients(loss, weights)
            return loss

        optimizer.step(objective)
        self.store(inner=self.inner, outer=self.outer)
