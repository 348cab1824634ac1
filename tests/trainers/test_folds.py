import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

from scmc_torch import GroupPredictor, InputError, Ratings, calibrate, load, pooled_split, simulate
from scmc_torch.rules.fixed import Cube
from scmc_trainers import fit, train
from scmc_trainers.cli import main
from tests.cases import Means, assert_same_regions

WORLD = simulate(120, 40, 2000, unevenness=0.4, seed=0)
RATINGS = WORLD.ratings
QUICK = {"group_size": 3, "seed": 0, "progress": False, "options": {"max_epochs": 2}}


def with_values(values, ratings=RATINGS, **keywords):
    return Ratings(ratings.rows, ratings.cols, values, ratings.shape, **keywords)


STARS = with_values(1 + RATINGS.values.argsort().argsort() * 5 // len(RATINGS))


@cache
def fitted():
    return fit(STARS, folds=3, **QUICK)


def by_means(ratings, size=3, model=Means, rule="adaptive", **keywords):
    split = pooled_split(ratings, size, folds=5, seed=0, **keywords)
    models = [model(part) for part in split.fold_parts()]
    return calibrate(model(ratings), split, fold_models=models, rule=rule), split


def test_the_served_model_is_that_of_all_the_ratings_and_each_is_forecast_without_itself():
    predictor, options = fitted(), {k: v for k, v in QUICK.items() if k != "group_size"}
    layer, split = predictor.layer, predictor.split
    entries = STARS.rows, STARS.cols
    assert torch.equal(layer.model(*entries), train(STARS, **options)(*entries))
    assert len(split.pool) == len(split.train) == len(STARS)
    assert not layer.record.withheld.any()
    left_out = split.folds == 1
    expected = train(STARS.subset(~left_out), **options)(*entries)[left_out].double()
    torch.testing.assert_close(layer.set_aside.out_of_fold[left_out, 0], expected)
    terms = predictor.recommend([0, 1, 2], top=3).attrs["guarantee"]
    assert terms["status"] == "approximate"
    assert any("left out a fold" in reason for reason in terms["reasons"])


@pytest.mark.parametrize("ratings", [STARS, RATINGS], ids=["levels", "spreads"])
def test_a_rating_does_not_reach_its_own_score_through_the_rules_tables(ratings):
    layer = by_means(ratings)[0]
    place = int(ratings.user_counts[ratings.rows].argmin())
    values = ratings.values.clone()
    values[place] = values.min() if values[place] > values.mean() else values.max()
    other = by_means(with_values(values), rule=layer.rule)[0]  # with the same coefficients
    before, after = (one.set_aside.out_of_fold for one in (layer, other))
    assert before.shape[1] > 1
    assert torch.equal(before[place], after[place])
    assert not torch.equal(layer.rule.row[ratings.rows[place]], other.rule.row[ratings.rows[place]])


def test_the_served_tables_are_no_surer_than_those_that_calibrated():
    layer, split = by_means(STARS)
    everyone = [torch.arange(size) for size in STARS.shape]
    tables = [layer.rule.extended(part, *everyone).row for part in split.fold_parts()]
    torch.testing.assert_close(layer.rule.row, torch.stack(tables).mean(0))


def test_a_calibration_group_lies_in_one_fold():
    split = fitted().split
    folds = torch.full(STARS.shape, -1).index_put((STARS.rows, STARS.cols), split.folds.long())
    of_members = folds[split.calibration.rows, split.calibration.cols[:, None]]
    assert (of_members == of_members[:, :1]).all()
    assert split.folds.bincount().min() > 0.28 * len(STARS)


class Memoriser(Means):
    def __init__(self, train):
        super().__init__(train)
        self.seen = torch.full(train.shape, torch.nan).double()
        self.seen[train.rows, train.cols] = train.values

    def forward(self, rows, cols):
        seen = self.seen[rows, cols]
        return seen.where(~seen.isnan(), super().forward(rows, cols))


def test_memorising_changes_no_answer():
    honest, memorising = (by_means(STARS, model=model)[0] for model in (Means, Memoriser))
    for size in (1, 2, 3):
        groups = honest.draw_groups(50, size, seed=0)
        assert_same_regions(honest(groups), memorising(groups))
    picks = [GroupPredictor(layer).recommend([0, 1, 2], top=3) for layer in (honest, memorising)]
    assert picks[0].attrs["guarantee"]["shortlist"]
    assert picks[0].equals(picks[1])


def test_the_average_is_covered_when_errors_go_together_within_items():
    covered = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        truth = random.normal(0, 2, 400) + random.normal(0, 1, (100, 400))
        ratings = Ratings.from_dense(np.where(random.random(truth.shape) < 0.15, truth, np.nan))
        layer = by_means(ratings, 5)[0]
        groups = layer.draw_groups(2000, seed=0)
        values = truth[groups.rows, groups.cols[:, None]]
        covered.append(layer.aggregate(groups, "average").summary(values)["coverage"])
    assert np.mean(covered) > 0.885


def test_a_file_recalibrates_and_updates_as_the_predictor_does(tmp_path):
    fitted().save(tmp_path / "model.scmc")
    new = Ratings.from_frame(pd.DataFrame({"user": 999, "item": range(8), "rating": 4.0}))
    changes = (
        lambda one: one,
        lambda one: one.recalibrate(group_size=4, selection_bias=3),
        lambda one: one.update(new),
    )
    for change in changes:
        first, second = change(fitted()), change(load(tmp_path / "model.scmc"))
        assert torch.equal(second.layer.set_aside.out_of_fold, fitted().layer.set_aside.out_of_fold)
        groups = first.layer.draw_groups(30, 2, seed=0)
        assert_same_regions(first.layer(groups), second.layer(groups))
        assert first.recommend([0, 1], top=3).equals(second.recommend([0, 1], top=3))
    assert len(fitted().sensitivity([0, 1], top=2))


def test_latest_forecasts_the_last_fold_from_the_past_and_serves_it_all():
    times = torch.rand(len(STARS), generator=torch.Generator().manual_seed(0)).double()
    ratings = with_values(STARS.values, times=times)
    predictor = fit(ratings, holdout_kind="latest", folds=4, **QUICK)
    [past] = predictor.split.fold_parts()
    assert len(past) == pytest.approx(0.75 * len(ratings), rel=0.02)
    held = (predictor.split.folds == 0) & (ratings.rows == 0)
    assert times[held].min() > past.times[past.rows == 0].max()
    assert len(predictor.split.train) == len(ratings)
    assert not predictor.layer.record.withheld.any()


def test_only_assigned_ratings_calibrate_and_the_served_model_learns_them():
    chosen = torch.arange(len(STARS)) % 3 > 0
    predictor = fit(STARS.subset(chosen), assigned=STARS.subset(~chosen), folds=2, **QUICK)
    pool, split = predictor.split.pool, predictor.split
    assert not torch.isin(pool.cols * STARS.shape[0] + pool.rows, STARS.keys[chosen]).any()
    assert all(torch.isin(STARS.keys[chosen], part.keys).all() for part in split.fold_parts())
    assert len(split.train) == len(STARS)
    assert predictor.layer.about.flaws == ()


def test_known_groups_share_their_folds():
    pairs = torch.arange(120).view(-1, 2)
    layer, split = by_means(STARS, 2, groups=pairs.tolist())
    folds = torch.full(STARS.shape, -1).index_put((STARS.rows, STARS.cols), split.folds.long())
    first, second = folds[pairs.T]
    assert (first == second)[(first >= 0) & (second >= 0)].all()
    assert layer.set_aside.known.by_size[2].pooled_chance == 1


def test_large_data_pools_a_sample_and_still_covers(monkeypatch):
    monkeypatch.setattr("scmc_torch.splits.with_pool._MOST_FOLDED", 5000)
    world = simulate(1500, 100, 40_000, unevenness=0.4, seed=0)
    layer, split = by_means(world.ratings, 2)
    assert len(layer.set_aside.out_of_fold) == len(split.pool) < len(split.train) / 3
    groups = layer.draw_groups(5000, seed=0)
    assert layer(groups).summary(world.values(groups))["coverage"] == pytest.approx(0.9, abs=0.025)


def test_bundles():
    predictor = fit(STARS.T, folds=2, **QUICK)
    assert not predictor.layer(predictor.layer.draw_groups(20, seed=0)).unbounded.all()


class Biases(nn.Module):
    def __init__(self):
        super().__init__()
        self.item = nn.Parameter(torch.zeros(40))

    def forward(self, rows, cols):
        return self.item[cols]


def test_the_callers_module_starts_afresh_for_each_fold_under_the_callers_trainer():
    def trainer():
        quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
        return Trainer(max_epochs=2, accelerator="cpu", **dict.fromkeys(quiet, False))

    module, alone = Biases(), Biases()
    predictor = fit(STARS, module, group_size=3, folds=2, seed=0, trainer=trainer())
    train(STARS, alone, seed=0, trainer=trainer())
    assert module.item.any()
    assert torch.equal(module.item, alone.item)
    assert predictor.layer.about.flaws == ()


class OwnChances(Means):
    """Its levels are those that it saw, as a built-in model's are."""

    def __init__(self, train):
        super().__init__(train)
        self.levels = train.values.unique()

    def predict_probabilities(self, rows, cols):
        return (-(self(rows, cols)[:, None] - self.levels).square()).softmax(1)


def test_a_level_that_one_fold_never_saw_keeps_its_place():
    values = STARS.values.clamp(min=2)
    values[7] = 1
    layer, split = by_means(with_values(values), model=OwnChances)
    chances = layer.set_aside.out_of_fold[:, 1:]
    assert layer.rule.levels.tolist() == [1, 2, 3, 4, 5]
    assert torch.equal(chances[:, 0] == 0, split.folds == split.folds[7])
    torch.testing.assert_close(chances.sum(1), torch.ones_like(values))


def test_a_rule_of_the_callers_that_learns_is_doubted():
    class Learning(Cube):
        def fit(self, evidence):
            return copy.copy(self)

    assert len(by_means(STARS, rule=Cube())[0].about.doubts) == 1
    assert "caller's rule" in by_means(STARS, rule=Learning())[0].about.doubts[1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *[({"folds": bad}, "folds must be a whole number") for bad in (1, 0, -2, True, 2.5, "5")],
        ({"folds": 2001}, "at most 255"),
        ({"folds": 5, "split": "structured"}, "leave split out"),
        ({"folds": 5, "holdout_kind": "latest"}, "without times"),
    ],
)
def test_bad_folds_are_refused_before_any_training(keywords, message):
    module = Biases()
    with pytest.raises(InputError, match=message):
        fit(STARS, module, group_size=3, **keywords)
    assert not module.item.any()


