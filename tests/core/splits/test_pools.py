"""Pools of every kind: what they set aside, what they refuse, and that their regions cover."""

import io
import warnings

import numpy as np
import pytest
import torch

from scmc_torch import (
    GroupPredictor,
    InputError,
    Ratings,
    ScmcWarning,
    UnknownIdError,
    calibrate,
    conformalize,
    load,
    pooled_split,
    simulate,
)
from scmc_torch.calibration.registry import QueryKind
from scmc_torch.rules.fixed import Cube
from scmc_torch.splits import choose_split, latest_of_each_user
from scmc_torch.splits.holdouts import join_holdout
from scmc_trainers import fit
from tests.cases import Means, as_calibrated, assert_same_regions, lookup, zero


def entries(part):
    return set(zip(part.rows.tolist(), part.cols.tolist(), strict=True))


def observed(matrix, mask, **keywords):
    return Ratings.from_dense(np.where(mask, matrix, np.nan), **keywords)


def coverage(layer, truth, size, strategy=None, count=3000):
    groups = layer.draw_groups(count, size, seed=0)
    region = as_calibrated(layer, groups, strategy, True) if strategy else layer(groups)
    summary = region.summary(truth[groups.rows.numpy(), groups.cols.numpy()[:, None]])
    return summary["coverage"], summary["unbounded"]


def liked(seed, shape=(500, 60)):
    """Stars, and a pattern in which five stars are five times as likely to be given as one."""
    random = np.random.default_rng(seed)
    means = 3 + 0.5 * random.normal(size=(shape[0], 1)) + 0.5 * random.normal(size=shape[1])
    truth = (means + random.normal(size=shape)).round().clip(1, 5)
    w = 0.12 * random.uniform(0.5, 1.5, (shape[0], 1)) * 5 ** ((truth - 1) / 4)
    return truth, random.exponential(size=shape) < w, random


def by_means(split):
    return calibrate(Means(split.train), split, rule="adaptive")


@pytest.fixture(scope="module")
def ratings():
    return simulate(300, 80, 7000, seed=0).ratings


def test_a_pool_and_the_training_part_divide_the_ratings(ratings):
    split = pooled_split(ratings, 3, seed=0)
    pool, train = entries(split.pool), entries(split.train)
    assert pool | train == entries(ratings)
    assert not pool & train
    layer = calibrate(zero, split)
    for size in (1, 2, 3):
        forecast = layer.calibration(size).forecast.singles()
        used = list(zip(forecast.rows[:, 0].tolist(), forecast.cols.tolist(), strict=True))
        assert len(set(used)) == len(used) > 100 * size
        assert set(used) <= pool
    assert entries(pooled_split(ratings, 3, seed=0).pool) == pool
    assert entries(pooled_split(ratings, 3, seed=1).pool) != pool


def test_the_values_have_no_say_in_the_pool(ratings):
    other = Ratings(ratings.rows, ratings.cols, ratings.values.flip(0), ratings.shape)
    first, second = (pooled_split(part, 3, seed=0) for part in (ratings, other))
    assert entries(first.pool) == entries(second.pool)
    assert torch.equal(first.calibration.rows, second.calibration.rows)


@pytest.mark.parametrize("n_groups", [1, 50, 1500, 2290])
def test_the_number_of_groups_is_honoured(ratings, n_groups):
    assert len(pooled_split(ratings, 3, n_groups, seed=0).calibration) == n_groups


def test_every_size_covers_and_rare_items_are_bounded():
    results = []
    for seed in range(6):
        popularity = 1 / torch.arange(1, 501) ** 1.2
        world = simulate(500, 500, 20_000, unevenness=0.4, popularity=popularity, seed=seed)
        truth = world.truth(*torch.meshgrid(*map(torch.arange, (500, 500)), indexing="ij")).numpy()
        layer = by_means(pooled_split(world.ratings, 5, seed=seed))
        assert layer.set_aside.rare.any()
        results.append([coverage(layer, truth, size) for size in (1, 2, 5)])
        results[-1].append(coverage(layer, truth, 5, "least_misery"))
    covered, unbounded = np.mean(results, 0).T
    assert ((covered >= 0.885) & (covered <= 0.94)).all()
    assert (unbounded <= 0.05).all()


