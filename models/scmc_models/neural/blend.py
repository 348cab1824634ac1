"""A network on top of `mf`, weighted by what it adds on ratings that neither has seen."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.tables import Tables

__all__ = ["Blend"]

PRIOR_SHARES = (1.0, 0.5)
"""For unrated ids, which `mf` takes for obscure and not new; and the middle for rated ones."""
PRIOR_DEVIATIONS = (0.15, 12**-0.5)
"""The second is that of a share that is uniform on [0, 1]. The first is a judgement: it takes
some hundreds of obscure ids, as in a long tail, to outweigh what suits a new release."""


def _factorization_for(users: Tensor, items: Tensor) -> MatrixFactorization:
    """An unfitted model with room for these factors.

    It is built outside the class, because Lightning 2.5's `save_hyperparameters` takes a caller
    that uses `super()` for a constructor, and fails to find its arguments.
    """
    return MatrixFactorization(len(users), len(items), rank=users.shape[1] - 2)


class Blend(Tables):
    """score = mf + share · (network − mf), with a share from 0 to 1.

    `mf` solves each user's and item's posterior exactly. A network only approaches it, by noisy
    steps or through an encoder, and with few ratings for each id that loses more than the network
    adds. The share is then near 0. Where both have a point, the blend is better than either.

    A model from a file of format 1 or 2 has no factorization, and its network answers alone.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        shapes: The model's `table_shapes`, which say whether it has a factorization.

    Attributes:
        shares: `[2]`, for entries whose user or item has no rating, and for all others.
    """

    shares: Tensor
    factorization: MatrixFactorization

    def __init__(self, n_users: int, n_items: int, shapes: Any) -> None:
        super().__init__("shares")
        key = "blend.factorization.user_prior.covariance"
        match shapes.get(key) if isinstance(shapes, Mapping) else None:
            case [int(size), _]:
                self.factorization = MatrixFactorization(n_users, n_items, rank=size - 1)
                self.factorization.requires_grad_(False)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A checkpoint or a worker may bring a factorization that this process has not fitted.
        users = state_dict.get(f"{prefix}factorization.users")
        items = state_dict.get(f"{prefix}factorization.items")
        if users is not None and items is not None:
            self.take(_factorization_for(users, items))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def take(self, factorization: MatrixFactorization) -> None:
        """Put the network on top of this factorization. The shares stay as they are."""
        factorization.requires_grad_(False).train(self.training)
        self.factorization = factorization.to(self._placement)
        if not self.filled:
            self.store(shares=torch.tensor(PRIOR_SHARES))

    def _rated(self, rows: Tensor, cols: Tensor) -> Tensor:
        model = self.factorization
        return (model.user_prior.counts[rows] > 0) & (model.item_prior.counts[cols] > 0)

    def forward(self, rows: Tensor, cols: Tensor, network: Tensor) -> Tensor:
        """`[n]` scores of entries, given the network's."""
        if not self.filled:
            return network
        plain = self.factorization.score(rows, cols)
        return plain + self.shares[self._rated(rows, cols).long()] * (network - plain)

    @torch.no_grad()
    def weigh(self, rows: Tensor, cols: Tensor, network: Tensor, values: Tensor) -> None:
        """Set the shares from the network's `[n]` scores of unseen standardised ratings.

        Each is the posterior mean in a regression of `mf`'s errors on the network's departures.
        """
        plain = self.factorization.score(rows, cols).float()
        errors = values.to(plain) - plain
        departures = network.float() - plain
        noise = errors.square().mean().minimum((errors - departures).square().mean())
        pull = noise.clamp(min=torch.finfo().eps) / plain.new_tensor(PRIOR_DEVIATIONS).square()
        rated = self._rated(rows, cols)
        by_kind = torch.stack([~rated, rated]) * departures
        agreement = (by_kind * errors).sum(1) + pull * plain.new_tensor(PRIOR_SHARES)
        self.shares.copy_((agreement / (by_kind.square().sum(1) + pull)).clamp(0, 1))

    def factors(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Factors of the blend, from `[n_users, d]` and `[n_items, d]` ones of the network."""
        if not self.filled:
            return left, right
        model = self.factorization
        users = torch.cat([left, model.users.to(left)], 1)
        rated_users = model.user_prior.counts[:, None] > 0
        rated_items = model.item_prior.counts[:, None] > 0

        def items(share: Tensor) -> Tensor:
            return torch.cat([share * right, (1 - share) * model.items.to(right)], 1)

        for_rated = items(self.shares[rated_items.long()])
        if rated_users.all():
            return users, for_rated
        # A user with no rating weighs the two differently, and so needs columns of their own.
        both_kinds = torch.cat([users * rated_users, users * ~rated_users], 1)
        return both_kinds, torch.cat([for_rated, items(self.shares[0])], 1)
