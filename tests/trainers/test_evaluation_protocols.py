"""Picks, chances, and what else `evaluate` can test on."""

import itertools
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import Groups, InputError, Ratings, ScmcWarning, observe, simulate
from scmc_trainers import evaluate, picks_table, plots, reliability_table, selection_table
from scmc_trainers.evaluation.picks import Ranking, score_picks
from scmc_trainers.evaluation.reliability import by_decile
from scmc_trainers.evaluation.selections import Selecting, score_selections
from scmc_trainers.evaluation.tables import _picks, _selections
from scmc_trainers.evaluation.trial_fits import fit_trial
from scmc_trainers.evaluation.truth_groups import Drawer, _members, _Sample
from scmc_trainers.protocols import held_out, in_future, with_truth

matplotlib.use("Agg")
QUICK = {"group_size": 2, "methods": "scmc", "repeats": 1, "seed": 0, "top": None, "hit_rate": None}
PAIRS = [[user, user + 1] for user in range(0, 1000, 2)]


def item_means(train):
    means = (train.cols.bincount(train.values, train.shape[1]) + 3.5) / (train.item_counts + 1)
    return lambda rows, cols: means[cols] + 1e-5 * rows


@pytest.fixture(scope="module")
def simulation():
    return simulate(1000, 60, 18_000, unevenness=0.4, seed=0)


def near_target(row):
    return abs(row.coverage - (1 - row.alpha)) < 3 * row.coverage_se


@pytest.fixture(scope="module")
def found(simulation):
    """Results with the truth, and without it."""
    options = QUICK | {"top": 3, "one_sided": True, "repeats": 2, "hit_rate": [0.7, 0.8, 0.9999]}
    return [
        evaluate(simulation.ratings, item_means, truth=truth, **options)
        for truth in (simulation.truth, None)
    ]


def test_picks_without_the_truth_agree_with_picks_beside_it(found):
    known, hidden = (picks_table(results).set_index("items") for results in found)
    for table in (known, hidden):
        assert near_target(table.loc["picks"])
        assert table.guaranteed.tolist() == [True, True, False]
        assert table.truth["random"] < table.truth["picks"] < table.truth["first pick"]
    assert hidden.truth["picks"] == pytest.approx(known.truth["picks"], abs=0.1)
    assert hidden.tested_on["picks"] == "held-out ratings, reweighted"
    assert len(pd.concat(found)) == 2

    table = reliability_table(found[0])
    assert np.average(table.gap, weights=table.tested) == pytest.approx(0, abs=0.03)
    assert table.brier_skill[0] > 0
    assert plots.plot_reliability(found[0]).lines[1].get_ydata().tolist() == table.observed.tolist()


def test_each_place_is_tested_about_as_often_as_any_other(found):
    for results in found:
        whole, places = picks_table(results).set_index("items"), picks_table(results, by_place=True)
        assert places.place.tolist() == [1, 2, 3]
        assert places.coverage[0] == whole.coverage["first pick"]
        assert (places.tested / whole.tested["picks"]).between(0.25, 0.42).all()


def test_selections_keep_their_hit_rate_and_the_plot_shows_it(found):
    for results in found:
        table = selection_table(results)
        some = table[:2]
        assert (some.measured > some.hit_rate - 3 * some.measured_se).all()
        assert some.found[0] > some.found[1] > 0
        assert table.selected[2] == table.found[2] == 0
        assert np.isnan(table.measured[2])
    ax = plots.plot_selection(results)
    assert ax.lines[0].get_xydata().tolist() == table[["hit_rate", "selected"]].to_numpy().tolist()
    assert [text.get_text() for text in ax.texts[:2]] == [f"{x:.0%}" for x in some.measured]


@pytest.fixture(scope="module")
def drawer(simulation):
    trial = with_truth(simulation.ratings, simulation.truth)
    return Drawer(trial, fit_trial(trial, item_means, 2, {"seed": 0}), 2, None, 0)


def test_picks_are_scored_as_a_user_would_count_them(simulation, drawer, monkeypatch):
    pairs = torch.tensor(PAIRS[:300])
    monkeypatch.setattr(drawer, "people", lambda count: pairs)
    whole, _, _, second = score_picks(drawer, Ranking(2, "least_misery", 0.01, True, False), 600)
    shown = drawer.predictor.recommend_many(PAIRS[:300], 2, alpha=0.01, one_sided=True)
    values = simulation.values(Groups(pairs[shown.group.tolist()], shown.item.tolist()))
    shown["held"] = values.amin(1).numpy() >= shown.lower
    above = shown[shown.lower > simulation.ratings.scale[0]]
    assert 0 < len(above) < len(shown)
    assert whole["above_bottom"] == pytest.approx(len(above) / len(shown))
    assert whole["coverage_above"] == pytest.approx(above.held.mean())
    assert whole["lower_above"] == pytest.approx(above.lower.mean())
    assert second["lower"] == pytest.approx(shown[1::2].query("not unbounded").lower.mean())
    assert second["unbounded"] == pytest.approx(shown.unbounded[1::2].mean())
    assert whole["reach"] == shown.item.nunique()

    predicted = drawer.predictor.model(torch.zeros(60), torch.arange(60)).repeat(1000, 1)
    predicted[simulation.ratings.rows, simulation.ratings.cols] = -9
    assert whole["plain_reach"] == len(predicted[pairs].amin(1).topk(2).indices.unique())


