import numpy as np
import pandas as pd
import pytest
import torch

from scmc_models.factorization import variational
from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.factorization.variational import Prior, point_moments, update_side
from scmc_models.shared import sparse
from scmc_models.shared.sparse import both_sides, pack, unpack
from scmc_torch import Ratings
from scmc_torch._internal import Processes
from scmc_torch.completer import predict_entries
from scmc_trainers.training import train, train_with_holdout


def low_rank(shape, rank, share, noise, seed=0):
    """Noisy ratings of unit variance, the same with NaN where unobserved, and those places."""
    random = np.random.default_rng(seed)
    full = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1])) / rank**0.5
    full += noise * random.normal(size=shape)
    missing = random.random(shape) >= share
    return full, np.where(missing, np.nan, full), torch.from_numpy(missing).nonzero(as_tuple=True)


def rmse(model, rows, cols, values):
    return float((predict_entries(model, rows, cols) - values).square().mean().sqrt())


@pytest.mark.parametrize(("d", "cells"), [(3, 1000), (12, 1000), (12, 1)])
def test_an_update_matches_the_posterior_written_out_entry_by_entry(d, cells, monkeypatch):
    """With 12 dimensions the moments fill two strips, and with one cell each row is a block."""
    monkeypatch.setattr(sparse, "BLOCK_CELLS", cells)
    monkeypatch.setattr(variational, "BLOCKS_A_PASS", 2)
    random = np.random.default_rng(0)
    ratings = Ratings.from_dense(low_rank((6, 5), 2, 0.6, 0.3)[1])
    by_user, by_item = both_sides(ratings, ratings.values, torch.device("cpu"))
    noise = 0.4
    prior = Prior(torch.from_numpy(random.normal(size=(6, d))), torch.eye(d).double() + 0.3)
    # A first update gives the items a covariance, which the second must account for.
    start = torch.from_numpy(random.normal(size=(6, d)))
    item_prior = Prior(prior.mean[:5], prior.covariance)
    items = update_side(by_item, start, point_moments(start), item_prior, noise)
    users = update_side(by_user, items.mean, items.moments, prior, noise)

    packed = torch.cat(list(items.moments), 1)[:, : (d + 1) * (d + 2) // 2]
    second = unpack(packed).numpy()  # of [1, factors, bias]
    precision, error = np.linalg.inv(prior.covariance.numpy()), 0.0
    for user in range(6):
        mine = ratings.rows == user
        rated = list(zip(ratings.cols[mine].tolist(), ratings.values[mine].tolist(), strict=True))
        system, target = precision.copy(), precision @ prior.mean[user].numpy()
        for item, value in rated:
            system += second[item, :d, :d] / noise
            target += (value * second[item, 0, :d] - second[item, d, :d]) / noise
        mean, covariance = np.linalg.solve(system, target), np.linalg.inv(system)
        np.testing.assert_allclose(users.mean[user], mean, atol=1e-10)
        for item, value in rated:
            x = np.append(mean, 1)
            error += value**2 - 2 * value * x @ second[item, 0] + x @ second[item] @ x
            error += (covariance * second[item, :d, :d]).sum()
    assert float(users.squared_error) == pytest.approx(error, rel=1e-9)
    assert torch.equal(pack(unpack(packed)), packed)


@pytest.mark.parametrize(
    ("shape", "rank", "share", "noise", "unit", "offset"),
    [
        ((200, 150), 5, 0.3, 0.001, 1e3, 5e3),
        ((200, 150), 5, 0.3, 0.05, 1e-20, 0),
        ((200, 150), 5, 0.3, 0.05, 1, 1e9),
        ((200, 200), 5, 0.1, 0.3, 1, 0),
        ((200, 200), 16, 0.5, 0.05, 1, 0),
    ],
)
def test_error_is_within_twice_the_noise(shape, rank, share, noise, unit, offset, device):
    full, observed, missing = low_rank(shape, rank, share, noise)
    ratings = Ratings.from_dense(observed * unit + offset)
    model = train(ratings, seed=0, progress=False, device=device)
    truth = torch.from_numpy(full)[missing] * unit + offset
    assert rmse(model, *missing, truth) < 2 * noise * unit


def test_pure_noise_is_not_fitted():
    full, observed, missing = low_rank((100, 80), 1, 0.2, 100.0)
    model = train(Ratings.from_dense(observed), seed=0, progress=False)
    assert rmse(model, *missing, torch.from_numpy(full)[missing]) < 1.03 * full.std()


@pytest.mark.parametrize("name", ["mf", "als", "svt", "nnm"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (40, 30)])
def test_constant_ratings_are_predicted(name, shape):
    ratings = Ratings.from_dense(np.full(shape, -7.5))
    model = train(ratings, name, seed=0, progress=False)
    assert rmse(model, ratings.rows, ratings.cols, -7.5) < 1e-4


def test_a_long_diagonal_needs_nothing_dense():
    n = 100_000
    values = torch.randn(n, generator=torch.Generator().manual_seed(0))
    ratings = Ratings(torch.arange(n), torch.arange(n), values, (n, n))
    model = train(ratings, seed=0, progress=False, options={"max_epochs": 1})
    assert sum(tensor.numel() for tensor in model.state_dict().values()) < 60 * n
    assert predict_entries(model, torch.arange(9), torch.arange(1, 10)).abs().max() < 3


def test_the_validation_slice_is_predicted_first_and_absorbed_afterwards():
    ratings = Ratings.from_dense(low_rank((80, 60), 3, 0.3, 0.3)[1])
    trained = train_with_holdout(ratings, seed=0, progress=False)
    held = trained.holdout
    before = float((trained.holdout_predictions - held.values).square().mean().sqrt())
    assert rmse(trained.model, held.rows, held.cols, held.values) < 0.75 * before


def test_trained_weights_load_into_a_model_of_undecided_rank():
    ratings = Ratings.from_dense(low_rank((40, 30), 2, 0.5, 0.1)[1])
    model, fresh = train(ratings, seed=0, progress=False), MatrixFactorization(40, 30)
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh.eval()(ratings.rows, ratings.cols), model(ratings.rows, ratings.cols))


