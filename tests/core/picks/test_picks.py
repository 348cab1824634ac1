"""Rankings against a literal reading of the method, and their coverage where it used to fail."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import (
    Focus,
    GroupPredictor,
    InputError,
    Ratings,
    balanced_split,
    calibrate,
    load,
    pooled_split,
    simulate,
)
from scmc_torch.conformal.conformal_weights import weighted_quantile
from scmc_torch.picks import contenders
from scmc_torch.picks.plans import Shortlist
from scmc_torch.picks.shortlists import Order
from scmc_torch.rules.aggregate import aggregate
from tests.cases import Means, as_calibrated, lookup

N_USERS, N_ITEMS = 700, 60


def cursed(seed):
    """A model whose highest predictions are largely its own noise, as a real one's are."""
    random = np.random.default_rng(seed)
    signal = random.normal(size=(N_USERS, N_ITEMS))
    truth = signal + 0.5 * random.normal(size=signal.shape)
    predictions = signal + random.normal(size=signal.shape)
    chance = 0.3 * random.uniform(0.5, 1.5, (N_USERS, 1)) * random.uniform(0.5, 1.5, N_ITEMS)
    ratings = Ratings.from_dense(np.where(random.random(truth.shape) < chance, truth, np.nan))
    split = pooled_split(ratings, 3, seed=seed)
    return GroupPredictor(calibrate(lookup(predictions), split), split), truth, predictions


def random_groups(count, size, n_users=N_USERS, seed=0):
    return np.random.default_rng(seed).random((count, n_users)).argsort(1)[:, :size]


@pytest.fixture(scope="module")
def worlds():
    return [cursed(seed) for seed in range(8)]


@pytest.fixture(scope="module")
def stars():
    ratings = simulate(600, 80, 14_000, unevenness=0.4, seed=0).ratings
    split = pooled_split(ratings, 3, seed=0)
    return GroupPredictor(calibrate(Means(split.train), split, rule="adaptive"), split)


@pytest.mark.parametrize(
    ("size", "strategy", "options"),
    [
        (3, "least_misery", {"one_sided": True}),
        (2, "average", {}),
        (3, "most_pleasure", {"one_sided": True}),
        (1, "average", {"one_sided": True}),
        (2, "least_misery", {"one_sided": True, "candidates": range(0, N_ITEMS, 2)}),
        (2, "average", {"one_sided": True, "exclude": [0, 1, 2]}),
    ],
)
def test_picks_cover_where_the_bounds_of_random_items_do_not(worlds, size, strategy, options):
    ours, naive = [], []
    for predictor, truth, _ in worlds:
        groups = random_groups(400, size)
        picks = predictor.recommend_many(groups, 8, strategy, **options)
        assert picks.attrs["guarantee"]["shortlist"] <= 12
        members = groups[picks.group]
        values = torch.tensor(truth[members, picks.item.to_numpy()[:, None]])
        ours.append(pd.Series(aggregate(values, strategy)).between(picks.lower, picks.upper).mean())
        one_sided = options.get("one_sided", False)
        query = predictor.encode(members, picks.item)
        region = as_calibrated(predictor.layer, query, strategy, one_sided)
        naive.append(region.summary(values)["coverage"])
    assert 0.87 <= np.mean(ours) <= 0.94
    assert np.mean(naive) < 0.87


def literal_shortlist(predictor, predictions, plan, rows, unrated=None):
    """First cut by the ratings trained on; then strike off those in the pool."""
    split = predictor.split
    trained, rated = np.zeros((2, *split.ratings.shape), bool)
    trained[split.train.rows, split.train.cols] = True
    rated[split.ratings.rows, split.ratings.cols] = True
    items = [item for item in plan.shelf.cols.tolist() if not trained[rows, item].any()]
    first_cut = sorted(items, key=lambda item: -predictions[rows, item].min())[: plan.depth]
    return [item for item in first_cut if item == unrated or not rated[rows, item].any()]


@pytest.mark.parametrize("screened", [False, True])
def test_shortlists_and_calibration_groups_are_those_of_the_definition(screened, monkeypatch):
    if screened:
        monkeypatch.setattr(contenders, "_worth_screening", lambda *_: True)
        monkeypatch.setattr(contenders, "_SCREEN", 50)
    predictor, truth, predictions = cursed(0)
    registry = predictor.layer.registry
    audience = registry.audience("strangers", 2)
    plan = registry.plannings[False].plan(audience, Shortlist(Order("least_misery"), 10, 0.1))
    flags = torch.zeros(N_ITEMS, dtype=torch.bool).index_fill_(0, plan.shelf.cols, True)
    cut = audience.cut(flags, 75)
    expected = [
        (rows, col)
        for rows, col in zip(cut.rows.tolist(), cut.cols.tolist(), strict=True)
        if col in literal_shortlist(predictor, predictions, plan, rows, col)[: plan.length]
    ]
    found = plan.forecast
    assert list(zip(found.rows.tolist(), found.cols.tolist(), strict=True)) == expected

    scores = [predictions[rows, col].min() - truth[rows, col].min() for rows, col in expected]
    for rows in random_groups(5, 2).tolist():
        picks = predictor.recommend(rows, plan.length, one_sided=True)
        assert set(picks.item) == set(
            literal_shortlist(predictor, predictions, plan, rows)[: plan.length]
        )
        members = torch.tensor(rows)[:, None].expand(-1, len(picks))
        weights = plan.weights(members, torch.tensor(picks.item.to_numpy()))
        threshold = weighted_quantile(torch.tensor(scores), weights, 0.1)
        calibrated = picks.center - threshold.numpy()
        for item, lower, bound in zip(picks.item, picks.lower, calibrated, strict=True):
            # The calibrated bound, unless its chance is short: then just where that is enough.
            reached, higher = (predictor.chance(rows, item, at) for at in (lower, lower + 1e-3))
            assert lower <= bound + 1e-12
            assert reached >= 0.9
            assert lower == pytest.approx(bound) or higher < 0.9


