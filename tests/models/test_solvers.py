import numpy as np
import pytest
import scipy.optimize
import torch

from scmc_torch import InputError, LimitError, Ratings
from scmc_trainers.training import Training, train


def problem(shape, rank, share, noise=0.0, mean=0.0):
    random = np.random.default_rng(0)
    full = (mean + random.normal(size=(shape[0], rank))) @ random.normal(mean, 1, (rank, shape[1]))
    full += noise * random.normal(size=shape)
    return full, random.random(shape) < share


def complete(name, full, seen, device="cpu", **options):
    ratings = Ratings.from_dense(np.where(seen, full, np.nan))
    model = train(ratings, name, seed=0, progress=False, options=options, device=device)
    rows, cols = torch.from_numpy(np.indices(full.shape)).flatten(1).to(device)
    return model(rows, cols).detach().cpu().view(full.shape).numpy()


@pytest.mark.parametrize("offset", [0, 50])
@pytest.mark.parametrize(("name", "options"), [("als", {"rank": 2}), ("svt", {}), ("nnm", {})])
def test_a_low_rank_matrix_plus_a_constant_is_recovered(name, options, offset, device):
    full, seen = problem((70, 60), 2, 0.6)
    full += offset
    assert np.std(complete(name, full, seen, device, **options) - full) < 0.02 * full.std()


@pytest.mark.parametrize(
    ("name", "options"), [("als", {"rank": 2, "center": False}), ("svt", {}), ("nnm", {})]
)
def test_a_product_of_positive_factors_is_recovered(name, options):
    full, seen = problem((70, 60), 2, 0.6, mean=2)
    assert np.std(complete(name, full, seen, **options) - full) < 0.02 * full.std()


def test_als_on_a_full_matrix_soft_thresholds_its_singular_values():
    full, seen = problem((30, 20), 3, 1.0, noise=0.5)
    found = complete("als", full, seen, rank=3, regularization=4.0, validation_share=0)
    intercept = 0.0
    for _ in range(50):
        u, s, vt = np.linalg.svd(full / full.std() - intercept, full_matrices=False)
        product = u[:, :3] * (s[:3] - 4.0) @ vt[:3]
        intercept = (full / full.std() - product).mean()
    np.testing.assert_allclose(found / full.std(), product + intercept, atol=0.01)


def test_als_without_a_penalty_copes_with_rows_shorter_than_the_rank():
    full, seen = problem((40, 30), 2, 0.1, noise=0.1)
    assert np.isfinite(complete("als", full, seen, rank=8, regularization=0)).all()


def test_nnm_matches_a_general_optimiser():
    full, seen = problem((6, 5), 3, 0.8, noise=0.5)
    centred = full - full[seen].mean()

    def norm(free):
        centred[~seen] = free
        return np.linalg.norm(centred, "nuc")

    best = scipy.optimize.minimize(norm, np.zeros((~seen).sum()), method="Powell", tol=1e-10)
    found = complete("nnm", full, seen, tolerance=1e-6, validation_share=0)
    np.testing.assert_allclose(found[seen], full[seen], atol=1e-3)
    assert norm(found[~seen] - full[seen].mean()) <= best.fun + 1e-4


def test_svt_does_not_diverge_when_some_columns_are_full_and_others_thin():
    full, seen = problem((80, 80), 2, 0.15)
    seen[:, :8] = True
    assert np.std(complete("svt", full, seen) - full) < 0.5 * full.std()


@pytest.mark.parametrize("name", ["svt", "nnm"])
def test_dense_solvers_refuse_a_large_matrix(name):
    with pytest.raises(LimitError, match=f"{name}.*10,000,000 cells.*100,000 × 100,000"):
        Training(Ratings([0], [0], [1.0], (100_000, 100_000)), name)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("mf", "rank", -1),
        ("mf", "rank", 10**9),
        ("mf", "rank", "many"),
        ("als", "rank", 0),
        ("als", "regularization", float("nan")),
        ("svt", "step", 0),
        ("nnm", "tolerance", -1),
    ],
)
def test_a_bad_value_is_named(name, key, value):
    with pytest.raises(InputError, match=f"{key} must be.*got"):
        Training(Ratings([0], [0], [1.0], (5, 5)), name, options={key: value})
