"""Every model and adapter on the simulated device, while it refuses what a Mac's GPU refuses."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from scmc_torch import Ratings, adapters, load, simulate
from scmc_torch._internal import add_at
from scmc_torch.registry import completer_names
from scmc_trainers import fit
from tests.simulated_device import as_mps

pytestmark = pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")

SHAPE = 60, 30
QUICK = {"group_size": 2, "seed": 0, "progress": False, "options": {"max_epochs": 1}}
SOURCE = simulate(*SHAPE, 900, seed=0).ratings
STARS = 1 + SOURCE.values.argsort().argsort() * 5 // len(SOURCE)
# The users have so many labels that a product with them is sparse, and the items have none.
LABELS = pd.DataFrame({"town": [f"town {user % 20}" for user in range(SHAPE[0])]})
RATINGS = Ratings(SOURCE.rows, SOURCE.cols, STARS, SHAPE, user_features=LABELS)


@pytest.fixture
def mps(second_device):
    with as_mps():
        yield second_device


def test_the_device_refuses_what_mps_refuses(mps):
    numbers, index = torch.ones(3, device=mps), torch.arange(3, device=mps)
    for mistake, error in (
        (lambda: numbers.take(index), NotImplementedError),
        (lambda: torch.linalg.qr(numbers.diag()), NotImplementedError),
        (lambda: numbers.double(), TypeError),
        (lambda: numbers.to("cpu", torch.float64), TypeError),
        (lambda: torch.ones(3, dtype=torch.float64).to(mps), TypeError),
        (lambda: index.index_put((index,), index, accumulate=True), RuntimeError),
        (lambda: index.index_add(0, index, index), RuntimeError),
        (lambda: nn.functional.linear(*[numbers.diag()[:, :0]] * 2, numbers), RuntimeError),
    ):
        with pytest.raises(error, match="MPS"):
            mistake()
    assert numbers.cpu().double().sum() == 3


@pytest.mark.parametrize("dtype", [torch.int32, torch.float16, torch.bfloat16, torch.float32])
def test_sums_by_index_take_every_type_of_a_model(dtype, mps):
    table, terms = torch.zeros(3, dtype=dtype, device=mps), torch.arange(1, 4).to(mps, dtype)
    add_at(table, torch.tensor([2, 0, 2], device=mps), terms)
    assert table.tolist() == [2, 0, 4]


def assert_agrees_with_the_cpu(predictor, device):
    assert {tensor.device for tensor in predictor.model.parameters()} == {device}
    assert predictor.layer.device.type == "cpu"
    on_cpu = copy.deepcopy(predictor).to("cpu")
    for count in (1, 300):
        groups = predictor.layer.draw_groups(count, seed=0)
        found, expected = (one.layer(groups, alpha=0.3).center for one in (predictor, on_cpu))
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
    picks = [one.recommend([0, 1], top=3, alpha=0.3) for one in (predictor, on_cpu)]
    pd.testing.assert_frame_equal(*picks, atol=1e-5)


@pytest.mark.parametrize("name", completer_names())
def test_a_model_is_fitted_updated_saved_and_asked(name, mps, tmp_path):
    new = pd.DataFrame({"user": [60] * 8 + [*range(8)], "item": [*range(8)] + [30] * 8})
    predictor = fit(RATINGS, name, device=mps, **QUICK)
    predictor.update(Ratings.from_frame(new.assign(rating=[2, 4] * 8))).save(tmp_path / "model")
    assert_agrees_with_the_cpu(load(tmp_path / "model", device=mps), mps)


def test_ratings_that_want_float64_make_do_without(mps):
    far = Ratings(SOURCE.rows, SOURCE.cols, SOURCE.values + 1e4, SHAPE)
    picks = fit(far, "als", device=mps, **QUICK).recommend([0, 1], top=3)
    expected = fit(far, "als", device="cpu", **QUICK).recommend([0, 1], top=3)
    assert picks["item"].tolist() == expected["item"].tolist()


class Head(nn.Linear):
    """A layer over whatever an adapter gives it."""

    def forward(self, *inputs):
        inputs = inputs[0].values() if isinstance(inputs[0], dict) else inputs
        return super().forward(torch.column_stack([part / 30 for part in inputs]))


AGES = np.linspace(0, 1, SHAPE[1])
ADAPTERS = {
    "fields": lambda: adapters.FromFields(Head(3, 1), item_fields=AGES),
    "features": lambda: adapters.FromFeatures(Head(3, 1), item_features={"age": AGES}),
    "rows": lambda: adapters.FromRows(Head(SHAPE[1], SHAPE[1]), RATINGS),
    "logits": lambda: adapters.FromLogits(Head(2, 5), [1, 2, 3, 4, 5]),
    "unit interval": lambda: adapters.FromUnitInterval(
        adapters.FromFields(nn.Sequential(Head(2, 1), nn.Sigmoid())), (1, 5)
    ),
}


@pytest.mark.parametrize("adapter", ADAPTERS.values(), ids=ADAPTERS)
def test_an_adapter_is_fitted_and_asked(adapter, mps):
    torch.manual_seed(0)
    assert_agrees_with_the_cpu(fit(RATINGS, adapter(), device=mps, **QUICK), mps)
