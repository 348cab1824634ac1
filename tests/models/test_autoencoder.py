import copy
from types import MappingProxyType

import pytest
import torch

from scmc_models.neural.autoencoder import Autoencoder
from scmc_torch.data.ratings import Ratings
from scmc_trainers.testing import CompleterContract
from scmc_trainers.training import train

ROWS, COLS = torch.ones(30, 20).nonzero(as_tuple=True)


@pytest.fixture(scope="module")
def ratings():
    draw = torch.Generator().manual_seed(0)
    full = Ratings.from_dense(torch.randn(30, 20, generator=draw))
    return full.subset(torch.rand(len(full), generator=draw) < 0.5)


def trained(ratings, seed=0):
    options = {"epochs": 2}
    return train(ratings, "autoencoder", seed=seed, progress=False, device="cpu", options=options)


@pytest.fixture(scope="module")
def original(ratings):
    return trained(ratings)


@pytest.fixture
def model(original):
    return copy.deepcopy(original)


def encoded_afresh(model, ratings):
    twin = copy.deepcopy(model)
    twin.absorb(ratings)
    return twin(ROWS, COLS)


def test_a_device_without_embedding_bag_gives_the_same_model(model, ratings, monkeypatch):
    refusals = []

    def refuse(*arguments, **keywords):
        refusals.append(1)
        raise NotImplementedError("aten::_embedding_bag is not implemented for the MPS device")

    monkeypatch.setattr(torch, "embedding_bag", refuse)
    torch.testing.assert_close(trained(ratings)(ROWS, COLS), model(ROWS, COLS), atol=1e-4, rtol=0)
    assert refusals


def test_queries_do_not_run_the_encoder(original):
    calls = []
    with original.encoder.register_forward_hook(lambda *_: calls.append(1)):
        original(ROWS, COLS)
        original.train().eval()(ROWS[:1], COLS[:1])
        original.state_dict()
    assert not calls


def test_a_batch_is_hidden_from_the_input(model, ratings):
    batch = ratings.cols % 2 + ratings.rows % 3 == 0
    rows, cols = ratings.rows[batch], ratings.cols[batch]
    masked = model.train()(rows, cols)
    model.eval().absorb(ratings.subset(~batch))
    torch.testing.assert_close(masked, model(rows, cols))
    model.absorb(ratings)
    assert not torch.allclose(masked, model(rows, cols), atol=1e-3)


def test_the_cache_follows_a_hand_written_loop(model, ratings):
    before = model.codes.clone()
    optimizer = torch.optim.Adam(model.parameters(), 0.1, fused=True)
    (model.train()(ratings.rows, ratings.cols) - ratings.values).square().mean().backward()
    assert model.encoder.output.weight.grad.any()
    optimizer.step()
    assert not torch.equal(model.state_dict()["codes"], before)
    assert torch.equal(model.eval()(ROWS, COLS), encoded_afresh(model, ratings))


def test_the_cache_follows_an_edit_in_evaluation_mode(model, ratings):
    before = model(ROWS, COLS)
    with torch.no_grad():
        model.encoder.output.bias[0] += 1
    torch.testing.assert_close(model(ROWS, COLS), before + model.spread * model.blend.shares[1])


def test_loaded_codes_replace_the_cache(model, ratings):
    other = trained(ratings.subset(ratings.rows % 2 == 0), seed=1)
    model.load_state_dict(other.state_dict())
    assert torch.equal(model(ROWS, COLS), other(ROWS, COLS))


def test_the_state_holds_no_ratings(model, ratings):
    fewer = trained(ratings.subset(torch.arange(len(ratings)) % 50 > 0)).state_dict()
    assert {k: v.shape for k, v in model.state_dict().items()} == {
        k: v.shape for k, v in fewer.items()
    }


@pytest.mark.parametrize("depth", [0, 3])
def test_every_layer_of_the_encoder_is_trained(ratings, depth):
    model = Autoencoder(*ratings.shape, depth=depth, epochs=1)
    layers = [layer for layer in model.encoder.modules() if isinstance(layer, torch.nn.Linear)]
    before = [layer.bias.clone() for layer in layers]  # biases have no penalty to move them
    train(ratings, model, seed=0, progress=False, device="cpu")
    assert len(layers) == depth + bool(depth)
    assert not any(torch.equal(layer.bias, old) for layer, old in zip(layers, before, strict=True))
    assert model(ROWS, COLS).isfinite().all()


class TestAutoencoder(CompleterContract):
    model = "autoencoder"
    options = MappingProxyType({"epochs": 4})
