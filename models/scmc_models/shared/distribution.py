"""A rating's distribution over evenly spaced levels, from the outputs of a network."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_models.shared.base import Completer
from scmc_models.shared.tables import Tables
from scmc_torch._internal import add_at, on_cpu
from scmc_torch.data import Ratings, in_blocks

__all__ = ["N_OUTPUTS", "N_STATISTICS", "LevelDistribution", "log_count"]

# Every number below is a judgement, unless it says otherwise. Saved models depend on them.
N_BINS = 128
"""Levels for ratings that are not on a grid."""
MAX_BIN_WIDTH = 0.5
"""In typical errors. Coarser bins would widen the regions, so no distribution is offered."""
MAX_KNOTS = 21
"""As many as a grid of ratings can have levels."""
BIN_KNOTS = 12
"""Places along a continuous scale at which it can be tilted."""
PILE_RATIO = 3
"""An end bin holds a pile if it has this many times the ratings of the bins next to it."""
N_COMPONENTS = 3
"""Enough for a mode with an uneven tail on each side, or for two modes."""
N_OUTPUTS = 3 * N_COMPONENTS + 2 + MAX_KNOTS
"""What a network supplies: each component's weight, place and width, two gains, and tilts."""
N_STATISTICS = 4
"""The leading columns of a profile. Its habits follow."""
PSEUDO_COUNT = 5
"""How many average ratings are added to a row's own in its profile."""
MIN_MASS = 1e-7
"""About the rounding of a difference of float32 chances. It keeps every log finite."""
TAIL = 100
"""Standard deviations beyond the last level, within which a tail's mass lies."""


def log_count(counts: Tensor) -> Tensor:
    """Numbers of ratings as a network's input, which is near 0 for fifty."""
    return counts.float().log1p() / 2 - 2


