"""The default estimate of the sampling weights, which is richer if the users fall into camps.

Camps that mostly rate their own items cost row-by-column weights as much as 20 points of coverage,
and a low-rank estimate wins them back. MovieLens has structure that is as strong, but it shades off
through dozens of directions. There that estimate leaves half of all regions unbounded. So the test
is for camps, and not for any structure. The benchmark `mistakes` measures both sides.
"""

from scmc_torch._internal.devices import on_cpu
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.samples import sample_along
from scmc_torch.weights.base import WeightEstimator, Weights
from scmc_torch.weights.low_rank import MAX_RANK, LowRankLogistic
from scmc_torch.weights.row_column import RowByColumn, match_counts
from scmc_torch.weights.spectrum import pattern_spectrum

__all__ = ["DefaultEstimate", "camp_directions"]

_GAP = 1.3
"""A ratio of singular values that is plain. Where MovieLens meets the noise, it is under 1.1."""
_WEAKEST = 0.05
"""The least sum of squared correlations that counts, which is that of two camps at 1.6 to 1."""
_TWO_HUMPS = 1.8
"""The kurtosis of a uniform law. Any symmetric law with one hump has more."""
_MOST_TESTED = 1_000_000
"""A budget of ratings for the test. Beyond it, a sample of the users is tested."""
_MOST_RATINGS, _MOST_CELLS = 5_000_000, 2_000_000_000
"""A budget of about a minute for a low-rank estimate that nobody asked for."""


@on_cpu()
def camp_directions(ratings: Ratings) -> int:
    """The rank that would hold the pattern's camps: one less than their number, or 0 for none."""
    ratings = sample_along(ratings, int(ratings.transposed), _MOST_TESTED)
    product = match_counts(ratings.user_counts, ratings.item_counts)
    # Few iterations do, since a direction beyond a gap converges quickly.
    spectrum = pattern_spectrum(ratings, product, MAX_RANK, iterations=5)
    rank, values = spectrum.rank, spectrum.values
    if not rank or (values[:rank].square() - spectrum.edge**2 / 2).sum() < _WEAKEST:
        return 0
    # Camps give a few clear directions, and then nothing but noise, or next to it.
    upper, lower = values[:-1], values[1:]
    gaps = ((upper > _GAP * lower) & (lower < _GAP * spectrum.edge))[: min(rank, MAX_RANK)]
    if gaps.any():
        return int(gaps.nonzero().max()) + 1
    # Among other structure, two camps still show as scores that fall into two humps.
    counts = ratings.item_counts.double().clamp(min=1)[:, None]
    kurtosis = (spectrum.cols[:, :2] ** 4 / counts).sum(0) * len(ratings)
    humped = (kurtosis < _TWO_HUMPS) & (values[:2] > _GAP * spectrum.edge)
    return int(humped.nonzero().max()) + 1 if humped.any() else 0


class DefaultEstimate(WeightEstimator):
    """What `"estimate"` means: `LowRankLogistic` for camps, and otherwise `RowByColumn`."""

    @on_cpu()
    def fit(self, ratings: Ratings) -> Weights:
        n_rows, n_cols = ratings.shape
        is_affordable = len(ratings) <= _MOST_RATINGS and n_rows * n_cols <= _MOST_CELLS
        if is_affordable and (rank := camp_directions(ratings)):
            return LowRankLogistic(rank, iterations=25).fit(ratings)  # camps settle quickly
        return RowByColumn().fit(ratings)
