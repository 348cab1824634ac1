"""Features that say who rated what, whatever the ratings were."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_models.shared.sparse import SparseRows, both_sides, top_singular
from scmc_models.shared.tables import Tables
from scmc_torch._internal import return_freed_memory
from scmc_torch.data import Ratings

__all__ = ["Activity", "fit_activity", "has_structure", "steady_signs"]

PSEUDO_COUNT = 5
"""Added to a count of ratings, so that a single rating does not weigh too much. A judgement."""
MIN_SPREAD = 1e-3
"""A direction that varies less than this only holds rounding, and is not blown up. A judgement."""
TESTED_RANK = 4
"""Directions that `has_structure` tries. On MovieLens and MovieTweetings the second shows it."""
SIGNIFICANT = 4
"""Standard errors, which chance exceeds in one of those directions about once in 8,000 times."""


def steady_signs(vectors: Tensor) -> Tensor:
    """A sign for each column of singular vectors, which would otherwise flip with rounding."""
    return torch.where(vectors.pow(3).sum(0) < 0, -1, 1)


def _damping(ratings: SparseRows) -> Tensor:
    """`[rows, 1]` weights that keep the busiest rows from dominating."""
    return (ratings.counts[:, None].float() + PSEUDO_COUNT).pow(-0.25)


class Activity(Tables):
    """Describes a user by the items that they rated, or an item by its users.

    The first feature is the log count of ratings. The others place the row among the leading
    singular vectors of the matrix that holds (n_u n_i)^(-1/4) wherever there is a rating. All are
    standardised over the training rows, and a newcomer is described on the same scale.

    Attributes:
        loadings: `[others, rank]`, what a rating of each id of the other side adds.
        centre: `[1 + rank]` means.
        spread: `[1 + rank]` standard deviations.
    """

    loadings: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__("loadings", "centre", "spread")

    def fit(self, ratings: SparseRows, loadings: Tensor) -> None:
        self.store(loadings=loadings)
        rated = self._unscaled(ratings)[ratings.counts > 0]
        spread = rated.std(0, correction=0).clamp(min=MIN_SPREAD)
        spread[0].clamp_(min=0.1)  # counts that hardly differ say nothing
        self.store(centre=rated.mean(0), spread=spread)

    def _unscaled(self, ratings: SparseRows) -> Tensor:
        return_freed_memory(ratings.n_entries)
        damping = _damping(ratings)
        directions = ratings.sum(self.loadings.to(damping)).mul_(damping)
        return torch.cat([ratings.counts[:, None].float().log1p(), directions], 1)

    def forward(self, ratings: SparseRows) -> Tensor:
        """`[rows, 1 + rank]` features of rows with these ratings."""
        features = self._unscaled(ratings)
        return features.sub_(self.centre.to(features)).div_(self.spread.to(features))


def fit_activity(
    sides: tuple[Activity, Activity], matrix: tuple[SparseRows, SparseRows], rank: int
) -> tuple[Tensor, Tensor]:
    """Fit the users' and the items' `Activity`, and return their `[n, 1 + rank]` features."""
    dampings = [_damping(ratings) for ratings in matrix]
    loadings = [damping[:, :0] for damping in dampings]
    if rank:
        users, strengths, items = top_singular(
            *matrix, dampings[0], dampings[1], rank, pattern=True
        )
        scale = steady_signs(users) / strengths[0]
        loadings = [users * dampings[0] * scale, items * dampings[1] * scale]
        del users  # a table of all the users, as each of the next steps makes
    for side, ratings, others in zip(sides, matrix, reversed(loadings), strict=True):
        # A matrix smaller than the rank has fewer singular vectors.
        side.fit(ratings, pad(others, (0, rank - others.shape[1])) * len(ratings) ** 0.5)
    return sides[0](matrix[0]), sides[1](matrix[1])


def has_structure(ratings: Ratings, held: Ratings) -> bool:
    """Whether who rated what foretells the `held` entries, beyond how busy each user and item is.

    It does if a held entry's user and item tend to lie on the same side of some direction.
    """
    matrix = both_sides(ratings, ratings.values.float(), torch.device("cpu"))
    users, items = fit_activity((Activity(), Activity()), matrix, TESTED_RANK)
    users, items = users[held.rows, 1:], items[held.cols, 1:]
    agreement = (users - users.mean(0)) * (items - items.mean(0))
    return bool((agreement.sum(0) > SIGNIFICANT * agreement.norm(dim=0)).any())