@pytest.mark.parametrize(
    ("side", "strategy", "is_right"),
    [
        ("at_least", "least_misery", lambda values: (values >= 3).all(1)),
        ("at_least", "average", lambda values: values.mean(1) >= 3),
        ("at_most", "least_misery", lambda values: (values <= 3).all(1)),
        ("at_most", "most_pleasure", lambda values: (values <= 3).any(1)),
    ],
)
def test_selections_are_scored_as_a_user_would_count_them(drawer, side, strategy, is_right):
    groups = drawer.random_items(1000)
    values = drawer.trial.values(groups)
    (row,) = score_selections(drawer.predictor, groups, values, Selecting([0.5], side, 3, strategy))
    options = {side: 3, "strategy": strategy, "hit_rate": 0.5}
    chosen = drawer.predictor.select(groups.rows.tolist(), groups.cols.tolist(), **options)
    right = is_right(values)
    assert (row["selected"], row["right"]) == (len(chosen), right.sum())
    assert row["hits"] == right[chosen["query"].tolist()].sum()


def test_repeats_are_pooled_by_their_counts_and_the_worst_keeps_its_own_bound():
    keys = {"items": "picks", "group_size": 2, "alpha": 0.1, "tested_on": "x", "tested": 100}
    names = "coverage", "lower", "above_bottom", "coverage_above", "lower_above"
    fits = [(0.99, 1.0, 0.1, 1.0, 2.0), (0.8, 3.0, 0.9, 0.8, 4.0), (1.0, 0.5, 0, np.nan, np.nan)]
    rows = [keys | dict(zip(names, fit, strict=True)) for fit in fits]
    row = _picks(SimpleNamespace(picks=rows), "items").iloc[0]
    assert (row.coverage_worst, row.lower_worst) == (0.8, 3)
    assert (row.coverage_above, row.lower_above) == pytest.approx((0.82, 3.8))

    keys = {"group_size": 2, "hit_rate": 0.8, "tested": 200, "right": 100}
    rows = [keys | {"selected": n, "hits": hits, "noise": n} for n, hits in [(100, 80), (0, 0)]]
    selecting = Selecting([0.8], "at_most", 2, "average")
    row = _selections(SimpleNamespace(selections=rows, selecting=selecting)).iloc[0]
    assert row.tolist() == pytest.approx([2, 2, 0.8, 0.8, 0.04, 50, 0.4, 0.5, 200])


def test_a_rating_that_nobody_gave_tests_no_selection(simulation):
    with pytest.warns(ScmcWarning, match="no selection is tested"):
        results = evaluate(simulation.ratings, item_means, **QUICK | {"hit_rate": 0.8}, at_most=99)
    with pytest.raises(InputError, match="hold no selections"):
        selection_table(results)


def test_reliability_by_hand():
    table = by_decile(np.repeat([0.2, 0.9], 10), np.array([1] * 3 + [0] * 7 + [1] * 9 + [0]))
    assert table.gap.tolist() == pytest.approx([0.1, 0])
    brier = (3 * 0.64 + 7 * 0.04 + 9 * 0.01 + 0.81) / 20
    assert table.brier_skill[0] == pytest.approx(1 - brier / (0.6 * 0.4))


def test_members_are_drawn_by_weight_without_replacement():
    ratings = Ratings([3, 0, 1, 2, 0], [0, 1, 1, 1, 2], [1, 2, 3, 4, 5], (4, 3))
    weights = torch.tensor([9.0, 1, 2, 5, 9], dtype=torch.float64)
    cols = torch.ones(40_000, dtype=torch.long)
    rows = _members(_Sample(ratings, weights), cols, 2, torch.Generator().manual_seed(0))
    for (first, a), (second, b) in itertools.permutations(enumerate([1, 2, 5]), 2):
        share = (rows == torch.tensor([first, second])).all(1).double().mean()
        assert share == pytest.approx(a / 8 * b / (8 - a), abs=0.01)


def test_a_function_never_sees_the_test_ratings_and_baselines_get_as_many(simulation):
    seen = []

    def spy(train):
        seen.append(len(train))
        return item_means(train)

    options = QUICK | {"group_size": [2, 3], "methods": ["scmc", "gui"], "one_fit": True}
    evaluate(simulation.ratings, spy, rule="cube", **options)
    assert len(set(seen)) == 1
    assert seen[0] < 0.8 * len(simulation.ratings)
    with pytest.raises(InputError, match="takes no options"):
        evaluate(simulation.ratings, spy, options={"rank": 2}, **QUICK)


