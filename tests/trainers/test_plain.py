import numpy as np
import pytest
import torch
from torch import nn

from scmc_torch import ModelError, Ratings
from scmc_torch.completer import Rescaled, predict_entries
from scmc_trainers import fit, train
from scmc_trainers.testing import CompleterContract

SHAPE = 50, 40


class Tower(nn.Module):
    """Sparse embeddings, batch norm, dropout and an `[n, width]` output."""

    def __init__(self, n_users, n_items, width=1):
        super().__init__()
        self.users = nn.Embedding(n_users, 4, sparse=True)
        self.items = nn.Embedding(n_items, 4, sparse=True)
        layers = nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1)
        self.head = nn.Sequential(*layers, nn.Linear(16, width))

    def forward(self, rows, cols):
        return self.head(torch.cat([self.users(rows), self.items(cols)], 1))


class Additive(nn.Module):
    def __init__(self, finish=lambda x: x):
        super().__init__()
        self.users, self.items = (nn.Parameter(torch.zeros(n)) for n in SHAPE)
        self.finish = finish

    def forward(self, rows, cols):
        return self.finish(self.users[rows] + self.items[cols])


def stars():
    rng = np.random.default_rng(0)
    full = 3.4 + 0.5 * rng.normal(size=(SHAPE[0], 1)) + 0.5 * rng.normal(size=SHAPE[1])
    return np.where(rng.random(SHAPE) < 0.5, full.clip(1, 5), np.nan)


def seeded(build, *args):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build(*args)


class TestAPlainModule(CompleterContract):
    model = Tower
    options = {"max_epochs": 10}  # noqa: RUF012


def test_a_plain_module_gives_valid_coverage():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(200, 1)) + rng.normal(size=100) + 0.5 * rng.normal(size=(200, 100))
    seen, n = rng.random(full.shape) < 0.5, 1000
    predictor = fit(
        Ratings.from_dense(np.where(seen, full, np.nan)),
        seeded(Tower, *full.shape),
        group_size=2,
        n_groups=n,
        sampling_weights="uniform",
        seed=0,
        progress=False,
        options={"max_epochs": 3},
    )
    items = rng.integers(100, size=4 * n)
    users = (rng.random((4 * n, 200)) + seen.T[items]).argsort(1)[:, :2]
    region = predictor.predict(users.tolist(), items.tolist(), alpha=0.1)
    coverage = float(region.contains(full[users, items[:, None]]).double().mean())
    assert abs(coverage - 0.9) < 4 * (0.09 / n + 0.09 / (4 * n)) ** 0.5


@pytest.mark.parametrize(
    ("finish", "unit", "untouched"),
    [
        (lambda x: x, 1, False),
        (lambda x: x, 1000, False),
        (lambda x: x + 3.4, 1, True),
        (lambda x: 1 + 4 * x.sigmoid(), 1, True),
        (lambda x: x + 3400, 1000, False),
    ],
)
def test_a_module_is_rescaled_only_if_it_needs_to_be(finish, unit, untouched):
    ratings, module = Ratings.from_dense(stars() * unit), Additive(finish)
    model = train(ratings, module, seed=0, progress=False, options={"max_epochs": 12})
    assert model.module is module
    assert ((model.shift, model.spread) == (0, 1)) == untouched
    errors = predict_entries(model, ratings.rows, ratings.cols) - ratings.values
    assert errors.square().mean().sqrt() < 0.15 * unit


def test_batch_norm_never_meets_a_batch_of_one():
    ratings = Ratings.from_dense(np.arange(33.0).reshape(3, 11))
    options = {"batch_size": 32, "validation_share": 0, "max_epochs": 2}
    model = train(ratings, seeded(Tower, 3, 11), seed=0, progress=False, options=options)
    assert model.module.head[1].num_batches_tracked == 4


def test_spreads_and_quantiles_pass_through_in_the_ratings_units():
    class Uncertain(Additive):
        def predict_spread(self, rows, cols):
            return torch.ones(len(rows))

        def predict_quantiles(self, rows, cols):
            return torch.tensor([-1.0, 2.0]).expand(len(rows), 2)

    model, at = Rescaled(Uncertain(), 100, 10), torch.zeros(1, dtype=torch.long)
    assert model.predict_spread(at, at).tolist() == [10]
    assert model.predict_quantiles(at, at).tolist() == [[90, 120]]
    assert not hasattr(Rescaled(Additive()), "predict_spread")
    assert not hasattr(Rescaled(Additive()), "predict_quantiles")


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (seeded(Tower, *SHAPE, 2), {}, r"must return shape.*, 2\]"),
        (seeded(Tower, 5, 5), {}, "50 users and 40 items.*IndexError"),
        (Additive(), {"learning_rate": 1e9}, "diverged.*learning rate"),
        (Additive(lambda x: x * torch.nan), {}, "diverged.*nan"),
    ],
)
def test_a_faulty_module_is_named(module, options, message):
    with pytest.raises(ModelError, match=message):
        train(Ratings.from_dense(stars()), module, seed=0, progress=False, options=options)
