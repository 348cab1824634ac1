"""How the deep completers are trained: by stochastic variational inference."""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from scmc_models.factorization.inner import Factorizer, fold_into
from scmc_models.neural.blend import Blend
from scmc_models.neural.embeddings import Embeddings
from scmc_models.neural.gradients import gradients
from scmc_models.neural.held_out_distribution import MIN_EXAMPLES, DistributionHead
from scmc_models.neural.pretraining import Start, start_from
from scmc_models.shared.activity import Activity, fit_activity
from scmc_models.shared.base import Batch, check_number
from scmc_models.shared.fold_in import Change, Updatable
from scmc_models.shared.schedule import ScheduledCompleter
from scmc_models.shared.sparse import share_of_sides
from scmc_models.shared.tables import Shapes, padded
from scmc_torch._internal import Processes, add_at, generator, on_cpu
from scmc_torch.data import Ratings, collected, in_blocks, lacking, select
from scmc_torch.errors import ModelError

__all__ = ["VariationalCompleter", "biased_dot", "biased_factors"]

EPOCHS = 12
MIN_STEPS = 600
"""Small data has few batches, so by default it gets more epochs. Both lengths are judgements."""
MIN_START_NOISE = 0.02
"""Stochastic steps cannot hold an exact fit, so the noise variance starts no lower. A judgement."""
HELD_SHARE = 0.1
"""Of the ratings, that say when `mf` has swept enough, and are then taken in. A judgement."""
FOLD_IN_ROUNDS = 4
"""Gauss–Newton steps in an update. A judgement: without a tower, one side needs only one."""
CHUNK = 1 << 11
"""Ratings whose curvatures are held at once. A memory budget, of about 20 MiB."""
SCORED_AT_ONCE = 1 << 16
"""A memory budget, of about 100 MiB in `ncf`."""


def biased_dot(users: Tensor, items: Tensor) -> Tensor:
    """u₀ + v₀ + Σₖ₌₁ uₖ vₖ for `[n, size]` vectors, whose first coordinate is a bias."""
    (user_bias, left), (item_bias, right) = (x.tensor_split([1], dim=1) for x in (users, items))
    return (user_bias + item_bias)[:, 0] + (left * right).sum(1)


