"""Ridge regressions of one side of a factorization on the other."""

import math

import torch
from torch import Tensor

from scmc_models.shared.sparse import (
    SparseRows,
    outer_products,
    ratings_of,
    rows_in_a_block,
    unpack,
)
from scmc_torch.data import Ratings

__all__ = ["MIN_PENALTY", "automatic_penalty", "fold_factors", "solve_side"]

MIN_PENALTY = 1e-6
"""Keeps the system of a row with fewer ratings than factors solvable in float64."""
FOLDING_SWEEPS = 3
"""A judgement: the turns that new users and new items take, since each may have rated the other."""


def automatic_penalty(edge: float, error: float) -> float:
    """λ, for the `noise_edge` of a pattern and the standardised mean squared training error."""
    # λ is what the fit takes off each singular value, so tie it to those of the noise.
    return 0.4 * edge * math.sqrt(error)


def solve_side(
    ratings: SparseRows, other: Tensor, penalty: float, center: bool
) -> tuple[Tensor, float, float]:
    """The `[rows, k]` factors and the intercept that are jointly best, and their squared error.

    Let r be a row's ratings, and q the `[k]` factors in `other` of what it rated. With the Gram
    matrix A = Σ q qᵀ + λ I, b = Σ r q and s = Σ q, the row's factor is A⁻¹ (b − c s). Putting that
    into the objective leaves a quadratic in the intercept c alone. Without `center`, c = 0.
    """
    rank = other.shape[1]
    other = ratings.held_columns(other)
    products = outer_products(other)
    targets = other.new_zeros(ratings.n_held, 2, rank)  # b and s, of the rows held here
    solutions = torch.zeros_like(targets)  # A⁻¹ b and A⁻¹ s
    for rows, block in ratings.blocks(rows_in_a_block(rank, other.device)):
        gram = unpack(ratings.over_all_columns(block.sum(products)))
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 8 * torch.finfo(other.dtype).eps).add_(penalty)
        sums = torch.stack([block.sum(other, block.values), block.sum(other)], 1)
        targets[rows] = ratings.over_all_columns(sums)
        cholesky = torch.linalg.cholesky_ex(gram).L
        solutions[rows] = torch.cholesky_solve(targets[rows].mT, cholesky).mT
    # bᵀ A⁻¹ b, bᵀ A⁻¹ s and sᵀ A⁻¹ s, each summed over the rows.
    forms = torch.einsum("nik,njk->ij", targets.double(), solutions.double())
    (form_bb, form_bs), (_, form_ss) = ratings.over_all_rows(forms).tolist()
    n_ratings = ratings.n_entries
    linear = ratings.sum_of_values - form_bs
    quadratic = max(n_ratings - form_ss, 1e-6 * n_ratings)
    intercept = linear / quadratic if center else 0.0
    factors = ratings.gathered(solutions[:, 0] - intercept * solutions[:, 1])
    objective = ratings.sum_of_squares - form_bb - linear * intercept
    return factors, intercept, objective - penalty * float(factors.square().sum())


def fold_factors(
    users: Tensor,
    items: Tensor,
    ratings: Ratings,
    rows: Tensor,
    cols: Tensor,
    *,
    shift: float,
    spread: float,
    penalty: float,
) -> None:
    """Solve `users[rows]` and `items[cols]` in place, and hold all other factors fixed.

    The model is rating = shift + spread · users[u] · items[i]. `rows` and `cols` are sorted,
    distinct and on the CPU. Only the factors that their ratings touch are read.
    """
    sides = []
    for own, other, chosen, by_user in ((users, items, rows, True), (items, users, cols, False)):
        if len(chosen):
            found = ratings_of(ratings, chosen, by_user=by_user)
            touched, indices = found.indices.unique(return_inverse=True)
            standardised = SparseRows(found.offsets, indices, (found.values - shift) / spread)
            sides.append((own, other, chosen, touched, standardised))
    penalty = max(penalty, MIN_PENALTY)
    for _ in range(FOLDING_SWEEPS if len(sides) == 2 else 1):
        for own, other, chosen, touched, standardised in sides:
            if not len(touched):
                own[chosen] = 0
                continue
            # In float64 on the CPU, where the ratings are: the problem is small.
            known = other[touched].cpu().double()
            own[chosen] = solve_side(standardised, known, penalty, False)[0].to(own)
