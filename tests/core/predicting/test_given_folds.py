from functools import cache

import numpy as np
import pytest
import torch

from scmc_torch import (
    InputError,
    Ratings,
    ScmcWarning,
    conformalize,
    conformalize_predictions,
)
from scmc_torch.predicting.given_folds import GivenFolds
from tests.cases import lookup

SHAPE = 100, 400
RANDOM = np.random.default_rng(0)
TRUTH = torch.tensor(RANDOM.normal(0, 2, SHAPE[1]) + RANDOM.normal(0, 1, SHAPE))
RATINGS = Ratings.from_dense(TRUTH.where(torch.tensor(RANDOM.random(SHAPE) < 0.12), torch.nan))
THEIR_FOLDS = torch.tensor(RANDOM.integers(5, size=len(RATINGS)))


def levels(kept, prior=1):
    cols = RATINGS.cols[kept]
    return cols.bincount(RATINGS.values[kept], SHAPE[1]) / (cols.bincount(None, SHAPE[1]) + prior)


def left_out(folds, prior=1):
    by_fold = torch.stack([levels(folds != fold, prior) for fold in range(int(folds.max()) + 1)])
    return by_fold[folds, RATINGS.cols]


def table(values):
    return Ratings(RATINGS.rows, RATINGS.cols, values, SHAPE)


FINAL = levels(THEIR_FOLDS >= 0).expand(SHAPE)
UNSEEN = table(left_out(THEIR_FOLDS))


@cache
def predictor():
    frame = (
        UNSEEN.to_frame().rename(columns={"rating": "est"}).assign(rating=RATINGS.values.numpy())
    )
    shuffled = frame.sample(frac=1, random_state=0)
    return conformalize(lookup(FINAL), RATINGS, out_of_fold=shuffled, group_size=5, seed=0)


def test_averages_are_covered_though_the_callers_folds_part_each_group():
    layer = predictor().layer
    groups = layer.draw_groups(4000, seed=0)
    values = TRUTH[groups.rows, groups.cols[:, None]]
    for region in (layer(groups), layer.aggregate(groups, "average")):
        assert 0.875 < region.summary(values)["coverage"] < 0.94  # one fit varies by 0.012
        assert "left out a fold" in region.guarantee
    assert {found.check: found.outcome for found in layer.about.findings}["leak"] == "passed"


@pytest.mark.parametrize("prior", [1, 8])
def test_leaving_one_out_is_turned_into_leaving_a_fold_out(prior):
    place_in_column = torch.arange(len(RATINGS)) - torch.searchsorted(RATINGS.cols, RATINGS.cols)
    given = GivenFolds(RATINGS, left_out(place_in_column, prior))
    found = given.as_if_left_out(THEIR_FOLDS.byte())
    torch.testing.assert_close(found, left_out(THEIR_FOLDS, prior))


def test_a_table_of_final_predictions_answers_like_the_model():
    unrated = Ratings.from_dense(
        FINAL.index_put((RATINGS.rows, RATINGS.cols), FINAL[0, 0] * np.nan)
    )
    frame = unrated.to_frame().rename(columns={"rating": "prediction"})
    tabled = conformalize_predictions(frame, RATINGS, out_of_fold=UNSEEN, group_size=5, seed=0)
    layer = tabled.layer
    groups = layer.draw_groups(50, 3, seed=0)
    torch.testing.assert_close(layer(groups).lower, predictor().layer(groups).lower)


def test_predictions_of_ratings_that_were_trained_on_have_no_guarantee():
    in_sample = table(FINAL[RATINGS.rows, RATINGS.cols].round(decimals=3))
    with pytest.warns(ScmcWarning, match="as close to the ratings as the final model's own"):
        found = conformalize(lookup(FINAL), RATINGS, out_of_fold=in_sample, group_size=2, seed=0)
    assert found.layer.about.terms(0.1).status == "none"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "give either a holdout"),
        ({"holdout": RATINGS, "out_of_fold": UNSEEN}, "give either a holdout"),
        ({"out_of_fold": UNSEEN, "holdout_kind": "latest"}, "leave holdout_kind out"),
        ({"out_of_fold": UNSEEN.values}, "a user, an item and a prediction"),
        ({"out_of_fold": UNSEEN.subset(UNSEEN.rows != 7)}, "no out-of-fold prediction.*user 7"),
        ({"out_of_fold": RATINGS}, "those very ratings"),
    ],
)
def test_what_cannot_calibrate_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        conformalize(lookup(FINAL), RATINGS, group_size=2, **keywords)
    with pytest.raises(InputError, match=message):
        conformalize_predictions(Ratings.from_dense(FINAL), RATINGS, group_size=2, **keywords)


def test_the_ratings_are_refused_as_their_own_predictions_however_few():
    few = Ratings([0, 1, 2], [0, 1, 0], [1.0, 3.0, 5.0], (3, 2))
    with pytest.raises(InputError, match="those very ratings"):
        conformalize(lambda rows, cols: rows + 1.0, few, group_size=1, out_of_fold=few)
