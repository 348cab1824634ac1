import pytest
import torch

from benchmarks.recommenders import (
    RECOMMENDERS,
    descend,
    factorization,
    neighbours,
    split_at_random,
)
from scmc_torch import Ratings, read_ratings
from scmc_torch.checks.leaks import find_leak, remember
from scmc_torch.completer import predict_entries
from scmc_torch.data import blocks
from scmc_torch.storage.modules import pack_model, unpack_model
from tests.cases import Means, lookup

TRUTH = 3 + torch.randn(200, 3, generator=torch.Generator().manual_seed(0)).double() @ (
    0.4 * torch.randn(3, 120, generator=torch.Generator().manual_seed(1)).double()
)


def simulated(seed=0, noise=0.7, density=0.25):
    random = torch.Generator().manual_seed(10 + seed)
    noisy = TRUTH + noise * torch.randn(TRUTH.shape, generator=random)
    observed = torch.rand(TRUTH.shape, generator=random) < density
    return Ratings.from_dense(noisy.round().where(observed, torch.nan), missing=[])


@pytest.fixture(scope="module", params=["simulated", "ml-100k"])
def parts(request):
    if request.param == "simulated":
        ratings = simulated()
    else:
        ratings = read_ratings(request.getfixturevalue("data_dir") / "ml-100k" / "u.data")
    return ratings, *split_at_random(ratings, 0.15, seed=0)


def verdict(model, train, aside):
    predictions = predict_entries(model, aside.rows, aside.cols)
    return find_leak(model, train, aside.rows, aside.cols, aside.values, predictions)


@pytest.mark.parametrize("name", RECOMMENDERS)
def test_a_clean_model_raises_no_alarm(name, parts):
    _, train, aside = parts
    assert verdict(lookup(RECOMMENDERS[name](train)), train, aside) is None


@pytest.mark.parametrize(
    "build", [neighbours, lambda ratings: factorization(ratings, 16, 1), RECOMMENDERS["item means"]]
)
def test_a_model_of_all_the_ratings_is_found(build, parts):
    ratings, train, aside = parts
    assert "calibration ratings" in verdict(lookup(build(ratings)), train, aside)


@pytest.mark.parametrize("noise", [0, 0.7])
@pytest.mark.parametrize("shrinkage", [1, 0.7])
@pytest.mark.parametrize("density", [0.08, 0.25])
def test_a_model_that_knows_the_truth_is_no_leak(noise, shrinkage, density):
    train, aside = split_at_random(simulated(noise=noise, density=density), 0.15, seed=0)
    assert verdict(lookup(3 + shrinkage * (TRUTH - 3)), train, aside) is None


def test_a_model_that_follows_a_drift_half_way_is_no_leak():
    train, aside = split_at_random(simulated(), 0.15, seed=0)
    drift = 0.6 * torch.randn(200, generator=torch.Generator().manual_seed(2))
    later = Ratings(aside.rows, aside.cols, aside.values + drift[aside.rows], aside.shape)
    assert verdict(lookup(TRUTH + drift[:, None] / 2), train, later) is None


def test_the_record_survives_a_file_and_tells_other_data_apart(second_device):
    ratings = simulated()
    first_train, first_aside = split_at_random(ratings, 0.15, seed=0)
    model = Means(first_train)
    remember(model, first_train, from_scratch=True)
    tensors = {}
    loaded = unpack_model(pack_model(model, tensors), tensors, Means(ratings)).to(second_device)

    train, aside = split_at_random(ratings, 0.001, seed=1)  # too few for any statistics
    assert "was trained on some" in verdict(loaded, train, aside)
    assert verdict(loaded, first_train, first_aside) is None
    assert verdict(loaded, *split_at_random(simulated(seed=1), 0.15, seed=0)) is None


def test_a_model_of_our_own_is_only_tested_once_it_has_changed():
    ratings = simulated()
    train, aside = split_at_random(ratings, 0.15, seed=0)
    model = Means(train)
    remember(model, train, from_scratch=True)
    predictions = predict_entries(model, aside.rows, aside.cols)
    hook = model.register_forward_hook(lambda *_: pytest.fail("the model was called"))
    assert find_leak(model, train, aside.rows, aside.cols, aside.values, predictions) is None
    hook.remove()
    model.load_state_dict(Means(ratings).state_dict())
    assert verdict(model, train, aside)


def test_a_table_that_holds_only_the_set_aside_entries():
    train, aside = split_at_random(simulated(), 0.15, seed=0)
    table = torch.full(train.shape, torch.nan).double()
    table[aside.rows, aside.cols] = TRUTH[aside.rows, aside.cols]
    assert verdict(lookup(table), train, aside) is None


@pytest.mark.parametrize("rank", [4, 16])
def test_a_refit_after_early_stopping_is_found(rank, data_dir):
    everything = read_ratings(data_dir / "jester" / "ratings.csv.gz")
    ratings = split_at_random(everything, 0.15, seed=1)[1]
    train, aside = split_at_random(ratings, 0.2, seed=0)
    stopped, epochs = descend(train, 20, aside, rank=rank)
    assert verdict(stopped, train, aside) is None
    assert "fitted to the calibration" in verdict(
        descend(ratings, epochs, rank=rank)[0], train, aside
    )


def test_a_table_without_the_missing_entries_is_still_tested():
    ratings = simulated()
    train, aside = split_at_random(ratings, 0.15, seed=0)
    table = torch.full(train.shape, torch.nan)
    rated = ratings.rows, ratings.cols
    table[rated] = RECOMMENDERS["both means"](ratings)[rated]
    assert "fitted to the calibration" in verdict(lookup(table), train, aside)


@pytest.mark.parametrize(("rating_scale", "prediction_scale"), [(0, 0), (0, 1), (1, 1e200)])
def test_equal_ratings_and_absurd_predictions_are_no_leak(rating_scale, prediction_scale):
    ratings = simulated()
    ratings = Ratings(ratings.rows, ratings.cols, rating_scale * ratings.values, ratings.shape)
    parts = split_at_random(ratings, 0.15, seed=0)
    assert verdict(lookup(prediction_scale * TRUTH), *parts) is None


def test_the_training_ratings_are_read_in_blocks_and_never_copied(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 512)
    ratings = simulated()
    kept = torch.arange(len(ratings)) % 7 > 0
    train, aside = blocks.select(ratings, kept), ratings.subset(~kept)
    assert "calibration ratings" in verdict(lookup(neighbours(ratings)), train, aside)
    assert verdict(lookup(neighbours(ratings.subset(kept))), train, aside) is None
    assert not {"rows", "cols", "values"} & vars(train).keys()
