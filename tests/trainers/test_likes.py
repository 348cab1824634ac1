"""Likes and dislikes, and amounts that cannot be negative, through the whole product."""

import io
import json
import shlex

import matplotlib
import numpy as np
import pandas as pd
import pytest

from scmc_torch import Ratings, load, read_ratings
from scmc_trainers import evaluate, fit, picks_table, plots, reliability_table, selection_table
from scmc_trainers.cli import main

matplotlib.use("Agg")
SPELLINGS = [(False, True), (0, 1), ("👎", "👍"), ("No", "Yes"), ("dislike", "like")]
PAIRS = np.arange(400).reshape(-1, 2)

random = np.random.default_rng(0)
TASTE = random.normal(0.7, 1.5, 40) + random.normal(0, 1, (400, 1)) + random.normal(size=(400, 40))
LIKED = TASTE > 0
WHEN = random.random(TASTE.shape)


def frame(values, start=0.0, end=0.35, column="liked"):
    users, items = ((start <= WHEN) & (end > WHEN)).nonzero()
    return pd.DataFrame({"user": users, "item": items, column: values[users, items]})


def spelled(no, yes, *span):
    return frame(np.where(LIKED, yes, no), *span)


@pytest.fixture(scope="module")
def predictor():
    return fit(Ratings.from_frame(frame(LIKED)), "als", group_size=2, seed=0, progress=False)


@pytest.mark.parametrize(("no", "yes"), SPELLINGS)
def test_every_spelling_gives_the_same_ratings(no, yes):
    long = spelled(no, yes)
    wide = long.pivot(index="user", columns="item", values="liked")
    for ratings in (
        Ratings.from_frame(long),
        Ratings.from_dense(wide),
        read_ratings(io.StringIO(long.to_csv(index=False))),
        read_ratings(io.StringIO(wide.to_csv())),
        read_ratings(io.StringIO(long.to_json(orient="records"))),
    ):
        assert len(ratings) == len(long)
        read = ratings.to_frame()
        assert (read.rating == LIKED[read.user, read.item]).all()
        assert ratings.scale == (0, 1)


def test_likes_in_python(predictor):
    picks = predictor.recommend_many(PAIRS, 1, one_sided=True, snap=True, at_least=True)
    pleased = LIKED[PAIRS[picks.group], picks.item.to_numpy()[:, None]].all(1)
    assert pleased.mean() > LIKED[PAIRS].all(1).mean() + 0.25
    assert set(picks.lower) == {0, 1}
    assert (picks.chance[picks.lower == 1] >= 0.9).all()
    assert pleased[picks.lower == 1].mean() > 0.88
    chances = predictor.chance(PAIRS[picks.group], picks.item, at_least=True)
    assert chances.tolist() == pytest.approx(picks.chance.tolist())
    assert "chance\nall ≥ 1" in [text.get_text() for text in plots.plot_ranking(picks[:3]).texts]

    for goal, is_hit in [({"at_least": True}, LIKED), ({"at_most": False}, ~LIKED)]:
        chosen = predictor.select(PAIRS, hit_rate=0.7, **goal)
        hits = is_hit[PAIRS[chosen.group], chosen.item.to_numpy()[:, None]].all(1)
        assert len(hits) > 100
        assert hits.mean() > 0.65

    later = Ratings.from_frame(frame(LIKED, 0.35, 0.4))
    assert predictor.check(later).status == "ok"
    fan = Ratings.from_frame({"user": 400, "item": range(10), "liked": True})
    critic = Ratings.from_frame({"user": 400, "item": range(10), "liked": "👎"})
    high, low = (predictor.update(new).chance([400], 20, True) for new in (fan, critic))
    assert high > low + 0.2


def test_minus_one_and_one_are_evaluated_as_likes():
    ratings = Ratings.from_frame(spelled(-1, 1))
    options = {"group_size": 2, "methods": "scmc", "repeats": 1, "n_test": 500, "hit_rate": 0.8}
    results = evaluate(ratings, "als", one_sided=True, snap=True, top=2, seed=0, **options)
    assert set(reliability_table(results).at_least) == {1}
    picks = picks_table(results).iloc[1]
    assert picks.lower_above == 1
    assert picks.coverage_above > 0.85
    (selected,) = selection_table(results).itertuples()
    assert selected.measured > 0.8 - 3 * selected.measured_se


def test_thumbs_on_the_command_line(predictor, tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(shlex.split(f"{line} --format json")) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out)

    monkeypatch.chdir(tmp_path)
    spelled("👎", "👍").to_csv("old.csv", index=False)
    spelled("no", "yes", 0.35, 0.4).to_csv("new.csv", index=False)
    run("inspect old.csv")
    run("fit old.csv -k 2 -o m --model als --seed 0")
    expected = predictor.recommend([0, 1], 3, at_least=True)
    for word in ("like", "True", "👍", "1"):
        assert run(f"recommend m --users 0,1 --top 3 --at-least {word}") == expected.to_dict(
            "records"
        )
    rows = run(f"predict m --users 0,1 --item {expected.item[0]} --at-least yes --snap")
    assert rows[0]["chance"] == pytest.approx(expected.chance[0])
    assert run("select m --users 0 --at-least like --hit-rate 0.6")
    assert run("sensitivity m --users 0,1 --biases 1,2 --top 1 --at-least like")
    assert run("check m new.csv")["status"] == "ok"
    run("update m new.csv")
    assert load("m").layer.about.scale == (0, 1)
    assert "or like or dislike" in run("recommend m --users 0 --at-least good", status=2)


def test_hours_get_no_negative_bound():
    hours = np.exp(TASTE).round(2) * LIKED
    ratings = Ratings.from_frame(frame(hours, column="hours"), rating="hours")
    fitted = fit(ratings, "als", group_size=2, seed=0, progress=False)
    file = io.BytesIO()
    fitted.update(Ratings.from_frame(frame(hours, 0.35, 0.37), rating="liked")).save(file)
    groups = fitted.layer.draw_groups(300, seed=0)
    for predictor in (fitted, load(io.BytesIO(file.getvalue()))):
        for alpha in (0.1, 1e-6):
            asked = {"users": groups.rows, "items": groups.cols, "alpha": alpha, "errors": "mark"}
            results = [
                predictor.predict(**asked).to_frame(),
                predictor.predict_aggregate(**asked, strategy="average").to_frame(),
                predictor.recommend_many(PAIRS[:20], 40, alpha=alpha),
            ]
            assert [result.lower.min() for result in results] == [0, 0, 0]