def test_rank_zero_fits_biases_alone():
    random = np.random.default_rng(0)
    full = random.normal(size=(30, 1)) + random.normal(size=20)
    options = {"rank": 0, "pattern_rank": 0}
    ratings = Ratings.from_dense(full)
    model = train(ratings, seed=0, progress=False, options=options)
    assert rmse(model, ratings.rows, ratings.cols, ratings.values) < 0.01


def test_movielens_error_and_clipping(data_dir):
    def read(name):
        table = pd.read_csv(data_dir / "ml-100k" / name, sep="\t", header=None).to_numpy()
        return Ratings(table[:, 0] - 1, table[:, 1] - 1, table[:, 2], (943, 1682))

    model, test = train(read("u1.base"), seed=0, progress=False), read("u1.test")
    assert rmse(model, test.rows, test.cols, test.values) <= 0.905
    predictions = predict_entries(model, test.rows, test.cols)
    assert (predictions.min(), predictions.max()) == (1, 5)


@pytest.mark.parametrize("counts", [[5, 1, 1, 3, 2, 0], [90, 1, 1], [0, 0, 1, 0, 99]])
def test_every_process_gets_a_run_of_users_however_uneven_they_are(counts):
    runs = [sparse._users_of(torch.tensor(counts), Processes(process, 3)) for process in range(3)]
    assert all(run.stop > run.start for run in runs)
    users = list(range(len(counts)))
    assert [user for run in runs for user in users[run]] == users


def test_users_solved_in_bands_give_the_same_model(monkeypatch):
    matrix = low_rank((150, 20), 2, 0.4, 0.3)[1]
    matrix[40:70] = np.nan  # a whole band without ratings
    ratings = Ratings.from_dense(matrix)
    settings = {"seed": 0, "progress": False, "options": {"max_epochs": 2, "rank": 11}}
    whole = train(ratings, **settings)
    monkeypatch.setattr(variational, "BAND", 1)
    banded = train(ratings, **settings)
    torch.testing.assert_close(banded.state_dict(), whole.state_dict(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("options", [{"rank": 0}, {"pattern_rank": 0}])
def test_a_rank_of_zero_trains_with_several_threads(options):
    full, observed, missing = low_rank((60, 50), 1, 0.5, 0.1)
    effects = np.linspace(0, 9, 60)[:, None]
    model = train(Ratings.from_dense(observed + effects), options=options, seed=0, progress=False)
    assert rmse(model, *missing, torch.from_numpy(full + effects)[missing]) < 1.2 * full.std()
