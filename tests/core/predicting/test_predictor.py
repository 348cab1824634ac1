import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import (
    Focus,
    GroupPredictor,
    Groups,
    InputError,
    Ratings,
    ScmcWarning,
    UnknownIdError,
    balanced_split,
    calibrate,
    simulate,
    structured_split,
)
from tests.cases import Means, assert_same_regions, single_entries

USERS = [f"u{i}" for i in range(197)] + ["<b>$x$", "\x1b[31m", "007"]
ITEMS = [10 * (i + 1) for i in range(80)]


@pytest.fixture(scope="module")
def ratings():
    r = simulate(200, 80, 4000, seed=0).ratings
    return Ratings(r.rows, r.cols, r.values, r.shape, user_ids=USERS, item_ids=ITEMS)


def build(ratings, **keywords):
    split = balanced_split(ratings, 3, seed=0, **keywords)
    return GroupPredictor(calibrate(Means(split.train), split, rule="adaptive"), split)


@pytest.fixture(scope="module")
def predictor(ratings, device):
    return build(ratings).to(device)


def unrated(ratings, users):
    frame = ratings.to_frame()
    return sorted(set(ITEMS) - set(frame.item[frame.user.isin(users)]))


def test_ids_in_every_form_give_the_layers_answer(predictor, ratings):
    item = unrated(ratings, ["u1", "007"])[0]
    expected = predictor.layer(Groups([[1, 199]], [ITEMS.index(item)]))
    for users, items in [
        ([["u1", "007"]], [item]),
        ([("u1", "007")], [str(item)]),
        (["u1", "007"], float(item)),
        (["u1", "007"], [item]),
        (np.array([["u1", "007"]]), torch.tensor([item])),
        (pd.Series([["u1", "007"]], index=[7]), pd.Series([item], index=[3])),
        (iter([["u1", "007"]]), iter([item])),
    ]:
        assert_same_regions(predictor.predict(users, items), expected)


def test_mixed_sizes_have_a_row_for_each_member(predictor, ratings):
    users = [["u1", "u2", "u3"], ["u4"]]
    items = [unrated(ratings, members)[0] for members in users]
    frame = predictor.predict(users, items).to_frame()
    assert list(frame) == ["group", "user", "item", "center", "lower", "upper", "unbounded"]
    assert frame.group.tolist() == [0, 0, 0, 1]
    assert frame.user.tolist() == ["u1", "u2", "u3", "u4"]
    assert frame.item.tolist() == [items[0]] * 3 + [items[1]]
    assert frame.notna().all().all()
    region = predictor.predict_aggregate(users, items, "least_misery")
    assert region.lower.shape == region.upper.shape == (2,)
    assert region.to_frame().users.tolist() == users
    assert region.center.tolist() == frame.groupby("group").center.min().tolist()
    assert region.contains(predictor.predict(users, items).center.clamp(1, 5)).all()


def test_bad_queries_name_the_cause(predictor, ratings):
    rated, item = ratings.to_frame().query("user == 'u0'").iloc[0], unrated(ratings, ["u1"])[0]
    faults = [
        (UnknownIdError, "unknown user '7'", [["7"]], [item]),
        (UnknownIdError, "unknown item 0", [["u1"]], [0]),
        (InputError, "repeated.*user 'u1'", [["u1", "u1"]], [item]),
        (InputError, f"user 'u0' and item {rated['item']} is already", [["u0"]], [rated["item"]]),
        (InputError, "group_size=4", [["u1", "u2", "u3", "u4"]], [item]),
        (InputError, "group 1 has no members", [["u1"], []], [item, item]),
        (InputError, "1 lists of users but 2 items", [["u1"]], [item, item]),
        (InputError, "expected a list of users for each item", ["u1", "u2"], [item, item]),
        (InputError, "each group must be a list", [["u1"], "u2"], [item, item]),
    ]
    for kind, message, users, items in faults:
        with pytest.raises(kind, match=message):
            predictor.predict(users, items)


def test_ids_stay_text_when_a_region_is_shown(predictor, ratings):
    region = predictor.predict(USERS[-3:], unrated(ratings, USERS[-3:])[0])
    assert "\x1b" not in repr(region)
    assert "<b>" not in region._repr_html_()
    assert "on average over random groups" in repr(region)


