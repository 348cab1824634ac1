import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from scmc_torch import (
    Focus,
    GroupPredictor,
    InputError,
    ModelError,
    Ratings,
    ScmcWarning,
    UnknownIdError,
    calibrate,
    conformalize,
    load,
    simulate,
    structured_split,
)
from scmc_torch.weights.forms import CallableWeights, DenseWeights, LogisticWeights, SparseWeights
from scmc_torch.weights.growing import borrowed, side_weights
from scmc_torch.weights.worst_slab import SlabWeights
from scmc_trainers import fit
from tests.cases import Means, assert_same_regions
from tests.core.updating.cases import FoldingMeans, build, reopened, some

SHAPE = 440, 60
N_OLD = 400


@pytest.fixture(scope="module")
def simulation():
    return simulate(*SHAPE, 9000, unevenness=0.5, seed=0)


@pytest.fixture(scope="module")
def frame(simulation):
    return simulation.ratings.to_frame()


@pytest.fixture(scope="module")
def old(frame):
    return Ratings.from_frame(frame[frame.user < N_OLD])


@pytest.fixture(scope="module")
def newcomers(frame):
    return Ratings.from_frame(frame[frame.user >= N_OLD])


@pytest.fixture(scope="module")
def fitted(old):
    return fit(old, group_size=3, seed=0, progress=False)


def trios_with_a_newcomer(count=6000):
    random = np.random.default_rng(0)
    users = random.integers([0, 200, N_OLD], [200, N_OLD, SHAPE[0]], (count, 3))
    return users, random.integers(SHAPE[1], size=count)


def test_newcomers_are_covered_and_others_keep_their_answers(fitted, newcomers, simulation):
    groups = fitted.layer.draw_groups(300, seed=0)
    before = fitted.layer(groups)
    picks = fitted.recommend_many(groups.rows, top=1)
    updated = fitted.update(newcomers)

    region = updated.predict(*trios_with_a_newcomer(), errors="mark")
    summary = region.summary(simulation.values(region.groups))
    assert 0.86 < summary["coverage"] < 0.95
    assert summary["unbounded"] < 0.05
    assert torch.equal(updated.layer(groups).center, before.center)
    assert (updated.recommend_many(groups.rows, top=1)["item"] == picks["item"]).mean() >= 0.95
    assert_same_regions(fitted.layer(groups), before)
    with pytest.raises(UnknownIdError, match=r"unknown user 400.*scmc update"):
        fitted.recommend([0, N_OLD])


def test_a_loaded_predictor_is_updated_saved_and_updated_again(fitted, newcomers):
    first = newcomers.rows < 20
    direct = fitted.update(newcomers.subset(first)).update(newcomers.subset(~first))
    stored = reopened(fitted).update(newcomers.subset(first))
    assert len(stored.user_ids) == N_OLD + 20
    stored = reopened(reopened(stored).update(newcomers.subset(~first)))
    region = stored.predict(*trios_with_a_newcomer(300), errors="mark")
    assert_same_regions(region, direct.predict(*trios_with_a_newcomer(300), errors="mark"))
    for predictor in (stored, stored.recalibrate(group_size=2)):
        reasons = predictor.recommend([0, N_OLD]).attrs["guarantee"]["reasons"]
        assert sum(f"ratings: {len(newcomers):,}, new users: 40," in why for why in reasons) == 1


def test_an_exact_guarantee_becomes_approximate_and_a_refit_is_advised_in_time(frame):
    predictor = build(Ratings.from_frame(frame[frame.user < 340]), sampling_weights="uniform")
    assert predictor.layer.about.terms(0.1).status == "exact"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        predictor = predictor.update(Ratings.from_frame(frame[frame.user.between(340, 389)]))
    predictor = reopened(predictor, model=predictor.model)
    assert predictor.layer.about.terms(0.1).status == "approximate"
    with pytest.warns(ScmcWarning, match="refit"):
        predictor.update(Ratings.from_frame(frame[frame.user >= 390]))


def test_withheld_ratings_never_reach_the_model_even_when_repeated(old):
    held = torch.rand(len(old), generator=torch.Generator().manual_seed(0)) < 0.3
    train = old.subset(~held)
    predictor = conformalize(FoldingMeans(train), train, old.subset(held), group_size=3, seed=0)
    again = old.to_frame().query("user < 10").assign(rating=3.0)
    was = old.rows < 10
    counts = [int((was & flags).sum()) for flags in (old.values == 3, (old.values != 3) & ~held)]
    with pytest.warns(ScmcWarning, match="{} unchanged; {} replacing a training".format(*counts)):
        updated = predictor.update(Ratings.from_frame(again))
    assert torch.equal(updated.model.shown.keys, train.keys)
    assert torch.equal(updated.model.shown.values, train.values.where(train.rows >= 10, 3))
    assert torch.equal(updated.layer.values, predictor.layer.values)
    own = updated.predict(again[["user"]], again["item"], include_rated=True)
    assert (own.lower == 3).all()
    assert not hasattr(predictor.model, "shown")


