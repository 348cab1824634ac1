"""Examples for the chances of known groups that seldom rate an item all together.

Strangers' ratings are moved until they behave as the pool's pairs of members do. People who choose
together share more of their error, differ less from each other, and differ less than their
predictions say.
"""

import torch
from torch import Tensor

from scmc_torch.calibration.held_out import Pooled
from scmc_torch.calibration.known_cells import FEWEST_PAIRS
from scmc_torch.calibration.link_learning import Examples
from scmc_torch.splits.known_groups import whole_cells

__all__ = ["like_minded"]

_HEAVIEST = 0.98
"""A judgement: the quantile at which the pairs' weights are capped, so that no few decide."""


def _pairs(held_out: Pooled) -> tuple[Tensor, Tensor, Tensor] | None:
    """The pool's pairs: `[n, 2]` predictions and ratings, and `[n]` weights that sum to 1."""
    assert held_out.known is not None
    pool, design = held_out.pool, held_out.design
    members = held_out.known.groups.pairs().cpu()
    places = whole_cells(members, pool.rows.cpu(), pool.cols.cpu(), design.shape)[1]
    if len(places) < FEWEST_PAIRS:
        return None
    places = places.to(pool.rows.device)
    rows, cols = pool.rows[places], pool.cols[places[:, 0]]
    # As for a whole cell: the odds of both being missing, over the chance of their shared draw.
    log_odds = design.log_odds(design.sampling(rows.T, cols)).sum(0)
    log_pooled = held_out.cutter.drawn_with.log_eligibility(rows.T, cols, pool.log_rate).amin(0)
    log_weights = log_odds - log_pooled
    if pool.log_keep is not None:
        log_weights += pool.log_keep[places].sum(1)
    log_weights = log_weights.nan_to_num(-torch.inf, -torch.inf)
    weights = log_weights.clamp(max=log_weights.quantile(_HEAVIEST)).softmax(0)
    return held_out.forecast(rows, cols).center, pool.values[places], weights


def like_minded(held_out: Pooled, strangers: Examples) -> Examples:
    """The examples, with the ratings that known groups with their forecasts might have given."""
    center, size = strangers.forecast.center, strangers.values.shape[1]
    if (pairs := _pairs(held_out)) is None:
        assert held_out.known is not None
        assert held_out.known.alike is not None
        return strangers._replace(values=held_out.known.alike.imitate(center, strangers.values))
    predicted, values, weights = pairs
    expected_gap, gap = predicted.diff()[:, 0], values.diff()[:, 0]
    slope = weights @ (gap * expected_gap) / (weights @ expected_gap.square())
    slope = slope.nan_to_num(1).clamp(0, 1)
    own_variance = weights @ (gap - slope * expected_gap).square() / 2
    # A model shrinks each person on their own, so it understates a taste that all members share.
    level = predicted.mean(1) - weights @ predicted.mean(1)
    mean_error = (values - predicted).mean(1)
    mean_error -= weights @ mean_error
    lift = (weights @ (level * mean_error) / (weights @ level.square())).nan_to_num(0).clamp(0, 1)
    shared_variance = weights @ (mean_error - lift * level).square() - own_variance / 2

    errors = strangers.values - center
    shared = errors.mean(1, keepdim=True) - errors.mean()
    own = errors - errors.mean(1, keepdim=True)
    squeeze = (own_variance / errors.var(1).mean()).sqrt().nan_to_num(1, 1)
    stretch = (shared_variance.clamp(min=0) + own_variance / size) / shared.square().mean()
    middle = center.mean(1, keepdim=True)
    moved = stretch.sqrt().nan_to_num(1, 1) * shared + squeeze * own
    expected = middle + lift * (middle - middle.mean()) + slope * (center - middle)
    return strangers._replace(values=expected + errors.mean() + moved)
