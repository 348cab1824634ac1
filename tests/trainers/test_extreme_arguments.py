"""A number at the edge of what Python can hold gets an answer, or a refusal that names it."""

import pandas as pd
import pytest
import torch

from scmc_torch import Focus, InputError, LimitError, Ratings, simulate
from scmc_trainers import evaluate, fit

pytestmark = pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")

RATINGS = simulate(150, 120, 2000, unevenness=1.2, seed=0).ratings
IS_LATER = RATINGS.keys % 7 == 0


@pytest.fixture(scope="module")
def predictor():
    return fit(RATINGS.subset(~IS_LATER), group_size=3, seed=0, progress=False)


WITH_ALPHA = [
    lambda p, alpha: p.layer(p.layer.draw_groups(50, seed=0), alpha),
    lambda p, alpha: p.layer.aggregate(p.layer.draw_groups(50, seed=0), "average", alpha),
    lambda p, alpha: p.recommend([0, 1], alpha=alpha, everyone_at_least=1.5),
    lambda p, alpha: p.diagnose(alpha),
    lambda p, alpha: p.check(RATINGS.subset(IS_LATER), alpha),
]


@pytest.mark.parametrize("ask", WITH_ALPHA)
def test_an_alpha_is_answered_until_it_cannot_be_told_from_zero(predictor, ask):
    assert "nan" not in repr(ask(predictor, 1.2e-16))
    for alpha in (1e-17, 5e-324):
        with pytest.raises(InputError, match="alpha is too small to be told from 0"):
            ask(predictor, alpha)
    with pytest.raises(InputError, match="alpha must lie strictly between 0 and 1"):
        ask(predictor, 10**400)


def test_the_least_alpha_leaves_every_region_unbounded(predictor):
    assert WITH_ALPHA[0](predictor, 1.2e-16).unbounded.all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda p, top: p.recommend([0, 1], top),
        lambda p, top: p.recommend_many([[0, 1], [2]], top, include_rated=True),
        lambda p, top: p.sensitivity([0, 1], (1, 2), top),
        lambda p, top: p.check(RATINGS.subset(IS_LATER), top=top).picks_frame(),
        lambda p, top: p.select([[0, 1]], at_least=2, hit_rate=0.5, limit=top),
    ],
)
def test_a_list_longer_than_the_catalogue_is_the_whole_catalogue(predictor, ask):
    pd.testing.assert_frame_equal(ask(predictor, 10**30), ask(predictor, RATINGS.shape[1]))


def test_a_scale_past_the_largest_float32_clips_nothing():
    wide = Ratings(RATINGS.rows, RATINGS.cols, RATINGS.values, RATINGS.shape, scale=(0, 1e39))
    picks = fit(wide, group_size=1, seed=0, progress=False).recommend([0], top=1)
    assert 3 < picks["center"][0] < 6


def test_a_rating_past_the_largest_float_is_out_of_reach(predictor):
    groups = predictor.layer.draw_groups(3, seed=0)
    assert predictor.layer.chance(groups, 10**400).tolist() == [0, 0, 0]
    assert predictor.layer.chance(groups, -(10**400)).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: simulate(200_000_001, 5, 10), LimitError, "n_users is limited to 200,000,000"),
        (lambda p: simulate(5, 10**30, 10), LimitError, "n_items is limited"),
        (lambda p: simulate(10**8, 10**8, 10), LimitError, "a simulation is limited"),
        (lambda p: simulate(10**5, 10**5, 10**10), LimitError, "n_ratings is limited"),
        (lambda p: simulate(10**8, 5, 10**9), InputError, "cannot observe 1,000,000,000"),
        (lambda p: simulate(unevenness=10**400), InputError, "unevenness must be a finite"),
        (lambda p: simulate(seed=10**5000), LimitError, "seed is too large"),
        (lambda p: p.layer.draw_groups(10**10), LimitError, "count is limited"),
        (lambda p: p.diagnose(n_queries=10**30), LimitError, "n_queries is limited"),
        (lambda p: p.recalibrate(selection_bias=5e-324), InputError, "infinitely likelier"),
        (lambda p: p.recalibrate(selection_bias=torch.tensor(True)), InputError, "positive"),
        (lambda p: p.recalibrate(test_weights=Focus(min_ratings=10**30)), LimitError, "min_rat"),
        (lambda p: evaluate(RATINGS, repeats=10**30), LimitError, "repeats is limited"),
        (lambda p: evaluate(RATINGS, n_test=10**10), LimitError, "n_test is limited"),
        (lambda p: evaluate(RATINGS, holdout=5e-324), InputError, "share is too small"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_draw(
    predictor, monkeypatch, call, error, message
):
    monkeypatch.delattr(torch, "randn")
    with pytest.raises(error, match=message):
        call(predictor)
