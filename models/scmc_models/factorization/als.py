"""Alternating least squares."""

from typing import Any, Self

import torch
from torch import Tensor

from scmc_models.factorization.ridge import MIN_PENALTY, automatic_penalty, fold_factors, solve_side
from scmc_models.shared.base import check_number, check_size
from scmc_models.shared.solver import MAX_RANK, STARTING_ERROR, FactorSolver, chosen_indices
from scmc_models.shared.sparse import SparseRows, share_of_sides, top_singular
from scmc_torch._internal import noise_edge
from scmc_torch.data import Ratings

__all__ = ["ALS"]

SINGLE_PRECISION_PENALTY = 0.1
"""A smaller penalty leaves the normal equations too near to singular for float32."""


def _spectral_start(by_user: SparseRows, by_item: SparseRows, rank: int) -> Tensor:
    """First `[items, rank]` factors, from the singular vectors of the ratings."""
    # Scaled by their counts, or the busiest rows and columns would dominate.
    user_scale = (by_user.counts.float()[:, None] + 10).rsqrt()
    item_scale = (by_item.counts.float()[:, None] + 10).rsqrt()
    _, values, items = top_singular(by_user, by_item, user_scale, item_scale, rank, pattern=False)
    items = items * item_scale
    mean_square = items.square().mean(0).clamp(min=1e-20)
    return items * (values.clamp(min=1e-3) / mean_square).sqrt()


class ALS(FactorSolver):
    """Alternating least squares at a fixed rank, the paper's main solver.

    It minimises Σ (rating - c - p[u] · q[i])² + λ (‖p‖² + ‖q‖²) on standardised ratings. There
    are no user or item biases, only the one intercept c.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        rank: The number of factors.
        regularization: λ. By default it follows the size of the training errors.
        center: Whether to fit c. Without it the ratings themselves are factorized, as in the
            paper, and a user or an item with no rating is predicted as zero.

    Examples:
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import train
        >>> ratings = simulate(60, 40, 900, seed=0).ratings
        >>> model = train(ratings, "als", options={"rank": 2}, seed=0, progress=False)
        >>> model(torch.tensor([0, 1, 2]), torch.tensor([7, 7, 7])).shape
        torch.Size([3])
    """

    validation_share = 0.2
    max_epochs = 25
    patience = 2
    sweeps_per_epoch = 4
    absorbing_sweeps = 4

    def __init__(
        self,
        n_users: int,
        n_items: int,
        rank: int = 5,
        regularization: float | None = None,
        center: bool = True,
    ) -> None:
        rank = check_size(rank, "rank", MAX_RANK)
        if regularization is not None:
            largest = torch.finfo(torch.float32).max
            regularization = check_number(
                regularization, "regularization", zero=True, below=largest
            )
        super().__init__(n_users, n_items, min(rank, n_users, n_items) + 1)
        self.save_hyperparameters()
        self.regularization = regularization
        self.center = center

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        if not self.center:
            self.shift = 0.0

    def extend_weights(self) -> None:
        super().extend_weights()
        # A rank that the smaller matrix cut short must not come back when the model is rebuilt.
        self.hparams["rank"] = self.users.shape[1] - 1

    def start(self, ratings: Ratings, device: torch.device) -> tuple[SparseRows, SparseRows, float]:
        by_user, by_item = share_of_sides(ratings, self.standardise, device, self.shard)
        if not self.work:
            items = self.items[:, 1:].to(by_user.values, copy=True)
            if not self.has_weights():
                items = _spectral_start(by_user, by_item, items.shape[1])
            self.work = {"items": items, "error": STARTING_ERROR}
        return by_user, by_item, noise_edge(by_user.counts, by_item.counts)

    def sweep(self, problem: tuple[SparseRows, SparseRows, float]) -> float:
        by_user, by_item, edge = problem
        last_error = self.work["error"]
        penalty = self.regularization
        if penalty is None:
            penalty = automatic_penalty(edge, last_error)
        penalty = max(penalty, MIN_PENALTY)
        dtype = torch.float32 if penalty > SINGLE_PRECISION_PENALTY else torch.float64
        items = self.work["items"].to(dtype)
        users, _, _ = solve_side(by_user, items, penalty, self.center)
        items, intercept, error = solve_side(by_item, users, penalty, self.center)
        self.store(
            [torch.ones_like(users[:, :1]), users],
            [torch.full_like(items[:, :1], intercept), items],
        )
        error = max(error / by_user.n_entries, 1e-12)
        self.work = {"items": _balance(users, items), "error": error}
        self.converged = abs(last_error - error) <= 1e-4 * error
        return error

    @torch.no_grad()
    def fold_in(self, ratings: Ratings, rows: Any, cols: Any) -> Self:
        """A new model in which some users and items are solved against all the others.

        This model is left as it is, and so is every prediction outside `rows` and `cols`.

        Args:
            ratings: All training ratings, old and new. New users and items come last.
            rows: Indices of the users to solve.
            cols: Indices of the items to solve.
        """
        rows = chosen_indices(rows, ratings.shape[0], "rows")
        cols = chosen_indices(cols, ratings.shape[1], "cols")
        model = self.grown(ratings.shape)
        penalty = self.regularization
        if penalty is None:  # a model file does not hold λ, so find it as training did
            edge = noise_edge(ratings.user_counts, ratings.item_counts)
            penalty = automatic_penalty(edge, self.sampled_error(self.score, ratings))
        intercept = float(self.items[0, 0])
        fold_factors(
            model.users[:, 1:],
            model.items[:, 1:],
            ratings,
            rows,
            cols,
            shift=self.shift + self.spread * intercept,
            spread=self.spread,
            penalty=penalty,
        )
        return model


def _balance(users: Tensor, items: Tensor) -> Tensor:
    """The items' half of the factorization of `users @ items.T` that has the least penalty.

    Sweeps alone drift towards it very slowly when the penalty is small.
    """
    basis, triangle = torch.linalg.qr(items)
    core = torch.linalg.qr(users, mode="r").R @ triangle.T
    _, values, rotation = torch.linalg.svd(core)
    return basis @ (rotation.T * values.sqrt())