def test_factors_give_the_picks_that_the_model_itself_gives(stars):
    class Factored(Means):
        def predict_factors(self):
            left = torch.stack([self.users, torch.ones_like(self.users)], 1)
            return left, torch.stack([torch.ones_like(self.items), self.items], 1)

    split = stars.split
    factored = GroupPredictor(calibrate(Factored(split.train), split, rule="adaptive"))
    for strategy in ("least_misery", "average", "most_pleasure"):
        picks = (p.recommend_many([[1, 2, 3], [7, 9]], 5, strategy) for p in (stars, factored))
        pd.testing.assert_frame_equal(*picks)


def test_a_ranking_names_its_guarantee(stars):
    picks = stars.recommend([1, 2, 3], top=5)
    terms = picks.attrs["guarantee"]
    assert (terms["status"], terms["coverage"]) == ("approximate", 0.9)
    assert terms["shortlist"] >= 5
    assert f"the {terms['shortlist']} best picks" in picks.attrs["note"]
    assert f"effective {terms['effective_groups']:.0f} calibration" in picks._repr_html_()
    assert (
        stars.recommend([1, 2, 3], 5, alpha=0.05).attrs["guarantee"]["shortlist"]
        > terms["shortlist"]
    )


def test_a_long_ranking_holds_every_open_item_once(stars):
    ratings = stars.split.ratings
    rated = ratings.cols[torch.isin(ratings.rows, torch.tensor([1, 2, 3]))].unique()
    picks = stars.recommend([1, 2, 3], top=1000)
    assert sorted(picks.item) == sorted(set(range(80)) - set(rated.tolist()))
    assert picks.unbounded.is_monotonic_increasing
    assert picks.lower[~picks.unbounded].is_monotonic_decreasing


def test_filters_and_the_order_by_chance(stars):
    plain = stars.recommend([4, 5], 8, one_sided=True, at_least=3)
    np.testing.assert_allclose(plain.chance, stars.chance([[4, 5]] * 8, plain.item, 3))
    floor = plain.lower.median()
    kept = stars.recommend([4, 5], 8, one_sided=True, everyone_at_least=floor)
    assert len(kept)
    assert (kept.lower >= floor).all()
    assert "left out" in kept.attrs["note"]
    for excluded in (plain.item[:2].tolist(), list(range(50))):
        others = stars.recommend([4, 5], 8, exclude=excluded)
        assert len(others) == 8
        assert not others.item.isin(excluded).any()
    by_chance = stars.recommend([4, 5], 8, at_least=4, rank_by="chance")
    assert by_chance.chance.is_monotonic_decreasing
    with pytest.raises(InputError, match="at_least"):
        stars.recommend([4, 5], rank_by="chance")


def test_only_what_the_test_weights_allow_is_picked(stars):
    focused = stars.recalibrate(test_weights=Focus(items=range(40)))
    picks = focused.recommend_many(random_groups(30, 2, 600), top=30)
    assert picks.item.max() < 40


def test_a_small_sheet_is_ranked_and_says_that_it_has_no_guarantee():
    ratings = simulate(25, 30, 200, unevenness=0.2, seed=0).ratings
    split = pooled_split(ratings, 3, seed=0)
    predictor = GroupPredictor(calibrate(Means(split.train), split))
    picks = predictor.recommend([0, 1, 2], top=3)
    assert picks.attrs["guarantee"]["status"] == "none"
    assert "no guarantee: there are too few ratings" in picks.attrs["note"]
    region = predictor.predict_aggregate([[0, 1, 2]] * 3, picks.item, "least_misery")
    np.testing.assert_allclose(picks.lower, region.lower)


def test_a_split_with_no_pool_has_no_guarantee_for_picks(stars):
    split = balanced_split(stars.split.ratings, 3, seed=0)
    picks = GroupPredictor(calibrate(Means(split.train), split)).recommend([1, 2])
    assert "no guarantee: this model has no pool" in picks.attrs["note"]


def test_a_loaded_predictor_ranks_alike_without_calibrating_again(stars, monkeypatch):
    file = io.BytesIO()
    stars.save(file)
    file.seek(0)
    loaded = load(file, Means(stars.split.train))
    monkeypatch.setattr("scmc_torch.picks.plans.find_contenders", None)
    for users in ([1], [1, 2], [1, 2, 3]):
        for options in ({}, {"top": 3, "strategy": "average", "one_sided": True, "at_least": 3}):
            assert loaded.recommend(users, **options).equals(stars.recommend(users, **options))


def test_a_ranking_is_the_same_on_a_second_device(stars, second_device):
    split = stars.split
    layer = calibrate(Means(split.train), split, rule="adaptive").to(second_device)
    options = {"strategy": "average", "at_least": 3, "exclude": [5], "top": 70}
    found, expected = (p.recommend([1, 2], **options) for p in (GroupPredictor(layer), stars))
    pd.testing.assert_frame_equal(found, expected)
