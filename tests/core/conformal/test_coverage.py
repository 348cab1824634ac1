"""Coverage over many resamples, in both directions."""

from collections import defaultdict
from functools import cache, partial

import numpy as np
import pytest
import torch

from scmc_torch import (
    LowRankLogistic,
    Ratings,
    balanced_split,
    calibrate,
    observe,
    pooled_split,
    simulate,
    structured_split,
)
from scmc_torch.baselines import BASELINES
from scmc_torch.rules import RULES
from scmc_torch.rules.aggregate import STRATEGIES
from tests.cases import Means, as_calibrated, lookup, zero

pytestmark = pytest.mark.usefixtures("unchecked")

AGGREGATES = [name + kind for name in STRATEGIES for kind in ("", ", one-sided", ", plain")]
# With the pool, which is the default split: the default rules of `fit` and of `calibrate`.
RULES_OF = {balanced_split: list(RULES), pooled_split: ["adaptive", "cube"]}
OUTPUTS = [(split, name) for split, rules in RULES_OF.items() for name in rules + AGGREGATES]


def coverage(layer, truth, seed, size=None):
    groups = layer.draw_groups(500, size, seed=seed)
    return layer(groups).summary(truth(*groups.entries()).view(500, -1))["coverage"]


def observed(matrix, w, count, seed):
    rows, cols = observe(w, count, seed=seed)
    return Ratings(rows, cols, matrix[rows, cols], matrix.shape)


def test_known_uneven_weights_cover_and_ignoring_them_does_not():
    random = np.random.default_rng(0)
    w = random.uniform(0.4, 1, (150, 1)) * np.where(np.arange(100) < 30, 0.3, 1)
    matrix = torch.tensor(random.normal(size=w.shape) / w)
    found = defaultdict(list)
    for seed in range(100):
        ratings = observed(matrix, w, 5000, seed)
        plain = structured_split(ratings, 3, seed=seed)
        layers = {
            "structured": calibrate(zero, plain, sampling_weights=w),
            "balanced": calibrate(zero, balanced_split(ratings, 3, sampling_weights=w, seed=seed)),
            "pooled": calibrate(zero, pooled_split(ratings, 3, sampling_weights=w, seed=seed)),
            "ignored": calibrate(zero, plain),
        }
        for name, layer in layers.items():
            found[name].append(coverage(layer, lookup(matrix), seed))
    assert 0.89 <= np.mean(found["structured"]) <= 0.925
    assert 0.89 <= np.mean(found["balanced"]) <= 0.925
    assert 0.89 <= np.mean(found["pooled"]) <= 0.925
    assert np.mean(found["ignored"]) < 0.8


def questions(layer, rule, groups):
    """Each output that is measured with this rule, as a call that still takes `snap`."""
    asked = {rule: partial(layer, groups)}
    for strategy in STRATEGIES:
        aggregate = partial(layer.aggregate, groups, strategy)
        if rule == "adaptive":
            asked[strategy] = aggregate
            asked[f"{strategy}, one-sided"] = partial(as_calibrated, layer, groups, strategy, True)
        if rule == "cube":
            asked[f"{strategy}, plain"] = aggregate
    return asked


@cache
def measured(make_split):
    """For each rule and aggregate: coverage with uneven `w`, for full groups and for pairs."""
    found, rules = defaultdict(list), RULES_OF[make_split]
    for seed in range(40):
        simulation = simulate(150, 100, 5000, unevenness=0.4, seed=seed)
        split = make_split(simulation.ratings, 4, sampling_weights=simulation.weights, seed=seed)
        model = Means(split.train)
        layers = {rule: calibrate(model, split, rule=rule, seed=seed) for rule in rules}
        for size in (2, 4):
            groups = layers["cube"].draw_groups(500, size, seed=seed)
            values = simulation.values(groups)
            for rule, layer in layers.items():
                for name, ask in questions(layer, rule, groups).items():
                    found[name, size].append(ask().summary(values)["coverage"])
                    snapped = ask(snap=True).summary(values)["coverage"]
                    found[f"{name}, snapped", size].append(snapped)
    return dict(found)  # so that a name that was never measured is an error


