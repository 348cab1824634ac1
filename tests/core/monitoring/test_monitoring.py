import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from scmc_torch import (
    Focus,
    GroupPredictor,
    Groups,
    InputError,
    Ratings,
    calibrate,
    pooled_split,
    simulate,
    structured_split,
)
from scmc_torch.monitoring.error_bars import coverage_interval, independent_groups

PAIRS = [[user, user + 1] for user in range(0, 400, 2)]


def scene(seed, rule="cube", **options):
    """A predictor, and self-selected ratings that it has not seen."""
    ratings = simulate(400, 100, 14_000, seed=seed).ratings
    later = torch.randperm(14_000, generator=torch.Generator().manual_seed(seed)) < 3000
    split = pooled_split(ratings.subset(~later), 3, seed=seed, **options)
    train = split.train
    means = (train.cols.bincount(train.values, 100) + 3.5) / (train.item_counts + 1)
    jitter = torch.linspace(0, 0.01, 400)
    layer = calibrate(lambda rows, cols: means[cols.cpu()] + jitter[rows.cpu()], split, rule=rule)
    return GroupPredictor(layer, split), ratings.subset(later)


@pytest.fixture(scope="module")
def fitted():
    return scene(0)


def changed(ratings, values):
    return Ratings(ratings.rows, ratings.cols, values, ratings.shape)


def test_alarms_follow_drift():
    quiet, loud = [], []
    for seed in range(12):
        predictor, new = scene(seed)
        quiet.append(predictor.check(new, top=None))
        disliked = torch.rand(len(new), generator=torch.Generator().manual_seed(seed)) < 0.08
        loud.append(predictor.check(changed(new, new.values.masked_fill(disliked, 1)), top=None))
    assert sum(report.refit for report in quiet) <= 1
    assert 0.7 < np.mean([report.checks[1].coverage for report in loud]) < 0.83
    assert sum(report.refit for report in loud) >= 9


