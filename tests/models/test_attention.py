import copy
from functools import cache
from types import MappingProxyType

import pytest
import torch

from scmc_models.attention import examples as crossfit
from scmc_models.attention import neighbours, search
from scmc_models.attention.model import Attention
from scmc_models.factorization import inner
from scmc_models.shared.activity import has_structure
from scmc_torch import Ratings
from scmc_torch.completer import predict_entries
from scmc_torch.errors import ModelError
from scmc_trainers.testing import CompleterContract
from scmc_trainers.training import train
from tests.simulated_device import counting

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
    monkeypatch.setattr(inner, "MAX_SWEEPS", inner.MIN_SWEEPS)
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
    keys = hood.items.keys * hood.items.emphasis.sqrt()
    for row, col, tokens in zip(rows, cols, reading.tokens[:, 0], strict=True):
        others = (ratings.rows == row) & (ratings.cols != col)
        likest = (keys[ratings.cols[others]] @ keys[col]).argsort(descending=True)[:16]
        expected = trained().standardise(ratings.values[others][likest]).float()
        torch.testing.assert_close(tokens[:, 8].sort().values, expected.sort().values)


@pytest.mark.parametrize("n_keys", [50, 400])
@pytest.mark.parametrize("n", [0, 3, 500])
@pytest.mark.parametrize("where", ["cpu", "second_device"])
def test_the_search_finds_what_sorting_does(n_keys, n, where, request):
    device = where if where == "cpu" else request.getfixturevalue(where)
    draw = torch.Generator().manual_seed(0)
    keys, queries = (torch.rand(size, 3, generator=draw) for size in (n_keys, n))
    others = (torch.arange(900) * 7 % n_keys).int()
    ends = 900 - torch.randint(20, (n,), generator=draw) * 40
    spans = torch.stack([ends - torch.randint(46, (n,), generator=draw), ends], 1)
    barred = others[ends - 2].long()
    inputs = [part.to(device) for part in (queries, keys, others, spans, barred)]
    found, places = (part.cpu() for part in search.likest(*inputs, count=6, widest=45))

    place = torch.arange(900)
    allowed = (spans[:, :1] <= place) & (place < spans[:, 1:]) & (others != barred[:, None])
    every = (queries @ keys[others].T).where(allowed, search.ABSENT)
    expected = every.sort(descending=True).values[:, :6]
    torch.testing.assert_close(found.sort(descending=True).values, expected)
    torch.testing.assert_close(found[:, -1], expected[:, -1])
    present = found > search.ABSENT
    torch.testing.assert_close(every.gather(1, places.long())[present], found[present])


def test_a_device_gets_few_operations_and_is_never_waited_for(second_device):
    rows, cols = torch.ones(60, 120).nonzero(as_tuple=True)
    model = copy.deepcopy(trained()).to(second_device)
    entries = rows.to(second_device), cols.to(second_device)
    with torch.no_grad(), counting() as traffic:
        found = model(*entries)
    assert traffic.operations < 700
    assert not traffic.reads
    torch.testing.assert_close(found.cpu(), trained()(rows, cols), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("within", "expected"), [(0.2, False), (0.4, True)])
def test_camps_are_told_from_a_random_pattern(within, expected):
    draw = torch.Generator().manual_seed(0)
    same_camp = torch.arange(200)[:, None] % 2 == torch.arange(100) % 2
    busy = 0.5 + torch.rand(200, 1, generator=draw)
    rated = torch.rand(200, 100, generator=draw) < busy * torch.where(same_camp, within, 0.2)
    ratings = Ratings.from_dense(torch.where(rated, 1.0, torch.nan))
    held = torch.rand(len(ratings), generator=draw) < 0.2
    assert has_structure(ratings.subset(~held), ratings.subset(held)) is expected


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
