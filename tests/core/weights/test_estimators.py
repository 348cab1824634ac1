import numpy as np
import pytest
import torch

from scmc_torch import (
    Groups,
    LimitError,
    LowRankLogistic,
    NuclearNorm,
    Ratings,
    RowByColumn,
    balanced_split,
    calibrate,
    simulate,
)
from scmc_torch.weights.nuclear_norm import project_nuclear
from scmc_torch.weights.row_column import _smoothed, match_counts
from scmc_torch.weights.spectrum import pattern_spectrum
from tests.cases import random_ratings, zero


def chances(weights):
    return -np.expm1(-weights.columns(torch.arange(weights.shape[1])).T.numpy())


def drawn(chance):
    seen = np.random.default_rng(0).random(chance.shape) < chance
    return Ratings(*np.nonzero(seen), np.ones(seen.sum()), chance.shape)


def test_row_by_column_recovers_a_product_even_where_it_saturates():
    random = np.random.default_rng(1)
    truth = -np.expm1(-0.3 * random.lognormal(size=(600, 1)) * random.lognormal(size=500))
    ratings = drawn(truth)
    found = chances(RowByColumn().fit(ratings))
    assert np.abs(found - truth).mean() < 0.02
    np.testing.assert_allclose(found.sum(0), _smoothed(ratings.item_counts, 600), rtol=0.01)
    noise = np.sqrt(ratings.item_counts.numpy() + 1)  # smoothing moves a count by less than chance
    assert (np.abs(found.sum(0) - ratings.item_counts.numpy()) < noise).all()


def test_a_product_pattern_keeps_the_weights_that_match_its_counts():
    for seed in range(10):
        ratings = simulate(300, 200, 12_000, seed=seed).ratings
        matched = match_counts(ratings.user_counts, ratings.item_counts)
        assert torch.equal(RowByColumn().fit(ratings).col, matched.col)


def test_the_ratings_of_a_new_release_stand_for_the_entries_that_it_lacks():
    random = np.random.default_rng(2)
    activity = random.lognormal(0, 0.9, (2000, 1))
    new = np.arange(300) < 30  # as popular as the rest, but with light and heavy users alike
    ratings = drawn(-np.expm1(-0.06 * np.where(new, 1.35, activity)))
    seen = np.zeros(ratings.shape, bool)
    seen[ratings.rows, ratings.cols] = True

    def new_against_old(weights):
        stood_for = (seen * (1 / chances(weights) - 1)).sum(0) / (~seen).sum(0)
        return stood_for[new].mean() / stood_for[~new].mean()

    assert new_against_old(match_counts(ratings.user_counts, ratings.item_counts)) > 1.7
    assert new_against_old(RowByColumn().fit(ratings)) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("shape", [(300, 300), (2000, 1), (2000, 2), (5, 2000), (1, 50)])
def test_a_pattern_that_is_even_up_to_chance_gets_even_weights(shape):
    found = [chances(RowByColumn().fit(random_ratings(shape, 0.3, seed))) for seed in range(20)]
    assert np.sum(np.std(found, axis=(1, 2)) < 1e-12) >= 17  # each side errs one time in forty


@pytest.mark.parametrize(("shape", "rate"), [((240, 180), 0.4), ((3000, 2400), 0.04)])
def test_the_low_rank_model_finds_clusters_on_whole_and_on_sampled_cells(shape, rate):
    home = np.arange(shape[0])[:, None] % 3 == np.arange(shape[1]) % 3
    weights = LowRankLogistic(iterations=15).fit(drawn(np.where(home, rate, rate / 8)))
    found = chances(weights)
    assert weights.left.shape[1] == 2 + 2
    assert found[home].mean() == pytest.approx(rate, rel=0.1)
    assert found[~home].mean() == pytest.approx(rate / 8, rel=0.25)


def test_the_low_rank_model_invents_no_structure():
    assert LowRankLogistic().fit(random_ratings((300, 200), 0.1)).left.shape[1] == 2


def test_the_nuclear_projection_shrinks_singular_values_evenly():
    u, _, v = torch.linalg.svd(torch.randn(3, 7, generator=torch.Generator().manual_seed(0)), False)
    matrix = (u * torch.tensor([5.0, 3, 1])) @ v
    torch.testing.assert_close(project_nuclear(matrix, 4), (u * torch.tensor([3.0, 1, 0])) @ v)
    torch.testing.assert_close(project_nuclear(matrix, 10), matrix)


def test_the_nuclear_norm_estimate_meets_its_constraints_and_the_base_rate():
    truth = np.where(np.arange(160) < 80, 0.2, 0.04) * np.ones((200, 1))
    found = chances(NuclearNorm().fit(drawn(truth)))
    assert found.mean() == pytest.approx(0.12, abs=0.01)
    assert found[:, :80].mean() > 1.5 * found[:, 80:].mean()
    plain = chances(NuclearNorm(rank=2, intercept=False, iterations=150).fit(drawn(truth)))
    logits = np.log(plain / (1 - plain))
    assert np.abs(logits).max() <= 1 + 1e-9
    assert np.linalg.norm(logits, "nuc") <= 1.02 * np.sqrt(2 * truth.size)


def test_the_nuclear_norm_estimator_refuses_a_large_matrix():
    with pytest.raises(LimitError, match="4,000,000 cells"):
        NuclearNorm().fit(Ratings([0], [0], [1], (3000, 3000)))


@pytest.mark.parametrize("name", ["row_column", "low_rank", "nuclear_norm"])
def test_empty_and_full_rows_and_columns_give_no_nan(name):
    observed = simulate(40, 30, 400, seed=0).ratings
    matrix = np.full((41, 34), np.nan)
    matrix[observed.rows, observed.cols] = observed.values
    matrix[:40, 30], matrix[:38, 31], matrix[:, 32] = 1, 2, 3
    for ratings in (Ratings.from_dense(matrix), Ratings.from_dense(np.delete(matrix, 32, 1))):
        layer = calibrate(zero, balanced_split(ratings, 3, sampling_weights=name, seed=0))
        rows, cols = torch.meshgrid(*map(torch.arange, ratings.shape), indexing="ij")
        missing = layer.askable(rows, cols)
        groups = Groups(rows[missing][:, None], cols[missing])
        assert layer.weights(groups).isfinite().all()
        assert not layer(groups).threshold.isnan().any()
        assert "approximate" in layer(groups).guarantee


def test_a_few_rare_columns_are_not_shrunk_towards_the_rest():
    truth = np.where(np.arange(300) < 15, 0.035, 0.31) * np.ones((300, 1))
    assert chances(RowByColumn().fit(drawn(truth)))[:, :15].mean() == pytest.approx(0.035, rel=0.15)


def test_the_spectrum_is_that_of_the_dense_residuals():
    home = np.arange(120)[:, None] % 3 == np.arange(90) % 3
    ratings = drawn(np.where(home, 0.5, 0.1) * np.linspace(0.5, 1.5, 90))
    product = match_counts(ratings.user_counts, ratings.item_counts)
    seen = np.zeros(home.shape)
    seen[ratings.rows, ratings.cols] = 1
    scale = np.sqrt(np.outer(seen.sum(1) + 3, seen.sum(0) + 3))
    values = np.linalg.svd((seen - chances(product)) / scale, compute_uv=False)
    spectrum = pattern_spectrum(ratings, product, 2)
    np.testing.assert_allclose(spectrum.values[:2], values[:2], rtol=1e-4)
    assert values[2] < spectrum.edge < 1.25 * values[2]  # camps leave less noise than a product
    assert spectrum.rank == 2
