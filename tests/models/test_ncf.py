from functools import cache
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_models.neural import embeddings
from scmc_models.neural.ncf import NCF
from scmc_torch import load
from scmc_torch.completer import predict_entries
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_trainers.fitting import fit
from scmc_trainers.testing import CompleterContract
from scmc_trainers.training import train

N = 120
RNG = np.random.default_rng(0)
AGE, YEAR = RNG.uniform(10, 70, N), RNG.uniform(1950, 2000, N)
LIKES, GENRES = RNG.integers(3, size=N), RNG.random((N, 3)) < 0.4
NAMES = np.array(["Action", "Comedy", "Drama"])
USERS = pd.DataFrame({"age": np.where(np.arange(N) % 10, AGE, np.nan), "likes": NAMES[LIKES]})
ITEMS = pd.DataFrame(
    {
        "title": [f"Film {k}" for k in range(N)],
        "genres": ["|".join(NAMES[flags]) or None for flags in GENRES],
        "year": YEAR,
    }
)
# People like their own genre, the old are generous, and the 1970s were best.
TRUTH = 2.0 * GENRES.T[LIKES] + AGE[:, None] / 40 - np.abs(YEAR - 1975) / 15
FULL = Ratings.from_dense(TRUTH + 0.3 * RNG.normal(size=(N, N)))
WARM = FULL.subset(
    (FULL.rows >= 20) & (FULL.cols >= 20) & torch.from_numpy(RNG.random(N * N) < 0.3)
)


def trained(ratings, epochs=1, model="ncf"):
    options = {"epochs": epochs, "batch_size": 256} if model == "ncf" else None
    return train(ratings, model, seed=0, progress=False, device="cpu", options=options)


def predict(model):
    return predict_entries(model, FULL.rows, FULL.cols)


@cache
def blind():
    return trained(WARM, 6)


@pytest.fixture(scope="module")
def cold_errors():
    """Squared errors over the whole matrix, with features and without."""
    models = trained(WARM.with_features(USERS, ITEMS), 6), blind()
    return [(predict(model) - FULL.values).square() for model in models]


@pytest.mark.parametrize(("new_user", "new_item"), [(True, False), (False, True), (True, True)])
def test_features_predict_for_ids_with_no_rating(cold_errors, new_user, new_item):
    part = ((FULL.rows < 20) == new_user) & ((FULL.cols < 20) == new_item)
    informed, without = (errors[part].mean().sqrt() for errors in cold_errors)
    assert informed < 0.6 * without
    assert without < 1.1 * FULL.values[part].std()


def test_titles_change_nothing():
    model = trained(WARM.with_features(None, ITEMS[["title"]]))
    assert model.get_config()["encoding"] is None
    assert torch.equal(predict(model), predict(trained(WARM)))


def test_the_encoding_is_in_the_config_and_follows_a_transposition():
    ratings = WARM.with_features(None, ITEMS[["genres"]])
    encoding = trained(ratings).get_config()["encoding"]
    assert sorted(encoding["items"]["names"]) == [f"genres={name}" for name in NAMES]
    assert trained(ratings.T).get_config()["encoding"] == {"users": encoding["items"]}


def test_further_training_takes_the_features_that_it_is_given():
    model = trained(WARM.with_features(USERS, ITEMS))
    trained(WARM.with_features(None, ITEMS[["year"]]), model=model)
    again = NCF(**model.get_config())
    again.load_state_dict(model.state_dict())
    assert list(model.get_config()["encoding"]) == ["items"]
    assert torch.equal(predict(again), predict(model))


def test_every_path_to_a_vector_agrees(monkeypatch):
    model = trained(WARM.with_features(USERS, ITEMS))
    expected = predict(model)
    few = predict_entries(model, FULL.rows[::997], FULL.cols[::997])
    torch.testing.assert_close(few, expected[::997], atol=1e-5, rtol=0)
    monkeypatch.setattr(embeddings, "DENSE_RATIO", 0)
    torch.testing.assert_close(predict(model), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8",
        {"films": {}},
        {"items": None},
        {"items": {"names": 3, "width": 1}},
        {"items": {"names": ["a"], "width": 10**12}},
    ],
)
def test_a_malformed_encoding_is_refused(encoding):
    with pytest.raises(InputError, match="encoding"):
        NCF(3, 3, encoding=encoding)


def test_a_wide_embedding_helps_through_its_components():
    rng = np.random.default_rng(0)
    embedding = GENRES @ rng.normal(size=(3, 200)) + rng.normal(size=(N, 200))
    model = trained(WARM.with_features(None, pd.DataFrame(embedding)), 6)
    assert model.get_config()["encoding"]["items"]["width"] == 64
    cold = (FULL.rows >= 20) & (FULL.cols < 20)
    informed, without = ((predict(m) - FULL.values)[cold].std() for m in (model, blind()))
    assert informed < 0.8 * without


@pytest.mark.parametrize(
    ("options", "widths"),
    [({}, [64, 32, 1]), ({"layers": 8}, [8, 1]), ({"layers": []}, []), ({"hidden": 5}, [5, 1])],
)
def test_the_network_has_the_layers_asked_for(options, widths):
    layers = [m for m in NCF(3, 3, **options).modules() if isinstance(m, torch.nn.Linear)]
    assert [layer.out_features for layer in layers] == widths


@pytest.mark.parametrize(
    "bad",
    [
        {"layers": [8, 0]},
        {"layers": "big"},
        {"layers": [8], "hidden": 8},
        {"dropout": 1},
        {"shapes": {"x": [1]}},
    ],
)
def test_a_bad_network_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        NCF(3, 3, **bad)


class TestNCF(CompleterContract):
    model = "ncf"
    options = MappingProxyType({"epochs": 4})


def test_a_saved_predictor_carries_its_features(tmp_path):
    ratings = WARM.with_features(USERS, ITEMS)
    settings = {"seed": 0, "progress": False, "device": "cpu", "options": {"epochs": 1}}
    predictor = fit(ratings, "ncf", group_size=2, **settings)
    predictor.save(tmp_path / "model.scmc")
    assert torch.equal(predict(load(tmp_path / "model.scmc").model), predict(predictor.model))