def test_a_split_with_folds_needs_their_models():
    with pytest.raises(InputError, match="3 folds, but there are 0 fold_models"):
        calibrate(Means(STARS), fitted().split)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STARS.to_frame().to_csv("ratings.csv", index=False)
    line = "fit ratings.csv -k 2 --folds 2 --model als --set max_epochs=1 --seed 0 -o a"
    assert main(line.split()) == 0
    assert load("a").layer.set_aside.pool.folds.unique().tolist() == [0, 1]

    unseen = with_values(fitted().layer.set_aside.out_of_fold[:, 0])
    everything = torch.cartesian_prod(*map(torch.arange, STARS.shape)).T
    final = Ratings(*everything, fitted().model(*everything).detach(), STARS.shape)
    for name, table in (("unseen.csv", unseen), ("final.csv", final)):
        table.to_frame().rename(columns={"rating": "est"}).to_csv(name, index=False)
    line = "conformalize ratings.csv unseen.csv final.csv --out-of-fold -k 2 --seed 0 -o b"
    assert main(line.split()) == 0
    assert len(load("b").layer.set_aside.out_of_fold) == len(STARS)
    assert load("b").layer.about.flaws == ()

    expected = load("b").layer.set_aside.out_of_fold[:, 0].sort().values
    unseen.to_frame().rename(columns={"rating": "cv"}).assign(est=3).to_csv("unseen.csv")
    assert main([*line.split(), "--file-option", "holdout.rating=cv"]) == 0
    assert torch.equal(load("b").layer.set_aside.out_of_fold[:, 0].sort().values, expected)
