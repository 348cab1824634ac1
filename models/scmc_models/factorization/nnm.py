"""Nuclear norm minimisation (Candès and Recht 2009)."""

import math

import torch

from scmc_models.factorization.dense_solvers import DenseSolver, Observed
from scmc_torch._internal import shrink_singular_values
from scmc_torch.data import Ratings

__all__ = ["NNM"]

RELAXATION = 1.6
"""ADMM's over-relaxation. A judgement: it converges for any value between 0 and 2."""


class NNM(DenseSolver):
    """Nuclear norm minimisation, for matrices of up to 10 million cells.

    It finds the matrix X of least ‖X‖* that matches every standardised rating M, noise and all,
    by over-relaxed ADMM:

        X = shrink(Z - U, t),    Z = M where observed and X + U elsewhere,    U ← U + X - Z,

    where `shrink` takes t off each singular value.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        tolerance: Stop when the standardised RMSE on the ratings, and the last change in the
            other entries, are both below this.
    """

    patience = DenseSolver.max_epochs  # the problem has one answer, so there is no stopping early
    absorbing_sweeps = 200

    def __init__(self, n_users: int, n_items: int, tolerance: float = 1e-3) -> None:
        super().__init__(n_users, n_items, tolerance)
        self.save_hyperparameters()

    def start(self, ratings: Ratings, device: torch.device) -> Observed:
        observed = self.observed(ratings, device)
        if not self.work:
            filled = self.matrix.to(device).to(observed.matrix, copy=True)
            # Any t converges. One near the singular values of the answer converges fastest.
            threshold = 0.2 * math.sqrt(filled.numel())
            self.work = {"filled": filled, "dual": torch.zeros_like(filled), "threshold": threshold}
        self.work["filled"] = observed.matrix.where(observed.mask, self.work["filled"])
        return observed

    def sweep(self, problem: Observed) -> float:
        before = self.work["filled"]  # Z
        dual = self.work["dual"]  # U
        completed = shrink_singular_values(before - dual, self.work["threshold"])
        relaxed = before.lerp(completed, RELAXATION) + dual
        filled = problem.matrix.where(problem.mask, relaxed)
        self.work |= {"filled": filled, "dual": relaxed - filled}
        error = self.store(completed, problem)
        change = float((filled - before).square().mean())
        self.converged = max(error, change) <= self.tolerance * self.tolerance
        return error
