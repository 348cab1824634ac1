"""Matrix factorization that learns its own regularisation."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from scmc_models.factorization.priors import LearnedPrior
from scmc_models.factorization.variational import (
    Prior,
    fit_prior,
    mean_gram,
    point_moments,
    update_side,
    update_users,
)
from scmc_models.shared.activity import fit_activity
from scmc_models.shared.base import check_size
from scmc_models.shared.components import feature_components
from scmc_models.shared.fold_in import Change, Updatable
from scmc_models.shared.solver import MAX_RANK, FactorSolver
from scmc_models.shared.sparse import SparseRows, noise_edge, share_of_sides, top_singular
from scmc_models.shared.tables import Shapes, padded, reserve_tables, table_shapes
from scmc_torch._internal import return_freed_memory
from scmc_torch.data import Ratings, spaced

__all__ = ["MatrixFactorization", "choose_rank"]

MAX_AUTO_RANK = 32
"""A budget: a sweep's time and memory grow with the square of the rank."""
CHEAP_SWEEP = 3e7
"""Multiplications in a sweep that takes a few hundredths of a second."""
MIN_NOISE = 1e-10
"""Keeps the precisions finite on ratings without any noise."""
SINGLE_PRECISION_NOISE = 1e-2
"""Below this share of the ratings' variance, rounding in float32 would rival the noise."""
THIN_ROWS = 16
"""The `noise_edge` of about 64 ratings in each row and column."""
FOLD_IN_ROUNDS = 4
"""A judgement: how often an update goes back and forth when it has both users and items."""


class SweptSide(NamedTuple):
    """The users or the items: their key in `work`, ratings, prior, and the held rows' features."""

    name: str
    ratings: SparseRows
    prior: LearnedPrior
    features: Tensor


def choose_rank(ratings: Ratings) -> int:
    """Half of what the ratings could identify, or all of it while that is cheap."""
    rated = int(ratings.user_counts.count_nonzero() + ratings.item_counts.count_nonzero())
    identifiable = len(ratings) / rated
    cheap = math.sqrt(CHEAP_SWEEP / (len(ratings) + 30 * sum(ratings.shape)))
    rank = min(max(identifiable / 2, cheap, 8), identifiable + 2)
    return min(int(rank), MAX_AUTO_RANK, *ratings.shape)


def _spectral_start(
    by_user: SparseRows, by_item: SparseRows, rank: int
) -> tuple[Tensor, Tensor, Tensor, float]:
    """First `[users, d]` and `[items, d]` vectors, their `[d]` uncertainty, and the noise.

    It works in place, and leaves residuals where the ratings were.
    """
    user_counts = by_user.counts.float()[:, None]
    item_counts = by_item.counts.float()[:, None]
    user_sums = by_user.sum(torch.ones_like(item_counts), by_user.values)
    item_sums = by_item.sum(torch.ones_like(user_counts), by_item.values)
    user_bias = torch.zeros_like(user_counts)
    for _ in range(3):
        item_bias = (item_sums - by_item.sum(user_bias)) / (item_counts + 5)
        user_bias = (user_sums - by_user.sum(item_bias)) / (user_counts + 5)
    by_user.subtract(user_bias, item_bias)
    by_item.subtract(item_bias, user_bias)
    mean = by_item.sum_of_values / by_item.n_entries
    noise = max(by_item.sum_of_squares / by_item.n_entries - mean**2, SINGLE_PRECISION_NOISE)

    # Undamped, the busiest rows would dominate.
    left, right = (user_counts + 60).rsqrt(), (item_counts + 60).rsqrt()
    users, strength, items = top_singular(by_user, by_item, left, right, rank, pattern=False)
    # A factor that starts below noise / edge shrinks to zero for good, and one far above it
    # takes many sweeps to shed the noise that it fits. Start a little above, the strong ones more.
    lead = (strength / strength[-1:].clamp(min=1e-9)).clamp(1, 5)
    variance = 2 * math.sqrt(noise) / noise_edge(by_user, by_item) * lead.square()

    def vectors(bias: Tensor, factors: Tensor, counts: Tensor) -> Tensor:
        size = factors.square().mul_(counts).sum(0) / counts.sum()
        return torch.cat([bias, factors.mul_((variance / size.clamp(min=1e-20)).sqrt())], 1)

    return (
        vectors(user_bias, users.mul_(left), user_counts),
        vectors(item_bias, items.mul_(right), item_counts),
        torch.cat([variance.new_full((1,), 0.02), 0.15 * variance]),
        noise,
    )


