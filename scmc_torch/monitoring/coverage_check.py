"""Whether regions still cover, judged on ratings that arrived after the fit.

The guarantee is about groups drawn by `w*`, while new ratings come mostly from active users on
popular items. Their coverage can therefore differ from 1 − α with no drift at all. So it is set
beside the coverage that the same regions have in the pool, on users and items like theirs, and an
alarm needs it to be clearly below both.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_torch._internal.checks import check_alpha, check_choice, check_count
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import generator
from scmc_torch.calibration.registry import QueryKind
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import Pattern, entry_keys, key_entries
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.monitoring.error_bars import coverage_interval
from scmc_torch.monitoring.pick_check import check_picks
from scmc_torch.monitoring.report import CoverageCheck, CoverageReport
from scmc_torch.picks.offers import Request
from scmc_torch.rules import STRATEGIES
from scmc_torch.rules.learning import minimise
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.known_groups import KnownGroups, whole_cells

__all__ = ["check_coverage"]

CONFIDENCE = 0.95
"""The customary level, for all of a report's intervals together. Upper ends raise the alarms."""
_ENOUGH_GROUPS = 30
"""A judgement: fewer groups expect under three misses at α = 0.1, and say next to nothing."""
_MOST_GROUPS = 50_000
"""A budget for time. So many measure a coverage far better than a calibration can set it."""
_MANY_UNKNOWN = 0.2
"""The share of unknown ids that the verdict mentions. It is a judgement."""


class _Entries(NamedTuple):
    """`[n]` ratings on the CPU, sorted by column and then by row."""

    rows: Tensor
    cols: Tensor
    values: Tensor


class _Sample(NamedTuple):
    """m groups on the CPU, with their `[m, K]` ratings."""

    groups: Groups
    values: Tensor


def _in_test_weights(layer: ConformalLayer, rows: Tensor, cols: Tensor) -> Tensor:
    return layer.weighting.design.test(rows.to(layer.device), cols.to(layer.device)).cpu() > 0


def _calibration_entries(layer: ConformalLayer) -> _Entries:
    """The ratings that calibrate, where they could have been asked about."""
    rows, cols, values = (side.cpu() for side in layer.registry.held_out.entries())
    usable = _in_test_weights(layer, rows, cols)
    usable &= layer.weighting.design.count.cpu()[cols] >= layer.group_size
    order = entry_keys(rows, cols, layer.pattern.n_rows).argsort()
    order = order[usable[order]]
    return _Entries(rows[order], cols[order], values[order])


