"""Splits that set a pool aside: drawn for the purpose, or made of a holdout that exists."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_group_size
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.processes import processes
from scmc_torch._internal.randomness import derive_seed, keyed_uniform, resolve_seed
from scmc_torch.data.blocks import select, without
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError
from scmc_torch.splits.column_rates import CAP, DensityRatios
from scmc_torch.splits.cutting import Cutter
from scmc_torch.splits.folds import check_folds, deal
from scmc_torch.splits.holdouts import latest_of_each_user
from scmc_torch.splits.known_groups import KnownGroups
from scmc_torch.splits.planning import Planner
from scmc_torch.splits.pool import Pool
from scmc_torch.splits.split import Split, count_groups, default_groups
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.selection_bias import SelectionBias
from scmc_torch.weights.shares import column_sums, own_share

__all__ = ["holdout_split", "pooled_split", "resplit"]

TEACHING_SHARE = 0.25
"""A judgement: the largest share of a holdout that teaches the rule, and so cannot calibrate."""
_NEWEST_SHARE = 0.5
"""A judgement: the share of each user's latest ratings that calibrates."""
TAUGHT_PER_ROOT = 20
"""A rule has few coefficients, so of n held-out ratings it takes at most so many times √n."""
_FEWEST_TAUGHT = 60
"""A judgement: fewer would not settle a rule's coefficients."""
_MOST_FOLDED = 300_000
"""A memory budget: with folds the pool keeps a distribution, 5 to 128 numbers, for each rating."""


def _pool(
    ratings: Ratings,
    at: Tensor,
    rates: tuple[Tensor | None, Tensor],
    expected: Tensor,
    n_groups: int | None,
    seed: int,
) -> Pool:
    entries = ratings.rows[at], ratings.cols[at], ratings.values[at]
    key = torch.tensor(derive_seed(seed, "cuts"))
    return Pool(*entries, key, *rates, expected, n_groups=n_groups)


def _draw(
    ratios: DensityRatios, known: KnownGroups | None, seed: int, log_rate: Tensor, cap: float
) -> tuple[Tensor, Tensor]:
    """The pool's places, and how many of its entries each column's other ratings stand for."""
    ratings, share = ratios.ratings, own_share(ratios.ratings)
    pooled = torch.empty(len(share), dtype=torch.bool)

    def mark(part: slice) -> Tensor:
        # A known group shares one draw, to join the pool together.
        rows = ratings.rows[part] if known is None else known.anchors[ratings.rows[part]]
        keys = entry_keys(rows, ratings.cols[part], ratings.shape[0])
        chance = cap * ratios.chances(part, log_rate)
        is_drawn = keyed_uniform(keys + derive_seed(seed, "pool")).float() <= chance
        pooled[part.start - share.start : part.stop - share.start] = is_drawn
        return (chance / (1 - chance)).masked_fill_(is_drawn, 0)

    expected = column_sums(ratings, mark)
    return processes().joined(pooled.nonzero()[:, 0].add_(share.start)), expected


def _teaching_part(holdout: Ratings, kind: str, seed: int) -> Tensor:
    """Flags of the held-out ratings that teach the rule."""
    if len(holdout) * TEACHING_SHARE < _FEWEST_TAUGHT:
        return torch.zeros(len(holdout), dtype=torch.bool)
    if kind == "latest" and holdout.times is not None and not holdout.times.isnan().any():
        # Errors grow with the time since training, so the newest ratings are most like the future.
        return ~latest_of_each_user(holdout, _NEWEST_SHARE, seed + 1)
    draws = keyed_uniform(torch.arange(len(holdout)) + derive_seed(seed, "teaching"))
    return draws < min(TEACHING_SHARE, TAUGHT_PER_ROOT / math.sqrt(len(holdout)))


def _with_bias(
    pool: Pool, train: Ratings, design: SamplingModel, bias: SelectionBias | None
) -> Pool:
    """The pool with the thinning that undoes a bias, in place of any that it had."""
    if bias is None:
        return pool
    kept = bias.log_keep(design, train.rows, train.cols, train.values).exp()
    sums = train.cols.bincount(kept, train.shape[1])
    return pool.replace(
        log_keep=bias.log_keep(design, pool.rows, pool.cols, pool.values),
        kept_share=(sums + 5 * kept.mean().nan_to_num(1)) / (train.item_counts + 5),
    )


