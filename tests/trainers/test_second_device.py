"""Every model, from `fit` to a saved file, on a device whose tensors do not mix with the CPU's."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from benchmarks import device as device_report
from scmc_models.factorization.mf import MatrixFactorization
from scmc_torch import ModelError, Ratings, load, simulate
from scmc_torch._internal import add_at, checked_indices, gather
from scmc_torch.registry import completer_names
from scmc_trainers import fit, plots, train
from tests.simulated_device import counting, plugged_in

SHAPE = 60, 30
GROUP = [0, 1]
UNRATED = [0, 1, 2]


class Tower(nn.Module):
    def __init__(self):
        super().__init__()
        self.users = nn.Embedding(SHAPE[0], 2)
        self.items = nn.Embedding(SHAPE[1], 2)
        self.head = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Linear(4, 1))

    def forward(self, rows, cols):
        return self.head(torch.cat([self.users(rows), self.items(cols)], 1))


@pytest.fixture(scope="module")
def ratings():
    random = np.random.default_rng(0)
    stars = 3 + random.normal(0, 0.7, (SHAPE[0], 1)) + random.normal(0, 0.7, SHAPE[1])
    stars = (stars + random.normal(0, 0.4, SHAPE)).round().clip(1, 5)
    observed = random.random(SHAPE) < 0.5
    observed[np.ix_(GROUP, UNRATED)] = False
    items = pd.DataFrame({"kind": random.choice(["a", "b"], SHAPE[1]), "age": range(SHAPE[1])})
    return Ratings.from_dense(np.where(observed, stars, np.nan), item_features=items)


def test_the_device_keeps_the_rules_of_a_gpu(second_device):
    numbers = torch.arange(4.0, device=second_device)
    for mistake in (
        lambda: numbers + torch.ones(4),
        lambda: torch.cat([torch.ones(4), numbers]),
        lambda: torch.ones(4)[numbers.long()],
        lambda: torch.zeros(()).add_(numbers.sum()),
        lambda: torch.rand(4, device=second_device, generator=torch.Generator()),
    ):
        with pytest.raises(RuntimeError, match="device"):
            mistake()
    with pytest.raises(TypeError, match="numpy"):
        np.asarray(numbers)
    with counting() as traffic:
        numbers[:2].mul_(torch.tensor(10.0))
        assert traffic.reads == 0
        assert numbers.tolist() == [0, 10, 2, 3]
        assert numbers.sum() == 15
        assert len(numbers[numbers > 2]) == 2
    assert traffic.reads == 3


LOOKUPS = {
    "embedding": lambda table, index: nn.functional.embedding(index, table),
    "bag": lambda table, index: nn.functional.embedding_bag(index[None], table),
    "brackets": lambda table, index: table[index],
    "second axis": lambda table, index: table.T[:, index],
    "index_select": lambda table, index: table.index_select(0, index),
    "gather": lambda table, index: table.gather(0, index[:, None]),
    "take": lambda table, index: table[:, 0].take(index),
    "assignment": lambda table, index: table.index_put((index,), table[0]),
}


@pytest.mark.parametrize("look_up", LOOKUPS.values(), ids=LOOKUPS)
def test_a_bad_index_poisons_the_device_unless_it_is_checked(look_up, second_device):
    table = torch.ones(3, 5, device=second_device)
    last, past = (torch.tensor([0, index], device=second_device) for index in (2, 3))
    with checked_indices(second_device), pytest.raises(IndexError, match="index 3 is out"):
        look_up(table, past)
    with checked_indices(second_device):
        assert look_up(table, last).eq(1).all()
    with plugged_in():
        for index in (past, last):
            with pytest.raises(RuntimeError, match="device-side assert"):
                look_up(table, index)


def test_a_module_with_a_short_table_is_refused_and_the_device_lives(ratings, second_device):
    module = Tower()
    module.items = nn.Embedding(SHAPE[1] - 1, 2)
    with pytest.raises(ModelError, match="60 users and 30 items"):
        train(ratings, module.to(second_device), device=second_device, progress=False)
    assert torch.ones(2, device=second_device).sum() == 2


def test_sums_by_index_and_gradients_of_lookups_are_repeatable(second_device):
    index = torch.tensor([2, 0, 2], device=second_device)
    table = torch.zeros(3, device=second_device, requires_grad=True)
    terms = torch.arange(1.0, 4, device=second_device)
    with counting() as traffic:
        assert add_at(torch.zeros_like(terms), index, terms).tolist() == [2, 0, 4]
        (gather(table, index) @ terms).backward()
        assert table.grad.tolist() == [2, 0, 4]
        assert not traffic.unrepeatable
        table.index_select(0, index).sum().backward()
        assert traffic.unrepeatable == {"index_add"}


def test_a_sweep_sends_few_operations_and_agrees_with_the_cpu(second_device):
    """On the CPU, these ratings are cut into several blocks and strips."""
    ratings = simulate(1500, 100, 9000, seed=0).ratings
    errors = []
    for device in (torch.device("cpu"), second_device):
        model = MatrixFactorization(*ratings.shape, rank=20).requires_grad_(False)
        model.prepare(ratings)
        problem = model.to(device).start(ratings, device)
        model.sweep(problem)
        with counting() as traffic:
            errors.append(model.sweep(problem))
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)
    assert traffic.operations < 400
    assert traffic.reads == 2
    assert not traffic.unrepeatable


def answers(predictor):
    groups = [GROUP] * len(UNRATED)
    region = predictor.predict(groups, UNRATED, alpha=0.3)
    average = predictor.predict_aggregate(groups, UNRATED, "average", alpha=0.3)
    assert region.lower.device == average.upper.device == predictor.layer.device
    return region.to_frame(), average.to_frame(), predictor.recommend(GROUP, top=3, alpha=0.3)


def assert_same_answers(found, expected):
    for one, other in zip(answers(found), expected, strict=True):
        pd.testing.assert_frame_equal(one, other, atol=1e-5)


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
@pytest.mark.parametrize("name", [*completer_names(), "plain"])
def test_a_model_is_fitted_asked_plotted_and_saved(name, ratings, second_device, tmp_path):
    def own_module():
        return Tower() if name == "plain" else None

    settings = {"group_size": 2, "seed": 0, "progress": False, "options": {"max_epochs": 2}}
    with counting() as traffic:
        predictor = fit(ratings, own_module() or name, device=second_device, **settings)
    assert not traffic.unrepeatable
    assert predictor.layer.device == second_device
    assert {weights.device for weights in predictor.model.parameters()} == {second_device}
    expected = answers(predictor)
    predictor.diagnose(n_queries=50)

    plt.switch_backend("Agg")
    plots.plot_region(predictor.predict(GROUP, UNRATED[0]))
    plots.plot_ranking(expected[2])
    plt.close("all")

    predictor.save(tmp_path / "model.scmc")
    loaded = [load(tmp_path / "model.scmc", own_module(), to) for to in ("cpu", second_device)]
    for moved in (*loaded, copy.deepcopy(predictor).to("cpu")):
        assert_same_answers(moved, expected)
        assert name == "plain" or moved.model.device == moved.layer.device


class WithPlainTensor(Tower):
    """It keeps a tensor that is no buffer, as many a model keeps its graph."""

    def __init__(self, device):
        super().__init__()
        self.lifts = torch.linspace(0, 1, SHAPE[1], device=device)
        self.to(device)

    def forward(self, rows, cols):
        return super().forward(rows, cols)[:, 0] + self.lifts[cols]


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_the_models_of_folds_forecast_where_they_were_trained(ratings, second_device):
    settings = {"group_size": 2, "seed": 0, "progress": False, "options": {"max_epochs": 1}}
    module = WithPlainTensor(second_device)
    predictor = fit(ratings, module, folds=2, device=second_device, **settings)
    forecasts = predictor.layer.set_aside.out_of_fold
    assert len(forecasts) == len(ratings)
    assert forecasts.isfinite().all()


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_a_moved_predictor_takes_in_a_newcomer(ratings, second_device):
    predictor = fit(ratings, "als", group_size=2, seed=0, progress=False, device="cpu")
    new = Ratings.from_frame({"user": 60, "item": range(5, 15), "rating": [2, 4] * 5})
    expected = predictor.update(new).predict([0, 60], 0).to_frame()
    found = predictor.to(second_device).update(new).predict([0, 60], 0).to_frame()
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_the_report_on_a_device_finds_that_it_agrees(second_device):
    report = dict(device_report.run(quick=True, device=str(second_device)))
    assert "mf: FAILED" not in report
    assert float(report["  two fits with one seed differ by"]) == 0
    assert float(report["  its bounds, moved to the CPU, differ by"]) < 1e-5
