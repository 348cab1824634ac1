"""Signs that the sampling weights miss how the pattern of ratings came about."""

import math

from torch import Tensor

from scmc_torch.checks.alarms import alarm
from scmc_torch.checks.findings import Finding
from scmc_torch.data.ratings import Ratings
from scmc_torch.splits.split import Split
from scmc_torch.weights.camps import camp_directions
from scmc_torch.weights.forms import ProductWeights

__all__ = ["check_camps", "check_evenness"]

_SURE = 5.0
"""Standard errors, which chance exceeds about once in a million times."""
_UNEVEN = "the sampling weights were left uniform, though who rates what is {} uneven"
_SOMEWHAT_UNEVEN, _PLAINLY_UNEVEN = 0.3, 0.65
"""Values of `unevenness`, which are judgements. MovieLens is far beyond both."""


def _excess_spread(counts: Tensor, cells: int) -> float:
    """The squared relative spread of the rates behind some counts, less what chance could give."""
    if min(len(counts), cells) < 2:
        return 0.0
    counts = counts.double()
    mean = float(counts.mean())
    chance = mean * (1 - mean / cells)
    excess = float(counts.var()) - chance * (1 + _SURE * math.sqrt(2 / (len(counts) - 1)))
    return max(excess, 0) / mean**2


def unevenness(ratings: Ratings) -> float:
    """How far the rates of users and items surely deviate from their mean, as a share of it."""
    n_rows, n_cols = ratings.shape
    by_user = _excess_spread(ratings.user_counts, n_cols)
    return math.sqrt(by_user + _excess_spread(ratings.item_counts, n_rows))


def check_evenness(ratings: Ratings, unweighted: bool) -> Finding:
    """Whether weights that were left uniform suit the pattern."""
    if not unweighted:
        return Finding("evenness", "not run", "the weights were estimated or stated")
    spread = unevenness(ratings)
    if spread > _PLAINLY_UNEVEN:
        advice = (
            "use pooled_split, or pass sampling_weights='estimate' ('uniform' if you know better)"
        )
        return alarm("evenness", _UNEVEN.format("plainly"), advice, is_void=True)
    if spread > _SOMEWHAT_UNEVEN:
        return Finding("evenness", "doubt", _UNEVEN.format("somewhat"))
    return Finding("evenness", "passed")


def check_camps(split: Split, unweighted: bool) -> Finding:
    """Whether users fall into camps that the weights do not allow for."""
    assert split.design is not None
    weights = split.design.sampling
    if not (weights.estimated or unweighted):
        return Finding("camps", "not run", "the weights were stated, or are not needed")
    if not isinstance(weights, ProductWeights):
        return Finding("camps", "passed", "the weights allow for them")
    if not camp_directions(split.ratings):
        return Finding("camps", "passed")
    doubt = "users fall into camps that rate different items, which the sampling weights ignore"
    return alarm("camps", doubt, "pass sampling_weights='low_rank' (--sampling-weights low_rank)")