@pytest.mark.parametrize("strategy", ["least_misery", "average", "most_pleasure"])
def test_a_ranking_is_every_unrated_item_sorted_by_its_bound(predictor, ratings, strategy):
    users = ["u5", "u6"]
    items = unrated(ratings, users)
    query = [users] * len(items), items
    expected = predictor.predict_aggregate(*query, strategy).to_frame()
    # No bound passes the highest level that is reached with a chance of 90%.
    levels = np.arange(1, 5.1, 0.5 if strategy == "average" else 1)
    enough = np.array([predictor.chance(*query, at, strategy=strategy) >= 0.9 for at in levels])
    expected["lower"] = np.minimum(expected.lower, levels[enough.sum(0) - 1])
    expected = expected.sort_values(["unbounded", "lower"], ascending=[True, False])
    for top in (5, 1000):
        ranking = predictor.recommend(users, top, strategy)
        np.testing.assert_allclose(ranking.lower, expected.lower[:top])
        np.testing.assert_allclose(ranking.lower, expected.set_index("item").lower[ranking.item])
        assert len(set(ranking.item)) == min(top, len(items))
    assert "does not cover" in ranking.attrs["note"]


def test_filters_candidates_and_titles(predictor, ratings):
    users = ["u5", "u6"]
    least = predictor.recommend(users, 1000)
    kept = predictor.recommend(users, 1000, "average", everyone_at_least=least.lower[4])
    assert set(kept.item) == set(least.item[:5])
    rated = next(item for item in ITEMS if item not in unrated(ratings, users))
    few = predictor.recommend(
        users, candidates=[least.item[3], rated, least.item[1]], titles={str(least.item[1]): "Up"}
    )
    assert few.item.tolist() == [least.item[1], least.item[3]]
    assert few.title.tolist() == ["Up", ""]
    assert predictor.recommend(users, one_sided=True).lower.sum() > least.lower[:10].sum()
    for keywords in ({"candidates": [rated]}, {"candidates": []}, {"everyone_at_least": 6}):
        with pytest.warns(ScmcWarning, match="nothing to recommend"):
            assert predictor.recommend(users, **keywords).empty


def test_unbounded_items_come_last_and_those_outside_the_test_weights_never(ratings):
    w = np.ones(ratings.shape)
    w[5, np.array(unrated(ratings, ["u5", "u6"])[:4]) // 10 - 1] = 0  # could never be observed
    predictor = build(ratings, test_weights=Focus(items=ITEMS[:70]), sampling_weights=w)
    ranking = predictor.recommend(["u5", "u6"], 1000)
    assert 4 <= ranking.unbounded.sum() < len(ranking)
    assert ranking.unbounded.is_monotonic_increasing
    assert set(ranking.item) <= set(ITEMS[:70])
    assert not predictor.recommend(["u5", "u6"], 1000, everyone_at_least=1).unbounded.any()


def test_bundles_keep_users_and_items_the_right_way_round(ratings):
    predictor, items = build(ratings.T), unrated(ratings, ["u5"])[:3]
    region = predictor.predict(["u5"], [items])
    assert region.to_frame().user.tolist() == ["u5"] * 3
    assert region.to_frame().item.tolist() == items
    for same in (
        predictor.predict([items], ["u5"]),
        predictor.predict("u5", items),
        predictor.predict(["u5"], items),
    ):
        assert_same_regions(same, region)
    assert predictor.predict_aggregate("u5", items, "average").to_frame()["items"][0] == items
    assert predictor.recommend(items).columns[0] == "user"
    with pytest.raises(UnknownIdError, match="unknown item 5"):
        predictor.predict("u5", [5])


def test_diagnostics_of_equal_weights_have_a_closed_form():
    predictor = GroupPredictor(single_entries(range(99))[0])
    with warnings.catch_warnings(action="error"):
        found = predictor.diagnose(0.1)
    assert found.effective_size == pytest.approx(99)
    assert found.largest_weight == pytest.approx(1 / 99)
    assert found.unbounded_share == 0
    assert found.coverage_upper_bound == pytest.approx(0.91)
    with pytest.warns(ScmcWarning) as caught:
        assert predictor.diagnose(0.005).unbounded_share == 1
    assert "larger alpha" in str(caught[0].message)


def test_the_expected_unbounded_share_is_the_measured_one():
    ratings = simulate(300, 200, 8000, unevenness=1.2, seed=0).ratings
    split = structured_split(ratings, 4, seed=0)
    layer = calibrate(Means(split.train), split, sampling_weights="estimate")
    with pytest.warns(ScmcWarning) as caught:
        expected = GroupPredictor(layer).diagnose().unbounded_share
    assert "min_ratings" in str(caught[0].message)
    measured = layer(layer.draw_groups(5000, seed=1)).unbounded.double().mean()
    assert expected == pytest.approx(float(measured), abs=0.05)
