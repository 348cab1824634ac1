import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from scmc_torch import Ratings
from scmc_torch.errors import InputError, LimitError, ScmcWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [("ann", "Up", 4.0), ("ann", "Jaws", 0.0), ("ben", "Up", 2.0)]
FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating"])


def entries(ratings):
    return sorted(ratings.to_frame().itertuples(index=False, name=None))


@pytest.mark.parametrize("shape", [(7, 5), (7, 100_000)])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_entries_are_sorted_and_the_last_repeat_is_kept(shape, ordered, dtype):
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(0, 7, 200).astype(dtype), rng.integers(0, 5, 200).astype(dtype)
    rows, values = np.sort(rows) if ordered else rows, rng.integers(0, 50, 200)
    last = dict(zip(zip(cols, rows, strict=True), values, strict=True))
    with pytest.warns(ScmcWarning, match=f"{200 - len(last)} repeated"):
        ratings = Ratings(rows, cols, values, shape)
    stored = zip(ratings.cols.tolist(), ratings.rows.tolist(), ratings.values.tolist(), strict=True)
    assert [((col, row), value) for col, row, value in stored] == sorted(last.items())
    assert ratings.n_repeated == 200 - len(last)
    assert ratings.rows.dtype == ratings.cols.dtype == torch.int64


def test_the_input_is_neither_changed_nor_shared():
    rows, cols, values = torch.tensor([0, 1]), torch.tensor([0, 1]), torch.ones(2).double()
    ratings = Ratings(rows, cols, values, (2, 2))
    for tensor in (rows, cols, values):
        tensor.zero_()
    assert entries(ratings) == [(0, 0, 1), (1, 1, 1)]


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "torch"])
def test_a_stored_zero_is_a_rating(form):
    if form == "torch":
        matrix = torch.sparse_coo_tensor([[0, 1], [1, 0]], [0.0, 3.0], check_invariants=True)
    else:
        matrix = scipy.sparse.coo_array(([0.0, 3.0], ([0, 1], [1, 0]))).asformat(form)
    assert entries(Ratings.from_sparse(matrix)) == [(0, 1, 0), (1, 0, 3)]


def test_zeros_that_may_be_padding_are_refused():
    dense = np.array([[4.0, 0], [2, 3]])
    padded = [
        scipy.sparse.bsr_array(dense, blocksize=(2, 2)),
        scipy.sparse.dia_array(([[4, 3], [2, 0], [0, 0]], [0, -1, 1]), (2, 2)),
    ]
    for matrix in padded:
        with pytest.raises(InputError, match=r"padded with zeros.*missing=0"):
            Ratings.from_sparse(matrix)
        assert entries(Ratings.from_sparse(matrix, missing=0)) == [(0, 0, 4), (1, 0, 2), (1, 1, 3)]


def test_sparse_features():
    eye = np.eye(2)
    for matrix in (scipy.sparse.csr_matrix(eye), torch.tensor(eye).to_sparse()):
        assert (Ratings.from_frame(FRAME, item_features=matrix).item_features == eye).all(axis=None)


def test_sparse_repeats_are_not_summed():
    with pytest.warns(ScmcWarning, match="1 repeated"):
        ratings = Ratings.from_sparse(scipy.sparse.coo_array(([2.0, 5.0], ([0, 0], [0, 0]))))
    assert ratings.values.tolist() == [5]


@pytest.mark.parametrize("dtype", ["float64", "Int64", "Float32", object])
def test_nan_in_a_pivot_table_is_missing(dtype):
    pivot = FRAME.pivot(index="user", columns="item", values="rating").astype(dtype)
    assert entries(Ratings.from_dense(pivot)) == sorted(ROWS)


def test_a_masked_cell_is_missing():
    assert entries(Ratings.from_dense(np.ma.masked_equal([[1, -1]], -1))) == [(0, 0, 1)]


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.arange(-10, 11), (-10, 10)),
        ([0, 1, 1, 0], (0, 1)),
        (np.arange(1, 11) / 2, (0.5, 5)),
        (np.random.default_rng(0).uniform(-10, 10, 50), None),
        (np.random.default_rng(0).uniform(0, 1, 50), None),
        ([3, 3], None),
    ],
)
def test_there_is_no_shift_and_no_assumed_scale(values, scale):
    ratings = Ratings.from_dense([values])
    assert ratings.values.tolist() == list(values)
    assert ratings.scale == scale


def test_a_subset_finds_its_own_scale():
    ratings = Ratings.from_dense([[1, 2, 3, 5]])
    assert ratings.scale == (1, 5)
    assert ratings.subset(ratings.values < 5).scale == (1, 3)


def test_the_entries_of_some_rows_or_columns():
    ratings = Ratings.from_frame(FRAME)
    assert entries(ratings.along(0, torch.tensor([1]))) == [("ben", "Up", 2)]
    assert entries(ratings.along(1, torch.tensor([0]))) == [("ann", "Jaws", 0)]


