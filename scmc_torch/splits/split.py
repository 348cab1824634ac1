"""Splitting ratings into a training part and calibration groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_count, check_group_size, check_range
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import generator
from scmc_torch.data.blocks import select, without
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError
from scmc_torch.splits.balanced_rate import arrivals, choose_rate
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.known_groups import KnownGroups
from scmc_torch.splits.pool import Pool
from scmc_torch.weights.base import BLOCK
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.selection_bias import SelectionBias

__all__ = ["Split", "balanced_split", "structured_split"]

IN_NO_FOLD = 255
"""The mark of a rating that every fold's model learns. A fold's number is kept in one byte."""


@dataclass(frozen=True, eq=False)
class Split:
    """A partition of the ratings. Train on `train` alone, or the guarantee is void.

    Attributes:
        ratings: All the observed entries.
        train: Those that a completer may see.
        calibration: n groups of K entries from one column each.
        values: `[n, K]` ratings of the calibration groups.
        eligible: `[n_items]` numbers of entries that the groups were drawn from.
        design: The weights that a balanced split was made for.
        log_rate: log λ, which scales each entry's chance of being eligible. It is one number for
            a balanced split, and one for each column when the groups were cut from a pool.
        rare: `[n_items]` flags of the columns too rare for groups of K, which use single entries.
        pool: The ratings that `pooled_split` set aside. `calibration` is one cut of them.
        split_design: The weights that the pool was drawn with, if they are not `design`.
        teaching: Held-out ratings that the rule may learn from, and the completer has not seen.
        holdout_kind: Whether the pool is `"random"`, the `"latest"` ratings, or `"assigned"` ones.
        known_groups: The groups that will be asked about.
        selection_bias: How the chance of giving a rating depends on its value.
        given_holdout: The caller's own held-out ratings, if the split was made round them.
        folds: `[len(ratings)]` the fold of each rating, if `train` holds them all.
        out_of_fold: With folds, once calibrated: `[p, 1 + d]` outputs for the pool's entries, each
            by a model that left it out.
    """

    ratings: Ratings
    train: Ratings
    calibration: Groups
    values: Tensor
    eligible: Tensor
    design: SamplingModel | None = None
    log_rate: Tensor | None = None
    rare: Tensor | None = None
    pool: Pool | None = None
    split_design: SamplingModel | None = None
    teaching: Ratings | None = None
    holdout_kind: str = "random"
    known_groups: KnownGroups | None = None
    selection_bias: SelectionBias | None = None
    given_holdout: Ratings | None = None
    folds: Tensor | None = None
    out_of_fold: Tensor | None = None

    @classmethod
    @on_cpu()
    def from_groups(cls, ratings: Ratings, groups: Groups) -> "Split":
        """A split with groups that the caller drew, by the law of `structured_split`."""
        check_ratings(ratings)
        if not isinstance(groups, Groups) or not len(groups) or not groups.present.all():
            raise InputError("calibration needs Groups: at least one, and all of one size")
        rows, cols = groups.to("cpu").entries()
        check_range(rows, ratings.shape[0], "rows")
        check_range(cols, ratings.shape[1], "cols")
        at, found = find_keys(ratings.keys, entry_keys(rows, cols, ratings.shape[0]))
        for bad, fault in ((~found, "is not observed"), (at.bincount()[at] > 1, "is used twice")):
            if bad.any():
                raise InputError(
                    f"the calibration entry of {ratings.user_ids.name(rows[bad][0])} and "
                    f"{ratings.item_ids.name(cols[bad][0])} {fault}"
                )
        return _assemble(ratings, at.view(len(groups), -1), ratings.item_counts)

    def set_aside(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, columns and ratings of all that may calibrate."""
        if self.pool is not None:
            return self.pool.rows, self.pool.cols, self.pool.values
        return *self.calibration.entries(), self.values.flatten()

    def fold_parts(self) -> Iterator[Ratings]:
        """For each fold, the ratings that its model may learn. There are none without folds."""
        if self.folds is not None:
            for fold in range(self.n_folds):
                yield select(self.ratings, self.folds != fold)

    @property
    def n_folds(self) -> int:
        """The number of folds that are forecast."""
        if self.folds is None:
            return 0
        return int(self.folds.masked_fill(self.folds == IN_NO_FOLD, 0).max()) + 1

    def __repr__(self) -> str:
        return f"Split({len(self.train):,} training ratings, {self.pool or self.calibration})"


def _assemble(ratings: Ratings, chosen: Tensor, eligible: Tensor, *balance: Any) -> Split:
    train = without(ratings, chosen.flatten())
    groups = Groups(ratings.rows[chosen], ratings.cols[chosen[:, 0]])
    return Split(ratings, train, groups, ratings.values[chosen], eligible, *balance)


