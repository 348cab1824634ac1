import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from scmc_torch import (
    Focus,
    GroupPredictor,
    InputError,
    ModelError,
    Ratings,
    ScmcWarning,
    calibrate,
    load,
    read_ratings,
    simulate,
    structured_split,
)
from scmc_torch.rules import RULES
from scmc_trainers import fit
from tests.cases import Means, assert_same_regions

ANSWER = """
import pickle, sys
from scmc_torch import load

def answers(layer):
    regions = []
    for size in (2, 3):
        groups = layer.draw_groups(30, size, seed=0)
        regions.append(layer(groups, 0.2))
        for strategy in ("average", "least_misery", "most_pleasure"):
            regions.append(layer.aggregate(groups, strategy, 0.2))
    return regions

if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps([answers(load(path).layer) for path in sys.argv[1:]]))
"""


@pytest.fixture(scope="module")
def ratings():
    return simulate(80, 40, 1000, unevenness=0.4, seed=0).ratings


def test_every_model_and_rule_answers_identically_in_a_new_process(ratings, tmp_path):
    jobs = [("mf", rule) for rule in RULES]
    jobs += [(model, "adaptive") for model in ("autoencoder", "ncf", "als", "svt", "nnm")]
    scope, expected, paths = {"__name__": "here"}, [], []
    exec(ANSWER, scope)
    for model, rule in jobs:
        options = {"max_epochs": np.int64(1)}
        predictor = fit(
            ratings,
            model,
            group_size=3,
            rule=rule,
            seed=0,
            progress=False,
            device="cpu",
            options=options,
        )
        paths.append(tmp_path / f"{model}-{rule}")
        predictor.save(paths[-1])
        expected.append(scope["answers"](predictor.layer))
    output = subprocess.run([sys.executable, "-c", ANSWER, *paths], capture_output=True, check=True)
    for ours, theirs in zip(expected, pickle.loads(output.stdout), strict=True):
        for pair in zip(ours, theirs, strict=True):
            assert_same_regions(*pair)


def test_everything_stays_on_the_chosen_device(ratings, device):
    predictor = fit(ratings, group_size=2, seed=0, progress=False, device=device)
    region = predictor.layer(predictor.layer.draw_groups(3, seed=0).to("cpu"))
    assert {tensor.device for tensor in predictor.model.state_dict().values()} == {device}
    assert region.lower.device == predictor.layer.device
    assert predictor.to("cpu").layer.device.type == "cpu"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"test_weights": 0}, "zero on every missing entry"),
        ({"test_weights": Focus(users=[0])}, "largest group_size that would work is 1"),
        ({"test_weights": Focus(min_ratings=10**6)}, "zero on every missing entry"),
        ({"sampling_weights": -1, "split": "structured"}, "negative"),
        ({"rule": "egg"}, "unknown rule"),
        ({"split": "random"}, "choose from balanced, structured"),
        ({"device": "cuda:99"}, "not available"),
        ({"ckpt_path": "last.ckpt"}, "needs the seed"),
    ],
)
def test_bad_input_is_refused_before_any_training(ratings, keywords, message):
    class Untouchable(nn.Linear):
        def forward(self, rows, cols):
            pytest.fail("training started")

    with pytest.raises(InputError, match=message):
        fit(ratings, Untouchable(1, 1), group_size=2, **keywords)


def test_the_defaults_on_the_pattern_of_movielens(data_dir):
    pattern, results = read_ratings(data_dir / "ml-100k" / "u.data"), []
    counts = {"activity": pattern.user_counts, "popularity": pattern.item_counts}
    for seed in range(4):
        simulation = simulate(*pattern.shape, 100_000, **counts, seed=seed)
        layer = fit(simulation.ratings, group_size=5, seed=seed, progress=False).layer
        groups = layer.draw_groups(4000, seed=seed)
        summary = layer(groups).summary(simulation.values(groups))
        results.append([summary["coverage"], summary["unbounded"]])
    coverage, unbounded = torch.tensor(results).mean(0)
    assert 0.885 <= coverage <= 0.94
    assert unbounded <= 0.26


@pytest.mark.parametrize(
    ("model", "folds"),
    [("mf", 2), ("mf", None), ("autoencoder", None), ("ncf", None), ("als", None), ("svt", None)],
)
def test_the_callers_global_modes_change_nothing(model, folds, tmp_path):
    def job():
        ratings, options = simulate(80, 40, 1000, seed=0).ratings, {"max_epochs": 2}
        keywords = {"seed": 0, "progress": False, "device": "cpu", "options": options}
        fit(ratings, model, group_size=2, folds=folds, **keywords).save(tmp_path / "m")
        return load(tmp_path / "m").recommend([1, 2])

    expected = job()
    with torch.device("meta"), torch.no_grad():
        found = job()
    assert found.equals(expected)
    with torch.inference_mode():
        assert job().equals(expected)


def test_a_model_that_saw_the_calibration_ratings_has_no_guarantee(ratings, tmp_path):
    predictor = fit(ratings, "als", group_size=2, seed=0, progress=False)
    with warnings.catch_warnings(action="error"):
        calibrate(predictor.model, predictor.split)
        calibrate(predictor.model, structured_split(simulate(80, 40, 1000, seed=1).ratings, 2))
    with pytest.warns(ScmcWarning, match="trained on some of the calibration ratings"):
        layer = calibrate(predictor.model, structured_split(ratings, 3, seed=1))
    GroupPredictor(layer).save(tmp_path / "m")
    assert "no guarantee" in load(tmp_path / "m").layer(layer.draw_groups(1, seed=0)).guarantee


def test_a_plain_module_keeps_its_precision_under_a_large_offset(ratings):
    def width(offset, dtype=torch.float32):
        shifted = Ratings(ratings.rows, ratings.cols, ratings.values + offset, ratings.shape)
        module = Means(ratings).to(dtype)
        nn.init.zeros_(module.users)
        layer = fit(shifted, module, group_size=2, seed=0, progress=False, device="cpu").layer
        return float(layer(layer.draw_groups(200, seed=0)).width.mean())

    assert width(1e9) == pytest.approx(width(100), rel=0.02)
    with pytest.raises(ModelError, match="float16"):
        width(0, torch.float16)
