"""The fast thresholds are the quantiles of the literal weights."""

from fractions import Fraction
from math import ceil
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from scmc_torch import (
    InputError,
    balanced_split,
    calibrate,
    pooled_split,
    simulate,
    structured_split,
)
from scmc_torch.calibration.registry import QueryKind
from scmc_torch.conformal import prefix_sums
from scmc_torch.conformal.conformal_weights import weighted_quantile
from tests.cases import random_ratings, single_entries, tensor, zero

pytestmark = pytest.mark.usefixtures("unchecked")

ALPHAS = np.array([0.05, 0.1, 0.37, 0.5, 0.9])
SHAPES = {
    "tiny": ((18, 3), 0.5),
    "tall": ((300, 4), 0.3),
    "wide": ((26, 150), 0.4),
    "nearly full": ((40, 40), 0.85),
    "ordinary": ((90, 70), 0.3),
}
TEST_WEIGHTS = {
    "uniform": lambda random, shape: None,
    "per column": lambda random, shape: random.lognormal(size=shape[1]),
    "some columns": lambda random, shape: random.random(shape[1]) < 0.6,
    "some rows": lambda random, shape: random.random((shape[0], 1)) < 0.9,
    "per row": lambda random, shape: random.lognormal(size=(shape[0], 1)),
    "general": lambda random, shape: random.lognormal(size=shape),
    "steep": lambda random, shape: random.lognormal(0, 5, size=shape),
    "with zeros": lambda random, shape: random.random(shape) * (random.random(shape) < 0.9),
    "sparse": lambda random, shape: scipy.sparse.coo_array(random.random(shape) < 0.9),
}


def literal_quantile(scores, weights, alpha):
    order = np.argsort(scores)
    reached = np.cumsum(weights[:, order], axis=1) >= (1 - alpha) * (1 - 1e-11)
    return np.where(reached.any(1), scores[order][reached.argmax(1)], np.inf)


def literal_thresholds(calibration, members, cols, alphas):
    dense = calibration.weights(members, cols).cpu().numpy()
    scores = calibration.values[:, : len(members)].abs().amax(1).cpu().numpy()
    np.testing.assert_allclose(dense.sum(1), 1)
    return np.stack([literal_quantile(scores, dense, alpha) for alpha in alphas])


def expected_from_a_pool(layer, groups):
    """Each size has groups of its own. A rare item gets its members' highest single threshold."""
    members, cols, size = groups.rows.T, groups.cols, groups.rows.shape[1]

    def literal(target, members, alphas):
        calibration = layer.registry.calibrations[QueryKind("strangers", size, target)]
        if calibration is None:
            return np.full((len(alphas), len(cols)), np.inf)
        return literal_thresholds(calibration, members, cols, alphas)

    expected, rare = literal("item", members, ALPHAS), layer.registry.rare[size]
    if rare is None:
        return expected
    singles = [literal("rare item", member[None], ALPHAS / size) for member in members]
    return np.where(rare[cols].cpu(), np.max(singles, 0), expected)


def assert_thresholds(layer, groups, expected):
    for alpha, thresholds in zip(ALPHAS.tolist(), expected, strict=True):
        for few in (0, 10**9):  # by the searches, and by adding up
            with mock.patch.object(prefix_sums, "_FEW_WEIGHTS", few):
                np.testing.assert_array_equal(layer(groups, alpha).threshold.cpu(), thresholds)


@st.composite
def problems(draw):
    """Ratings, a group size, both kinds of weights, and a seed."""
    seed, size = draw(st.integers(0, 10**6)), draw(st.integers(1, 8))
    shape, kind = draw(st.sampled_from(list(SHAPES))), draw(st.sampled_from(list(TEST_WEIGHTS)))
    unevenness = draw(st.sampled_from([0, 0.3, 1.5]))
    random, ratings = np.random.default_rng(seed), random_ratings(*SHAPES[shape], seed)
    weights = {
        "sampling_weights": random.lognormal(0, unevenness, ratings.shape),
        "test_weights": TEST_WEIGHTS[kind](random, ratings.shape),
    }
    return ratings, size, weights, seed


def some_groups(layer, seed):
    members = np.random.default_rng(seed).integers(1, layer.group_size + 1)
    return layer.draw_groups(40, members, seed=seed)


