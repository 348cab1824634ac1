from functools import cache
from types import MappingProxyType

import pytest
import torch

from scmc_models.attention import examples as crossfit
from scmc_models.attention import neighbours
from scmc_models.attention.model import Attention
from scmc_torch import Ratings
from scmc_torch.completer import predict_entries
from scmc_torch.errors import ModelError
from scmc_trainers.testing import CompleterContract
from scmc_trainers.training import train

QUICK = {"seed": 0, "progress": False, "device": "cpu", "options": {"epochs": 3, "folds": 3}}


@cache
def simulated():
    """Training and test ratings: of rank 2, plus a part that twins with like features share."""
    draw = torch.Generator().manual_seed(0)
    matrix = torch.randn(60, 2, generator=draw) @ torch.randn(2, 120, generator=draw) / 2
    matrix += torch.randn(60, 40, generator=draw).repeat(1, 3)
    matrix += 0.1 * torch.randn(matrix.shape, generator=draw)
    full = Ratings.from_dense(
        matrix, item_features=torch.randn(40, 50, generator=draw).repeat(3, 1)
    )
    seen = torch.rand(len(full), generator=draw) < 0.7
    return full.subset(seen), full.subset(~seen)


@cache
def trained():
    return train(
        simulated()[0], "attention", **QUICK | {"options": {"folds": 3, "rank": 3, "epochs": 10}}
    )


def rmse(predictions, ratings):
    return float((predictions - ratings.values).square().mean().sqrt())


def test_neighbours_supply_what_the_factorization_cannot():
    model, test = trained(), simulated()[1]
    left, right = model.predict_factors()
    plain = rmse((left @ right.T)[test.rows, test.cols], test)
    assert rmse(predict_entries(model, test.rows, test.cols), test) < 0.6 * plain


def test_a_training_example_knows_nothing_of_its_own_rating(monkeypatch):
    monkeypatch.setattr(crossfit, "MAX_SWEEPS", crossfit.MIN_SWEEPS)
    ratings = simulated()[0]

    def examples(values):
        model = Attention(*ratings.shape, folds=3, rank=3)
        model.prepare(Ratings(ratings.rows, ratings.cols, values, ratings.shape))
        return model._examples.reading

    # Two ratings of the last fold swap places, which leaves their mean and range as they were.
    order = torch.randperm(len(ratings), generator=crossfit.generator(0, "folds"))
    pair = order[-2:]
    before = examples(ratings.values)
    after = examples(ratings.values.index_put((pair,), ratings.values[pair.flip(0)]))
    torch.testing.assert_close(after.scores[pair], before.scores[pair], atol=1e-6, rtol=0)
    # Residuals are in units of the first fold's error, which the swap nudges.
    torch.testing.assert_close(after.tokens[pair], before.tokens[pair], atol=0, rtol=0.01)
    assert (after.scores - before.scores).abs().max() > 1e-3


def test_the_neighbours_are_the_likest_other_ratings(monkeypatch):
    ratings, hood = simulated()[0], trained().neighbourhood
    rows, cols = ratings.rows[::500], ratings.cols[::500]
    reading = hood(rows, cols, torch.tensor(1.0))
    keys = hood.items.keys[:, : -neighbours.N_SCALARS]
    for row, col, tokens in zip(rows, cols, reading.tokens[:, 0], strict=True):
        others = (ratings.rows == row) & (ratings.cols != col)
        likest = (keys[ratings.cols[others]] @ keys[col]).argsort(descending=True)[:32]
        expected = trained().standardise(ratings.values[others][likest]).float()
        torch.testing.assert_close(tokens[:, 8].sort().values, expected.sort().values)


def test_both_ways_to_compare_agree():
    draw = torch.Generator().manual_seed(0)
    keys = torch.randn(50, 9, generator=draw)
    candidates = torch.randint(50, (3, 20), generator=draw)
    by_product = neighbours._likeness(keys[:3], keys, candidates)
    by_gathering = neighbours._likeness(keys[:3], keys, candidates[:, :5])
    torch.testing.assert_close(by_gathering, by_product[:, :5])


def test_popular_items_and_many_ratings_are_sampled(monkeypatch):
    monkeypatch.setattr(neighbours, "MAX_CANDIDATES", 35)
    monkeypatch.setattr(crossfit, "MAX_EXAMPLES", 1000)
    ratings, test = simulated()
    model = train(ratings, "attention", **QUICK)
    kept = model.neighbourhood.items.offsets.diff()
    assert torch.equal(kept, ratings.item_counts.clamp(max=35))
    assert rmse(predict_entries(model, test.rows, test.cols), test) < 0.8 * test.values.std()


@torch.no_grad()
def test_probabilities_are_those_of_the_entries_asked_for():
    model, test = trained(), simulated()[1]
    rows, cols = test.rows[:9].clone(), test.cols[:9]
    fresh = model.predict_probabilities(rows, cols)
    model(rows, cols)
    assert torch.equal(model.predict_probabilities(rows, cols), fresh)
    model(rows, cols)
    rows[0] += 1
    assert not torch.equal(model.predict_probabilities(rows, cols)[0], fresh[0])


def test_an_untrained_model_says_so():
    with pytest.raises(ModelError, match="train it first"):
        Attention(3, 3)(torch.tensor([0]), torch.tensor([0]))


class TestAttention(CompleterContract):
    model = "attention"
    options = MappingProxyType({"epochs": 2, "folds": 2})
