"""Factors for ranking, growing a model, and folding in newcomers."""

import pytest
import torch

from scmc_models import SVT
from scmc_models.shared.sparse import ratings_of
from scmc_torch import InputError, LimitError, ModelError, Ratings, simulate
from scmc_torch.registry import completer_config
from scmc_trainers.training import train


def fitted(ratings, name, **options):
    return train(ratings, name, seed=0, progress=False, options=options, device="cpu")


@torch.no_grad()
def completed(model):
    rows, cols = torch.cartesian_prod(torch.arange(model.n_users), torch.arange(model.n_items)).T
    return model(rows, cols).view(model.n_users, model.n_items)


def rebuilt(model):
    """The model as a file gives it back."""
    other = type(model)(**completer_config(model)).eval()
    other.load_state_dict(model.state_dict())
    return other


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("name", ["mf", "als"])
def test_the_factors_multiply_to_the_predictions(name, offset):
    stars = simulate(40, 30, 600, seed=0).ratings
    model = fitted(Ratings(stars.rows, stars.cols, stars.values + offset, stars.shape), name)
    left, right = model.predict_factors()
    product = (left @ right.T).clamp(1 + offset, 5 + offset)
    torch.testing.assert_close(product, completed(model), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["mf", "als"])
def test_a_grown_model_keeps_its_predictions_and_can_be_rebuilt(name):
    model = fitted(simulate(30, 3, 70, seed=0).ratings, name)  # fewer items than the rank
    larger = model.grown((32, 9))
    assert torch.equal(completed(larger)[:30, :3], completed(model))
    assert torch.equal(completed(rebuilt(larger)), completed(larger))
    assert completer_config(model)["n_users"] == 30
    with pytest.raises(ModelError, match="cannot shrink to 29 × 3"):
        model.grown((29, 3))


@pytest.mark.parametrize("chosen", [[], [0], [2, 3, 11]])
@pytest.mark.parametrize("by_user", [True, False])
def test_the_ratings_of_some_users_or_items_are_found(by_user, chosen):
    matrix = torch.rand(12, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrix[matrix < 0.5] = matrix[3] = matrix[:, 3] = torch.nan
    chosen = torch.tensor(chosen, dtype=torch.long)
    found = ratings_of(Ratings.from_dense(matrix), chosen, by_user=by_user)
    expected = (matrix if by_user else matrix.T)[chosen].nan_to_num()
    assert torch.equal(found.sum(torch.eye(12, dtype=torch.float64), found.values), expected)


SOLVERS = [("als", {"rank": 2}), ("svt", {}), ("nnm", {})]


@pytest.fixture(scope="module")
def world():
    """A noisy matrix of rank 2, its ratings, and those of its first 50 users and 40 items."""
    random = torch.Generator().manual_seed(0)
    users, items = torch.randn(2, 60, 2, generator=random)
    truth = 3 + users @ items[:45].T
    noisy = truth + 0.1 * torch.randn(truth.shape, generator=random)
    noisy[torch.rand(truth.shape, generator=random) < 0.5] = torch.nan
    return truth, Ratings.from_dense(noisy), Ratings.from_dense(noisy[:50, :40])


@pytest.mark.parametrize(("name", "options"), SOLVERS)
def test_folding_in_learns_the_newcomers_and_changes_nothing_else(world, name, options):
    truth, ratings, old = world
    model = rebuilt(fitted(old, name, **options))
    before = completed(model)
    folded = model.fold_in(ratings, [*range(50, 60), 0, 0], torch.arange(40, 45))
    after = completed(folded)
    assert torch.equal(completed(model), before)
    assert torch.equal(after[1:50, :40], before[1:])
    assert torch.equal(completed(rebuilt(folded)), after)
    for part in (after - truth)[50:, :40], (after - truth)[:50, 40:], (after - truth)[50:, 40:]:
        assert part.square().mean().sqrt() < 0.15 * truth.std()


def test_als_folds_a_user_in_by_ridge_regression(world):
    _, ratings, old = world
    model = fitted(old, "als", rank=2, regularization=0.7)
    theirs = ratings.subset((ratings.rows == 55) & (ratings.cols < 40))
    folded = model.fold_in(theirs, [55], [])
    items = model.items.detach().double()[theirs.cols]
    intercept, factors = items[:, 0], items[:, 1:]
    targets = (theirs.values - model.shift) / model.spread - intercept
    expected = torch.linalg.solve(factors.T @ factors + 0.7 * torch.eye(2), factors.T @ targets)
    torch.testing.assert_close(folded.users[55, 1:].detach(), expected.float())


@pytest.mark.parametrize(("name", "options"), SOLVERS)
def test_folding_in_copes_with_nobody_and_refuses_a_wrong_index(world, name, options):
    old = world[2]
    model = fitted(old, name, **options)
    assert torch.equal(completed(model.fold_in(old, [], [])), completed(model))
    wider = Ratings(old.rows, old.cols, old.values, (51, 41))
    unrated = completed(model.fold_in(wider, [50], [40]))[50]
    assert (unrated - old.values.mean()).abs().max() < 0.2
    with pytest.raises(InputError, match="rows must lie between 0 and 49, got 50"):
        model.fold_in(old, [50], [])


def test_a_dense_solver_does_not_grow_past_its_limit():
    with pytest.raises(LimitError, match="10,000,000 cells"):
        SVT(5, 5).grown((100_000, 100_000))


@pytest.mark.parametrize(("name", "options"), SOLVERS)
def test_folding_in_gives_the_same_on_another_device(world, name, options, second_device):
    _, ratings, old = world
    model = fitted(old, name, **options)
    newcomers = ratings, range(50, 60), range(40, 45)
    expected = completed(model.fold_in(*newcomers))
    folded = model.to(second_device).fold_in(*newcomers)
    assert {weights.device.type for weights in folded.parameters()} == {second_device.type}
    torch.testing.assert_close(completed(folded.cpu()), expected, rtol=0, atol=1e-4)