def test_a_warning_from_a_decorated_function_names_the_caller(ratings):
    first_half = ratings.subset(torch.arange(len(ratings)) % 2 == 0)
    with pytest.warns(ScmcWarning, match="repeat a training entry") as caught:
        join_holdout(first_half, ratings, "holdout")
    assert caught[0].filename == __file__


@pytest.fixture(scope="module")
def long_tail():
    popularity = 1 / torch.arange(1, 501) ** 0.9
    ratings = simulate(500, 500, 20_000, unevenness=0.4, popularity=popularity, seed=0).ratings
    return pooled_split(ratings, 5, seed=0)


def test_a_ball_on_a_rare_item_is_a_box_of_single_entries(long_tail):
    layer = calibrate(zero, long_tail, rule="sphere")
    groups = layer.draw_groups(300, seed=0)
    region, rare = layer(groups), layer.set_aside.rare[groups.cols]
    corner = region.center + 0.99 * region.threshold.nan_to_num(posinf=0)[:, None]
    assert 0 < rare.sum() < 300
    assert torch.equal(region.contains(corner), rare | region.unbounded)


class SharedBudget(Cube):
    """A rule whose bounds depend on the size of the group."""

    def score(self, forecast, values):
        return super().score(forecast, values) * values.shape[1]

    def bounds(self, forecast, threshold):
        return super().bounds(forecast, threshold / forecast.rows.shape[1])


@pytest.mark.parametrize("rule", ["rectangle", "lower", "scaled", "adaptive", SharedBudget()])
def test_a_rare_item_gets_each_members_own_interval_at_the_highest_threshold(long_tail, rule):
    layer = calibrate(Means(long_tail.train), long_tail, rule=rule)
    groups = layer.draw_groups(300, seed=0)
    region, rare = layer(groups), layer.set_aside.rare[groups.cols]
    assert 0 < rare.sum() < 300

    entries = layer.forecaster.forecast(groups.rows[rare], groups.cols[rare]).singles()
    singles = layer.registry.calibrations[QueryKind("strangers", 5, "rare item")]
    each = singles.thresholds(layer.rule, entries.rows.T, entries.cols, 0.1 / 5)
    highest = each.view(-1, 5).amax(1)
    lower, upper = layer.bounds(layer.rule, entries, highest.repeat_interleave(5), False)
    torch.testing.assert_close(region.threshold[rare], highest)
    torch.testing.assert_close(region.lower[rare], lower.view(-1, 5))
    torch.testing.assert_close(region.upper[rare], upper.view(-1, 5))


def test_a_stated_bias_and_assigned_ratings_each_mend_self_selection():
    results = []
    for seed in range(6):
        truth, chosen, random = liked(seed)
        ratings = observed(truth, chosen)
        assigned = observed(truth, ~chosen & (random.random(truth.shape) < 0.1))
        plain = GroupPredictor(by_means(pooled_split(ratings, 3, seed=seed)))
        layers = [
            plain.layer,
            plain.recalibrate(selection_bias=5).layer,
            by_means(pooled_split(ratings, 3, selection_bias=lambda y: 5 ** (y / 4), seed=seed)),
            by_means(
                choose_split(ratings, 3, holdout=assigned, holdout_kind="assigned", seed=seed)
            ),
        ]
        results.append([coverage(layer, truth, 3, "average")[0] for layer in layers])
    ignored, *mended = np.mean(results, 0)
    assert ignored < 0.8
    assert all(0.88 <= value <= 0.925 for value in mended)
    terms = [layer(layer.draw_groups(1)).terms for layer in layers]
    assert "no bearing" in terms[0].assumptions[0]
    assert "selection bias of 5" in str(terms[2])
    assert terms[3].status == "exact"


def households(seed, size, together, n_users=1200, n_items=50):
    """Members share much of their error, and some of what they watch."""
    random = np.random.default_rng(seed)
    shape = n_users // size, n_items
    truth = random.normal(size=shape).repeat(size, 0) + random.normal(size=(n_users, n_items))
    seen = (random.random(shape) < together).repeat(size, 0) | (random.random(truth.shape) < 0.2)
    return truth, seen, np.arange(n_users).reshape(-1, size)


