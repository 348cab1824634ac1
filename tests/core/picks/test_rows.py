"""Every row means what it says: bounds against chances, the order, and each group's own lists."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import beta

from scmc_torch import GroupPredictor, InputError, Ratings, calibrate, load, pooled_split
from scmc_torch.conformal.guarantee import FIT_CONFIDENCE, fit_range
from scmc_torch.rules.laws import STRATEGIES, LatticeLaw
from scmc_torch.splits import tuning
from scmc_torch.storage import container
from tests.cases import Means

SHAPE = 900, 50
FORMS = {
    "likes": lambda y: (y > -0.8).astype(float),
    "stars": lambda y: (y + 3.5).round().clip(1, 5),
    "hours": lambda y: np.exp(0.4 * y) * (y > -1.6),
    "logs of long hours": lambda y: np.log1p(np.exp(y + 1) * (y > -1)),
    "counts": lambda y: np.floor(np.exp(0.8 * y + 1.5)),
    "continuous": lambda y: y,
}


@cache
def world(form):
    random = np.random.default_rng(0)
    biases = 0.7 * random.normal(size=(SHAPE[0], 1)) + 0.6 * random.normal(size=SHAPE[1])
    truth = FORMS[form](biases + 0.8 * random.normal(size=SHAPE))
    seen = random.random(SHAPE) < 0.25
    split = pooled_split(Ratings.from_dense(np.where(seen, truth, np.nan)), 5, seed=0)
    return GroupPredictor(calibrate(Means(split.train), split, rule="adaptive"), split), truth


def people(count, size):
    return np.random.default_rng(size).random((count, SHAPE[0])).argsort(1)[:, :size]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("form", FORMS)
def test_no_bound_claims_more_than_its_chance_supports(form, strategy):
    predictor, truth = world(form)
    groups = people(60, 3)
    for snap in {False, predictor.layer.about.grid is not None}:
        picks = predictor.recommend_many(groups, 4, strategy, one_sided=True, snap=snap)
        query = groups[picks["group"]], picks["item"]
        single = predictor.predict_aggregate(*query, strategy, one_sided=True, snap=snap)
        both_sides = predictor.recommend_many(groups, 4, strategy, snap=snap)
        lowers = picks["lower"].to_numpy(), single.lower.numpy()
        for rating in np.unique(np.quantile(lowers, [0, 0.1, 0.4, 0.7, 0.9, 1], method="lower")):
            chance = predictor.chance(*query, rating, strategy=strategy).numpy()
            assert not any((chance[lower >= rating] < 0.9).any() for lower in lowers)
        above = both_sides["upper"].median() + 1e-3
        others = groups[both_sides["group"]], both_sides["item"]
        chance = predictor.chance(*others, above, strategy=strategy).numpy()
        assert (chance[both_sides["upper"] < above] <= 0.1 + 1e-9).all()
    assert min(lower.min() for lower in lowers) >= min(truth.min(), 0) or form == "continuous"


@pytest.mark.parametrize("form", FORMS)
def test_the_first_pick_and_the_bounds_above_the_bottom_hold(form):
    predictor, truth = world(form)
    groups = people(1500, 2)
    picks = predictor.recommend_many(groups, 3, one_sided=True)
    held = truth[groups[picks["group"]], picks["item"].to_numpy()[:, None]].min(1) >= picks["lower"]
    above = picks["lower"] > truth.min()
    assert above.sum() > 500
    assert held[above].mean() >= 0.88
    assert held[~picks["group"].duplicated()].mean() >= 0.89


@pytest.mark.parametrize("form", FORMS)
def test_chances_fall_as_the_rating_rises_and_come_true(form):
    predictor, truth = world(form)
    groups = predictor.layer.draw_groups(8000, 2, seed=0)
    lowest = truth[groups.rows.numpy(), groups.cols.numpy()[:, None]].min(1)
    ratings = np.unique(np.quantile(lowest, np.linspace(0.03, 0.9, 12), method="higher"))
    chances = np.array([predictor.layer.chance(groups, rating) for rating in ratings])
    assert (np.diff(chances, axis=0) <= 0).all()
    gaps = chances - (lowest >= ratings[:, None])
    assert np.abs(gaps.mean(1)).max() < 0.04
    assert abs(gaps[(chances > 0.85) & (chances < 1)].mean()) < 0.025


def test_the_key_rises_with_every_chance():
    random = torch.Generator().manual_seed(0)
    for n_levels in (2, 5):
        worse = torch.rand(n_levels, 1, 500, generator=random, dtype=torch.float64) ** 6
        worse /= worse.sum(0)
        better = worse.clone()
        better[0], better[-1] = 0.7 * worse[0], worse[-1] + 0.3 * worse[0]
        for start in (1.0, torch.ones(500).double()):
            laws = (
                LatticeLaw.of_members(mass, start, 1.0, "least_misery") for mass in (worse, better)
            )
            low, high = (law.prospect(1.0) for law in laws)
            assert (high >= low).all()


def test_where_bounds_say_nothing_the_chance_leads_and_the_note_says_so():
    predictor, groups = world("likes")[0], people(100, 5)
    picks = predictor.recommend_many(groups, 3, one_sided=True)
    likeliest = predictor.recommend_many(groups, 3, at_least=True, rank_by="chance")
    assert (picks["lower"] == 0).mean() > 0.5
    assert (picks["item"] == likeliest["item"]).mean() > 0.9
    assert "in order of their chance" in picks.attrs["note"]
    assert picks.attrs["note"].startswith("Expect about 9 in 10 of these bounds to hold. For this")


def test_the_rows_shown_start_the_shortlist():
    predictor = world("stars")[0]
    few, more = (predictor.recommend([1, 2, 3, 4, 5], top) for top in (1, 4))
    assert few.attrs["guarantee"]["shortlist"] > 1
    assert few["item"][0] in more["item"].tolist()


@pytest.mark.parametrize("coverage", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("n", [100, 400, 5000])
def test_the_range_of_a_fit_is_that_of_the_beta_law(coverage, n):
    law = beta((n + 1) * coverage, (n + 1) * (1 - coverage))
    np.testing.assert_allclose(fit_range(coverage, n), law.interval(FIT_CONFIDENCE), atol=1e-3)


@pytest.mark.parametrize("n", [0.01, 1, 3, 10])
def test_the_range_of_a_tiny_calibration_is_wide(n):
    low, high = fit_range(0.9, n)
    assert 0 <= low < 0.7
    assert 0.99 < high <= 1


def test_each_group_has_its_own_exclusions_and_candidates():
    predictor = world("stars")[0]
    groups = {"Mondays": [1, 2], "Tuesdays": [3, 4, 5], "Fridays": [6]}
    plain = predictor.recommend_many(groups, 4).groupby("group")["item"].agg(list)
    frame = pd.DataFrame(
        {"group": ["Mondays", "Mondays", "Fridays"], "item": [*plain[0][:2], plain[2][0]]}
    )
    for exclude in (
        {0: plain[0][:2], 2: plain[2][0]},
        {"Mondays": plain[0][:2], 2: plain[2][:1]},
        frame,
    ):
        picks = predictor.recommend_many(groups, 4, exclude=exclude)
        found = picks.groupby("group")["item"].agg(set)
        assert found[0] == set(predictor.recommend([1, 2], 4, exclude=plain[0][:2])["item"])
        assert found[1] == set(plain[1])
        assert plain[2][0] not in found[2]
        assert "own exclusions" in picks.attrs["note"]

    own = {"Tuesdays": plain[1][1:3], "Fridays": []}
    picks = predictor.recommend_many(groups, 4, candidates=own, exclude=plain[1][1], errors="mark")
    found = picks.groupby("group")["item"].agg(list)
    assert (len(found[0]), found[1]) == (4, [plain[1][2]])
    assert picks["problem"].iloc[-1] == "nothing to recommend"
    assert picks.attrs["guarantee"]["status"] == "approximate"
    with pytest.raises(InputError, match="neither a group's name nor a position"):
        predictor.recommend_many(groups, exclude={"Sundays": [1]})
    assert predictor.recommend(pd.DataFrame({"a": [1], "b": [2]})).equals(
        predictor.recommend([1, 2])
    )
    with pytest.raises(InputError, match="recommend_many"):
        predictor.recommend([1, 2], exclude={0: [11]})


def test_a_saved_model_keeps_its_answers_when_the_constants_are_tuned(monkeypatch):
    predictor, file = world("stars")[0], io.BytesIO()
    predictor.save(file)

    def answers(one):
        groups = one.layer.draw_groups(50, 2, seed=0)
        ranking = one.recommend_many(people(5, 2), 25, at_least=3, candidates=range(45))
        return [one.layer(groups).lower.tolist(), ranking.to_dict()]

    expected = answers(predictor)
    other = tuning.Tuning(0.9, 10, 0.001, 30, 3, 50, 0)
    monkeypatch.setattr(
        "scmc_torch.calibration.set_aside.SetAside.__init__.__defaults__", (None, other)
    )
    monkeypatch.setattr("scmc_torch.splits.planning._RATE_STEPS", (0, 3))
    monkeypatch.setattr("scmc_torch.calibration.link_learning._SHARED_PRIOR", 0.01)
    file.seek(0)
    assert {"cut 2", "chance strangers 2 least_misery"} < set(container.read(file)[0]["decisions"])
    file.seek(0)
    assert answers(load(file, predictor.model)) == expected


def test_averages_on_rare_items_allow_for_an_error_that_members_share():
    found = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        truth = 0.7 * random.normal(size=1500) + random.normal(size=(400, 1500))
        seen = random.random(truth.shape) < 0.008 + 0.3 * (np.arange(1500) < 40)
        split = pooled_split(Ratings.from_dense(np.where(seen, truth, np.nan)), 5, seed=seed)
        layer = calibrate(Means(split.train), split, rule="adaptive")
        groups = layer.draw_groups(3000, seed=seed)
        region = layer.aggregate(groups, "average")
        summary = region.summary(truth[groups.rows.numpy(), groups.cols.numpy()[:, None]])
        found.append([summary["coverage"], summary["width"] / float(layer(groups).width.median())])
    coverage, against_the_union = np.mean(found, 0)
    assert 0.89 <= coverage <= 0.96
    assert against_the_union < 0.55
    assert "rarely rated items" in region.guarantee
