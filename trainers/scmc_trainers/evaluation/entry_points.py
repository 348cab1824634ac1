"""Measured coverage and width, for SCMC and the baselines, and for picks and chances."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor
from tqdm import tqdm

from scmc_torch import InputError, Ratings, as_weights
from scmc_torch._internal import (
    as_rated,
    check_alpha,
    check_choice,
    check_count,
    check_group_size,
    check_hit_rate,
    check_rating,
    derive_seed,
    on_cpu,
    resolve_seed,
)
from scmc_torch.baselines import BASELINES
from scmc_torch.data import check_ratings
from scmc_torch.errors import warn
from scmc_torch.limits import MAX_DRAWS, MAX_REPEATS
from scmc_torch.rules import STRATEGIES
from scmc_torch.splits import KnownGroups
from scmc_trainers.evaluation.picks import Ranking
from scmc_trainers.evaluation.reliability import usual_rating
from scmc_trainers.evaluation.selections import Selecting
from scmc_trainers.evaluation.study import Protocol, Study
from scmc_trainers.evaluation.tables import to_results
from scmc_trainers.evaluation.trial_fits import Trainable

__all__ = ["evaluate"]

METHODS = ("scmc", *BASELINES, *STRATEGIES)


def _several(value: Any, name: str) -> list[Any]:
    values = (
        list(dict.fromkeys(value)) if np.iterable(value) and not isinstance(value, str) else [value]
    )
    if not values:
        raise InputError(f"{name} is empty")
    return values


def _selecting(
    ratings: Ratings, hit_rate: Any, at_least: float, at_most: Any, strategy: str
) -> Selecting | None:
    if hit_rate is None:
        return None
    rates = [check_hit_rate(rate) for rate in _several(hit_rate, "hit_rate")]
    side, rating = "at_least", at_least
    if at_most is not None:
        side, rating = "at_most", as_rated(check_rating(at_most, "at_most"), ratings.values)
    if not ratings.values.min() <= rating <= ratings.values.max():
        warn(f"{side} is {rating:.12g}, which is outside the ratings, so no selection is tested")
        return None
    return Selecting(rates, side, rating, strategy)


def _known_members(groups: Any, ratings: Ratings) -> dict[int, Tensor | None]:
    """By size: `[G, size]` members of some groups of ids."""
    known = KnownGroups.from_ids(groups, ratings, ratings.shape[0])
    sizes = known.sizes.unique().tolist()
    return {size: known.members[known.of_size(size), :size] for size in sizes}


def _protocol(
    ratings: Ratings,
    sources: dict[str, Any],
    test_groups: Any,
    share: float,
    keywords: dict[str, Any],
) -> Protocol:
    """What to test on. It takes from `keywords` those that it will pass to `fit` itself."""
    given = [name for name, source in sources.items() if source is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say what to test on; give one of them")
    if "trainer" in keywords:
        raise InputError("evaluate fits many times and a Trainer serves one; set options instead")
    assigned = keywords.get("assigned")
    weights = {"test_weights": keywords.pop("test_weights", None)}
    if "sampling_weights" in keywords:
        weights["sampling_weights"] = keywords.pop("sampling_weights")
    if sources["truth"] is not None and assigned is None:  # estimated once, for all the fits
        sampling = weights.get("sampling_weights", "estimate")
        weights["sampling_weights"] = as_weights(sampling, ratings, "sampling_weights")
    protocol = Protocol(
        ratings,
        **sources,
        assigned=assigned,
        test_groups=test_groups,
        share=share,
        biased=keywords.get("selection_bias") is not None,
        weights=weights,
    )
    if protocol.holds_out:
        sampling = weights.pop("sampling_weights", "uniform")
        if not (isinstance(sampling, str) and sampling == "uniform"):
            raise InputError(
                "held-out ratings are a uniform sample, so sampling_weights needs truth"
            )
    return protocol


@on_cpu()
def evaluate(
    ratings: Ratings,
    model: Trainable = "mf",
    *,
    group_size: int | Sequence[int] = (2, 3, 5),
    alpha: float | Sequence[float] = 0.1,
    methods: Sequence[str] = ("scmc", "bonferroni", "unadjusted", "gui"),
    truth: Any = None,
    repeats: int = 3,
    n_test: int = 2000,
    holdout: float = 0.2,
    snap: bool = False,
    seed: int | None = None,
    progress: bool = True,
    future: str | None = None,
    test_on: Ratings | None = None,
    test_groups: Any = None,
    top: int | None = 5,
    strategy: str = "least_misery",
    one_sided: bool = False,
    at_least: float | None = None,
    one_fit: bool = False,
    hit_rate: float | Sequence[float] | None = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95),
    at_most: float | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit afresh several times, and measure the regions on ratings that the fits never saw.

    It tests on `truth`, the `future` or `test_on`, if one is given. Otherwise it holds out a share
    of the `assigned` ratings, or else of `ratings`, and then the results describe ratings like the
    observed ones.

    Args:
        ratings: The observed ratings.
        model: As for `fit`. A module is copied for each fit, and is itself left untrained. Or a
            function that trains on the `Ratings` that it is given, and returns a callable from
            `(rows, cols)` to ratings.
        group_size: One K or several. Known groups are tested at their own sizes instead.
        alpha: One level or several.
        methods: Of `"scmc"`; the baselines `"bonferroni"`, `"unadjusted"` and `"gui"`, which use
            the same model and rule; and the aggregates `"average"`, `"least_misery"` and
            `"most_pleasure"`.
        truth: True ratings of the missing entries, as an array, `Ratings` or a callable.
        repeats: Independent draws to average.
        n_test: Test groups in each.
        holdout: The share of ratings to hold out.
        snap: Round bounds inward to the grid of the ratings.
        seed: Makes the result repeatable.
        progress: Whether to show a bar.
        future: Test on the latest ratings: of each `"user"`, or of all by `"date"`.
        test_on: Test on these ratings, matched by id.
        test_groups: Test on these groups, as lists of user ids, in place of strangers. By default
            they are the `groups` that `fit` is given, if any.
        top: The length of the rankings whose picks are tested, or `None` to test none.
        strategy: What those rank by, and what makes a selected query right.
        one_sided: Whether their bounds are lower ones only.
        at_least: The rating for `chance` and `select`; by default one that 70% of ratings reach.
        one_fit: Let all sizes share the fit for the largest. That is quicker and as valid, but its
            pool is larger than a smaller size would need.
        hit_rate: One or several at which `select` is tested, or `None` to test none.
        at_most: Test `select` with this in place of `at_least`, for values where low is good.
        **keywords: Passed to `fit`, such as `rule`, `test_weights`, `options`, `assigned`,
            `selection_bias`, `groups`, `folds` and `holdout_kind`.

    Returns:
        A row for each `method`, `group_size` and `alpha`, with `coverage`, `coverage_se`, the mean
        `width`, the `unbounded` share and the `rmse`. Further columns give the coverage among
        bounded regions, in the lowest and highest thirds by user activity and item popularity,
        and in the twentieth with the highest lower bounds; and the coverage and width of the fit
        that covered least. Those have no guarantee. `attrs["tested_on"]` names the test ratings.
        `picks_table`, `reliability_table` and `selection_table` read the results for picks,
        chances and selections from this frame.

    Examples:
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import picks_table
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> def item_means(train):
        ...     sums = train.cols.bincount(train.values, train.shape[1])
        ...     means = (sums + 3.5) / (train.item_counts + 1)
        ...     return lambda rows, cols: means[cols]
        >>> results = evaluate(ratings, item_means, group_size=2, repeats=1, seed=0)
        >>> results.method.tolist()
        ['scmc', 'bonferroni', 'unadjusted', 'gui']
        >>> picks_table(results)["items"].tolist()
        ['random', 'picks', 'first pick']
    """
    check_ratings(ratings)
    sizes = [check_group_size(size) for size in _several(group_size, "group_size")]
    alphas = [check_alpha(level) for level in _several(alpha, "alpha")]
    names = [check_choice(name, METHODS, "method") for name in _several(methods, "methods")]
    repeats = check_count(repeats, "repeats", most=MAX_REPEATS)
    seed = resolve_seed(seed)
    strategy = check_choice(strategy, STRATEGIES, "strategy")
    rankings = []
    if top is not None:
        top = check_count(top, "top")
        rankings = [Ranking(top, strategy, level, bool(one_sided), snap) for level in alphas]
    at_least = usual_rating(ratings) if at_least is None else check_rating(at_least, "at_least")
    at_least = as_rated(at_least, ratings.values)

    fit_groups = keywords.get("groups")
    test_groups = fit_groups if test_groups is None else test_groups
    audiences = (
        dict.fromkeys(sizes) if test_groups is None else _known_members(test_groups, ratings)
    )
    fit_size = max(audiences) if one_fit or test_groups is not None else None
    if fit_groups is not None:
        fit_size = max([*audiences, *_known_members(fit_groups, ratings)])
    sources = {"truth": truth, "future": future, "test_on": test_on}
    study = Study(
        _protocol(ratings, sources, test_groups, holdout, keywords),
        model,
        audiences=audiences,
        methods=names,
        alphas=alphas,
        rankings=rankings,
        selecting=_selecting(ratings, hit_rate, at_least, at_most, strategy),
        at_least=at_least,
        n_test=check_count(n_test, "n_test", most=MAX_DRAWS),
        snap=snap,
        fit_size=fit_size,
        keywords=keywords,
    )

    # The largest groups go first, so that data too small for them is refused at once.
    jobs = list(itertools.product(range(repeats), sorted(audiences, reverse=True)))
    for repeat, size in tqdm(jobs, "Evaluating", leave=False, disable=None if progress else True):
        study.run(size, derive_seed(seed, f"repeat {repeat}"))
    return to_results(study)