def test_single_ratings_are_scored_as_predict_scores_them(fitted):
    predictor, new = fitted
    report = predictor.check(new, alpha=0.2, top=None)
    frame = predictor.predict(new.rows[:, None].tolist(), new.cols.tolist(), 0.2).to_frame()
    inside = (frame.lower <= new.values.numpy()) & (new.values.numpy() <= frame.upper)
    singles, trios = report.checks
    assert singles.coverage == pytest.approx(inside.mean())
    assert singles.width == pytest.approx((frame.upper - frame.lower).mean())
    assert (trios.group_size, trios.n_groups) == (3, int((new.item_counts // 3).sum()))
    assert json.loads(json.dumps(report.to_dict()))["checks"] == report.to_frame().to_dict(
        "records"
    )
    assert report.verdict in str(report)


def test_picks_are_those_of_recommend_that_were_then_rated(fitted):
    predictor, new = fitted
    shown = predictor.recommend_many(torch.arange(400)[:, None], 3)
    shown = shown.assign(user=shown.group, place=shown.groupby("group").cumcount() + 1)
    rated = shown.merge(new.to_frame(), on=["user", "item"]).eval("held = lower <= rating <= upper")
    report = predictor.check(new)
    table = report.picks_frame().query("group_size == 1").set_index("items")
    assert table.index.tolist() == ["any", "picks", "place 1", "place 2", "place 3"]
    by_place = rated.groupby("place").agg(
        n_groups=("held", "size"), coverage=("held", "mean"), lower=("lower", "mean")
    )
    np.testing.assert_allclose(table[by_place.columns][2:], by_place)
    above = rated[rated.lower > new.scale[0]]
    assert table.coverage_above["picks"] == pytest.approx(above.held.mean())
    assert table.n_groups["any"] == len(new)
    assert "held for only" not in str(report)
    assert "chose to rate" in str(report)
    assert predictor.check(new, top=None).checks == report.checks


def test_picks_that_fail_are_pointed_out(fitted):
    predictor, new = fitted
    popular = torch.tensor(predictor.recommend([0], 3).item.tolist())
    soured = new.values.masked_fill(torch.isin(new.cols, popular), -5)
    assert "picks held for only" in str(predictor.check(changed(new, soured)))


def test_a_shortfall_that_the_pool_shares_is_no_drift():
    # Active users are noisier here, and they give most of the new ratings.
    random = torch.Generator().manual_seed(0)
    active = torch.arange(2000) < 200
    seen = torch.rand(2000, 100, generator=random) < torch.where(active, 0.5, 0.1)[:, None]
    matrix = torch.randn(2000, 100, generator=random) * torch.where(active, 2.0, 1.0)[:, None]
    later = seen & (torch.rand(2000, 100, generator=random) < 0.2)
    old, new = (
        Ratings.from_dense(matrix.where(part, torch.nan)) for part in (seen & ~later, later)
    )
    layer = calibrate(lambda rows, cols: torch.zeros(len(rows)), pooled_split(old, 1, seed=0))
    report = GroupPredictor(layer).check(new)
    assert report.checks[0].high < 0.9
    assert not report.refit
    assert "would not lift it" in report.verdict


def test_what_is_left_out_is_counted():
    predictor, new = scene(0, test_weights=Focus(items=range(50)))
    old = predictor.split.ratings.to_frame()[:7]
    frame = new.to_frame()
    strangers = frame[:5].assign(user=1000 + np.arange(5))
    both = {
        name: np.concatenate([part[name] for part in (frame, old, strangers)]) for name in frame
    }
    report = predictor.check(Ratings.from_frame(both))
    outside = int((new.cols >= 50).sum())
    assert report.left_out == {
        "unknown_ids": 5,
        "already_rated": 7,
        "outside_test_weights": outside,
    }
    assert report.checks[0].n_groups == len(new) - outside
    nothing = predictor.check(Ratings.from_frame(strangers))
    assert (nothing.status, nothing.checks) == ("unclear", ())
    assert "does not know" in str(nothing)
    with pytest.raises(InputError, match="expected Ratings"):
        predictor.check(frame)


def test_known_groups_are_checked_on_the_items_that_all_of_them_rated():
    predictor, new = scene(0, groups=PAIRS)
    together = new.to_frame().eval("pair = user // 2").groupby(["pair", "item"]).size() == 2
    report = predictor.check(new, top=2, strategy="average", one_sided=True)
    known = report.checks[-1]
    assert (known.kind, known.n_groups) == ("known groups", together.sum())
    picks = predictor.recommend_many(PAIRS, 2, "average", one_sided=True)
    picks = picks.set_index(["group", "item"]).index
    rows = report.picks_frame().set_index(["kind", "items"])
    assert rows.n_groups["known groups", "picks"] == together[together].index.isin(picks).sum()


def test_one_user_cannot_raise_an_alarm(fitted):
    predictor, new = fitted
    own = new.subset(new.rows == new.user_counts.argmax())
    assert predictor.check(changed(own, own.values * 0 - 5)).status == "unclear"


def test_a_layer_without_a_pool_is_checked_too(fitted):
    predictor, new = fitted
    split = structured_split(predictor.split.ratings, 3, seed=0)
    old = GroupPredictor(calibrate(predictor.model, split, sampling_weights="estimate"))
    assert not old.check(new).refit
    assert old.check(changed(new, new.values - 2)).refit


def test_independent_groups_get_the_exact_binomial_interval():
    groups = Groups(torch.arange(5000)[:, None], torch.arange(5000))
    exact = stats.binomtest(4400, 5000).proportion_ci(0.95)
    assert coverage_interval(torch.arange(5000) < 4400, groups, 0.025, 0) == pytest.approx(
        tuple(exact), abs=1e-5
    )


def test_users_who_always_agree_with_themselves_count_once():
    users = torch.arange(100).repeat(20)
    groups = Groups(users[:, None], torch.arange(2000))
    assert independent_groups(users < 80, groups) == pytest.approx(100)


def test_a_second_device_gives_the_same_report(second_device):
    predictor, new = scene(0, groups=PAIRS)
    expected = predictor.check(new)
    found = predictor.to(second_device).check(new)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(found.picks_frame(), expected.picks_frame())