def biased_factors(users: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
    """Two tables whose plain product is the `biased_dot` of these."""
    left = torch.cat([torch.ones_like(users[:, :1]), users], 1)
    return left, torch.cat([items[:, :1], torch.ones_like(items[:, :1]), items[:, 1:]], 1)


def _scale_activity(features: Tensor) -> Tensor:
    """Shrink the many directions, since they share a prior with the one count."""
    return torch.cat([features[:, :1], features[:, 1:] * 2 / (features.shape[1] - 1) ** 0.5], 1)


class VariationalCompleter(ScheduledCompleter, Updatable):
    """A completer that scores a pair of vectors, and minimises the negative evidence lower bound

        mean((score - rating)²) / 2σ² + log σ + regularization · KL / n

    over n standardised ratings. The noise σ and the priors are learned, so there is no penalty to
    tune. The network starts from `mf` and predicts on top of it, with a weight that the validation
    slice decides (see `Blend`). The distribution of a rating is learned on that slice too.

    A subclass defines `vectors`, `sample_vectors`, `learned_sides` and `_begin`. It may replace
    `combine`.

    Attributes:
        shard: The processes that call `prepare` and `absorb` together, and share the ratings.
    """

    rank: int
    activity_rank: int

    def __init__(
        self,
        n_users: int,
        n_items: int,
        epochs: int | None,
        learning_rate: float,
        regularization: float,
        shapes: Shapes,
    ) -> None:
        super().__init__(n_users, n_items, epochs, learning_rate)
        self.regularization = check_number(regularization, "regularization")
        self.log_noise = nn.Parameter(torch.zeros(()))
        self.user_activity = Activity()
        self.item_activity = Activity()
        self.head = DistributionHead()
        self.blend = Blend(self.n_users, self.n_items, shapes)
        self.shard = Processes()
        self._fitted_on: Ratings | None = None
        self._factorizer: Factorizer | None = None

    def vectors(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        """The `[n, size]` vectors of the users and of the items, for prediction."""
        raise NotImplementedError

    def sample_vectors(
        self, rows: Tensor, cols: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A draw of both vectors for a training batch, and the whole model's KL divergence."""
        raise NotImplementedError

    def learned_sides(self) -> tuple[Embeddings, ...]:
        """The users' embeddings, then the items' if they have any."""
        raise NotImplementedError

    def combine(self, users: Tensor, items: Tensor) -> Tensor:
        """`[n]` scores of `[n, size]` vectors."""
        return biased_dot(users, items)

    def sample_scores(
        self, users: Tensor, items: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """`combine` in a training step, which may draw from `generator`."""
        return self.combine(users, items)

    def score(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.blend(rows, cols, self.combine(*self.vectors(rows, cols)))

    @property
    def started(self) -> bool:
        """Whether the weights come from some ratings, so that more training goes on from them."""
        return bool(self.learned_sides()[0].counts.any())

    @on_cpu()
    def prepare(self, ratings: Ratings) -> None:
        started = self.started
        super().prepare(ratings)
        self._count(ratings)
        self._fitted_on = ratings
        self._factorizer = Factorizer(self, ratings, self.shard)
        random = generator(0, "sweeps")

        def is_held(rows: Tensor) -> Tensor:
            return torch.rand(len(rows), generator=random) < HELD_SHARE

        held = collected(ratings, torch.bool, is_held, "rows")
        if held.any() and not held.all():
            self._factorizer.fit(select(ratings, ~held), select(ratings, held))
            factorization = self._factorizer.extend(ratings).model
        else:
            factorization = self._factorizer.fit(ratings).model
        self._begin(ratings, None if started else start_from(factorization, self.rank))
        self.blend.take(factorization)

    def _begin(self, ratings: Ratings, start: Start | None) -> None:
        """Take what the network needs of the ratings, and its `start` unless it is trained."""
        raise NotImplementedError

    def learn_activity(self, ratings: Ratings) -> tuple[Tensor, Tensor]:
        """`[n, 1 + activity_rank]` features of who rated what, for the users and for the items."""
        matrix = share_of_sides(ratings, self.standardise, torch.device("cpu"), self.shard)
        sides = self.user_activity, self.item_activity
        users, items = fit_activity(sides, matrix, self.activity_rank)
        return _scale_activity(users), _scale_activity(items)

    @torch.no_grad()
    def warm_start(self, start: Start, activities: Sequence[Tensor]) -> None:
        """Set the learned sides and the noise from a factorization of the ratings."""
        users, items, noise = start
        noise = max(noise, MIN_START_NOISE)
        self.log_noise.fill_(0.5 * math.log(noise))
        pairs = (users, items), (items, users)
        for side, known, pair in zip(self.learned_sides(), activities, pairs, strict=False):
            side.start(known, *pair, noise)

    def _count(self, ratings: Ratings) -> None:
        counts = ratings.user_counts, ratings.item_counts
        for side, count in zip(self.learned_sides(), counts, strict=False):
            side.counts.copy_(count)

    def default_steps(self, per_epoch: int) -> int:
        return per_epoch * max(EPOCHS, math.ceil(MIN_STEPS / per_epoch))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        rows, cols, values = batch
        generator = self.batch_generator(batch_idx)
        users, items, divergence = self.sample_vectors(rows, cols, generator)
        scores = self.sample_scores(users, items, generator)
        error = (scores - self.standardise(values).to(users)).square().mean()
        self._log_training(error, len(rows))
        misfit = 0.5 * error * (-2 * self.log_noise).exp() + self.log_noise
        return misfit + divergence * (self.regularization / self._n_fitted)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        # So that the logged error is the blend's. `Trainer.validate` must change nothing.
        if batch_idx == 0 and self.trainer.state.fn == "fit":
            self._weigh(*batch)
        super().validation_step(batch, batch_idx)

    @torch.no_grad()
    def _weigh(self, rows: Tensor, cols: Tensor, values: Tensor) -> None:
        rows, cols = rows.to(self.device), cols.to(self.device)
        network = self.combine(*self.vectors(rows, cols))
        self.blend.weigh(rows, cols, network, self.standardise(values))

    @on_cpu()
    def absorb(self, ratings: Ratings) -> None:
        """Learn the blend and the distribution from the unfitted ratings, and then take them in."""
        super().absorb(ratings)
        fitted, self._fitted_on = self._fitted_on, None
        factorizer, self._factorizer = self._factorizer, None
        if fitted is None or factorizer is None:
            return
        is_unseen = lacking(ratings, fitted)
        unseen, seen = ratings.subset(is_unseen), select(ratings, ~is_unseen)
        if len(unseen):
            self._weigh(unseen.rows, unseen.cols, unseen.values)
        self.head = DistributionHead()
        if len(unseen) >= MIN_EXAMPLES:
            scores = self._scores(unseen.rows, unseen.cols)
            values = self.standardise(unseen.values).float()
            typical_error = float((scores - values).square().mean().sqrt())
            self.head.distribution.fit(ratings, self, typical_error)
            self._profile(seen)
            self.head.fit(unseen.rows, unseen.cols, scores, values)
        if len(unseen):
            # Counting them first keeps the sum of one id's steps from overshooting.
            self._count(ratings)
            self._kalman_step(unseen)
            self.blend.take(factorizer.extend(ratings).model)
        self.read(ratings)
        if self.head.filled:
            self._profile(ratings)
        self.head.to(self.log_noise).train(self.training)
        self.shard = Processes()

    def read(self, ratings: Ratings) -> None:
        """Take the ratings, if the model predicts from them as well as from its weights."""

    def _linearise(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, list[Tensor]]:
        """`[n]` scores, and their `[n, size]` gradients in the user's and the item's vector."""
        with torch.no_grad():
            pair = [vectors.requires_grad_() for vectors in self.vectors(rows, cols)]
        with torch.enable_grad():
            scores = self.combine(*pair)
            return scores.detach(), gradients(scores.sum(), pair)

    @torch.no_grad()
    def _kalman_step(self, ratings: Ratings) -> None:
        """One extended Kalman step on the deviations.

        With g the gradient of a score in the two vectors and P their posterior variance, a rating
        moves them by P g · error / (σ² + gᵀ P g).
        """
        indices = ratings.rows.to(self.device), ratings.cols.to(self.device)
        scores, slopes = self._linearise(*indices)
        sides = list(zip(self.learned_sides(), indices, slopes, strict=False))
        gains = [side.variance(index) * slope for side, index, slope in sides]
        doubt = sum((gain * slope).sum(1) for gain, slope in zip(gains, slopes, strict=False))
        errors = self.standardise(ratings.values).to(scores) - scores
        surprise = errors / ((2 * self.log_noise).exp() + doubt)
        for (side, index, _), gain in zip(sides, gains, strict=True):
            side.move(index, gain * surprise[:, None])

    @torch.no_grad()
    def _scores(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n]` float32 scores on the CPU, for any number of entries."""
        device = self.log_noise.device
        chunks = zip(*(part.long().split(SCORED_AT_ONCE) for part in (rows, cols)), strict=True)
        return torch.cat([self.score(r.to(device), c.to(device)).float().cpu() for r, c in chunks])

    def _profile(self, ratings: Ratings) -> None:
        """Describe every user and item to the head. Each process scores some of the blocks."""
        levels, shard = self.head.distribution, self.shard
        sums = [levels.empty_tally(size) for size in ratings.shape]
        for rows, cols, values in islice(in_blocks(ratings), shard.rank, None, shard.size):
            values = self.standardise(values).float()
            residuals = values - self._scores(rows, cols)
            for total, owners in zip(sums, (rows, cols), strict=True):
                levels.tally(total, owners, values, residuals)
        users, items = (levels.profiles(shard.total(total)) for total in sums)
        self.head.store(users=users, items=items)

    def _profile_again(self, axis: int, change: Change) -> Tensor:
        """The head's table of users (axis 0) or of items, after an update."""
        levels, ratings = self.head.distribution, change.ratings
        owners = torch.repeat_interleave(ratings.counts)
        entries = change.chosen[owners], ratings.indices
        residuals = ratings.values - self._scores(*(entries[::-1] if axis else entries))
        sums = levels.empty_tally(len(ratings))
        levels.tally(sums, owners, ratings.values, residuals)
        profiles = padded((self.head.users, self.head.items)[axis], change.size)
        return profiles.index_put_((change.chosen,), levels.profiles(sums).to(profiles))

    @property
    def levels(self) -> Tensor | None:
        """`[L]` evenly spaced ratings, or `None` if the model offers no distribution."""
        return self.head.distribution.levels

    def predict_probabilities(self, rows: Tensor, cols: Tensor) -> Tensor:
        """`[n, L]` probabilities of the `levels` for `[n]` entries."""
        if not self.head.filled:
            raise ModelError(f"this {type(self).__name__} has learned no distribution")
        return self.head(rows, cols, self.score(rows, cols)).exp()

    @property
    def can_fold_in(self) -> bool:
        return self.user_activity.filled

    def apply_changes(self, users: Change, items: Change) -> None:
        self.user_activity.loadings = padded(self.user_activity.loadings, items.size)
        self.item_activity.loadings = padded(self.item_activity.loadings, users.size)
        self.learned_sides()[0].admit(users, _scale_activity(self.user_activity(users.ratings)))
        item_prior = self.admit_items(items, _scale_activity(self.item_activity(items.ratings)))
        user_prior = self.learned_sides()[0].prior(users.chosen)
        for _ in range(FOLD_IN_ROUNDS):
            if len(users.ratings.values):
                self.learned_sides()[0].move(users.chosen, self._step(0, users, *user_prior))
            if len(items.ratings.values):
                self.move_items(items.chosen, self._step(1, items, *item_prior))
        if self.blend.filled:
            fold_into(self.blend.factorization, users, items)
        if self.head.filled:
            self.head.store(
                users=self._profile_again(0, users), items=self._profile_again(1, items)
            )

    def admit_items(self, items: Change, activity: Tensor) -> tuple[Tensor, Tensor]:
        """Grow the items' tables and put the changed at their prior, given their new activity.

        Returns that prior's `[m, size]` means and `[size]` variances.
        """
        self.learned_sides()[1].admit(items, activity)
        return self.learned_sides()[1].prior(items.chosen)

    def move_items(self, index: Tensor, steps: Tensor) -> None:
        """Add `[m, size]` steps to the vectors of the items `index`."""
        self.learned_sides()[1].move(index, steps)

    def _step(self, axis: int, change: Change, means: Tensor, variances: Tensor) -> Tensor:
        """A Gauss–Newton step of the changed users (axis 0) or items towards their posterior."""
        ratings = change.ratings
        other_side = self.learned_sides()[1 - axis :][:1]
        anyone = torch.zeros_like(change.chosen)
        entries = (anyone, change.chosen) if axis else (change.chosen, anyone)
        vectors = self.vectors(*entries)[axis].float()
        stiffness = ((2 * self.log_noise).exp() / variances).float().expand_as(vectors)
        pull = stiffness * (means - vectors).float()
        system = stiffness.diag_embed()
        factors = slice(1, 1 + self.rank)
        parts = torch.repeat_interleave(ratings.counts), ratings.indices, ratings.values
        for owners, others, values in zip(*(part.split(CHUNK) for part in parts), strict=True):
            entries = (others, change.chosen[owners]) if axis else (change.chosen[owners], others)
            scores, slopes = self._linearise(*entries)
            slope = slopes[axis].float()
            # Doubt about the other side's factors holds this side's back, as it did in training.
            doubt = torch.zeros_like(slope)
            for side in other_side:
                doubt[:, factors] = side.variance(others)[:, factors].float()
            curvature = torch.baddbmm(doubt.diag_embed(), slope[:, :, None], slope[:, None])
            add_at(system, owners, curvature)
            errors = (values - scores).float()
            add_at(pull, owners, slope * errors[:, None] - doubt * vectors[owners])
        return torch.linalg.solve(system, pull).to(means)
