"""Selections against their definition, and their hit rate where the truth is known."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import false_discovery_control

from scmc_torch import (
    GroupPredictor,
    InputError,
    Ratings,
    balanced_split,
    calibrate,
    load,
    pooled_split,
)
from scmc_torch.picks.step_up import Tally
from scmc_torch.splits import choose_split
from tests.cases import lookup

SHAPE = 600, 60
AGGREGATES = {"least_misery": np.min, "average": np.mean, "most_pleasure": np.max}


@cache
def world(seed, sign=1, informed=True):
    """Stars, and a model whose highest predictions are partly its own noise."""
    random = np.random.default_rng(seed)
    signal = 3.3 + 0.6 * random.normal(size=SHAPE[1]) + 0.9 * random.normal(size=SHAPE)
    truth = sign * (signal + 0.6 * random.normal(size=SHAPE)).round().clip(1, 5)
    guess = signal if informed else 3.3 + random.normal(size=SHAPE)
    predictions = sign * (guess + 0.5 * random.normal(size=SHAPE))
    chance = 0.35 * random.uniform(0.5, 1.5, (SHAPE[0], 1)) * random.uniform(0.5, 1.5, SHAPE[1])
    seen = random.random(SHAPE) < chance
    split = pooled_split(Ratings.from_dense(np.where(seen, truth, np.nan)), 3, seed=seed)
    layer = calibrate(lookup(predictions), split, rule="adaptive")
    return GroupPredictor(layer, split), truth, seen


def people(count, size, seed=0):
    return np.random.default_rng(seed).random((count, SHAPE[0])).argsort(1)[:, :size]


def hits(chosen, groups, truth, strategy, at_least):
    values = truth[groups[chosen["query"]], chosen["item"].to_numpy()[:, None]]
    return AGGREGATES[strategy](values, axis=1) >= at_least


@pytest.mark.parametrize(
    ("size", "strategy", "at_least", "how"),
    [
        (1, "least_misery", 4, "given"),
        (3, "least_misery", 3, "given"),
        (2, "average", 4, "given"),
        (2, "least_misery", 4, "all"),
        (2, "most_pleasure", 5, "all"),
        (2, "least_misery", 4, "limited"),
    ],
)
def test_the_hit_rate_is_kept_by_a_long_list(size, strategy, at_least, how):
    rates, lengths = [], []
    for seed in range(6):
        predictor, truth, _ = world(seed)
        groups, items = people(200, size), None
        if how == "given":
            drawn = predictor.layer.draw_groups(3000, size, seed=seed)
            groups, items = drawn.rows.numpy(), drawn.cols.numpy()
        limit = 5 if how == "limited" else None
        chosen = predictor.select(
            groups, items, at_least, hit_rate=0.8, strategy=strategy, limit=limit
        )
        rates.append(hits(chosen, groups, truth, strategy, at_least).mean() if len(chosen) else 1)
        lengths.append(len(chosen))
        assert chosen["chance"].is_monotonic_decreasing
        assert limit is None or (chosen["group"].value_counts() <= limit).all()
    assert 0.785 <= np.mean(rates) <= 0.88
    assert np.median(lengths) > 200


def test_a_model_that_predicts_noise_selects_nothing_and_says_what_it_could():
    predictor = world(0, informed=False)[0]
    chosen = predictor.select(people(200, 2), None, 3, hit_rate=0.9)
    assert chosen.empty
    assert list(chosen.columns) == ["query", "group", "item", "center", "chance", "p_value"]
    reachable = chosen.attrs["reachable"]
    assert f"could be reached is {reachable:.0%}" in chosen.attrs["note"]
    assert len(predictor.select(people(200, 2), None, 3, hit_rate=reachable))


def test_queries_that_were_chosen_for_looking_good_do_not_flatter_the_list():
    predictor = world(0)[0]
    drawn = predictor.layer.draw_groups(20_000, 2, seed=0)
    groups, items = drawn.rows.numpy(), drawn.cols.numpy()
    chance = predictor.chance(groups, items, 4).numpy()
    middling = (chance > 0.6) & (chance < 0.75)
    assert middling.sum() > 300
    assert predictor.select(groups[middling], items[middling], 4, hit_rate=0.8).empty


def test_the_step_is_that_of_benjamini_and_hochberg():
    random = np.random.default_rng(0)
    p_values = np.concatenate([random.random(700), random.random(300) ** 8])
    adjusted = false_discovery_control(p_values)
    for hit_rate in (0.7, 0.9):
        tally = Tally(hit_rate)
        for part in np.array_split(np.arange(1000), 3):
            ones = torch.ones(len(part), dtype=torch.float64)
            at = torch.tensor(part)
            numbers = {"center": ones, "chance": ones, "p_value": torch.tensor(p_values[part])}
            tally.add({"query": at, "col": at, **numbers})
        expected = np.flatnonzero(adjusted <= 1 - hit_rate)
        assert sorted(tally.selected()["query"].tolist()) == expected.tolist()
        curve = dict(zip(*tally.curve()[0].values(), strict=True))
        assert 0.98 * len(expected) <= curve[hit_rate] <= len(expected)


@pytest.mark.parametrize("limit", [None, 4])
@pytest.mark.parametrize("strategy", AGGREGATES)
def test_at_most_is_at_least_in_a_mirror(strategy, limit):
    groups, found = people(200, 2), []
    for sign, goal in ((1, {"at_least": 4}), (-1, {"at_most": -4})):
        predictor = world(0, sign)[0]
        chosen = predictor.select(groups, strategy=strategy, hit_rate=0.75, limit=limit, **goal)
        found.append(set(zip(chosen["group"], chosen["item"], strict=True)))
    shorter, longer = sorted(
        found, key=len
    )  # their chances, which may stop a list, are not mirrored
    assert len(shorter & longer) > max(0.98 * len(shorter), 0.8 * len(longer))


def test_mixed_sizes_nest_survive_a_file_and_hold_no_rated_item():
    predictor, _, seen = world(1)
    groups = [*people(50, 1).tolist(), *people(50, 3).tolist(), *people(50, 2).tolist()]
    loose, strict = (predictor.select(groups, None, 3, hit_rate=rate) for rate in (0.8, 0.95))
    pairs = [set(zip(found["group"], found["item"], strict=True)) for found in (strict, loose)]
    assert pairs[0] < pairs[1]
    assert {len(groups[group]) for group, _ in pairs[0]} == {1, 2, 3}
    assert not any(seen[groups[group], item].any() for group, item in pairs[1])
    members = [groups[group] for group in loose["group"]]
    np.testing.assert_allclose(loose["chance"], predictor.chance(members, loose["item"], 3))
    assert loose.attrs["guarantee"]["status"] == "approximate"
    assert "no promise for any one row or group" in loose.attrs["note"]
    file = io.BytesIO()
    predictor.save(file)
    file.seek(0)
    pd.testing.assert_frame_equal(
        load(file, predictor.model).select(groups, None, 3, hit_rate=0.8), loose
    )


def test_a_split_with_no_pool_selects_among_given_queries():
    predictor, truth, _ = world(0)
    split = balanced_split(predictor.split.ratings, 3, seed=0)
    plain = GroupPredictor(calibrate(predictor.model, split, rule="adaptive"))
    drawn = plain.layer.draw_groups(3000, 2, seed=0)
    groups = drawn.rows.numpy()
    chosen = plain.select(groups, drawn.cols, 3, hit_rate=0.8)
    assert 0.77 < hits(chosen, groups, truth, "least_misery", 3).mean() < 0.85
    with pytest.raises(InputError, match="needs a pool"):
        plain.select(groups, None, 3)


def test_a_selection_is_the_same_on_a_second_device(second_device):
    predictor = world(0)[0]
    layer = calibrate(predictor.model, predictor.split, rule="adaptive").to(second_device)
    for limit in (None, 3):
        asked = people(20, 2), None, 3
        found, expected = (
            p.select(*asked, limit=limit) for p in (GroupPredictor(layer), predictor)
        )
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"hit_rate": bad}, "hit_rate must") for bad in (0, 1, 90, float("nan"), "0.9", True)),
        *(({"at_least": bad}, "off the scale") for bad in (0, 6, float("inf"))),
        ({"at_least": float("nan")}, "must be a rating"),
        ({"at_least": None}, "one of at_least and at_most"),
        ({"at_most": 2}, "one of at_least and at_most"),
        ({"limit": 0}, "limit must"),
        ({"limit": 2, "items": [3]}, "needs items=None"),
        ({"strategy": "median"}, "unknown strategy"),
    ],
)
def test_bad_arguments_name_the_cause(keywords, message):
    with pytest.raises(InputError, match=message):
        world(0)[0].select([[0, 1]], **{"items": None, "at_least": 4} | keywords)


def test_a_pilot_spares_work_and_loses_little(monkeypatch):
    predictor, groups = world(2)[0], people(600, 2)
    whole = predictor.select(groups, None, 4, hit_rate=0.8)
    monkeypatch.setattr("scmc_torch.picks.selection._PILOT_QUERIES", 12_000)
    piloted = predictor.select(groups, None, 4, hit_rate=0.8)
    pairs = [set(zip(found["group"], found["item"], strict=True)) for found in (piloted, whole)]
    assert len(pairs[0] & pairs[1]) > 0.9 * len(pairs[0] | pairs[1])
    curve = dict(zip(*piloted.attrs["curve"].values(), strict=True))
    assert curve[0.8] == pytest.approx(len(whole), rel=0.25)


def test_every_kind_of_predictor_selects():
    predictor, truth, seen = world(0)
    ratings, random = predictor.split.ratings, np.random.default_rng(0)
    couples = {f"couple {first}": [first, first + 1] for first in range(0, SHAPE[0], 2)}
    groups = np.array(list(couples.values()))
    assigned = Ratings.from_dense(np.where(~seen & (random.random(SHAPE) < 0.15), truth, np.nan))
    splits = {
        "known": pooled_split(ratings, 2, groups=couples, seed=0),
        "biased": pooled_split(ratings, 2, selection_bias=1.5, seed=0),
        "assigned": choose_split(ratings, 2, holdout=assigned, holdout_kind="assigned", seed=0),
    }
    for name, split in splits.items():
        other = GroupPredictor(calibrate(predictor.model, split, rule="adaptive"))
        chosen = other.select(list(couples) if name == "known" else groups, None, 3, hit_rate=0.8)
        assert len(chosen) > 1000
        assert 0.77 < hits(chosen, groups, truth, "least_misery", 3).mean() < 0.9
    alone, listed = (predictor.select(one, None, 3, hit_rate=0.8) for one in ([0, 1], [[0, 1]]))
    pd.testing.assert_frame_equal(alone, listed)
    assert predictor.select([], None, 3).empty
    assert predictor.select([], [], 3).empty

    split = pooled_split(ratings.T, 2, seed=0)
    layer = calibrate(lambda rows, cols: predictor.model(cols, rows), split, rule="adaptive")
    drawn = layer.draw_groups(2000, seed=0)
    chosen = GroupPredictor(layer).select(drawn.cols.numpy(), drawn.rows.numpy(), 3, hit_rate=0.8)
    values = truth[chosen["user"].to_numpy()[:, None], drawn.rows.numpy()[chosen["query"]]]
    assert 0.77 < (values.min(1) >= 3).mean() < 0.9