def _sample(entries: _Entries, positions: Tensor, sizes: Tensor | None = None) -> _Sample:
    """The groups at `[m, K]` positions among the entries, or an even part of very many."""
    part = slice(None, None, len(positions) // _MOST_GROUPS + 1)
    positions = positions[part]
    sizes = None if sizes is None else sizes[part]
    groups = Groups(entries.rows[positions], entries.cols[positions[:, 0]], sizes)
    return _Sample(groups, entries.values[positions])


def _strangers(entries: _Entries, size: int, seed: int | None) -> _Sample:
    """Each item's ratings, shuffled and cut into groups."""
    order = torch.randperm(len(entries.cols), generator=generator(seed, "check"))
    return _sample(entries, cut_into_groups(order, entries.cols, size))


def _known(entries: _Entries, known: KnownGroups, shape: tuple[int, int]) -> _Sample:
    """The items that every member of a known group rated."""
    largest = known.members.shape[1]
    positions, sizes = [], []
    for size in known.sizes.unique().tolist():
        members = known.members[known.of_size(size), :size].cpu()
        cells = whole_cells(members, entries.rows, entries.cols, shape)[1]
        positions.append(pad(cells, (0, largest - size)))
        sizes.append(torch.full((len(cells),), size))
    return _sample(entries, torch.cat(positions), torch.cat(sizes))


def _bent(counts: Tensor, typical: Tensor) -> Tensor:
    """`[..., 3]`: a basis for lines in log counts that bend at the thirds of `typical` counts."""
    thirds = typical.double().log1p().quantile(torch.tensor([1 / 3, 2 / 3], dtype=torch.float64))
    return (counts.double().log1p()[..., None] - pad(thirds, (1, 0))).clamp(min=0)


def _traits(groups: Groups, counts: tuple[Tensor, Tensor], new: Groups, own: int) -> Tensor:
    """`[m, 6]`: the members' activity and the item's popularity.

    `own` is 1 if the groups' own ratings are among the `counts` of users and items, and else 0.
    """
    by_user, by_item = counts
    present = groups.present[..., None]
    activity = _bent((by_user[groups.rows] - own).clamp(0), by_user[new.rows[new.present]])
    activity = (activity * present).sum(1) / present.sum(1)
    popularity = _bent((by_item[groups.cols] - own).clamp(0), by_item[new.cols])
    return torch.cat([activity, popularity], 1)


def _balancing_weights(gaps: Tensor) -> Tensor:
    """`[m]` weights, as even as can be, under which `[m, d]` gaps average to nearly zero.

    This is entropy balancing: the weights are softmax(gaps · θ), with a normal prior on θ.
    """
    count, n_traits = gaps.shape

    def loss(theta: Tensor) -> Tensor:
        return count * (gaps @ theta).logsumexp(0)

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        weights = (gaps @ theta).softmax(0)
        mean = weights @ gaps
        return count * mean, count * ((gaps.T * weights) @ gaps - torch.outer(mean, mean))

    return (gaps @ minimise(loss, derivatives, n_traits, tolerance=1e-8)).softmax(0)


def _expected(
    pattern: Pattern, pooled: Groups, covered: Tensor, new: Groups, alpha: float
) -> tuple[float, float]:
    """The pool's coverage on users and items like the new groups', and that figure's variance."""
    rows, cols = key_entries(pattern.keys.cpu(), pattern.n_rows)
    counts = rows.bincount(minlength=pattern.n_rows), cols.bincount(minlength=pattern.n_cols)
    wanted = _traits(new, counts, new, own=0).mean(0)
    weights = _balancing_weights(_traits(pooled, counts, new, own=1) - wanted)
    expected = weights @ covered
    variance = (weights * (covered - expected)).square().sum()
    return float(expected), float(variance.clamp(min=alpha * (1 - alpha) * weights @ weights))


def _check(
    layer: ConformalLayer, kind: str, new: _Sample, pooled: _Sample, alpha: float, tail: float
) -> CoverageCheck:
    region = layer(new.groups, alpha)
    covered = region.contains(new.values).cpu()
    size = int(new.groups.present.sum(1).max())
    calibration = layer.registry.calibrations[QueryKind("strangers", size)]
    effective = layer.n_groups if calibration is None else calibration.effective_size
    expected = 1 - alpha
    variance = alpha * (1 - alpha) / max(effective, 1)
    if len(pooled.groups) >= _ENOUGH_GROUPS:
        held = layer(pooled.groups, alpha, check=False).contains(pooled.values).cpu().double()
        expected, pool_variance = _expected(layer.pattern, pooled.groups, held, new.groups, alpha)
        variance = max(variance, pool_variance)
    low, high = coverage_interval(covered, new.groups, tail, variance)
    summary = region.summary(new.values)
    return CoverageCheck(
        kind,
        size,
        len(new.groups),
        summary["coverage"],
        low,
        high,
        expected,
        summary["width"],
        summary["unbounded"],
        alarm=high < min(1 - alpha, expected),
    )


def _verdict(checks: list[CoverageCheck], alpha: float) -> tuple[str, str]:
    target = f"{100 * (1 - alpha):.6g}%"
    if not checks:
        return "unclear", "No rating could be checked."
    if alarms := [check for check in checks if check.alarm]:
        worst = min(alarms, key=lambda check: check.high)
        return "refit", (
            f"Refit: coverage of {worst.kind} is {worst.coverage:.1%}, clearly below the target "
            f"of {target}. Fit again with the new ratings included, and with "
            "holdout_kind='latest' (--holdout-kind latest) if tastes keep moving."
        )
    if any(check.high < 1 - alpha for check in checks):
        return "ok", (
            f"No sign of drift. Coverage is below the target of {target}, but it was at the fit "
            "too for users and items like these, so refitting alone would not lift it."
        )
    if all(check.low < 1 - 2 * alpha for check in checks):
        return "unclear", (
            f"No alarm, but these ratings cannot rule out twice the misses that {target} allows. "
            "Check again when more users have rated more items."
        )
    return "ok", f"No need to refit: coverage is consistent with the target of {target} or more."


@on_cpu()
def check_coverage(
    layer: ConformalLayer,
    new_ratings: Ratings,
    alpha: float,
    seed: int | None,
    top: int | None,
    strategy: str,
    one_sided: bool,
) -> CoverageReport:
    """The report of `GroupPredictor.check`."""
    check_ratings(new_ratings)
    alpha = check_alpha(alpha)
    strategy = check_choice(strategy, STRATEGIES, "strategy")
    top = None if top is None else min(check_count(top, "top"), layer.pattern.n_cols)
    matched, n_unknown = new_ratings.aligned_to(layer.about.row_ids, layer.about.col_ids)
    rows, cols = matched.rows, matched.cols
    rated = layer.pattern.contains(rows.to(layer.device), cols.to(layer.device)).cpu()
    usable = ~rated & _in_test_weights(layer, rows, cols)
    left_out = {
        "unknown_ids": n_unknown,
        "already_rated": int(rated.sum()),
        "outside_test_weights": int((~rated & ~usable).sum()),
    }
    new = _Entries(rows[usable], cols[usable], matched.values[usable])
    pool = _calibration_entries(layer)

    samples = {}
    if usable.any():
        samples["single ratings"] = _strangers(new, 1, seed), _strangers(pool, 1, seed)
        counts = new.cols.bincount()
        sizes = range(2, layer.group_size + 1)
        if size := max((k for k in sizes if (counts // k).sum() >= _ENOUGH_GROUPS), default=0):
            kind = "strangers" if layer.about.row_ids.role == "user" else "bundles"
            samples[kind] = _strangers(new, size, seed), _strangers(pool, size, seed)
        if (known := layer.registry.known) is not None:
            cells = _known(new, known.groups, matched.shape)
            if len(cells.groups):
                samples["known groups"] = cells, _known(pool, known.groups, matched.shape)
    tail = (1 - CONFIDENCE) / (2 * max(len(samples), 1))
    checks = [_check(layer, kind, *pair, alpha, tail) for kind, pair in samples.items()]
    picks = []
    if top is not None:
        request = Request(top, strategy, alpha, one_sided=bool(one_sided))
        for kind, (sample, _) in samples.items():
            picks += check_picks(layer, request, kind, *sample, (1 - CONFIDENCE) / 2)

    status, verdict = _verdict(checks, alpha)
    if n_unknown > _MANY_UNKNOWN * len(new_ratings):
        verdict += (
            f" {n_unknown / len(new_ratings):.0%} of the ratings name a user or an item that the "
            "model does not know; update or refit to answer for those."
        )
    if checks and layer.about.holdout_kind == "assigned":
        verdict += (
            " This model was calibrated on assigned items, so only ratings of assigned items test "
            "its guarantee."
        )
    n_ratings = len(new_ratings)
    return CoverageReport(alpha, status, verdict, tuple(checks), n_ratings, left_out, tuple(picks))