def count_groups(
    ratings: Ratings, counts: Tensor, size: int, n_groups: int | None, how: str
) -> int:
    """ξ, the number of groups that the columns can give."""
    capacity = int((counts // size).sum())
    top = int(counts.max())
    if not capacity:
        raise InputError(
            f"no {ratings.item_ids.role} has {size} ratings{how}, so no calibration group exists"
            + f"; the largest group_size that would work is {top}" * bool(top)
        )
    if n_groups is not None and check_count(n_groups, "n_groups") > capacity:
        raise InputError(
            f"n_groups is {n_groups:,}, but the ratings{how} give only {capacity:,} "
            f"groups of {size}"
        )
    return capacity


def _draw(cols: Tensor, counts: Tensor, size: int, n: int, random: torch.Generator) -> Tensor:
    """`[n, K]` positions among entries sorted by column, by the paper's law.

    Cutting each shuffled column into groups and choosing n of them all gives that law. Choosing
    first means that only the columns with a chosen group need shuffling.
    """
    ends = (counts // size).cumsum(0)
    drawn = torch.randperm(int(ends[-1]), generator=random)[:n]
    drawn_cols = torch.searchsorted(ends, drawn, right=True)
    used = torch.zeros_like(counts).index_fill_(0, drawn_cols, 1)
    entries = used.bool()[cols].nonzero()[:, 0]
    bits = 62 - len(counts).bit_length()
    noise = torch.randint(2**bits, entries.shape, generator=random)
    groups = cut_into_groups(entries[(noise + (cols[entries] << bits)).argsort()], cols, size)
    skipped = (counts // size * (1 - used)).cumsum(0)
    return groups[drawn - skipped[drawn_cols]]


@on_cpu()
def structured_split(
    ratings: Ratings, group_size: int, n_groups: int | None = None, *, seed: int | None = None
) -> Split:
    """The paper's split: groups drawn uniformly from all that the columns can give.

    Args:
        ratings: The observed entries.
        group_size: K.
        n_groups: n; by default min(1000, ξ/2), where ξ groups exist in all.
        seed: Makes the draw repeatable.
    """
    check_ratings(ratings)
    size = check_group_size(group_size)
    counts = ratings.item_counts
    capacity = count_groups(ratings, counts, size, n_groups, "")
    n = n_groups or max(1, min(1000, capacity // 2))
    chosen = _draw(ratings.cols, counts, size, n, generator(seed, "split"))
    return _assemble(ratings, chosen, counts)


def default_groups(capacity: int) -> int:
    """Enough groups for a steady quantile, from at most a quarter of what could calibrate."""
    return max(1, min(capacity // 2, max(200, min(capacity // 4, max(2000, capacity // 100)))))


@on_cpu()
def balanced_split(
    ratings: Ratings,
    group_size: int,
    n_groups: int | None = None,
    *,
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    seed: int | None = None,
) -> Split:
    """A split whose calibration groups resemble the test groups, so that weights stay even.

    Each rating is eligible with probability q = min(1, λ · w* · odds), and the paper's split runs
    on the eligible ones. `calibrate` corrects for q, and uses these weights unless given others.

    Args:
        ratings: The observed entries.
        group_size: K.
        n_groups: n; by default about 2,000, fewer on small data and more on large.
        sampling_weights: `w`, in any form that `as_weights` takes.
        test_weights: `w*`, likewise.
        seed: Makes the draw repeatable.
    """
    check_ratings(ratings)
    size = check_group_size(group_size)
    counts = ratings.item_counts
    count_groups(ratings, counts, size, n_groups, "")
    design = SamplingModel.build(ratings, sampling_weights, test_weights)
    design.check_askable(size)
    parts = zip(ratings.rows.split(BLOCK // 4), ratings.cols.split(BLOCK // 4), strict=True)
    log_ratios = torch.cat([design.log_density_ratio(*part) for part in parts])
    possible = log_ratios > -torch.inf
    usable = counts if possible.all() else ratings.cols[possible].bincount(minlength=len(counts))
    capacity = count_groups(ratings, usable, size, n_groups, " with positive test_weights")
    n = n_groups or default_groups(capacity)
    random = generator(seed, "split")

    log_rate = choose_rate(log_ratios, ratings.cols, size, n, generator(seed, "pilot"))
    while True:
        marked = (arrivals(log_ratios, random) < log_rate).nonzero()[:, 0]
        cols = ratings.cols[marked]
        eligible = cols.bincount(minlength=len(counts))
        if (eligible // size).sum() >= n:
            break
        log_rate += 0.25  # rare, and harmless: swapping a group with the query leaves ξ as it is
    chosen = marked[_draw(cols, eligible, size, n, random)]
    return _assemble(ratings, chosen, eligible, design, log_ratios.new_tensor(log_rate))
