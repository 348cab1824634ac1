"""The test weights for a table that predicts only some of the missing entries: its candidates.

A held-out rating has a prediction because it was held out, so having one says nothing. It can stand
for a candidate only if it would have been a candidate, had it been missing. Rated entries therefore
get a positive test weight with that chance, which is estimated as a rate for the row times one for
the column. The estimate is exact when the candidates are all that some users have not rated among
some items.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.randomness import derive_seed, keyed_uniform
from scmc_torch.data.pattern import find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import ProductWeights, SparseWeights

__all__ = ["CandidateWeights", "candidate_weights"]

_SURE = 5.0
"""Standard errors, which chance passes less than once in a million times."""
_PLAIN_EXCESS = 0.08
"""A judgement: the share of held-out entries, beyond chance, that must be below every candidate."""


class CandidateWeights(NamedTuple):
    """`w*`, which is zero on missing entries with no prediction, and whether it is exact."""

    weights: Weights
    is_exact: bool


def _rates(counts: Tensor, missing: Tensor) -> Tensor:
    """Each row's, or column's, share of candidates. Those that differ only by chance share one."""
    used = counts > 0
    shared = counts.sum() / missing[used].sum()
    expected = shared * missing[used]
    variance = (expected * (1 - shared)).clamp(min=1e-9)
    dispersion = ((counts[used] - expected).square() / variance).mean()
    if dispersion < 1 + _SURE * math.sqrt(2 / len(expected)):
        return shared * used
    return counts / missing.clamp(min=1)


def _check_not_chosen_by_value(candidates: Ratings, held: Ratings, chances: Tensor) -> None:
    """Refuse candidates that are the best predictions of their row, or of their column.

    Of n candidates that were chosen blindly, all beat a held-out entry once in n + 1 times.

    Args:
        candidates: The predictions of missing entries.
        held: The predictions of held-out entries.
        chances: `[len(held)]` their chances of having been candidates.
    """
    sides = (
        (candidates.user_ids, candidates.rows, held.rows),
        (candidates.item_ids, candidates.cols, held.cols),
    )
    for ids, of_candidates, of_held in sides:
        lowest = candidates.values.new_full((len(ids),), math.inf)
        lowest.scatter_reduce_(0, of_candidates, candidates.values, "amin")
        n_below = chances @ (held.values < lowest[of_held]).double()
        by_chance = (
            chances @ (1 / (of_candidates.bincount(minlength=len(ids)) + 1.0))[of_held].double()
        )
        total = chances.sum()
        noise = chances.norm() / 2
        if n_below - by_chance > max(_SURE * noise, _PLAIN_EXCESS * (total - by_chance)):
            raise InputError(
                f"the predicted entries were chosen by their values: {n_below / total:.0%} of the "
                f"held-out entries are predicted lower than all else for their {ids.role}, against "
                f"{by_chance / total:.0%} by chance, so they cannot speak for the rest. Predict "
                "one list of items for every user of interest, not each one's best; recommend "
                "then picks the best with a guarantee"
            )


def candidate_weights(
    predictions: Ratings, ratings: Ratings, held: Tensor, seed: int
) -> CandidateWeights:
    """The test weights for some `predictions`.

    Args:
        predictions: They are numbered like `ratings`, and include every held-out entry.
        ratings: The training and the held-out ratings together.
        held: `[len(ratings)]` flags of the held-out ones.
        seed: Keys the draw of the rated entries that get a positive weight.
    """
    places, is_rated = find_keys(ratings.keys, predictions.keys)
    candidates = predictions.subset(~is_rated)
    if not len(candidates):
        raise InputError(
            "only rated entries have a prediction, so there is nothing to ask about; add "
            "predictions for the unrated entries of interest"
        )
    row_counts = candidates.user_counts.double()
    col_counts = candidates.item_counts.double()
    used_rows = row_counts > 0
    used_cols = col_counts > 0
    inside = used_rows[ratings.rows] & used_cols[ratings.cols]
    n_rows, n_cols = ratings.shape
    row_missing = used_cols.sum() - ratings.rows[inside].bincount(minlength=n_rows)
    col_missing = used_rows.sum() - ratings.cols[inside].bincount(minlength=n_cols)
    if len(candidates) == row_missing[used_rows].sum():
        return CandidateWeights(ProductWeights(used_rows.double(), used_cols.double()), True)

    chances = _rates(row_counts, row_missing)[ratings.rows]
    chances *= _rates(col_counts, col_missing)[ratings.cols]
    # Only their ratios matter, so as many ratings are kept as those allow.
    chances /= chances.max().clamp(min=1e-300)
    held_predictions = predictions.subset(is_rated & held[places])
    _check_not_chosen_by_value(candidates, held_predictions, chances[held])
    kept = keyed_uniform(ratings.keys + derive_seed(seed, "candidates")) < chances
    keys = torch.cat([candidates.keys, ratings.keys[kept]]).sort().values
    ones = torch.ones_like(keys, dtype=torch.float64)
    return CandidateWeights(SparseWeights(keys, ones, n_rows, n_cols), False)
