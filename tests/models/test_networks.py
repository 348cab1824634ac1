"""What the networks add: structure that no factorization finds, and distributions."""

from functools import cache

import pandas as pd
import pytest
import torch

from scmc_torch import Ratings
from scmc_torch.completer import predict_entries
from scmc_torch.errors import ModelError
from scmc_trainers.training import train

OPTIONS = {
    "attention": {"epochs": 8, "folds": 3, "neighbours": 8, "batch_size": 512},
    "ncf": {"epochs": 4, "rank": 4, "validation_share": 0.1, "batch_size": 512},
    "autoencoder": {"epochs": 4, "rank": 4, "validation_share": 0.1, "batch_size": 512},
}
each_model = pytest.mark.parametrize("name", OPTIONS)


def split(matrix, share, draw, **features):
    full = Ratings.from_dense(matrix, **features)
    luck = torch.rand(len(full), generator=draw)
    return full.subset(luck < share), full.subset((luck >= share) & (luck < 2 * share))


def fitted(ratings, name, options):
    return train(ratings, name, seed=0, progress=False, device="cpu", options=options)


def rmse(model, ratings):
    errors = predict_entries(model, ratings.rows, ratings.cols) - ratings.values
    return float(errors.square().mean().sqrt())


@cache
def ripples():
    """Ratings that rise and fall with the distance between a user's features and an item's."""
    draw = torch.Generator().manual_seed(0)
    users, items = (2 * torch.rand(n, 3, generator=draw) - 1 for n in (300, 200))
    matrix = (3 * torch.cdist(users, items)).cos() + 0.1 * torch.randn(300, 200, generator=draw)
    features = {"user_features": pd.DataFrame(users), "item_features": pd.DataFrame(items)}
    return split(matrix, 0.08, draw, **features)


@cache
def error_of_mf_on_ripples():
    ratings, test = ripples()
    return rmse(fitted(ratings, "mf", {}), test)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ncf", {"epochs": 16, "batch_size": 512, "learning_rate": 0.02}),
        ("attention", {"epochs": 20, "folds": 3, "neighbours": 4, "learning_rate": 0.02}),
    ],
)
def test_a_network_is_far_ahead_where_features_act_nonlinearly(name, options):
    ratings, test = ripples()
    assert rmse(fitted(ratings, name, options), test) < 0.6 * error_of_mf_on_ripples()


@cache
def floored(name, stars):
    """A model of ratings with a pile at 1, and test ratings. A third of the users are erratic."""
    draw = torch.Generator().manual_seed(0)
    signal = 2 + torch.randn(90, 1, generator=draw) / 2 + torch.randn(120, generator=draw)
    noise = torch.where(torch.arange(90) % 3 == 0, 1.2, 0.3)[:, None]
    matrix = (signal + noise * torch.randn(90, 120, generator=draw)).clamp(min=1)
    ratings, test = split(matrix.round().clamp(max=5) if stars else matrix, 0.5, draw)
    return fitted(ratings, name, OPTIONS[name]), test


@each_model
@pytest.mark.parametrize("stars", [True, False])
@torch.no_grad()
def test_probabilities_are_calibrated_on_unseen_ratings(name, stars):
    with torch.enable_grad():
        model, test = floored(name, stars)
    levels = model.levels
    assert levels[0] == 1
    assert levels.tolist() == [1, 2, 3, 4, 5] if stars else len(levels) == 128
    chances = model.predict_probabilities(test.rows, test.cols)
    torch.testing.assert_close(chances.sum(1), torch.ones(len(test)))
    truth = (test.values[:, None] - levels).abs().argmin(1, keepdim=True)

    # A randomised probability integral transform is uniform, for calm and erratic users alike.
    luck = torch.rand(len(test), 1, generator=torch.Generator().manual_seed(0))
    places = (chances.cumsum(1).gather(1, truth) - luck * chances.gather(1, truth))[:, 0]
    for users in (test.rows % 3 == 0, test.rows % 3 != 0):
        central = ((places[users] > 0.1) & (places[users] < 0.9)).float().mean()
        assert central == pytest.approx(0.8, abs=0.06)
    likely = chances[:, 0] > 0.5
    at_floor = (truth[likely] == 0).float().mean()
    assert chances[likely, 0].mean() == pytest.approx(float(at_floor), abs=0.06)


def test_bins_wider_than_the_error_are_not_offered():
    draw = torch.Generator().manual_seed(0)
    matrix = torch.randn(40, 1, generator=draw) + torch.randn(30, generator=draw)
    matrix += 0.001 * torch.randn(40, 30, generator=draw)
    assert fitted(Ratings.from_dense(matrix), "attention", {"epochs": 1, "folds": 2}).levels is None


def test_without_a_validation_slice_ncf_has_no_distribution():
    model = fitted(ripples()[0], "ncf", {"epochs": 1, "validation_share": 0, "batch_size": None})
    assert model.levels is None
    with pytest.raises(ModelError, match="no distribution"):
        model.predict_probabilities(torch.tensor([0]), torch.tensor([0]))


@pytest.mark.parametrize(
    ("name", "slack"), [("autoencoder", 1e-5), ("ncf", 0.02), ("attention", 0.5)]
)
def test_the_factors_give_the_predictions(name, slack):
    model, test = floored(name, False)
    left, right = model.predict_factors()
    predictions = predict_entries(model, test.rows, test.cols)
    gaps = (left @ right.T)[test.rows, test.cols] - predictions
    assert gaps.square().mean().sqrt() < slack * predictions.std()