def _split(ratings: Ratings, train: Ratings, cutter: Cutter, size: int) -> Split | None:
    """The split whose calibration groups are the pool's of size K, if it has enough of them."""
    plan = Planner(cutter).plan(size)
    cut = cutter.cut(size, plan.log_rate, n_groups=cutter.pool.n_groups)
    if len(cut) < (cutter.pool.n_groups or 1):
        return None
    assert cut.eligible is not None
    return Split(
        ratings,
        train,
        Groups(cut.rows, cut.cols),
        cut.values,
        cut.eligible,
        cutter.design,
        cut.log_rate,
        rare=plan.rare,
        pool=cutter.pool,
        split_design=cutter.split_design,
    )


def _too_few(what: str, count: int, size: int, n_groups: int | None, cure: str = "") -> InputError:
    groups = f"{n_groups:,} groups" if n_groups else "group"
    return InputError(
        f"{what} of {count:,} ratings gives {'fewer than' if n_groups else 'no'} {groups} of "
        f"{size} on one item; use more ratings, {cure}or a smaller group_size"
    )


@on_cpu()
def pooled_split(
    ratings: Ratings,
    group_size: int,
    n_groups: int | None = None,
    *,
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    selection_bias: Any = None,
    groups: Any = None,
    folds: int | None = None,
    seed: int | None = None,
) -> Split:
    """The split of `fit`: a pool, which `calibrate` cuts into groups of every size and for picks.

    Args:
        ratings: The observed entries.
        group_size: K, the largest group that will be asked about.
        n_groups: The number of calibration groups for random queries; by default all that the
            pool gives, within reason.
        sampling_weights: `w`, in any form that `as_weights` takes.
        test_weights: `w*`, likewise.
        selection_bias: How many times likelier a top rating is to be given than a bottom one, or
            a function of the rating.
        groups: The groups that will be asked about: lists of user ids, or a dict of them by name.
        folds: Deal the ratings into so many folds, so that each both trains and can calibrate.
        seed: Makes the draw repeatable.

    Examples:
        >>> from scmc_torch import simulate
        >>> ratings = simulate(200, 100, 6000, seed=0).ratings
        >>> split = pooled_split(ratings, group_size=3, seed=0)
        >>> len(split.train) + len(split.pool) == len(ratings)
        True
    """
    check_ratings(ratings)
    size = check_group_size(group_size)
    seed = resolve_seed(seed)
    folds = None if folds is None else check_folds(folds, ratings)
    count_groups(ratings, ratings.item_counts, size, n_groups, "")
    known = None if groups is None else KnownGroups.from_ids(groups, ratings, size)
    bias = None if selection_bias is None else SelectionBias(selection_bias, ratings)
    design = SamplingModel.build(ratings, sampling_weights, test_weights)
    design.check_askable(size)
    design = design if bias is None else bias.correct(design, ratings)

    ratios = DensityRatios(ratings, design)
    usable = ratios.counts.long()
    capacity = count_groups(ratings, usable, size, n_groups, " with positive test_weights")
    # A bias thins the pool afterwards, so it starts larger.
    boost = 1.0 if bias is None else min(math.sqrt(bias.ratio), 1.5)
    even_entries = boost * size * (1.1 * n_groups if n_groups else default_groups(capacity))
    log_rate = ratios.pick_rate(size, boost).clamp(min=ratios.even_rate(even_entries / CAP))
    draw = partial(_draw, ratios, known, seed)
    if folds is not None:
        # No rating is lost to training, so the pool takes all that memory allows.
        log_rate = (log_rate + math.log(CAP)).clamp(min=ratios.even_rate(_MOST_FOLDED))

    for attempt in range(60):
        # Another attempt is rare, and harmless: a swap leaves the number of groups as it is.
        if folds is None:
            pooled, expected = draw(log_rate, min(1.0, CAP + 0.05 * attempt))
            train, group_rate = without(ratings, pooled), log_rate
        else:
            pooled = draw(log_rate, 1.0)[0]
            train, group_rate = ratings, log_rate.minimum(ratios.saturating_rate())
            expected = column_sums(ratings, partial(ratios.chances, log_rate=group_rate))
        pool = _pool(ratings, pooled, (log_rate, group_rate), expected, n_groups, seed)
        split = _split(ratings, train, Cutter(_with_bias(pool, train, design, bias), design), size)
        if split is not None:
            split = replace(split, known_groups=known, selection_bias=bias)
            return split if folds is None else deal(split, folds, seed)
        log_rate += 0.25 * (1 + attempt // 10)
    raise _too_few("a pool", len(pool), size, n_groups)


@on_cpu()
def holdout_split(
    ratings: Ratings,
    held: Tensor,
    group_size: int,
    n_groups: int | None = None,
    *,
    kind: str,
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    selection_bias: Any = None,
    groups: Any = None,
    seed: int | None = None,
) -> Split:
    """A split round a holdout in which every rating had the same chance.

    A part of the holdout teaches the rule, and the rest is the pool.

    Args:
        ratings: Training and held-out ratings together.
        held: `[len(ratings)]` flags of the held-out ones.
        kind: `"random"`, `"latest"` or `"assigned"`. Assigned ratings are a uniform sample of what
            was not chosen, so they need no sampling weights. The rest is as in `pooled_split`.
    """
    size = check_group_size(group_size)
    seed = resolve_seed(seed)
    known = None if groups is None else KnownGroups.from_ids(groups, ratings, size)
    bias = None if selection_bias is None else SelectionBias(selection_bias, ratings)
    sampling_weights = None if kind == "assigned" else sampling_weights
    design = SamplingModel.build(ratings, sampling_weights, test_weights)
    design.check_askable(size)
    design = design if bias is None else bias.correct(design, ratings)

    taught = held.clone()
    taught[held] = _teaching_part(ratings.subset(held), kind, seed)
    pooled = held & ~taught
    train = select(ratings, ~held)

    ratios = DensityRatios(ratings, design)
    log_rate = ratios.saturating_rate()
    if kind == "assigned":
        unchosen = (ratings.shape[0] - train.item_counts).double()
        usable = design.count / (ratings.shape[0] - ratings.item_counts).clamp(min=1)
        expected = pooled.sum() * usable * unchosen / unchosen.sum()
    else:
        expected = column_sums(ratings, lambda part: ratios.chances(part, log_rate) * ~held[part])
        expected *= pooled.sum() / max(len(train), 1)
    pool = _pool(ratings, pooled.nonzero()[:, 0], (None, log_rate), expected, n_groups, seed)
    split = _split(ratings, train, Cutter(_with_bias(pool, train, design, bias), design), size)
    if split is None:
        raise _too_few("a holdout", int(held.sum()), size, n_groups)
    return replace(
        split,
        teaching=ratings.subset(taught),
        holdout_kind=kind,
        known_groups=known,
        selection_bias=bias,
    )


@on_cpu()
def resplit(
    split: Split,
    size: int,
    *,
    sampling_weights: Any = None,
    test_weights: Any = None,
    selection_bias: Any = None,
) -> Split:
    """The same pool, cut for another size, other weights or another bias, where given."""
    assert split.pool is not None
    assert split.design is not None
    ratings, pool, design, bias = split.ratings, split.pool, split.design, split.selection_bias
    if test_weights is not None:
        design = design.with_test_weights(ratings, test_weights)
    if sampling_weights is not None:
        design = SamplingModel.build(ratings, sampling_weights, design.test)
    if selection_bias is not None:
        bias = SelectionBias(selection_bias, ratings)
    if bias is not None and (selection_bias is not None or sampling_weights is not None):
        if split.holdout_kind == "assigned":
            raise InputError("assigned ratings have no selection bias, so leave selection_bias out")
        design = bias.correct(design, ratings)
        pool = _with_bias(pool, split.train, design, bias)
    design.check_askable(check_group_size(size))
    drawn_with = split.split_design or split.design
    split_design = None if drawn_with is design else drawn_with
    pool = pool.replace(n_groups=None)  # other weights or sizes may not leave so many
    result = _split(ratings, split.train, Cutter(pool, design, split_design), size)
    if result is None:
        raise _too_few(
            "the pool", len(pool), size, None, "folds=5 (--folds 5), " * (pool.folds is None)
        )
    return replace(
        result,
        teaching=split.teaching,
        holdout_kind=split.holdout_kind,
        known_groups=split.known_groups,
        selection_bias=bias,
        folds=split.folds,
        out_of_fold=split.out_of_fold,
    )
