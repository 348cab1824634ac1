"""The paper's baselines, which bound one entry at a time.

Each takes a layer calibrated on single entries (`group_size=1`), by the paper's account K times
as many as SCMC has groups. A group's region counts as unbounded if any member's interval is.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.checks import check_alpha
from scmc_torch.conformal.conformal_weights import TIE
from scmc_torch.conformal.forecasts import as_forecast
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.errors import InputError

__all__ = ["BASELINES", "bonferroni", "gui", "unadjusted"]


_ONE_BY_ONE = ("strangers", "one by one")


def _single_entries(groups: Groups) -> Groups:
    if not groups.present.all():
        raise InputError("the baselines take groups of one size")
    rows, cols = groups.entries()
    return Groups(rows[:, None], cols)


def _regrouped(single: Region, groups: Groups, terms: Guarantee, alpha: float) -> Region:
    """The `[m · K, 1]` intervals of single entries as `[m, K]` regions of their groups."""
    shape = groups.rows.shape

    def test(values: Tensor) -> Tensor:
        return single.contains(values.reshape(-1, 1)).view(shape).all(1)

    center = single.center.view(shape)
    lower = single.lower.view(shape)
    upper = single.upper.view(shape)
    threshold = single.threshold.view(shape).amax(1)
    groups = groups.to(center.device)
    ends = center, lower, upper, threshold, threshold.isposinf()
    return Region(*ends, groups, alpha, str(terms), test=test, terms=terms)


def unadjusted(
    layer: ConformalLayer, groups: Groups, alpha: float = 0.1, *, snap: bool = False
) -> Region:
    """Each member's own 1 − α interval. The group is covered less often than that."""
    single = layer(_single_entries(groups), alpha, snap=snap)
    return _regrouped(single, groups, layer.about.terms(alpha, _ONE_BY_ONE), alpha)


def bonferroni(
    layer: ConformalLayer, groups: Groups, alpha: float = 0.1, *, snap: bool = False
) -> Region:
    """Each member's 1 − α/K interval.

    Examples:
        >>> from scmc_torch import calibrate, simulate, structured_split
        >>> ratings = simulate(60, 40, 900, seed=0).ratings
        >>> def three_stars(rows, cols):
        ...     return torch.full(rows.shape, 3.0)
        >>> singles = calibrate(three_stars, structured_split(ratings, 1, seed=0))
        >>> trios = calibrate(three_stars, structured_split(ratings, 3, seed=0))
        >>> bonferroni(singles, trios.draw_groups(5, seed=0)).lower.shape
        torch.Size([5, 3])
    """
    single = layer(_single_entries(groups), check_alpha(alpha) / groups.size, snap=snap)
    return _regrouped(single, groups, layer.about.terms(alpha, ("strangers", "union")), alpha)


def gui(layer: ConformalLayer, groups: Groups, alpha: float = 0.1, *, snap: bool = False) -> Region:
    """The intervals of Gui, Barber and Ma (2023): each entry weighs its odds of being missing.

    The method knows no test weights, and needs a layer from `structured_split` with K = 1.
    """
    weighting = layer.weighting
    sampling_model = weighting.design
    if layer.group_size != 1 or weighting.log_rate is not None:
        raise InputError("the method of Gui et al. needs group_size=1 and the structured split")
    single = layer(_single_entries(groups), alpha)  # checks the query; only the thresholds differ
    rows, cols = single.groups.rows, single.groups.cols
    scores, order = layer.scores.sort()
    calibration_weights = sampling_model.sampling(weighting.rows[:, 0], weighting.cols)
    calibration_log_odds = sampling_model.log_odds(calibration_weights)[order]
    query_log_odds = sampling_model.log_odds(sampling_model.sampling(rows[:, 0], cols))
    largest = calibration_log_odds.max()  # divided out, so that exp cannot overflow
    cumulative_odds = (calibration_log_odds - largest).exp().cumsum(0)
    total_odds = cumulative_odds[-1] + (query_log_odds - largest).exp()
    position = torch.searchsorted(cumulative_odds, total_odds * ((1 - single.alpha) * TIE))
    threshold = pad(scores, (0, 1), value=torch.inf)[position]  # the query's own score is infinite
    forecast = as_forecast(rows, cols, layer.forecaster(rows, cols))
    lower, upper = layer.bounds(layer.rule, forecast, threshold, snap)
    single = replace(
        single,
        lower=lower,
        upper=upper,
        threshold=threshold,
        unbounded=threshold.isposinf(),
        test=None,
    )
    return _regrouped(single, groups, layer.about.terms(alpha, _ONE_BY_ONE), alpha)


BASELINES = {"bonferroni": bonferroni, "unadjusted": unadjusted, "gui": gui}
