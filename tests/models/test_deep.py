"""What the deep completers share: training under any Trainer."""

import copy
import json
from functools import cache

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.distributions import Normal, kl_divergence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from scmc_models.neural.embeddings import DEVIATION_UNIT, BayesianWeights, Embeddings
from scmc_torch.completer import predict_entries
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ModelError
from scmc_torch.registry import build_completer
from scmc_trainers.training import train, train_with_holdout

both = pytest.mark.parametrize("name", ["autoencoder", "ncf"])
all_three = pytest.mark.parametrize("name", ["attention", "autoencoder", "ncf"])
QUICK = {"seed": 0, "progress": False, "options": {"epochs": 2, "batch_size": 512}}
NOISE = 0.3


def quick(name):
    folds = {"folds": 2} if name == "attention" else {}
    return QUICK | {"options": QUICK["options"] | folds}


@cache
def simulated(signal=1.0):
    """Training and test ratings of rank 2, with a feature that is pure noise."""
    draw = torch.Generator().manual_seed(0)
    truth = torch.randn(80, 2, generator=draw) @ torch.randn(2, 60, generator=draw) / 2**0.5
    matrix = signal * truth + NOISE * torch.randn(80, 60, generator=draw)
    ratings = Ratings.from_dense(matrix, item_features=torch.randn(60, generator=draw))
    seen = torch.rand(len(ratings), generator=draw) < 0.6
    return ratings.subset(seen), ratings.subset(~seen)


def predict(model):
    test = simulated()[1]
    return predict_entries(model, test.rows, test.cols)


def rmse(model, ratings):
    errors = predict_entries(model, ratings.rows, ratings.cols) - ratings.values
    return float(errors.square().mean().sqrt())


def own_trainer(**settings):
    silent = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(**{"accelerator": "cpu", "enable_checkpointing": False} | silent | settings)


def test_the_divergences_are_those_of_torch():
    draw = torch.Generator().manual_seed(0)
    weights, table = BayesianWeights(5, 3), Embeddings(4, 3, 5)
    with torch.no_grad():
        for parameter in (*weights.parameters(), *table.parameters()):
            parameter.normal_(generator=draw)
    table.from_activity = weights
    table.counts.copy_(torch.tensor([0, 1, 5, 100]))

    posterior = Normal(weights.mean, weights.log_std.exp())
    prior = Normal(0, (posterior.mean**2 + posterior.variance).mean(0).sqrt())
    expected = kl_divergence(posterior, prior).sum()
    torch.testing.assert_close(weights.sample(draw)[1], expected)

    scale = table.log_scale.exp()
    own = Normal(DEVIATION_UNIT * scale * table.deviations, table.variance(torch.arange(4)).sqrt())
    expected = expected + kl_divergence(own, Normal(0, scale)).sum()
    torch.testing.assert_close(table.sample(draw)[1], expected)


@all_three
@pytest.mark.parametrize(("signal", "slack"), [(1.0, 1.3), (0.0, 1.05)])
def test_the_defaults_find_structure_and_invent_none(name, signal, slack, device):
    ratings, test = simulated(signal)
    model = train(ratings, name, seed=0, progress=False, device=device)
    assert rmse(model, test) < slack * NOISE


@cache
def nine_ratings_a_user():
    """Training and test ratings, and the error of `mf` on them."""
    draw, n = torch.Generator().manual_seed(0), 20_000
    users, items = torch.randn(2000, 2, generator=draw), torch.randn(1000, 2, generator=draw)
    pairs = [(len(side) * torch.rand(n, generator=draw) ** 2).long() for side in (users, items)]
    rows, cols = torch.stack(pairs).unique(dim=1)
    values = (users[rows] * items[cols]).sum(1) + torch.randn(len(rows), generator=draw)
    ratings = Ratings(rows, cols, values, (2000, 1000))
    seen = torch.rand(len(ratings), generator=draw) < 0.9
    ratings, test = ratings.subset(seen), ratings.subset(~seen)
    return ratings, test, rmse(train(ratings, "mf", seed=0, progress=False), test)


@both
def test_nine_ratings_a_user_lose_nothing_to_mf_and_do_not_collapse_the_prior(name):
    ratings, test, error_of_mf = nine_ratings_a_user()
    options = {"epochs": 5, "batch_size": 2048}
    model = train(ratings, name, seed=0, progress=False, options=options)
    assert rmse(model, test) < 1.01 * error_of_mf
    model.blend.shares.fill_(1)
    assert rmse(model, test) < 0.85 * ratings.values.std()


@cache
def without_features(name):
    return train(simulated()[0].with_features(), name, **quick(name))


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_blend_finds_the_share_that_made_the_ratings(share):
    blend = copy.deepcopy(without_features("ncf").blend).cpu()
    draw = torch.Generator().manual_seed(0)
    rows, cols = torch.ones(80, 60).nonzero(as_tuple=True)
    plain = blend.factorization.score(rows, cols)
    departures, noise = torch.randn(2, len(rows), generator=draw)
    blend.weigh(rows, cols, plain + departures, plain + share * departures + 0.3 * noise)
    # No entry has an unrated user or item, so that share stays at its prior.
    assert blend.shares.tolist() == pytest.approx([1, share], abs=0.015)


def test_the_factors_of_a_blend_hold_for_ids_with_no_rating():
    ratings = simulated()[0]
    ratings = ratings.subset((ratings.rows > 2) & (ratings.cols > 2))
    model = train(ratings, "autoencoder", device="cpu", **QUICK)
    model.blend.shares.copy_(torch.tensor([0.8, 0.3]))
    left, right = model.predict_factors()
    expected = model(*torch.ones(80, 60).nonzero(as_tuple=True))
    torch.testing.assert_close((left @ right.T).flatten(), expected)


