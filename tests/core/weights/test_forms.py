import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from scmc_torch import (
    Focus,
    InputError,
    ProductWeights,
    Ratings,
    as_weights,
    balanced_split,
    calibrate,
    structured_split,
    worst_slab,
)
from tests.cases import lookup, random_ratings, zero

RATINGS = random_ratings((30, 20), 0.4)
SPLIT = structured_split(RATINGS, 2, seed=0)
RANDOM = np.random.default_rng(0)
GENERAL = RANDOM.uniform(0.5, 2, (30, 20))
ROW, COL = GENERAL[:, :1], GENERAL[0]


def table(weights):
    return weights.columns(torch.arange(weights.shape[1])).T.numpy()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (None, 1),
        (2, 2),
        (COL, COL),
        (ROW, ROW),
        (ROW * COL, ROW * COL),
        (GENERAL.tolist(), GENERAL),
        (torch.tensor(GENERAL), GENERAL),
        (np.broadcast_to(COL, (30, 20)), COL),
        (lookup(GENERAL), GENERAL),
        (lambda rows, cols: COL[cols] * (rows > 3).numpy(), COL * (np.arange(30) > 3)[:, None]),
        (scipy.sparse.csr_array(GENERAL * (GENERAL > 1)), GENERAL * (GENERAL > 1)),
        (torch.tensor(GENERAL > 1).to_sparse(), GENERAL > 1),
        (pd.Series(COL)[::-1], COL),
        (pd.DataFrame(GENERAL).iloc[::-1, ::-1], GENERAL),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_gives_its_values_and_their_sums_over_missing_entries(given, expected):
    weights, expected = as_weights(given, RATINGS), np.ones((30, 20)) * expected
    np.testing.assert_allclose(table(weights), expected)
    expected[RATINGS.rows, RATINGS.cols] = 0
    mass = weights.missing_mass(RATINGS)
    np.testing.assert_allclose(mass.total, expected.sum(0))
    np.testing.assert_array_equal(mass.count, np.count_nonzero(expected, axis=0))


def test_products_are_recognised_and_broadcast_views_stay_small():
    assert isinstance(as_weights(lookup(ROW * COL), RATINGS), ProductWeights)
    huge = Ratings([0], [0], [1], (200_000, 200_000))
    assert isinstance(as_weights(np.broadcast_to(2.0, huge.shape), huge), ProductWeights)


def test_only_ratios_matter_and_the_callers_array_is_not_kept():
    mine = GENERAL.copy()
    layer = calibrate(zero, SPLIT, sampling_weights=mine, test_weights=mine)
    mine[:] = 1
    scaled = calibrate(zero, SPLIT, sampling_weights=GENERAL * 1e-80, test_weights=GENERAL * 1e80)
    groups = layer.draw_groups(50, seed=0)
    torch.testing.assert_close(layer.weights(groups), scaled.weights(groups))
    assert torch.equal(layer(groups).threshold, scaled(groups).threshold)


@pytest.mark.parametrize("name", ["sampling_weights", "test_weights"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (-GENERAL, "negative"),
        (np.where(GENERAL > 1.9, np.nan, 1), "NaN"),
        (np.inf, "infinite"),
        (lambda rows, cols: rows - 3.0, "negative"),
        (scipy.sparse.csr_array(-GENERAL), "negative"),
        (np.ones(30), r"shape \(30,\) do not broadcast"),
        (np.ones((2, 30, 20)), "do not broadcast"),
        (np.zeros((30, 20)), "zero"),
        (scipy.sparse.csr_array((30, 20)), "zero"),
        ("popular", "choose from uniform, estimate, row_column, low_rank, nuclear_norm"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bad_weights_are_refused_by_name(name, given, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        calibrate(zero, SPLIT, **{name: given})


def test_test_weights_that_leave_no_calibration_group():
    missing = np.ones((30, 20))
    missing[RATINGS.rows, RATINGS.cols] = 0
    with pytest.raises(InputError, match="no calibration group"):
        calibrate(zero, SPLIT, test_weights=missing)
    with pytest.raises(InputError, match="no calibration group"):
        balanced_split(RATINGS, 2, test_weights=missing)


@pytest.mark.filterwarnings("ignore:.*have no features")
def test_stated_test_weights():
    frame = pd.DataFrame({"user": list("aabbc"), "item": list("xyxzx"), "rating": 1})
    genres = pd.DataFrame({"Genres": ["Action|Comedy", "Drama"]}, index=["y", "x"])
    ratings = Ratings.from_frame(frame, item_features=genres)
    cases = [
        (Focus(items=["z", "x"]), [[1, 0, 1]] * 3),
        (Focus(users="b", min_ratings=2), [[0, 0, 0], [1, 0, 0], [0, 0, 0]]),
        (Focus(genre="comedy", elsewhere=0.01), [[0.01, 1, 0.01]] * 3),
    ]
    for focus, expected in cases:
        np.testing.assert_array_equal(table(as_weights(focus, ratings)), expected)
        np.testing.assert_array_equal(table(as_weights(focus, ratings.T)).T, expected)
    with pytest.raises(InputError, match="the genres are 'Action', 'Comedy', 'Drama'"):
        Focus(genre="Act").fit(ratings)
    with pytest.raises(InputError, match="unknown item 'w'"):
        Focus(items=["w"]).fit(ratings)
    with pytest.raises(InputError, match="needs item features"):
        Focus(genre="Drama").fit(RATINGS)


def test_the_worst_slab_finds_where_the_errors_are():
    users, items = np.linspace(0, 1, 100)[:, None], np.zeros((20, 1))
    rows, cols = np.indices((100, 20)).reshape(2, -1)
    weights = table(worst_slab(users, items, rows, cols, (rows >= 80) * 1.0, 0.2))
    np.testing.assert_allclose(weights[80:], 1)
    np.testing.assert_allclose(weights[70], np.exp(-0.5 * (10 / (19 / 5)) ** 2))
    assert (table(worst_slab(users, items, rows, cols, rows, 1)) == 1).all()