@settings(max_examples=300)
@given(problems(), st.sampled_from(["structured", "balanced", "balanced for other weights"]))
def test_fast_thresholds_equal_the_literal_ones(device, problem, split):
    ratings, size, weights, seed = problem
    try:
        if split == "structured":
            layer = calibrate(zero, structured_split(ratings, size, seed=seed), **weights)
        elif split == "balanced":
            layer = calibrate(zero, balanced_split(ratings, size, seed=seed, **weights))
        else:
            layer = calibrate(zero, balanced_split(ratings, size, seed=seed), **weights)
    except InputError:
        assume(False)
    groups = some_groups(layer.to(device), seed)
    dense = layer.weights(groups).cpu().numpy()
    scores = layer.values[:, : groups.rows.shape[1]].abs().amax(1).cpu().numpy()
    np.testing.assert_allclose(dense.sum(1), 1)
    assert_thresholds(layer, groups, [literal_quantile(scores, dense, alpha) for alpha in ALPHAS])


@settings(max_examples=60)
@given(problems(), st.booleans())
def test_they_do_with_a_pool(device, problem, drawn_for_the_weights):
    ratings, size, weights, seed = problem
    try:
        if drawn_for_the_weights:
            layer = calibrate(zero, pooled_split(ratings, size, seed=seed, **weights))
        else:
            layer = calibrate(zero, pooled_split(ratings, size, seed=seed), **weights)
    except InputError:
        assume(False)
    groups = some_groups(layer.to(device), seed)
    assert_thresholds(layer, groups, expected_from_a_pool(layer, groups))


def test_they_do_on_a_long_tail_where_some_items_are_rare():
    layer = calibrate(zero, pooled_split(simulate(400, 200, 9000, seed=0).ratings, 5, seed=0))
    groups = layer.draw_groups(100, seed=0)
    assert 0 < layer.registry.rare[5][groups.cols].sum() < 100
    assert_thresholds(layer, groups, expected_from_a_pool(layer, groups))


@pytest.mark.parametrize("kind", sorted(TEST_WEIGHTS.keys() - {"steep"}))
@pytest.mark.parametrize("split", [structured_split, pooled_split])
def test_ordinary_matrices_never_take_the_dense_path(split, kind):
    ratings = random_ratings(*SHAPES["ordinary"])
    weights = TEST_WEIGHTS[kind](np.random.default_rng(0), ratings.shape)
    layer = calibrate(zero, split(ratings, 4, seed=0), test_weights=weights)
    layer.weighting.forward = None
    assert layer(layer.draw_groups(50, seed=0), 0.5).threshold.isfinite().any()


def test_scores_one_to_nine():
    layer, groups = single_entries(range(1, 10))
    assert layer(groups, 0.5).threshold.tolist() == [5, 5]
    assert layer(groups, 0.1).threshold.tolist() == [9, 9]


def test_equal_weights_give_the_rank_of_exact_fractions():
    for n in range(1, 201):
        layer, groups = single_entries(range(1, n + 1))
        for alpha in ("0.05", "0.1", "0.2", "0.25", "0.3", "0.5"):
            rank = ceil((1 - Fraction(alpha)) * (n + 1))
            assert layer(groups, float(alpha)).threshold[0] == (rank if rank <= n else np.inf)


def test_too_few_scores_give_an_unbounded_region():
    layer, groups = single_entries(range(1, 9))
    region = layer(groups, 0.1)
    assert region.unbounded.all()
    assert region.threshold.isposinf().all()
    assert region.lower.isneginf().all()
    assert region.upper.isposinf().all()


def test_weights_stay_paired_with_their_scores():
    assert weighted_quantile(tensor([3, 1, 2]), tensor([[0.1, 0.7, 0.1, 0.1]]), 0.4) == 1
    layer, groups = single_entries([3, 1, 2], test_weights=[[0.1], [0.7], [0.1], [0.1], [1e12]])
    np.testing.assert_allclose(layer.weights(groups[0]), [[0.1, 0.7, 0.1, 0.1]])
    assert layer(groups[0], 0.4).threshold == 1


def test_a_float32_model_does_not_move_a_large_rank():
    layer, groups = single_entries(
        range(1, 100_000), model=lambda rows, cols: torch.zeros(len(rows))
    )
    assert layer.float()(groups, 0.1).threshold.tolist() == [90_000, 90_000]