def test_nothing_dense_is_allocated():
    diagonal = np.arange(100_000)
    tracemalloc.start()
    ratings = Ratings(diagonal, diagonal, np.ones(100_000), (100_000, 100_000))
    assert len(ratings.T.to_frame()) == ratings.item_counts.sum() == 100_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 2**20


def test_transposing_swaps_roles_and_keeps_meaning():
    ratings = Ratings.from_frame(FRAME, item_features=np.array([1, 2]))
    assert ratings.T.transposed
    assert ratings.T.user_ids == ["Jaws", "Up"]
    assert ratings.T.user_features is ratings.item_features
    assert entries(ratings.T) == entries(ratings.T.T) == sorted(ROWS)
    assert (ratings.T.keys.diff() > 0).all()


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_axis([7, 3, 11]),
        FRAME.set_axis(["userId", "Movie ID", "Stars (0-5)"], axis=1).iloc[::-1, ::-1],
        FRAME.set_axis(["user_id:token", "item_id:token", "rating:float"], axis=1),
        FRAME.set_axis([0, 1, 2], axis=1),
        FRAME.set_index(["user", "item"]),
        FRAME.assign(title="x", score=9, name="y"),
        FRAME.astype({"user": "category", "rating": str}),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.to_dict("list"),
    ],
)
def test_frames_in_any_guise(frame):
    assert entries(Ratings.from_frame(frame)) == sorted(ROWS)


def test_columns_by_name_or_position():
    frame = FRAME.set_axis(["a", "b", "c"], axis=1)
    assert entries(Ratings.from_frame(frame, user="A", item=1, rating="2")) == sorted(ROWS)


def test_given_ids_fix_the_order():
    ratings = Ratings.from_frame(FRAME, user_ids=["zoe", "ben", "ann"])
    assert ratings.user_counts.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (FRAME.drop(columns="item"), {}, r"no item column among 'user', 'rating'.*item="),
        (FRAME, {"user": "who"}, "no user column 'who'"),
        (FRAME, {"rating": 3}, "from 0 to 2"),
        (FRAME, {"user": 0, "item": 0}, "a column each"),
        (FRAME.assign(Rating=1), {}, "could be any of 'rating', 'Rating'"),
        (FRAME.assign(rating=[1, "five", 2]), {}, "'five' in row 2"),
        (FRAME.assign(rating=[np.inf, 1, 2]), {}, "user 'ann' for item 'Up' is inf"),
        (FRAME.assign(rating=pd.Timestamp(0)), {}, "datetime"),
        (FRAME.assign(user=["a", None, "b"]), {}, "user id in row 2 is missing"),
        (FRAME.assign(user=[[1], [2], [3]]), {}, "numbers or text"),
        (FRAME.iloc[:0], {}, "no ratings"),
        (FRAME, {"scale": (1, 5)}, "outside the scale 1 to 5"),
        (FRAME, {"user_ids": ["ann"]}, "unknown user 'ben'"),
        ("ratings.csv", {}, "read_ratings"),
    ],
)
def test_a_bad_frame_is_refused_with_the_cause(frame, keywords, message):
    with pytest.raises(InputError, match=message):
        Ratings.from_frame(frame, **keywords)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [0, 1], [1], (2, 2)), "equally long"),
        (([-1], [0], [1], (2, 2)), "got -1"),
        (([0], [2], [1], (2, 2)), "got 2"),
        (([0.5], [0], [1], (2, 2)), "integer indices"),
        (([0], [0], [1], (2,)), "shape must be"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Ratings(*arguments)


def test_limits():
    with pytest.raises(LimitError):
        Ratings([0], [0], [1], (10**12, 1))
    with pytest.raises(LimitError):
        Ratings.from_dense(np.broadcast_to(1.0, (10**5, 10**5)))


@pytest.mark.parametrize(
    "features",
    [
        pd.DataFrame({"age": [30, 20, 99]}, index=[2, 1, 0]),
        pd.DataFrame({"age": [30, 20]}, index=["2", "1"]),
        pd.DataFrame({"userId": [2, 1, 5], "age": [30, 20, 99]}),
        pd.Series([99, 20, 30], name="age"),
    ],
)
def test_features_follow_ids_and_never_row_numbers(features):
    ratings = Ratings.from_frame(FRAME.assign(user=[1, 1, 2]), user_features=features)
    assert ratings.user_features.to_dict() == {"age": {1: 20, 2: 30}}


def test_an_id_without_features_gets_gaps_and_a_warning():
    with pytest.warns(ScmcWarning, match="1 of 2 users have no features, such as user 'ben'"):
        ratings = Ratings.from_frame(FRAME, user_features=pd.DataFrame({"age": [20]}, ["ann"]))
    assert ratings.user_features["age"].isna().tolist() == [False, True]
