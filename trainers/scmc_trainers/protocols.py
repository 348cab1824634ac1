"""The ways to learn the truth about test groups: hide some ratings, or be told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scmc_torch import Groups, InputError, Ratings, as_weights
from scmc_torch._internal import (
    as_tensor,
    check_choice,
    check_group_size,
    check_share,
    generator,
    on_cpu,
    quote,
)
from scmc_torch.completer import predict_entries
from scmc_torch.data import entry_keys, find_keys, is_frame
from scmc_torch.errors import warn
from scmc_torch.splits import KnownGroups, latest_of_each_user
from scmc_torch.weights import SparseWeights, observed_weights

__all__ = ["Trial", "as_missing", "held_out", "in_future", "on_assigned", "on_sample", "with_truth"]

Lookup = Callable[[Tensor, Tensor], Any]

# Judgements of the fewest groups that are worth a test, and a fit.
_FEWEST_HIDDEN = 5
_FEWEST_KEPT = 40


@dataclass(frozen=True, eq=False)
class Trial:
    """Ratings to fit on, the weights to fit with, and the truth to test against.

    Attributes:
        ratings: What `fit` may see.
        weights: Keywords for `fit`: `sampling_weights`, `test_weights` and perhaps `assigned`.
        truth: A function from `(rows, cols)` to true ratings.
        sample: The ratings to test on, unless the truth of every missing entry is known.
        tested_on: What those are, in words.
        draw: How test groups are drawn: by `"test_weights"`, as the guarantee has it; from the
            `"sample"` as it comes; or from the sample `"reweighted"` to resemble missing entries.
    """

    ratings: Ratings
    weights: dict[str, Any]
    truth: Lookup
    sample: Ratings | None = None
    tested_on: str = "missing ratings"
    draw: str = "test_weights"

    def values(self, groups: Groups) -> Tensor:
        """`[m, K]` true ratings, on the CPU."""
        rows, cols = groups.to("cpu").entries()
        values = predict_entries(self.truth, rows, cols, "truth")
        if values.isnan().any():
            at = values.isnan().nonzero()[0, 0]
            raise InputError(
                f"truth has no rating for {self.ratings.user_ids.name(rows[at])} and "
                f"{self.ratings.item_ids.name(cols[at])}; it must hold every missing entry that "
                "the test weights allow"
            )
        return values.view(groups.rows.shape)


def _lookup(known: Ratings) -> Lookup:
    keys = known.keys

    def truth(rows: Tensor, cols: Tensor) -> Tensor:
        at, found = find_keys(keys, entry_keys(rows, cols, known.shape[0]))
        return known.values[at].where(found, torch.nan)

    return truth


def _check_share(share: Any) -> None:
    check_share(share, "the held-out share", "0.2 holds out a fifth")


def _hide(ratings: Ratings, share: float, groups: Any, seed: int | None) -> Tensor:
    """`[len(ratings)]` flags of a uniform share. A known group's ratings of an item go together."""
    _check_share(share)
    rows = ratings.rows
    if groups is not None:
        rows = KnownGroups.from_ids(groups, ratings, ratings.shape[0]).anchors[rows]
    cells, cell_of = entry_keys(rows, ratings.cols, ratings.shape[0]).unique(return_inverse=True)
    order = torch.randperm(len(cells), generator=generator(seed, "hide"))
    return (order < round(share * len(cells)))[cell_of]


def _tested_on(
    seen: Ratings, sample: Ratings, tested_on: str, weights: dict[str, Any], draw: str = "sample"
) -> Trial:
    if not len(seen) or not len(sample):
        part = "test on" if len(seen) else "fit on"
        raise InputError(f"evaluating on {tested_on} leaves no rating to {part}")
    return Trial(seen, weights, _lookup(sample), sample, tested_on, draw)


