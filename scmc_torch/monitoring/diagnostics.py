"""How even the conformal weights are, what would help when they are not, and the checks."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from scmc_torch._internal.checks import check_alpha, check_count
from scmc_torch.calibration.registry import QueryKind
from scmc_torch.calibration.scored_groups import Calibration
from scmc_torch.checks.findings import Finding
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import Groups
from scmc_torch.limits import MAX_DRAWS

__all__ = ["Diagnostics", "diagnose"]


@dataclass(frozen=True)
class Diagnostics:
    """Estimates from random test groups. They need no ratings, only the weights.

    Attributes:
        alpha: The level that they refer to.
        n_groups: The number of calibration groups.
        effective_size: 1 / Σ p² over the calibration groups alone, for the median query.
        largest_weight: The heaviest calibration group's share, for the median query.
        unbounded_share: The expected share of unbounded regions.
        coverage_upper_bound: The paper's 1 − α + E[max p], which assumes untied scores.
        advice: What would help; empty when nothing is poor.
        findings: The outcome of every check at the fit. An old model file has none.
    """

    alpha: float
    n_groups: int
    effective_size: float
    largest_weight: float
    unbounded_share: float
    coverage_upper_bound: float
    advice: tuple[str, ...]
    findings: tuple[Finding, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        facts = {
            "calibration groups": f"{self.n_groups:,}",
            "effective sample size": f"{self.effective_size:,.0f}",
            "largest weight": f"{self.largest_weight:.2%}",
            f"expected unbounded at alpha = {self.alpha:g}": f"{self.unbounded_share:.1%}",
            "target coverage": f"{1 - self.alpha:.1%}",
            "upper bound on coverage": f"{self.coverage_upper_bound:.1%}",
        }
        checks = [
            (f"check of {check}", f"{outcome}: {detail}" if detail else outcome)
            for check, outcome, detail in self.findings
        ] or [("checks", "not recorded")]
        return pd.DataFrame([*facts.items(), *checks], columns=["diagnostic", "value"])

    def __str__(self) -> str:
        frame = self.to_frame()
        names = frame["diagnostic"].str.ljust(frame["diagnostic"].str.len().max() + 2)
        return "\n".join([*(names + frame["value"]), *self.advice])


# The thresholds of the advice in the next two functions are judgements, and change no region.
def _cures(layer: ConformalLayer, alpha: float) -> str:
    """The changes that apply to this layer, the most promising first."""
    weighting = layer.weighting
    pooled = layer.registry.held_out.pooled
    cures = []
    if pooled is None or not pooled.was_trained_on:
        cures.append("letting every rating calibrate, with folds=5 (--folds 5)")
    counts = (layer.pattern.keys // layer.pattern.n_rows).bincount(minlength=layer.pattern.n_cols)
    least = max(20, 4 * layer.group_size)
    thin = weighting.design.mass[counts < least].sum() > 0.05 * weighting.total
    if layer.n_groups * alpha < 5:
        cures += ["more ratings", "a larger n_groups (--n-groups)"]
    if weighting.log_rate is None and pooled is None:
        cures.append("the balanced split")
    if thin and counts.max() >= least and layer.about.col_ids.role == "item":
        cures.append(
            f"asking only about well-rated items, with test_weights=Focus(min_ratings={least}) "
            f"(--min-ratings {least})"
        )
    elif counts.max() >= least:
        cures.append("asking only about active users, with Focus(users=...) (--test-users)")
    cures += ["a smaller group_size (--group-size)"] * (layer.group_size > 1)
    return "; ".join([*cures, "a larger alpha (--alpha)"])


def _advice(layer: ConformalLayer, alpha: float, effective: float, unbounded: float) -> list[str]:
    faults = []
    if unbounded > 0.1:
        faults.append(f"About {unbounded:.0%} of regions will be unbounded at alpha = {alpha:g}.")
    if effective * alpha < 5:
        faults.append(f"The effective sample size is only {effective:.0f}, so coverage is erratic.")
    return [" ".join([*faults, f"What would help: {_cures(layer, alpha)}."])] if faults else []


def _evenness(calibration: Calibration, groups: Groups) -> Tensor:
    """`[3, m]`: Σ p² and the largest p among the groups alone, and the largest p of all."""
    step = max(1, (1 << 20) // len(calibration))  # a budget of memory
    parts = [calibration.values.new_empty(3, 0)]
    for start in range(0, len(groups), step):
        part = groups[start : start + step]
        weights = calibration.weights(part.rows.T, part.cols)
        shares = weights[:, :-1] / weights[:, :-1].sum(1, keepdim=True)
        parts.append(torch.stack([shares.square().sum(1), shares.amax(1), weights.amax(1)]))
    return torch.cat(parts, 1)


def diagnose(layer: ConformalLayer, alpha: float = 0.1, n_queries: int = 1000) -> Diagnostics:
    """Diagnostics from `n_queries` groups drawn by `w*`, the same ones every time."""
    alpha = check_alpha(alpha)
    n_queries = check_count(n_queries, "n_queries", most=MAX_DRAWS)
    groups = layer.draw_groups(n_queries, seed=0)
    unbounded = float(layer(groups, alpha, check=False).unbounded.double().mean())
    rare = layer.registry.rare[layer.group_size]
    by_singles = torch.zeros_like(groups.cols).bool() if rare is None else rare[groups.cols]

    # Where single entries calibrate, a member's weights are those that matter.
    parts = [_evenness(layer.calibration(), groups[~by_singles])]
    kind = QueryKind("strangers", layer.group_size, "rare item")
    singles = None if rare is None else layer.registry.calibrations[kind]
    if singles is not None:
        parts.append(
            _evenness(singles, Groups(groups.rows[by_singles, :1], groups.cols[by_singles]))
        )
    squares, largest, top = torch.cat(parts, 1)
    effective = float(squares.nanmedian().nan_to_num(1).reciprocal())
    # The union bound can cover as often as it likes.
    rare_share = float(by_singles.double().mean())
    slack = float(top.sum()) / len(groups) + alpha * rare_share
    return Diagnostics(
        alpha,
        layer.n_groups,
        effective,
        float(largest.nanmedian().nan_to_num(1)),
        unbounded,
        min(1.0, 1 - alpha + slack),
        tuple(_advice(layer, alpha, effective, unbounded)),
        layer.about.findings,
    )
