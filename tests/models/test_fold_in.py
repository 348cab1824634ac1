"""Updates without a refit, for every completer that offers them."""

import copy
import json
from functools import cache

import pandas as pd
import pytest
import torch

from scmc_torch import Ratings
from scmc_torch.completer import predict_entries
from scmc_torch.errors import InputError, ModelError
from scmc_torch.registry import build_completer
from scmc_trainers.training import train

OPTIONS = {
    "mf": {},
    "attention": {"epochs": 4, "folds": 3},
    "ncf": {"epochs": 4, "rank": 4, "batch_size": 256},
    "autoencoder": {"epochs": 8, "rank": 4, "batch_size": 256},
}
each_model = pytest.mark.parametrize("name", OPTIONS)
SHAPE, KNOWN = (110, 70), (100, 60)
NOISE = 0.3
RETURNING = torch.arange(5)
"""Known users, of whose ratings the first fit sees hardly any."""


@cache
def simulated():
    """All training ratings, those of the first fit, and test ratings. The last item has none."""
    draw = torch.Generator().manual_seed(0)
    users, items = (torch.randn(n, 2, generator=draw) for n in SHAPE)
    quality = torch.randn(SHAPE[1], generator=draw)
    quality[-1] = 1.5
    matrix = users @ items.T / 2**0.5 + quality + NOISE * torch.randn(SHAPE, generator=draw)
    features = pd.DataFrame({"quality": quality})
    full = Ratings.from_dense(matrix, item_features=features)
    seen = (torch.rand(len(full), generator=draw) < 0.5) & (full.cols < SHAPE[1] - 1)
    early = seen & (full.rows < KNOWN[0]) & (full.cols < KNOWN[1])
    early &= (full.rows >= len(RETURNING)) | (full.cols < 2)
    entries = full.rows[early], full.cols[early], full.values[early]
    first = Ratings(*entries, KNOWN, item_features=features[: KNOWN[1]])
    return full.subset(seen), first, full.subset(~seen)


def reloaded(model):
    again = type(model)(**json.loads(json.dumps(model.get_config())))
    again.load_state_dict(model.state_dict())
    return again.eval()


@cache
def fitted(name, part):
    return train(simulated()[part], name, seed=0, progress=False, options=OPTIONS[name])


@cache
def updated(name):
    return reloaded(fitted(name, 1)).fold_in(simulated()[0], RETURNING, torch.arange(60, 70))


def rmse(model, ratings):
    errors = predict_entries(model, ratings.rows, ratings.cols) - ratings.values
    return float(errors.square().mean().sqrt())


@each_model
@pytest.mark.parametrize("who", ["new users", "new items", "returning users"])
def test_the_changed_are_predicted_about_as_well_as_by_a_refit(name, who):
    test = simulated()[2]
    part = {
        "new users": test.rows >= KNOWN[0],
        "new items": test.cols >= KNOWN[1],
        "returning users": test.rows < len(RETURNING),
    }[who]
    test = test.subset(part & (test.cols < SHAPE[1] - 1))
    assert rmse(updated(name), test) < 1.1 * rmse(fitted(name, 0), test)


@each_model
def test_nobody_else_changes_and_neither_does_the_old_model(name):
    model = fitted(name, 1)
    state = copy.deepcopy(model.state_dict())
    new = model.fold_in(simulated()[0], RETURNING, torch.tensor([3]))
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    rows, cols = torch.ones(KNOWN).nonzero(as_tuple=True)
    change = (predict_entries(new, rows, cols) - predict_entries(model, rows, cols)).abs()
    touched = (rows < len(RETURNING)) | (cols == 3)
    assert change[~touched].max() < 1e-5
    assert change[cols == 3].mean() > 1e-4


@each_model
def test_an_updated_model_can_be_saved_and_updated_again(name):
    ratings, _, test = simulated()
    model = reloaded(updated(name))
    assert rmse(model, test) == rmse(updated(name), test)
    nobody = torch.arange(0)
    assert rmse(model.fold_in(ratings, nobody, nobody), test) == pytest.approx(rmse(model, test))
    assert rmse(model.fold_in(ratings, RETURNING, nobody), test) < 1.02 * rmse(model, test)


@pytest.mark.parametrize("name", sorted(OPTIONS.keys() - {"autoencoder"}))
def test_a_new_item_without_ratings_is_placed_by_its_features(name):
    rows = torch.arange(SHAPE[0])
    cols = torch.full_like(rows, SHAPE[1] - 1)
    found, refit = (predict_entries(m, rows, cols).mean() for m in (updated(name), fitted(name, 0)))
    assert found > 0.75 * refit > 0.3  # the average item is near 0, and this one at 1.5


@each_model
def test_what_cannot_be_folded_in_is_refused(name):
    everything, first, _ = simulated()
    with pytest.raises(ModelError, match="fit it again"):
        build_completer(name, *KNOWN).fold_in(everything, RETURNING, RETURNING)
    with pytest.raises(ModelError, match="cannot shrink"):
        updated(name).fold_in(first, RETURNING, RETURNING)
    with pytest.raises(InputError, match="cols"):
        updated(name).fold_in(everything, RETURNING, torch.tensor([70]))