@on_cpu()
def held_out(
    ratings: Ratings,
    group_size: int,
    *,
    share: float = 0.2,
    test_weights: Any = None,
    seed: int | None = None,
    groups: Any = None,
) -> Trial:
    """Hide a uniform share of the ratings, and draw test groups from those.

    Among the known ratings the kept ones are then a uniform sample, so `w` is uniform, `w*` is
    zero off the known ratings, and the guarantee is exact. It is about ratings like the observed
    ones, which are easier to predict than the truly missing. The members of known `groups` have
    their ratings of an item hidden together.

    Examples:
        >>> from scmc_torch import simulate
        >>> trial = held_out(simulate(200, 50, 4000, seed=0).ratings, group_size=2, seed=0)
        >>> len(trial.ratings), len(trial.sample)
        (3200, 800)
    """
    hidden = _hide(ratings, share, groups, seed)
    size = check_group_size(group_size)
    weights = observed_weights(as_weights(test_weights, ratings, "test_weights"), ratings)

    def count_groups(part: Tensor) -> int:
        return int((ratings.cols[part & (weights > 0)].bincount(minlength=1) // size).sum())

    n_hidden = count_groups(hidden)
    n_kept = count_groups(~hidden)
    if n_hidden < _FEWEST_HIDDEN or n_kept < _FEWEST_KEPT:
        raise InputError(
            f"too few ratings to evaluate groups of {size}: it needs at least {_FEWEST_HIDDEN} "
            f"groups among the held-out ratings and {_FEWEST_KEPT} among the rest, but has "
            f"{n_hidden} and {n_kept}; use a smaller group size, or more "
            f"{ratings.item_ids.role}s with at least {round(size / share)} ratings"
        )
    known = SparseWeights(ratings.keys, weights, *ratings.shape)
    keywords = {"sampling_weights": "uniform", "test_weights": known}
    sample = ratings.subset(hidden)
    return Trial(ratings.subset(~hidden), keywords, _lookup(ratings), sample, "held-out ratings")


@on_cpu()
def as_missing(
    ratings: Ratings,
    *,
    share: float = 0.2,
    groups: Any = None,
    seed: int | None = None,
    **weights: Any,
) -> Trial:
    """Hide what `held_out` hides, but fit as in real use, for all the missing entries.

    A hidden rating then counts by its odds of having been missing, under the fit's own sampling
    weights and selection bias. So this takes those on trust, and tests the rest.
    """
    hidden = _hide(ratings, share, groups, seed)
    parts = ratings.subset(~hidden), ratings.subset(hidden)
    return _tested_on(*parts, "held-out ratings, reweighted", weights, "reweighted")


@on_cpu()
def in_future(
    ratings: Ratings, by: str, *, share: float = 0.2, seed: int = 0, **weights: Any
) -> Trial:
    """Test on the latest share of the ratings: `by` each `"user"`, or of all by `"date"`.

    Users and items that are first seen in the future stay in the matrix, with no ratings.

    Examples:
        >>> ratings = Ratings([0, 0, 1, 2], [0, 1, 0, 1], [5, 3, 4, 1], (3, 2), times=[1, 2, 3, 4])
        >>> in_future(ratings, "date", share=0.25).ratings.user_counts.tolist()
        [2, 1, 0]
    """
    _check_share(share)
    by = check_choice(by, ("user", "date"), "future")
    future = latest_of_each_user(ratings, share, seed)  # which also refuses ratings without times
    if by == "date":
        assert ratings.times is not None
        times = ratings.times[~ratings.times.isnan()]
        last_seen = times.kthvalue(max(1, round((1 - share) * len(times)))).values
        # Ratings of one moment stay together, since none of them is later than another.
        future = (
            ratings.times > last_seen if last_seen < times.max() else ratings.times == last_seen
        )
    tested_on = "each user's latest ratings" if by == "user" else "the latest ratings by date"
    return _tested_on(ratings.subset(~future), ratings.subset(future), tested_on, weights)


def _aligned(sample: Any, ratings: Ratings, name: str) -> Ratings:
    """A second set of ratings in the matrix of the first, without those that it cannot test."""
    if not isinstance(sample, Ratings):
        raise InputError(f"{name} must be Ratings, got {quote(sample)}")
    matched, n_unknown = sample.aligned_to(ratings.user_ids, ratings.item_ids)
    repeated = find_keys(ratings.keys, matched.keys)[1]
    if n_unknown or repeated.any():
        warn(
            f"of the {len(sample):,} ratings in {name}, {n_unknown:,} name an unknown user or item "
            f"and {int(repeated.sum()):,} repeat a training entry; they are left out"
        )
    return matched.subset(~repeated)


@on_cpu()
def on_sample(ratings: Ratings, sample: Ratings, **weights: Any) -> Trial:
    """Test on a second set of ratings, matched by id, which the fit never sees."""
    return _tested_on(ratings, _aligned(sample, ratings, "test_on"), "the test ratings", weights)


@on_cpu()
def on_assigned(
    ratings: Ratings,
    assigned: Ratings,
    *,
    share: float = 0.2,
    groups: Any = None,
    seed: int | None = None,
    **weights: Any,
) -> Trial:
    """Test on a share of the ratings of assigned items, and calibrate on the rest of them."""
    assigned = _aligned(assigned, ratings, "assigned")
    hidden = _hide(assigned, share, groups, seed)
    keywords = weights | {"assigned": assigned.subset(~hidden)}
    return _tested_on(ratings, assigned.subset(hidden), "assigned ratings", keywords)


@on_cpu()
def with_truth(
    ratings: Ratings, truth: Any, *, sampling_weights: Any = "estimate", test_weights: Any = None
) -> Trial:
    """Test on missing entries. `truth` is an array, a labelled frame, `Ratings` or a callable.

    Examples:
        >>> from scmc_torch import simulate
        >>> simulation = simulate(60, 40, 900, seed=0)
        >>> with_truth(simulation.ratings, simulation.truth).values(Groups([[0, 1]], [2])).shape
        torch.Size([1, 2])
    """
    if is_frame(truth):
        truth = Ratings.from_dense(truth)
    if isinstance(truth, Ratings):
        known = truth.aligned_to(ratings.user_ids, ratings.item_ids)[0]
        if not len(known):
            raise InputError("truth has no rating whose user and item are among the ratings' ids")
        truth = _lookup(known)
    elif not callable(truth):
        matrix = as_tensor(truth, "truth").cpu()
        if matrix.shape != ratings.shape:
            raise InputError(f"truth must have shape {ratings.shape}, got {tuple(matrix.shape)}")
        truth = lambda rows, cols: matrix[rows, cols]  # noqa: E731
    weights = {"sampling_weights": sampling_weights, "test_weights": test_weights}
    return Trial(ratings, weights, truth)
