"""What the two nuclear-norm solvers share. They are dense by nature."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from scmc_models.factorization.ridge import automatic_penalty, fold_factors
from scmc_models.shared.base import check_number
from scmc_models.shared.solver import Solver, chosen_indices, extended
from scmc_models.shared.sparse import random_directions
from scmc_torch._internal import noise_edge, subspace_iteration
from scmc_torch.data import Ratings
from scmc_torch.limits import check_dense

__all__ = ["MAX_CELLS", "DenseSolver", "Observed"]

MAX_CELLS = 10_000_000
"""A budget: each iteration decomposes the whole matrix, and holds several copies of 80 MB."""


class Observed(NamedTuple):
    """Standardised ratings with zeros elsewhere, where they are, and how many."""

    matrix: Tensor
    mask: Tensor
    n_ratings: int


def _leading_factors(matrix: Tensor, n_ratings: int) -> tuple[Tensor, Tensor]:
    """U √S and V √S for the leading part of `matrix` = U S Vᵀ, on the CPU."""
    n_users, n_items = matrix.shape
    # The solvers match the ratings noise and all. A third of the rank that the ratings could
    # identify leaves most of that noise out.
    rank = min(max(n_ratings // (3 * (n_users + n_items)), 4), 32)
    matrix = matrix.cpu().float()
    start = random_directions((n_users, n_items), rank)
    left, values, right = subspace_iteration(matrix.mm, matrix.T.mm, start, iterations=4)
    return (left * values.sqrt())[:, :rank], (right * values.sqrt())[:, :rank]


class DenseSolver(Solver):
    """A solver that holds the whole completed matrix, of at most `MAX_CELLS` cells."""

    sweeps_per_epoch = 10
    max_epochs = 50

    def __init__(self, n_users: int, n_items: int, tolerance: float) -> None:
        super().__init__(n_users, n_items)
        self._check_size()
        self.tolerance = check_number(tolerance, "tolerance")
        self.matrix = nn.Parameter(torch.zeros(self.n_users, self.n_items))

    def _check_size(self) -> None:
        what = f"the dense model {type(self).__name__.lower()} (try mf or als)"
        check_dense((self.n_users, self.n_items), what, MAX_CELLS)

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.matrix[rows, cols]

    def observed(self, ratings: Ratings, device: torch.device) -> Observed:
        cells = ratings.rows.to(device), ratings.cols.to(device)
        matrix = torch.zeros(ratings.shape, dtype=torch.float64, device=device)
        mask = torch.zeros_like(matrix, dtype=torch.bool)
        matrix[cells] = self.standardise(ratings.values).to(device)
        mask[cells] = True
        return Observed(matrix, mask, len(ratings))

    def store(self, completed: Tensor, observed: Observed) -> float:
        """Keep a completion, and return its mean squared error on the ratings."""
        self.matrix.copy_(completed.to(self.matrix.dtype))
        errors = (completed - observed.matrix) * observed.mask
        return float(errors.square().sum()) / observed.n_ratings

    def extend_weights(self) -> None:
        self._check_size()
        taller = extended(self.matrix, self.n_users)
        self.matrix = nn.Parameter(extended(taller.T, self.n_items).T.contiguous())

    @torch.no_grad()
    def fold_in(self, ratings: Ratings, rows: Any, cols: Any) -> Self:
        """A new model in which some users and items are fitted on the matrix's leading factors.

        The arguments are those of `ALS.fold_in`. The nuclear norm of U S Vᵀ is the ridge penalty
        on the factors U √S and V √S, so a newcomer is a ridge regression on those. It takes a few
        passes over the matrix, and unlike a refit it does not reproduce their ratings exactly.
        """
        rows = chosen_indices(rows, ratings.shape[0], "rows")
        cols = chosen_indices(cols, ratings.shape[1], "cols")
        model = self.grown(ratings.shape)
        users, items = _leading_factors(model.matrix, len(ratings))

        def low_rank_score(rows: Tensor, cols: Tensor) -> Tensor:
            return (users[rows.cpu()] * items[cols.cpu()]).sum(1)

        edge = noise_edge(ratings.user_counts, ratings.item_counts)
        penalty = automatic_penalty(edge, self.sampled_error(low_rank_score, ratings))
        fold_factors(
            users, items, ratings, rows, cols, shift=self.shift, spread=self.spread, penalty=penalty
        )
        model.matrix[rows] = (users[rows] @ items.T).to(model.matrix)
        model.matrix[:, cols] = (users @ items[cols].T).to(model.matrix)
        return model