def test_with_folds_a_function_trains_for_each_and_then_on_all(simulation):
    seen = []

    def spy(train):
        seen.append(len(train))
        return item_means(train)

    results = evaluate(simulation.ratings, spy, folds=3, **QUICK | {"methods": ["scmc", "gui"]})
    assert seen[:4] == pytest.approx([9600, 9600, 9600, 14_400], rel=0.02)
    assert len(seen) == 5
    assert seen[4] <= 9600
    assert near_target(results.iloc[0])


def test_the_latest_ratings_calibrate_for_a_future_that_drifts(simulation):
    old = simulation.ratings
    random = torch.Generator().manual_seed(0)
    times = torch.rand(len(old), generator=random)
    values = old.values + 1.2 * (times > 0.55) * torch.randn(len(old), generator=random)
    ratings = Ratings(old.rows, old.cols, values, old.shape, times=times)
    for by in ("user", "date"):
        plain = evaluate(ratings, item_means, future=by, **QUICK)
        latest = evaluate(ratings, item_means, future=by, holdout_kind="latest", **QUICK)
        assert plain.coverage[0] < 0.82
        assert latest.coverage[0] > 0.86
    trial = in_future(ratings, "date")
    assert trial.ratings.times.max() < trial.sample.times.min()
    assert (len(trial.sample), trial.ratings.shape) == (3600, ratings.shape)


def test_assigned_ratings_and_a_stated_bias_close_the_gap_of_self_selection(simulation):
    matrix = simulation.truth(*torch.tensor(np.indices((1000, 60))))
    matrix = matrix + 0.3 * torch.randn(1000, 60, generator=torch.Generator().manual_seed(0))
    weights = 30 ** ((matrix - matrix.min()) / (matrix.max() - matrix.min()))

    def taken(rows, cols):
        return Ratings(rows, cols, matrix[rows, cols], matrix.shape)

    chosen = taken(*observe(weights, 12_000, seed=0))
    unchosen = torch.ones(1000, 60).index_put_((chosen.rows, chosen.cols), torch.tensor(0.0))
    assigned = taken(*observe(unchosen, 8000, seed=1))
    assert evaluate(chosen, item_means, test_on=assigned, **QUICK).coverage[0] < 0.85
    options = QUICK | {"methods": ["scmc", "bonferroni", "gui"]}
    calibrated = evaluate(chosen, item_means, assigned=assigned, **options)
    assert calibrated.attrs["tested_on"] == "assigned ratings"
    assert near_target(calibrated.iloc[0])
    assert calibrated.coverage[2] < 0.8
    for test_on in (assigned, None):
        stated = evaluate(chosen, item_means, selection_bias=30, test_on=test_on, **QUICK)
        assert near_target(stated.iloc[0])


def test_known_groups_close_the_gap_of_members_who_are_alike():
    random = torch.Generator().manual_seed(0)
    shared = torch.randn(500, 60, generator=random).repeat_interleave(2, 0)
    matrix = 3.5 + shared + 0.3 * torch.randn(1000, 60, generator=random)
    together = (torch.rand(500, 60, generator=random) < 0.3).repeat_interleave(2, 0)
    ratings = Ratings.from_dense(matrix.where(together, torch.nan))
    options = QUICK | {"methods": "average", "group_size": 5}
    for truth in (None, matrix):
        as_strangers = evaluate(ratings, item_means, test_groups=PAIRS, truth=truth, **options)
        known = evaluate(ratings, item_means, groups=PAIRS, truth=truth, **options)
        assert known.group_size.tolist() == [2]
        assert as_strangers.coverage[0] < 0.82
        assert near_target(known.iloc[0])
    hidden = held_out(ratings, 2, groups=PAIRS, seed=0).sample
    assert torch.equal(hidden.rows[::2] + 1, hidden.rows[1::2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"future": "user"}, "without times"),
        ({"future": "soon"}, "future"),
        ({"future": "user", "truth": np.zeros((1000, 60))}, "give one of them"),
        ({"test_on": [1]}, "test_on must be Ratings"),
        ({"at_least": "good"}, "at_least must be a rating"),
    ],
)
def test_bad_options_are_refused(simulation, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(simulation.ratings, **QUICK | options)


def test_a_ranking_plot_shows_the_bound_the_chance_and_the_note():
    numbers = {"center": 4.0, "lower": [2.999, 1], "upper": 5.0, "unbounded": [False, True]}
    ranking = pd.DataFrame({"item": [7, 8], "title": ["Up", ""], **numbers, "chance": [0.999, 0.5]})
    ranking.attrs = {"note": r"No $\bad$ guarantee.", "at_least": 3}
    ax = plots.plot_ranking(ranking)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Up", "8"]
    texts = {text.get_text() for text in ax.texts}
    assert {"2.99", "none", ">99%", "50%", r"No \$\bad\$ guarantee."} <= texts