class LevelDistribution(Tables):
    """A mixture of logistic distributions round the prediction, cut into levels and tilted:

        P(level) ∝ mixture(level's bin) · exp(tilt + a · user's habit + b · item's habit).

    Where ratings pile up at a floor or a ceiling, the end bin takes the mixture's tail. A habit is
    the log of how much more often than others a user gives a level, or an item gets it. Tilts and
    habits are kept at knots: each star, or the piles and a dozen places along a continuous scale.

    Attributes:
        positions: `[L]` levels on the standardised scale.
        edges: `[L + 1]` bounds of their bins. An end bin with a pile reaches far out.
        basis: `[L, knots]` weights that interpolate between the knots.
        shares: `[knots]` of all training ratings.
        typical_error: The model's standardised RMSE on unseen ratings.
        ends: The first and last level as the bits of float64, which no cast of the model rounds.
    """

    positions: Tensor
    edges: Tensor
    basis: Tensor
    shares: Tensor
    typical_error: Tensor
    ends: Tensor

    def __init__(self) -> None:
        super().__init__("positions", "edges", "basis", "shares", "typical_error", "ends")

    @on_cpu()
    def fit(self, ratings: Ratings, model: Completer, typical_error: float) -> None:
        """Lay the levels over the training ratings."""
        extremes = [end for (values,) in in_blocks(ratings, "values") for end in values.aminmax()]
        ends = torch.stack(list(torch.stack(extremes).aminmax())).double()
        on_grid = ratings.levels is not None
        n_levels = N_BINS if ratings.levels is None else len(ratings.levels)
        first, last = model.standardise(ends).tolist()
        positions = torch.linspace(first, max(last, first + 1e-3), n_levels)
        half_step = (positions[1] - positions[0]) / 2
        edges = torch.cat([positions - half_step, positions[-1:] + half_step])
        self.store(positions=positions, edges=edges, ends=ends.view(torch.int64))
        counts = torch.zeros(n_levels, dtype=torch.long)
        for (values,) in in_blocks(ratings, "values"):
            counts += self.nearest(model.standardise(values)).bincount(minlength=n_levels)

        n_knots = n_levels if on_grid else BIN_KNOTS
        places = torch.linspace(0, n_knots - 1, n_levels)
        basis = (1 - (places[:, None] - torch.arange(n_knots)).abs()).clamp(min=0)
        for end, inside, outwards in ((0, slice(1, 4), -1), (-1, slice(-4, -1), 1)):
            # Without a pile, a tail in the end bin would stretch every region out to it.
            if on_grid or counts[end] > PILE_RATIO * (counts[inside].float().mean() + 1):
                edges[end] += outwards * TAIL
                if not on_grid:
                    basis = pad(basis, (0, 1))
                    basis[end] = 0
                    basis[end, -1] = 1
        totals = counts.float() @ basis + 0.5
        self.store(
            edges=edges,
            basis=basis,
            shares=totals / totals.sum(),
            typical_error=torch.tensor(max(typical_error, 1e-4)),
        )

    @property
    def levels(self) -> Tensor | None:
        """`[L]` float64 levels in the ratings' units, or `None` if they would be too coarse."""
        if not self.filled:
            return None
        first, last = self.ends.cpu().view(torch.float64).tolist()
        n_levels = len(self.positions)
        width = float(self.positions[-1] - self.positions[0]) / (n_levels - 1)
        coarse = n_levels == N_BINS and width > MAX_BIN_WIDTH * float(self.typical_error)
        if coarse or not first < last:
            return None
        return torch.linspace(first, last, n_levels, dtype=torch.float64, device="cpu")

    def nearest(self, values: Tensor) -> Tensor:
        """`[n]` indices of the levels nearest to standardised ratings."""
        return torch.bucketize(values, self.edges[1:-1].to(values))

    def empty_tally(self, n_rows: int) -> Tensor:
        """The sums of rows that have no rating yet, on the CPU."""
        return torch.zeros(n_rows, N_STATISTICS + len(self.shares), device="cpu")

    def tally(self, sums: Tensor, owners: Tensor, values: Tensor, residuals: Tensor) -> None:
        """Add `[n]` standardised ratings, with their residuals, to the `sums` of their owners."""
        relative = residuals / self.typical_error.to(residuals)
        moments = torch.stack([torch.ones_like(values), values, values**2, relative**2], 1)
        given = self.basis.to(values).index_select(0, self.nearest(values))
        add_at(sums, owners, torch.cat([moments, given], 1).to(sums))

    def profiles(self, sums: Tensor) -> Tensor:
        """`[rows, N_STATISTICS + knots]` summaries of each row's ratings, from their `tally`.

        They are the log count, the mean, the log variance, the log mean squared residual, and the
        habits, each drawn towards that of the average row.
        """
        counts, moments, given = sums.tensor_split([1, N_STATISTICS], 1)
        average = sums.new_tensor([0, 1, 0.7])
        mean, square, misfit = ((moments + PSEUDO_COUNT * average) / (counts + PSEUDO_COUNT)).T
        statistics = log_count(counts[:, 0]), mean, (square - mean**2).log(), misfit.log()
        habits = (given / self.shares.to(sums) + PSEUDO_COUNT) / (counts + PSEUDO_COUNT)
        return torch.cat([torch.stack(statistics, 1), habits.log()], 1)

    def forward(self, outputs: Tensor, scores: Tensor, users: Tensor, items: Tensor) -> Tensor:
        """`[n, L]` log probabilities, from `[n, N_OUTPUTS]` outputs, `[n]` scores and profiles."""
        outputs = outputs.float()
        sizes = [N_COMPONENTS] * 3 + [1, 1, MAX_KNOTS]
        weights, places, widths, user_gain, item_gain, tilts = outputs.split(sizes, 1)
        # The components start apart, or they would stay alike.
        start = torch.linspace(-1.5, 0, N_COMPONENTS, device=outputs.device)
        unit = self.typical_error.float()
        centres = scores.float()[:, None] + unit * places
        slopes = (-start - widths).clamp(-6, 6).exp() / unit
        odds = (self.edges.float() - centres[..., None]) * slopes[..., None]
        # σ(b) − σ(a) as a product, since the difference would round away an upper tail's mass.
        spans = -torch.expm1(-self.edges.float().diff() * slopes[..., None])
        masses = odds[..., 1:].sigmoid() * odds[..., :-1].neg().sigmoid() * spans
        mass = (masses * weights.softmax(1)[..., None]).sum(1)
        tilts = tilts[:, : len(self.shares)] + user_gain * users[:, N_STATISTICS:]
        tilts = tilts + item_gain * items[:, N_STATISTICS:]
        logits = (mass.clamp(min=0) + MIN_MASS).log() + tilts @ self.basis.T.to(tilts)
        return logits.log_softmax(1)

    def surprise(self, log_probabilities: Tensor, values: Tensor) -> Tensor:
        """The mean of −log P(level) for `[n]` standardised ratings."""
        entries = torch.arange(len(values), device=values.device)
        return -log_probabilities[entries, self.nearest(values)].mean()