@pytest.mark.parametrize(("size", "together", "route"), [(2, 0.1, "known"), (4, 0.0, "pairs")])
def test_known_groups_cover_their_average(size, together, route):
    results = []
    for seed in range(4):
        truth, seen, groups = households(seed, size, together)
        group, item = np.nonzero(~seen[groups].any(1))
        values = truth[groups[group], item[:, None]]
        for known in (None, groups):
            split = pooled_split(observed(truth, seen), size, groups=known, seed=seed)
            predictor = GroupPredictor(calibrate(zero, split))
            region = predictor.predict_aggregate(groups[group][:, ::-1].copy(), item, "average")
            results.append(region.summary(values)["coverage"])
    assert np.mean(results[::2]) < 0.85
    assert 0.885 <= np.mean(results[1::2]) <= 0.925
    assert region.terms.over == "the known groups"
    assert ("pairs stand in" in region.guarantee) == (route == "pairs")
    assert "the known groups" in predictor.recommend(groups[0]).attrs["note"]
    strangers = predictor.predict([0, 1199], int(np.flatnonzero(~seen[[0, 1199]].any(0))[0]))
    assert "taken for strangers" in strangers.guarantee


def test_everything_survives_saving_together():
    truth, seen, groups = households(0, 2, 0.1, n_users=600, n_items=25)
    named = {f"table {place}": group for place, group in enumerate(groups.tolist())}
    named["three"] = [0, 5, 9]
    for options in ({}, {"selection_bias": 3}):
        split = pooled_split(observed(truth, seen), 3, groups=named, seed=0, **options)
        predictor = GroupPredictor(by_means(split))
        file = io.BytesIO()
        predictor.save(file)
        file.seek(0)
        loaded = load(file, Means(split.train))
        assert loaded.groups == named
        for users in ([0, 1], [0, 5, 9], [2, 7]):
            picks, again = (
                p.recommend(users, 4, "average", at_least=0) for p in (predictor, loaded)
            )
            assert picks.equals(again)
            assert picks.attrs == again.attrs
            assert_same_regions(*(p.predict(users, picks.item[0]) for p in (predictor, loaded)))
        picks, again = (
            p.recalibrate(selection_bias=2).recommend([2, 7]) for p in (predictor, loaded)
        )
        assert picks.equals(again)


def test_the_latest_ratings_calibrate(ratings):
    times = torch.rand(len(ratings), generator=torch.Generator().manual_seed(0))
    timed = Ratings(ratings.rows, ratings.cols, ratings.values, ratings.shape, times=times)
    latest = latest_of_each_user(timed)
    newest_kept = torch.zeros(300).scatter_reduce(0, ratings.rows[~latest], times[~latest], "amax")
    assert (times[latest] > newest_kept[ratings.rows[latest]]).all()
    assert latest.double().mean() == pytest.approx(0.2, abs=0.01)
    split = choose_split(timed, 2, holdout_kind="latest", seed=0)
    assert entries(split.pool) | entries(split.teaching) == entries(timed.subset(latest))
    assert not entries(split.pool) & entries(split.teaching)
    layer = by_means(split)
    assert "latest ratings stand in" in layer(layer.draw_groups(1)).guarantee


def test_assigned_ratings_are_matched_by_id_and_never_trained_on():
    truth, chosen, random = liked(0, (100, 40))
    ratings = observed(truth, chosen, user_ids=[f"u{row}" for row in range(100)])
    asked = random.random(truth.shape) < 0.3
    ids = ["stranger", *(f"u{row}" for row in range(1, 100))]
    frame = observed(truth, asked, user_ids=ids).to_frame().sample(frac=1, random_state=0)
    counts = f"{asked[0].sum()} name an unknown .* {(asked & chosen)[1:].sum()} repeat"
    with pytest.warns(ScmcWarning, match=counts):
        split = fit(ratings, group_size=2, assigned=Ratings.from_frame(frame), progress=False).split
    assert entries(split.train) == entries(ratings)
    asked[0] = False
    assert entries(split.pool) | entries(split.teaching) == entries(
        observed(truth, asked & ~chosen)
    )
    assert split.pool.values.tolist() == truth[split.pool.rows, split.pool.cols].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection_bias": 0}, "positive"),
        ({"selection_bias": float("nan")}, "positive"),
        ({"selection_bias": lambda rating: rating - 2}, r"selection_bias\(1\) must be a positive"),
        ({"groups": [[0, 1], [2, 2]]}, "user 2 is repeated in group 1"),
        ({"groups": {"big": [0, 1, 2, 3]}}, "group 'big' has 4 members"),
        ({"groups": [[0, 9999]]}, "unknown user 9999"),
        ({"groups": [0, 1]}, "lists of user ids"),
        ({"holdout_kind": "latest"}, "without times"),
        ({"holdout_kind": "assigned"}, "needs the ratings"),
        ({"holdout_kind": "newest"}, "unknown holdout_kind"),
        ({"assigned": "ratings.csv"}, "must be Ratings"),
        ({"assigned": True, "selection_bias": 2}, "one or the other"),
        ({"assigned": True, "holdout_kind": "latest"}, "only one kind"),
        ({"assigned": True, "sampling_weights": "low_rank"}, "no sampling_weights"),
        ({"assigned": True}, "none is left"),
        ({"split": "structured", "selection_bias": 2}, "no pool"),
    ],
)
def test_what_makes_no_sense_is_refused_before_training(ratings, options, message, monkeypatch):
    monkeypatch.setattr("scmc_trainers.training.Training.run", None)
    if options.get("assigned") is True:
        options = options | {"assigned": ratings}
    with pytest.raises((InputError, UnknownIdError), match=message):
        fit(ratings, group_size=3, **options)