def test_ratings_that_are_all_known_change_nothing(fitted, old):
    with pytest.warns(ScmcWarning, match=f"{len(old):,} unchanged"):
        updated = fitted.update(old)
    groups = fitted.layer.draw_groups(100, seed=0)
    assert_same_regions(updated.layer(groups), fitted.layer(groups))
    assert updated.layer.about.doubts == fitted.layer.about.doubts


def test_more_ratings_move_their_user_alone_and_count_as_rated(fitted):
    liked = fitted.recommend([5], top=6)["item"].tolist()
    updated = fitted.update(some(5, liked[:5], 1))
    assert not set(updated.recommend([5])["item"]) & set(liked[:5])
    assert set(updated.problems([[5]] * 5, liked[:5])) == {"already rated"}
    assert updated.predict([5], liked[5]).center < fitted.predict([5], liked[5]).center - 0.1
    others = torch.arange(6, 60), torch.arange(6, 60)
    assert torch.equal(updated.model(*others), fitted.model(*others))


def test_a_new_item_is_reported_until_it_has_enough_ratings_to_be_picked(old):
    predictor = build(old)
    predictor.recommend([397, 398, 399])
    with pytest.warns(ScmcWarning, match="before recommend picks it.*new item 777"):
        predictor = predictor.update(some([0, 1], 777, 5), titles={777: "Up"})
    assert not predictor.predict([397, 398, 399], 777).unbounded
    assert 777 not in predictor.recommend([397, 398, 399])["item"].tolist()
    predictor = predictor.update(some(list(range(2, 42)) + list(range(50, 70)), 777, 5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so many of the users change that a refit may be advised
        predictor = predictor.update(some(list(range(100, 170)), 777, 5))
        predictor = predictor.update(some(list(range(170, 240)), 777, 5))
    best = predictor.recommend([397, 398, 399]).iloc[0]
    assert (best["item"], best["title"], best["unbounded"]) == (777, "Up", False)


def test_an_item_that_is_launched_with_many_ratings_is_not_taken_for_an_easy_one(fitted):
    # In the simulation, the much-rated items are the least noisy. These ratings have one law.
    def width(count):
        launched = fitted.update(some(range(count), 777, [2, 3, 4, 4, 3] * (count // 5)))
        return launched.predict([[user] for user in range(390, 400)], [777] * 10).width.mean()

    assert width(390) > 0.97 * width(100)


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_the_later_of_two_ratings_stays_as_in_a_refit(old):
    random = np.random.default_rng(0)
    first = old.to_frame().assign(time=random.choice([np.nan, *range(10**9, 10**9 + 4)], len(old)))
    batches = [
        first[:300].assign(rating=random.integers(1, 6, 300), time=random.permutation(times)[:300])
        for times in (first["time"], first["time"] + 0.5, first["time"])
    ]
    predictor = build(Ratings.from_frame(first))
    for count, batch in enumerate(batches, 1):
        predictor = predictor.update(Ratings.from_frame(batch))
        predictor = reopened(predictor, model=predictor.model).recalibrate(group_size=2)
        refit = Ratings.from_frame(pd.concat([first, *batches[:count]]))
        assert torch.equal(predictor.layer.record.values, refit.values)
        assert predictor.layer.record.times.itemsize == (4 if count == 1 else 8)


def test_a_rating_without_a_time_is_the_later_one(old, fitted):
    user, item = old.to_frame().loc[0, ["user", "item"]]
    dated = {"user": [user], "item": item, "rating": 1 + (old.to_frame().rating[0] == 1), "time": 5}
    with pytest.warns(ScmcWarning, match="1 taken to be later, since the model has no time"):
        predictor = fitted.update(Ratings.from_frame(dated))
    with pytest.warns(ScmcWarning, match="1 ignored, since the rating held is later"):
        predictor.update(Ratings.from_frame(dated | {"rating": 4, "time": 4}))
    with pytest.warns(ScmcWarning, match="1 replacing"):
        predictor = predictor.update(some([user], item, 4))
    assert predictor.predict([user], item, include_rated=True).lower == 4


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7.0", "Ann", "ann", "a\0b", "a\0c"],
        [2**53, 2**53 + 1, 2**63 - 1, 2**63, 2**64 + 1],
        [number.to_bytes(8, "big") for number in (200, 201, 2**63)],
    ],
)
def test_distinct_ids_stay_distinct(fitted, ids):
    predictor = fitted
    for part in (slice(2), slice(2, None)):
        users = pd.Series(ids[part], dtype=object)
        predictor = predictor.update(some(users, list(range(len(ids)))[part]))
    predictor = reopened(predictor)
    assert len(predictor.user_ids) == N_OLD + len(ids)
    for item in range(len(ids)):
        rated = predictor.problems([[user] for user in ids], [item] * len(ids)) == "already rated"
        assert np.flatnonzero(rated).tolist() == [item]
    assert predictor.user_ids.locate([7]).tolist() == [7]


def test_a_fit_by_folds_keeps_its_scores_and_covers_newcomers(old, newcomers, simulation):
    predictor = fit(old, group_size=3, folds=2, seed=0, progress=False)
    pool = predictor.layer.set_aside.pool
    user, item, rating = (int(field[0]) for field in (pool.rows, pool.cols, pool.values))
    with pytest.warns(ScmcWarning, match="1 replacing a training rating"):
        updated = predictor.update(newcomers).update(some([user], item, 1 if rating > 3 else 5))
    assert updated.model(pool.rows[:1], pool.cols[:1]) != predictor.model(
        pool.rows[:1], pool.cols[:1]
    )
    for served in (updated, reopened(updated)):
        assert torch.equal(served.layer.scores, predictor.layer.scores)
    region = updated.predict(*trios_with_a_newcomer(), errors="mark")
    assert 0.86 < region.summary(simulation.values(region.groups))["coverage"] < 0.95


def test_people_who_were_listed_with_no_rating_are_newcomers_too(simulation):
    ratings = simulation.ratings
    updated = build(ratings.subset(ratings.rows < N_OLD)).update(
        ratings.subset(ratings.rows >= N_OLD)
    )
    region = updated.predict(*trios_with_a_newcomer(), errors="mark")
    assert region.summary(simulation.values(region.groups))["unbounded"] < 0.05


@pytest.mark.parametrize("transposed", [False, True])
def test_bundles_take_ratings_either_way_round(old, newcomers, transposed):
    predictor = build(old.T)
    updated = predictor.update(newcomers.T if transposed else newcomers)
    assert (len(updated.user_ids), len(updated.item_ids)) == SHAPE
    assert torch.equal(updated.model.users, predictor.model.users)  # its rows are the items
    rated = newcomers.cols[newcomers.rows == 0].tolist()
    unrated = sorted(set(range(SHAPE[1])) - set(rated))[:2]
    assert list(updated.problems([N_OLD] * 2, [rated[:2], unrated])) == ["already rated", ""]
    assert updated.predict(N_OLD, unrated).lower.shape == (1, 2)


def varying(rows, cols):
    return 1.0 + (rows + cols) % 3


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {"sampling_weights": "low_rank"},
        {"sampling_weights": varying, "test_weights": varying},
        {"test_weights": np.random.default_rng(0).random((N_OLD, SHAPE[1]))},
        {"test_weights": scipy.sparse.random(N_OLD, SHAPE[1], 0.8, random_state=0)},
        {"test_weights": Focus(users=range(300))},
        {"selection_bias": 2},
        {"groups": {f"pair {i}": [2 * i, 2 * i + 1] for i in range(200)}},
    ],
    ids=["logistic", "callable", "dense", "sparse", "focus", "bias", "groups"],
)
def test_every_kind_of_fit_grows_and_is_saved(old, frame, keywords, device):
    predictor = build(old, **keywords).to(device)
    predictor.recommend([0, 1])
    new = pd.concat([frame[frame.user >= N_OLD], some(range(90), 60).to_frame()])
    updated = predictor.update(Ratings.from_frame(new))
    assert updated.layer.device == predictor.layer.device
    assert updated.groups == predictor.groups
    for group in ([0, 1], [0, N_OLD]):
        picks = updated.recommend(group, top=5)
        assert updated.problems([group] * 5, picks["item"]).tolist() == [""] * 5

    updated.to("cpu")
    design = updated.layer.weighting.design
    missing = design.test.columns(torch.arange(61)).T.clone()
    missing[old.rows, old.cols] = 0
    missing[new.user.tolist(), new.item.tolist()] = 0
    torch.testing.assert_close(design.mass, missing.sum(0))
    assert torch.equal(design.count, missing.count_nonzero(0))
    groups = updated.layer.draw_groups(200, seed=0)
    assert_same_regions(reopened(updated, model=updated.model).layer(groups), updated.layer(groups))


def test_a_new_item_does_not_slip_into_a_focus(old):
    listed = build(old, test_weights=Focus(items=range(30)))
    with pytest.warns(ScmcWarning, match="test weights leave out the new item 777"):
        assert listed.update(some(range(40), 777)).problems([399], 777) == ["zero test weight"]
    least = int(old.item_counts.sort().values[5])
    with pytest.warns(ScmcWarning, match="test weights leave out"):
        popular = build(old, test_weights=Focus(min_ratings=least)).update(some([0], 777))
    assert popular.update(some(range(1, least + 1), 777)).problems([399], 777) == [""]


def test_borrowed_weights_repeat_their_stand_ins():
    random = torch.Generator().manual_seed(0)
    left, right, matrix = (
        torch.rand(shape, generator=random).double() for shape in [(4, 2), (3, 2), (4, 3)]
    )
    rows, cols = torch.tensor([0, 1, 2, 3, 1]), torch.tensor([0, 1, 2, 2, 0])
    for weights in (
        DenseWeights(matrix),
        LogisticWeights(left, right).as_estimate(),
        SlabWeights(left[:, 0], right[:, 0]),
        SparseWeights(torch.tensor([1, 4, 9]), matrix[0], 4, 3),
        CallableWeights(varying, (4, 3), "weights"),
    ):
        grown = borrowed(borrowed(weights, rows, cols), torch.arange(5), torch.arange(5))
        expected = weights.columns(cols)[:, rows]
        torch.testing.assert_close(grown.columns(torch.arange(5)), expected)
        assert grown.estimated == weights.estimated
        assert torch.equal(side_weights(grown, 0) > 0, expected.sum(0) > 0)


def test_side_information_may_come_with_the_ratings_or_not(old):
    features = pd.DataFrame({"genre": ["a", "b"] * 30, "title": [f"t{i}" for i in range(60)]})
    predictor = fit(old.with_features(item_features=features), group_size=2, seed=0, progress=False)
    described = pd.DataFrame({"genre": ["a"], "title": ["Up"]}, index=[777])
    new = some(range(150), 777)
    assert predictor.update(new).titles[-2:].tolist() == ["t59", ""]
    updated = predictor.update(new.with_features(item_features=described))
    assert updated.titles[-2:].tolist() == ["t59", "Up"]
    known = torch.arange(60), torch.arange(60)
    assert torch.equal(updated.model(*known), predictor.model(*known))


@pytest.mark.parametrize(
    ("hook", "words"), [(lambda *_: None, "must return"), (lambda self, *_: self, "new users")]
)
def test_a_faulty_hook_is_named(fitted, hook, words, second_device):
    model = type("Faulty", (Means,), {"fold_in": hook})(fitted.split.train)
    with pytest.raises(ModelError, match=words):
        GroupPredictor(calibrate(model, fitted.split)).to(second_device).update(some([777], 0))


def test_a_file_of_format_1_is_refused_with_advice():
    predictor = load(Path(__file__).parents[1] / "storage" / "format-1" / "mf.scmc")
    with pytest.raises(InputError, match=r"format 1.*fit again"):
        predictor.update(some([777], 0))


def test_what_cannot_be_updated_is_refused_with_advice(fitted, old):
    split = structured_split(old, 3, seed=0)
    no_pool = calibrate(FoldingMeans(split.train), split, sampling_weights="estimate")
    with pytest.raises(InputError, match=r"needs a pool.*fit again"):
        GroupPredictor(no_pool).update(some([0], 777))
    no_hook = GroupPredictor(calibrate(Means(fitted.split.train), fitted.split))
    with pytest.raises(ModelError, match=r"Means cannot take in.*fold_in"):
        no_hook.update(some([0], 777))
    with pytest.raises(UnknownIdError, match=r"unknown user 777$"):
        no_hook.recommend([777])
    with pytest.raises(InputError, match="such as 9 for user 0 and item 777"):
        fitted.update(some([0], 777, 9))
    with pytest.raises(InputError, match="expected Ratings"):
        fitted.update(old.to_frame())
    with pytest.raises(InputError, match="no ratings"):
        fitted.update(old.subset(old.rows < 0))
    with pytest.warns(ScmcWarning, match="between steps"):
        fitted.update(some([777], 0, 3.5))