def test_validating_a_trained_model_does_not_change_it():
    model, test = copy.deepcopy(without_features("ncf")), simulated()[1]
    before = predict(model)
    own_trainer().validate(model, iter([(test.rows, test.cols, -test.values)]), verbose=False)
    torch.testing.assert_close(predict(model), before)


@both
def test_the_validation_slice_is_absorbed(name):
    ratings, test = simulated()
    options = {"epochs": 10, "batch_size": 256, "validation_share": 0.6}
    trained = train_with_holdout(ratings, name, seed=0, progress=False, options=options)
    # The test ratings are as unseen as the slice was, so they show the gain without flattery.
    before = (trained.holdout_predictions - trained.holdout.values).square().mean().sqrt()
    assert rmse(trained.model, test) < 0.95 * before


@all_three
@pytest.mark.parametrize(("factor", "shift"), [(1000.0, -5e4), (1e-3, 1e6)])
def test_units_change_nothing(name, factor, shift):
    ratings = simulated()[0].with_features()
    plain = predict(without_features(name))
    ratings.values = ratings.values * factor + shift
    found = (predict(train(ratings, name, **quick(name))) - shift) / factor
    torch.testing.assert_close(found, plain, atol=1e-3, rtol=0)


@all_three
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (3, 1), (5, 6)])
def test_one_rating_is_enough(name, shape):
    ratings = Ratings([0], [0], [4.0], shape, user_features=torch.arange(shape[0]))
    rows, cols = torch.ones(shape).nonzero(as_tuple=True)
    found = predict_entries(train(ratings, name, **quick(name)), rows, cols)
    torch.testing.assert_close(found, torch.full_like(found, 4.0), atol=0.05, rtol=0)


@all_three
def test_the_config_and_state_rebuild_a_model_of_transposed_ratings(name):
    ratings, test = (part.T for part in simulated())
    model = train(ratings, name, device="cpu", **quick(name))
    config, state = json.loads(json.dumps(model.get_config())), model.state_dict()
    with torch.device("meta"):
        shapes = {key: value.shape for key, value in type(model)(**config).state_dict().items()}
    assert shapes == {key: value.shape for key, value in state.items()}
    again = type(model)(**config)
    again.load_state_dict(state)
    assert torch.equal(again.eval()(test.rows, test.cols), model(test.rows, test.cols))

    # Training goes on from the loaded weights, and does not start over.
    gentle = own_trainer(max_steps=1)
    before = rmse(again, test)
    assert rmse(train(ratings, again, seed=1, trainer=gentle), test) == pytest.approx(before, 0.1)


@all_three
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precisions_with_clipping_and_accumulation(name, precision):
    ratings, test = simulated()
    trainer = own_trainer(
        max_epochs=4, precision=precision, gradient_clip_val=1.0, accumulate_grad_batches=2
    )
    options = {"folds": 2, "neighbours": 4} if name == "attention" else {"batch_size": 1024}
    model = train(ratings, name, seed=0, trainer=trainer, options=options)
    assert rmse(model, test) < 0.8 * test.values.std()


@all_three
def test_a_resumed_run_equals_an_uninterrupted_one(name, tmp_path):
    ratings = simulated()[0]
    keep = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    first = own_trainer(max_epochs=2, enable_checkpointing=True, callbacks=[keep])
    whole = train(ratings, name, trainer=first, **quick(name))
    path = tmp_path / "epoch=0.ckpt"
    resumed = train(ratings, name, trainer=own_trainer(max_epochs=2), ckpt_path=path, **quick(name))
    assert torch.equal(predict(resumed), predict(whole))
    assert predict(type(whole).load_from_checkpoint(path)).isfinite().all()


@all_three
@pytest.mark.filterwarnings("ignore:`max_epochs` was not set")
def test_a_trainer_without_a_limit_stops_with_the_schedule(name):
    trainer = own_trainer()
    train(simulated()[0], name, trainer=trainer, **quick(name))
    assert trainer.current_epoch == 2


class LargestTensor(TorchDispatchMode):
    cells = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        sizes = [part.numel() for part in tree_leaves(result) if isinstance(part, torch.Tensor)]
        self.cells = max([self.cells, *sizes])
        return result


@both
def test_nothing_grows_with_users_times_items(name):
    n = 1500
    diagonal = torch.arange(n)
    ratings = Ratings(diagonal, diagonal, diagonal % 5, (n, n), item_features=diagonal)
    with LargestTensor() as largest:
        model = train(ratings, name, progress=False, options={"epochs": 1, "batch_size": n})
        assert predict_entries(model, diagonal, diagonal.flip(0)).isfinite().all()
    # No more than a triangle of second moments for each user.
    assert n < largest.cells <= n * (model.rank + 2) * (model.rank + 3) // 2


@both
@pytest.mark.parametrize(
    "bad",
    [
        {"rank": 0},
        {"hidden": 10**9},
        {"activity_rank": -1},
        {"epochs": 0.5},
        {"learning_rate": 0.0},
        {"regularization": float("nan")},
    ],
)
def test_a_bad_hyperparameter_is_named(name, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        build_completer(name, 3, 3, bad)


@all_three
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_batches_alone_are_refused(name):
    ratings = simulated()[0]
    batches = [(ratings.rows, ratings.cols, ratings.values)]
    with pytest.raises(ModelError, match="has not seen its training ratings"):
        own_trainer(max_epochs=1).fit(build_completer(name, *ratings.shape), batches)


@both
def test_divergence_is_reported(name):
    options = {"learning_rate": 1e4, "epochs": 1}
    with pytest.raises(ModelError, match="diverged"):
        train(simulated()[0], name, seed=0, progress=False, options=options)
