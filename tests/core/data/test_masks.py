"""A mask chooses the ratings that it was made for."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from scmc_torch import InputError, Ratings, ScmcWarning
from scmc_torch.data import select

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    """Ratings in no order, each with a time of its own."""
    random = np.random.default_rng(0)
    users, items = np.divmod(random.permutation(120)[:80], 10)
    stars = random.integers(1, 6, 80)
    return pd.DataFrame({"user": users, "item": items, "rating": stars, "time": np.arange(80.0)})


def mostly(ratings):
    return select(ratings, ratings.times != 50)


FORMS = {
    "series": lambda mask: mask,
    "nullable": lambda mask: mask.astype("boolean"),
    "objects": lambda mask: mask.astype(object),
    "shuffled": lambda mask: mask.sample(frac=1, random_state=0),
    "one column": lambda mask: mask.to_frame(),
    "numpy": lambda mask: mask.to_numpy(),
    "list": lambda mask: mask.tolist(),
    "arrow": lambda mask: pa.array(mask.to_numpy()),
    "tensor": lambda mask: torch.tensor(mask.to_numpy()),
}


@pytest.mark.parametrize("view", [lambda ratings: ratings, lambda ratings: ratings.T, mostly])
@pytest.mark.parametrize("form", FORMS)
def test_the_mask_of_a_frame_selects_its_rows(table, view, form):
    ratings = view(Ratings.from_frame(table))
    frame = ratings.to_frame()
    early = ratings.subset(FORMS[form](frame["time"] < 30))
    expected = frame[frame["time"] < 30].reset_index(drop=True)
    pd.testing.assert_frame_equal(early.to_frame(), expected)
    assert sorted(early.times.tolist()) == list(range(30))


def test_masks_made_from_the_attributes_or_by_user_select_what_they_say(table):
    ratings = Ratings.from_frame(table)
    for liked in (ratings.values >= 4, ratings.values.numpy() >= 4):
        assert sorted(ratings.subset(liked).times.tolist()) == [*table.time[table.rating >= 4]]
    is_last = ratings.to_frame().groupby("user")["time"].rank(ascending=False) == 1
    last = table.groupby("user")["time"].max()
    assert sorted(ratings.subset(is_last).times.tolist()) == sorted(last)


def test_a_mask_of_another_table_is_not_taken_in_silence(table):
    ratings = Ratings.from_frame(table)
    for other in (table, table.sort_values("rating")):
        with pytest.warns(ScmcWarning, match="may not be from ratings.to_frame"):
            ratings.subset(other["time"] < 30)
    frame = ratings.to_frame()
    for other in (
        table,
        table.sort_values("rating"),
        frame.sort_values("time", ignore_index=True),
        ratings.T.to_frame(),
        ratings.T.to_frame().sort_values("time"),
    ):
        with pytest.warns(ScmcWarning, match="may not be from ratings.to_frame"):
            ratings.subset(other["time"] < 30)


def test_a_frame_can_be_changed_without_changing_the_ratings(table):
    ratings = Ratings.from_frame(table)
    frame = ratings.to_frame()
    before = frame.copy()
    frame.loc[:, ["rating", "time"]] = 0.0
    frame.index.name = "mine"
    pd.testing.assert_frame_equal(ratings.to_frame(), before.rename_axis(None))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.ones(80, int), "boolean mask, got values of int"),
        (torch.ones(80), "boolean mask of 80 entries, got torch.float32"),
        (np.ones(79, bool), r"80 entries, got torch.bool of shape \(79,\)"),
        (np.ones((80, 1), bool), "one dimension"),
        (True, "one dimension"),
        (pd.Series([True] * 79 + [None], dtype="boolean"), "missing values"),
        (pd.Series(True, index=range(1, 81)), "other labels"),
        (pd.Series(True, index=[0] * 80), "other labels"),
    ],
)
def test_a_bad_mask_is_refused_with_the_reason(table, mask, message):
    with pytest.raises(InputError, match=message):
        Ratings.from_frame(table).subset(mask)
