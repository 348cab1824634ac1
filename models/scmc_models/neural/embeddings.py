"""Vectors for users or items, with Gaussian posteriors and priors that are learned."""

import torch
from torch import Tensor, nn

from scmc_models.shared.components import extend_by_features
from scmc_models.shared.features import EncodedFeatures
from scmc_models.shared.fold_in import Change
from scmc_models.shared.sparse import sparse_product
from scmc_models.shared.tables import padded
from scmc_torch._internal import add_at, gather

__all__ = ["BayesianWeights", "Embeddings"]

# Deviations are stored divided by this, so that one learning rate moves them as fast as the
# weights, which many more ratings pull on. A judgement, on which saved models depend.
DEVIATION_UNIT = 3.0
# With at most this many slots for each filled one, a dense product has the faster gradient.
# The number is a judgement, and bounds that product's memory too.
DENSE_RATIO = 16
# Factors that a start leaves empty keep this much noise, from which features can grow them.
# The number is a judgement.
MIN_SCALE = 0.2


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


class BayesianWeights(nn.Module):
    """An `[inputs, size]` matrix with the posterior N(mean, std²) and the prior N(0, t_k²).

    Each column's prior variance is at its optimum, t_k² = average(mean² + std²), which leaves

        KL = Σ log(t_k / std).

    Inputs that explain nothing are thus shrunk away, with no penalty to tune.
    """

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(inputs, size))
        self.log_std = nn.Parameter(torch.full((inputs, size), -4.0))

    def sample(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A draw of the matrix, and the KL divergence from the prior."""
        std = self.log_std.exp()
        prior = (self.mean.square() + std.square()).mean(0)
        divergence = (0.5 * prior.log() - self.log_std).sum()
        return self.mean + std * _noise(std, generator), divergence


class Embeddings(nn.Module):
    """One vector for each of `n` users or items: what is known about it, plus its own deviation.

        e = offset + Aᵀ activity + Fᵀ features + scale ⊙ d,    d ~ N(0, I) a priori.

    The posterior of d has a free mean and the precision 1 + count · evidence, so an id with few
    ratings stays near what its activity and features predict, and one with none is exactly that.

    Args:
        n: The number of users or items.
        size: The length of a vector.
        n_activity: The number of activity features.
    """

    counts: Tensor
    activity: Tensor
    slots: Tensor
    slot_weights: Tensor
    static_buffers = ("counts", "activity", "slots", "slot_weights")

    def __init__(self, n: int, size: int, n_activity: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(size))
        self.deviations = nn.Parameter(torch.zeros(n, size))
        self.log_scale = nn.Parameter(torch.full((size,), -1.0))
        self.log_evidence = nn.Parameter(torch.full((size,), -1.0))
        self.from_activity = BayesianWeights(n_activity, size)
        self.from_features: BayesianWeights | None = None
        self.register_buffer("counts", torch.zeros(n, dtype=torch.int32))
        self.register_buffer("activity", torch.zeros(n, n_activity))

    def reserve_features(self, n_slots: int, width: int) -> None:
        """Make room for features. Weights are kept if the number of slots stays the same."""
        n, size = self.deviations.shape
        if not n_slots:
            self.from_features = None
        elif self.from_features is None or len(self.from_features.mean) != n_slots:
            self.from_features = BayesianWeights(n_slots, size).to(self.offset)
        present = self.from_features is not None
        self.register_buffer("slots", self.counts.new_zeros(n, width) if present else None)
        self.register_buffer("slot_weights", self.activity.new_zeros(n, width) if present else None)

    def set_features(self, features: EncodedFeatures | None) -> None:
        """Take a new table of features, or drop the old one."""
        if features is None or not features.names:
            self.reserve_features(0, 0)
        else:
            self.reserve_features(len(features.names), features.slots.shape[1])
            self.slots.copy_(features.slots)
            self.slot_weights.copy_(features.weights)

    @torch.no_grad()
    def start(self, activity: Tensor, own: Tensor, other: Tensor, noise: float) -> None:
        """Begin at a factorization: this side's vectors, the other's, and its error's variance."""
        self.activity.copy_(activity)
        own = own.to(self.offset)
        rated = self.counts > 0
        if self.from_features is not None:
            own = own - _bag(self.from_features.mean, self.slots, self.slot_weights)
        scale = own[rated].square().mean(0).sqrt().clamp(min=MIN_SCALE)
        slope = other.to(own).square().mean(0).clamp(min=MIN_SCALE**2)
        slope[0] = 1  # a bias enters the score as it is
        self.log_scale.copy_(scale.log())
        self.log_evidence.copy_((scale.square() * slope / noise).log())
        self.deviations.copy_(own / self._unit() * rated[:, None])

    def forward(self, index: Tensor | None = None) -> Tensor:
        """Posterior means: `[len(index), size]`, or `[n, size]` for all."""

        def pick(table: Tensor) -> Tensor:
            return table if index is None else gather(table, index)

        vectors = torch.addcmul(self.offset, pick(self.deviations), self._unit())
        vectors = vectors + pick(self.activity) @ self.from_activity.mean
        if self.from_features is not None:
            bags = pick(self.slots), pick(self.slot_weights)
            vectors = vectors + _bag(self.from_features.mean, *bags)
        return vectors

    def lookup(self, index: Tensor) -> Tensor:
        """The same as calling with `index`, but never more work than building every vector once."""
        return gather(self(), index) if len(index) > len(self.counts) else self(index)

    def sample(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A draw of all `[n, size]` vectors, and the KL divergence from the prior."""
        precision = self._precision(self.counts)
        std = precision.rsqrt()
        own = (std.square() + precision.log() - 1).sum()
        own = own + DEVIATION_UNIT**2 * self.deviations.square().sum()
        drawn = torch.addcmul(DEVIATION_UNIT * self.deviations, std, _noise(std, generator))
        matrix, divergence = self.from_activity.sample(generator)
        vectors = torch.addcmul(self.offset, drawn, self.log_scale.exp()) + self.activity @ matrix
        if self.from_features is not None:
            matrix, more = self.from_features.sample(generator)
            vectors = vectors + _bag(matrix, self.slots, self.slot_weights)
            divergence = divergence + more
        return vectors, divergence + 0.5 * own

    def variance(self, index: Tensor) -> Tensor:
        """`[len(index), size]` posterior variances that come from the deviations."""
        return (2 * self.log_scale).exp() / self._precision(self.counts[index])

    @torch.no_grad()
    def move(self, index: Tensor, steps: Tensor) -> None:
        """Add `[len(index), size]` steps to the vectors. Those of a repeated index are summed."""
        add_at(self.deviations, index, steps / self._unit())

    def admit(self, change: Change, activity: Tensor) -> None:
        """Grow the tables, and put the changed ids at their priors, given their new activity."""
        n_known = len(self.counts)
        effects = torch.zeros_like(self.deviations)
        if self.from_features is not None:
            effects = _bag(self.from_features.mean, self.slots, self.slot_weights)
            self.slots = padded(self.slots, change.size)
            self.slot_weights = padded(self.slot_weights, change.size)
        frame = None if self.from_features is None else change.features
        guess = extend_by_features(torch.cat([self.activity, effects], 1), frame, change.size)
        known, effects = guess.tensor_split([activity.shape[1]], dim=1)
        rated = change.ratings.counts > 0
        self.activity = known.index_put((change.chosen[rated],), activity[rated].to(known))
        self.counts = padded(self.counts, change.size)
        self.counts[change.chosen] = change.ratings.counts.to(self.counts)
        # A newcomer has no slots, so the effect of its features starts off its deviation.
        deviations = self.deviations.index_fill(0, change.chosen[change.chosen < n_known], 0)
        self.deviations = nn.Parameter(torch.cat([deviations, effects[n_known:] / self._unit()]))

    def prior(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The `[m, size]` means and `[size]` variances of ids that `admit` has just placed."""
        return self(index), (2 * self.log_scale).exp()

    def _unit(self) -> Tensor:
        return DEVIATION_UNIT * self.log_scale.exp()

    def _precision(self, counts: Tensor) -> Tensor:
        return 1 + counts[:, None] * self.log_evidence.exp()


def _bag(matrix: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
    """The product of padded sparse rows with `matrix`."""
    if len(matrix) <= DENSE_RATIO * slots.shape[1]:
        starts = torch.arange(len(slots), device=slots.device)[:, None] * len(matrix)
        cells = weights.new_zeros(len(slots) * len(matrix))
        add_at(cells, (starts + slots).flatten(), weights.flatten())
        return cells.view(len(slots), len(matrix)) @ matrix
    offsets = torch.arange(len(slots) + 1, device=slots.device) * slots.shape[1]
    return sparse_product(offsets.to(slots.dtype), slots.flatten(), weights.flatten(), matrix)
