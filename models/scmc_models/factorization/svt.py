"""Singular value thresholding (Cai, Candès and Shen 2010)."""

import math

import torch

from scmc_models.factorization.dense_solvers import DenseSolver, Observed
from scmc_models.shared.base import check_number
from scmc_torch._internal import shrink_singular_values
from scmc_torch.data import Ratings

__all__ = ["SVT"]


class SVT(DenseSolver):
    """Singular value thresholding, for matrices of up to 10 million cells.

    It minimises τ ‖X‖* + ‖X‖² / 2 among the matrices that match the standardised ratings M, by

        X = shrink(Y, τ),    Y ← Y + δ P(M - X),

    where `shrink` takes τ off each singular value and P keeps the observed entries.
    The rank of X grows as it goes, so on noisy ratings the
    default Trainer stops it once the validation error no longer falls.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        threshold: τ, in units of √(n_users × n_items).
        step: δ, in units of one over the observed share. It is halved whenever it overshoots,
            as it does when the ratings are spread unevenly.
        tolerance: The standardised RMSE on the ratings at which to stop.
    """

    absorbing_sweeps = 10
    patience = 2

    def __init__(
        self,
        n_users: int,
        n_items: int,
        threshold: float = 2.0,
        step: float = 1.2,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(n_users, n_items, tolerance)
        self.save_hyperparameters()
        self.threshold = check_number(threshold, "threshold") * math.sqrt(n_users * n_items)
        self.step = check_number(step, "step")

    def start(self, ratings: Ratings, device: torch.device) -> Observed:
        observed = self.observed(ratings, device)
        if not self.work:
            # Skip the first steps, in which X would stay zero.
            norm = float(torch.linalg.matrix_norm(observed.matrix, 2))
            dual = observed.matrix * (self.threshold / norm if norm > 1e-9 else 0.0)
            step = self.step * observed.matrix.numel() / observed.n_ratings
            self.work = {"dual": dual, "completed": torch.zeros_like(dual), "step": step}
        return observed

    def sweep(self, problem: Observed) -> float:
        dual = self.work["dual"]  # Y
        before = self.work["completed"]  # X
        step = self.work["step"]  # δ
        gradient = (problem.matrix - before) * problem.mask
        while True:
            completed = shrink_singular_values(dual + step * gradient, self.threshold)
            # The change in the dual objective ⟨Y, M⟩ - ‖X‖² / 2. Steps under 2 always raise it.
            gain = step * (gradient * problem.matrix).sum()
            gain -= ((completed - before) * (completed + before)).sum() / 2
            if step < 2 or gain >= 0:
                break
            step /= 2
        self.work = {"dual": dual + step * gradient, "completed": completed, "step": step}
        error = self.store(completed, problem)
        self.converged = error <= self.tolerance * self.tolerance
        return error

    def absorb(self, ratings: Ratings) -> None:
        if not self.work:
            self.ratings = ratings  # Y stayed in a spawned process, and X cannot restore it
        super().absorb(ratings)