def assert_near_target(values):
    """Within three standard errors of the range from 1 − α to one heavy weight above it."""
    error = 3 * np.std(values, ddof=1) / len(values) ** 0.5
    assert error < 0.02
    assert 0.9 - error <= np.mean(values) <= 0.915 + error


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(("split", "name"), OUTPUTS)
def test_every_rule_and_aggregate_covers(split, name, size):
    assert_near_target(measured(split)[name, size])


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(("split", "name"), OUTPUTS)
def test_snapping_to_the_grid_loses_no_coverage(split, name, size):
    runs = measured(split)
    gains = np.subtract(runs[f"{name}, snapped", size], runs[name, size])
    assert gains.min() == 0
    # A bound within a millionth of a step of a level is moved out to it, once in a long while.
    assert np.count_nonzero(gains) <= 1


def test_baselines_cover_as_their_closed_forms_say():
    """With independent errors, K intervals of level p cover a group with probability p^K."""
    random, found = np.random.default_rng(0), defaultdict(list)
    w = random.uniform(0.3, 1, (150, 1)) * np.ones(100)
    for seed in range(30):
        matrix = torch.tensor(random.normal(size=w.shape) / w)
        ratings = observed(matrix, w, 5000, seed)
        single = calibrate(zero, structured_split(ratings, 1, 2000, seed=seed), sampling_weights=w)
        groups = calibrate(zero, structured_split(ratings, 3, seed=0)).draw_groups(500, seed=seed)
        values = matrix[groups.rows, groups.cols[:, None]]
        for name, baseline in BASELINES.items():
            found[name].append(baseline(single, groups).summary(values)["coverage"])
    expected = {"unadjusted": 0.9**3, "gui": 0.9**3, "bonferroni": (1 - 0.1 / 3) ** 3}
    for name, values in found.items():
        assert np.mean(values) == pytest.approx(expected[name], abs=3 * np.std(values) / 30**0.5)


def test_the_low_rank_estimate_covers_a_clustered_pattern_where_row_by_column_does_not():
    home = np.arange(300)[:, None] % 2 == np.arange(200) % 2
    w, found = np.where(home, 1, 0.15), defaultdict(list)
    for seed in range(12):
        matrix = torch.tensor(np.random.default_rng(seed).normal(size=w.shape) * (2 - home))
        ratings = observed(matrix, w, 15_000, seed)
        for estimator in (LowRankLogistic(), "row_column"):
            split = balanced_split(ratings, 3, sampling_weights=estimator, seed=seed)
            found[estimator].append(coverage(calibrate(zero, split), lookup(matrix), seed))
    assert 0.885 <= np.mean(found[LowRankLogistic()]) <= 0.94
    assert np.mean(found["row_column"]) < 0.8


@pytest.mark.parametrize("shape", [(300, 300), (2000, 100)])
def test_the_balanced_split_leaves_few_regions_unbounded_on_small_and_tall_data(shape):
    ratings = simulate(*shape, shape[0] * shape[1] * 8 // 100, unevenness=0.5, seed=0).ratings
    layer = calibrate(zero, balanced_split(ratings, 5, seed=0))
    assert layer(layer.draw_groups(2000, seed=0)).unbounded.double().mean() <= 0.04


@pytest.mark.parametrize(("shape", "most"), [((300, 300), 0.08), ((2000, 100), 0.01)])
def test_the_pool_leaves_as_many_unbounded_as_the_manual_says(shape, most):
    """That is 6.3% and 0.1%. The small pool gives half the groups that the balanced split does."""
    shares = []
    for seed in range(5):
        ratings = simulate(
            *shape, shape[0] * shape[1] * 8 // 100, unevenness=0.5, seed=seed
        ).ratings
        layer = calibrate(zero, pooled_split(ratings, 5, seed=seed))
        shares.append(layer(layer.draw_groups(2000, seed=0)).unbounded.double().mean())
    assert np.mean(shares) <= most