class MatrixFactorization(FactorSolver, Updatable):
    """Bayesian matrix factorization with biases, which needs no tuning.

        rating = a[u] + b[i] + p[u] · q[i] + N(0, σ²),    (a[u], p[u]) ~ N(features[u] B, Σ),

    and likewise for items. Variational Bayes fits a Gaussian to each user and item in closed form,
    and learns σ², Σ and B along the way, so factors that the data do not support fade out. The
    features are the side information, if the ratings have any, and the pattern of the training
    ratings: how many a user has, and of which items.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        rank: The number of factors. By default it suits the amount of data, up to 32.
        pattern_rank: How many singular vectors of who-rated-what inform the prior means.
        shapes: Filled in by training and saved with the model.

    Examples:
        >>> from scmc_trainers import train
        >>> ratings = Ratings.from_dense(torch.arange(20.0)[:, None] + torch.arange(10.0))
        >>> model = train(ratings, "mf", seed=0, progress=False, device="cpu")
        >>> round(model(torch.tensor([7]), torch.tensor([2])).item())
        9
    """

    validation_share = 0.2
    max_epochs = 60
    patience = 2
    sweeps_per_epoch = 2
    absorbing_sweeps = 3

    def __init__(
        self,
        n_users: int,
        n_items: int,
        rank: int | None = None,
        pattern_rank: int = 16,
        *,
        shapes: Shapes = None,
    ) -> None:
        rank = None if rank is None else check_size(rank, "rank", MAX_RANK, least=0)
        pattern_rank = check_size(pattern_rank, "pattern_rank", MAX_RANK, least=0)
        super().__init__(n_users, n_items, min(rank or 0, n_users, n_items) + 2)
        self.save_hyperparameters()
        self.fixed_rank = rank is not None
        self.pattern_rank = pattern_rank
        self.user_prior = LearnedPrior()
        self.item_prior = LearnedPrior()
        reserve_tables(self, shapes)

    @property
    def rank(self) -> int:
        """The number of factors in use."""
        return self.users.shape[1] - 2

    def get_config(self) -> dict[str, Any]:
        sizes = {"n_users": self.n_users, "n_items": self.n_items}
        ranks = {"rank": self.rank, "pattern_rank": self.pattern_rank}
        return sizes | ranks | {"shapes": table_shapes(self)}

    def vectors(self) -> tuple[Tensor, Tensor]:
        """`[n_users, 1 + rank]` and `[n_items, 1 + rank]`: each one's bias, then its factors."""
        items = self.items.detach()
        return self.users.detach()[:, 1:], torch.cat([items[:, :1], items[:, 2:]], 1)

    def _store_vectors(self, users: Tensor, items: Tensor) -> None:
        self.store(
            [torch.ones_like(users[:, :1]), users],
            [items[:, :1], torch.ones_like(items[:, :1]), items[:, 1:]],
        )

    def _resize(self, rank: int) -> None:
        if not self.fixed_rank and rank != self.rank:
            self.users = nn.Parameter(self.users.new_zeros(self.n_users, rank + 2))
            self.items = nn.Parameter(self.items.new_zeros(self.n_items, rank + 2))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A rank that was chosen from the data is known only from the weights.
        users = state_dict.get(prefix + "users")
        if users is not None and users.ndim == 2 and 2 <= users.shape[1] <= MAX_RANK + 2:
            self._resize(users.shape[1] - 2)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def prepare(self, ratings: Ratings) -> None:
        super().prepare(ratings)
        self._resize(choose_rank(ratings))
        self.user_prior.store(components=feature_components(ratings.user_features, self.n_users))
        self.item_prior.store(components=feature_components(ratings.item_features, self.n_items))

    def start(self, ratings: Ratings, device: torch.device) -> tuple[SweptSide, SweptSide]:
        read = partial(share_of_sides, ratings, self.standardise, device, self.shard)
        is_untrained = not self.work and not self.has_weights()
        uncertainty = None if self.work else self._begin_work(ratings, *read())
        matrix = read()
        priors = self.user_prior, self.item_prior
        activities = priors[0].activity, priors[1].activity
        described = fit_activity(activities, matrix, self.pattern_rank)
        users, items = (
            SweptSide(name, rows, prior, rows.held_rows(prior.features(activity)).clone())
            for name, rows, prior, activity in zip(
                ("users", "items"), matrix, priors, described, strict=True
            )
        )
        sides = users, items
        if uncertainty is not None:
            for side in sides:
                self.work[f"{side.name} uncertainty"] = uncertainty.diag() * side.ratings.n_filled
                self.work[f"{side.name} ridge"] = torch.full_like(side.features[0], 10.0)
            self.work["moments"] = point_moments(self.work["items"].to(self._precision()))
        if is_untrained and noise_edge(*matrix) < THIN_ROWS:
            # With few ratings in a row, weak factors pass for noise and die before they are
            # found. Understating the noise for a few sweeps lets them take shape first.
            for _ in range(4):
                self.work["noise"] *= 0.4
                self.sweep(sides)
        return sides

    def _begin_work(self, ratings: Ratings, by_user: SparseRows, by_item: SparseRows) -> Tensor:
        """Set the first vectors and noise, and return the `[d]` uncertainty of a vector."""
        users, items, uncertainty, noise = _spectral_start(by_user, by_item, self.rank)
        if self.has_weights():
            noise = self._training_error(ratings)
        else:
            self._store_vectors(users, items)
        users, items = (vectors.to(uncertainty) for vectors in self.vectors())
        self.work = {"users": users, "items": items, "noise": noise}
        return uncertainty

    def _training_error(self, ratings: Ratings) -> float:
        rows, cols, values = spaced(ratings, max(1, len(ratings) >> 16))
        scores = self.score(rows.to(self.device), cols.to(self.device))
        errors = scores.cpu() - self.standardise(values)
        return max(float(errors.square().mean()), MIN_NOISE)

    def _precision(self) -> torch.dtype:
        return torch.float32 if self.work["noise"] >= SINGLE_PRECISION_NOISE else torch.float64

    def sweep(self, problem: tuple[SweptSide, SweptSide]) -> float:
        work, by_user = self.work, problem[0].ratings
        dtype = self._precision()
        return_freed_memory(by_user.n_entries)
        work["users"] = by_user.held_rows(work["users"]).clone()
        with by_user.cut_to_held_rows(self.users, self.item_prior.activity.loadings):
            self._update(*problem, dtype)
            self._update(*problem[::-1], dtype)
            self._store_vectors(work["users"], work["items"])
            return_freed_memory(by_user.n_entries)
        # Between sweeps it has every user, as a checkpoint must, but is only a view of the weights.
        work["users"] = self.vectors()[0].to(work["items"].device)
        return float(work["noise"])

    def _update(self, side: SweptSide, other: SweptSide, dtype: torch.dtype) -> None:
        """Half a sweep: fit one side's prior, and solve its rows."""
        work = self.work
        name, ratings, learned, features = side
        coefficients, covariance, work[f"{name} ridge"] = fit_prior(
            ratings, features, work.pop(name), work[f"{name} uncertainty"], work[f"{name} ridge"]
        )
        prior = Prior(features.to(dtype) @ coefficients.to(dtype), covariance)
        # Only the other side's moments are needed, so one table of them is kept at a time.
        moments = work.pop("moments").to(dtype)
        learned.store(
            coefficients=coefficients,
            covariance=covariance,
            gram=mean_gram(moments, other.ratings, len(covariance)),
            counts=ratings.counts,
            noise=covariance.new_tensor(work["noise"]),
        )
        return_freed_memory(ratings.n_entries)
        update = partial(update_users, other.ratings) if name == "users" else update_side
        work[name], work["moments"], work[f"{name} uncertainty"], error = update(
            ratings, work[other.name].to(dtype), moments, prior, work["noise"]
        )
        work["noise"] = max(float(error) / ratings.n_entries, MIN_NOISE)

    @property
    def can_fold_in(self) -> bool:
        return self.user_prior.filled

    def apply_changes(self, users: Change, items: Change) -> None:
        """Give each changed row its posterior under the learned prior, as a sweep would."""
        changes = users, items
        priors = self.user_prior, self.item_prior
        vectors = [padded(old, new.size) for old, new in zip(self.vectors(), changes, strict=True)]
        expected = [priors[0].admit(users, items.size), priors[1].admit(items, users.size)]
        for side, n_known in enumerate((len(self.users), len(self.items))):
            new = changes[side].chosen >= n_known
            vectors[side][n_known:] = expected[side][new].to(vectors[side])
        active = [side for side in (0, 1) if len(changes[side].chosen)]
        for side in active * (FOLD_IN_ROUNDS if len(active) == 2 else 1):
            change, other = changes[side], 1 - side
            solved = priors[side].solve(
                change.ratings, expected[side], vectors[other], priors[other]
            )
            vectors[side][change.chosen] = solved.to(vectors[side])
        self.users = nn.Parameter(padded(self.users, users.size))
        self.items = nn.Parameter(padded(self.items, items.size))
        self._store_vectors(*vectors)