def test_conformalize_keeps_the_callers_numbering_and_knows_what_is_rated():
    results = []
    for seed in range(5):
        world = simulate(400, 100, 12_000, seed=seed)
        truth = world.truth(*torch.meshgrid(*map(torch.arange, (400, 100)), indexing="ij"))
        held = torch.rand(12_000, generator=torch.Generator().manual_seed(seed)) < 0.2
        train = world.ratings.subset(~held)
        # A frame's ids are numbered afresh, and some users have no held-out rating.
        holdout = Ratings.from_frame(world.ratings.subset(held).to_frame())
        assert holdout.shape != train.shape
        with warnings.catch_warnings(action="error"):
            predictor = conformalize(Means(train), train, holdout, group_size=3, seed=seed)
        results.append(coverage(predictor.layer, truth.numpy(), 3))
    covered, unbounded = np.mean(results, 0)
    assert 0.885 <= covered <= 0.93
    assert unbounded <= 0.05
    picks = predictor.recommend_many([[user] for user in range(400)], top=20)
    assert not set(zip(picks.group, picks.item, strict=True)) & entries(world.ratings)


def test_a_holdout_of_so_many_ratings_a_user_is_not_taken_for_random():
    ratings = simulate(500, 100, 15_000, unevenness=0.9, seed=0).ratings
    frame = ratings.to_frame().sample(frac=1, random_state=0)
    held = frame.groupby("user").cumcount() < 3
    ids = {"user_ids": ratings.user_ids, "item_ids": ratings.item_ids}
    train, holdout = (Ratings.from_frame(frame[part], **ids) for part in (~held, held))
    with pytest.warns(ScmcWarning, match="unequal shares from users"):
        predictor = conformalize(Means(train), train, holdout, group_size=2)
    assert "unequal shares" in predictor.layer(predictor.layer.draw_groups(1)).guarantee


def test_chances_come_true_as_often_as_they_say():
    gaps = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        means = 3 + random.normal(size=(1500, 1)) * 0.5 + random.normal(size=60) * 0.5
        # Each item has an error of its own, which the rule's product of members cannot know.
        truth = (
            means + random.normal(size=60) * 0.6 + random.normal(size=means.shape) * 0.6
        ).round()
        truth = truth.clip(1, 5)
        split = pooled_split(observed(truth, random.random(truth.shape) < 0.4), 3, seed=seed)
        layer = calibrate(lookup(means), split, rule=("cube", "scaled")[seed % 2])
        groups = layer.draw_groups(20_000, seed=0)
        chance = layer.chance(groups, 3).numpy()
        reached = truth[groups.rows.numpy(), groups.cols.numpy()[:, None]].min(1) >= 3
        gaps.append(
            [(reached - chance)[part].mean() for part in np.array_split(chance.argsort(), 4)]
        )
        assert torch.equal(layer.chance(groups[:9], 2.5), layer.chance(groups[:9], 3))
        assert layer.chance(groups[:9], 1).tolist() == [1] * 9
        assert layer.chance(groups[:9], 5.5).tolist() == [0] * 9
    assert np.abs(np.mean(gaps, 0)).max() < 0.03
