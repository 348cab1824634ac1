import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from scmc_torch import (
    Forecast,
    InputError,
    Ratings,
    Rule,
    balanced_split,
    calibrate,
    simulate,
    structured_split,
)
from scmc_torch.rules import RULES
from scmc_torch.rules.aggregate import STRATEGIES, Aggregate, aggregate, maximum_moments
from scmc_torch.rules.fixed import Cube, LowerBound, Rectangle, Sphere
from tests.cases import Means, tensor, zero

# These tests are about the rules' shapes, which need no guarantee.
pytestmark = pytest.mark.filterwarnings("ignore:.*so regions have no guarantee")


@pytest.fixture(scope="module")
def simulation():
    return simulate(300, 150, 15_000, seed=0)


@pytest.fixture(scope="module")
def split(simulation):
    return structured_split(simulation.ratings, 3, seed=0)


def test_the_papers_scores():
    forecast, values = Forecast(None, None, tensor([[2, -4]])), tensor([[5, -8]])
    scores = [rule().score(forecast, values) for rule in (Cube, Rectangle, Sphere, LowerBound)]
    assert torch.cat(scores).tolist() == [4, 1.5, 5, 4]


@pytest.fixture(scope="module", params=RULES)
def layer(split, request):
    return calibrate(Means(split.train), split, rule=request.param)


@pytest.mark.parametrize("strategy", [None, *STRATEGIES])
def test_bounds_hold_exactly_the_values_that_score_within_the_threshold(split, layer, strategy):
    scorer = layer.rule if strategy is None else Aggregate(layer.rule, strategy)
    forecast, random = layer.forecaster.calibration(3), torch.Generator().manual_seed(0)
    for values in (
        split.values,
        7 * torch.rand(split.values.shape, generator=random).double() - 0.5,
    ):
        scores = scorer.score(forecast, values)
        truth = values if strategy is None else aggregate(values, strategy)

        def inside(threshold, truth=truth):
            lower, upper = scorer.bounds(forecast, threshold)
            return ((lower <= truth) & (truth <= upper)).view(len(truth), -1).all(1)

        assert inside(scores + 1e-9).all()
        if not isinstance(layer.rule, Sphere) or strategy:
            assert not inside(scores - 1e-9)[scores > 1e-6].any()


def test_a_sphere_is_a_ball_inside_its_box(split):
    layer = calibrate(Means(split.train), split, rule="sphere")
    region = layer(layer.draw_groups(50, seed=0))
    radius = region.threshold[:, None]
    assert torch.equal(region.lower, (region.center - radius).clamp(1, 5))
    assert region.contains(region.center + radius * tensor([0.99, 0, 0])).all()
    assert torch.equal(region.contains(region.center + 0.7 * radius), region.unbounded)


@pytest.mark.parametrize("name", ["cube", "rectangle", "adaptive", "scaled"])
def test_tied_scores_are_inside(name):
    """Every rating is 0.1 or 0.7, so the threshold is exactly the score of real values."""
    random = np.random.default_rng(0)
    matrix = random.choice([0.1, 0.7], (100, 30))
    ratings = Ratings.from_dense(np.where(random.random(matrix.shape) < 0.5, matrix, np.nan))
    layer = calibrate(
        lambda r, c: zero(r, c) + 1 / 3, structured_split(ratings, 2, seed=0), rule=name
    )
    groups = layer.draw_groups(2000, seed=0)
    region, values = layer(groups), tensor(matrix)[groups.rows, groups.cols[:, None]]
    scores = layer.rule.score(Forecast(groups.rows, groups.cols, region.center), values)
    assert region.contains(values)[scores <= region.threshold].all()


def test_the_adaptive_rule_is_narrower_than_the_cube_and_is_not_rounded():
    results = {"cube": [], "adaptive": []}
    for seed in range(6):
        simulation = simulate(300, 150, 15_000, seed=seed)
        split = balanced_split(simulation.ratings, 3, seed=seed)
        for name, runs in results.items():
            layer = calibrate(Means(split.train), split, rule=name)
            groups = layer.draw_groups(2000, seed=0)
            runs.append(layer(groups).summary(simulation.values(groups)))
    cube, adaptive = (pd.DataFrame(runs).mean() for runs in results.values())
    assert adaptive.width < cube.width
    assert adaptive.coverage > 0.885
    assert (layer(groups).lower.frac() > 0).double().mean() > 0.3
    assert not layer(groups, snap=True).lower.frac().any()


@pytest.mark.parametrize("unit", [1e-6, 1, 5000])
def test_a_learned_spread_follows_the_true_noise_in_any_units(unit):
    random = np.random.default_rng(0)
    noise = unit * random.lognormal(0, 0.6, (200, 1))
    matrix = np.where(
        random.random((200, 200)) < 0.4, noise * random.normal(size=(200, 200)), np.nan
    )
    layer = calibrate(
        zero, structured_split(Ratings.from_dense(matrix), 2, seed=0), rule="adaptive"
    )
    groups = layer.draw_groups(1000, seed=0)
    region = layer(groups)
    found, truth = (
        (region.upper - region.lower).log().flatten(),
        np.log(noise[groups.rows]).flatten(),
    )
    assert np.corrcoef(found, truth)[0, 1] > 0.9


@pytest.mark.parametrize("name", ["adaptive", "scaled"])
def test_a_rule_learns_nothing_from_the_calibration_ratings(simulation, split, name):
    ratings = simulation.ratings
    values = ratings.values.where(torch.isin(ratings.keys, split.train.keys), 1000)
    rules = []
    for given in (ratings.values, values):
        changed = structured_split(
            Ratings(ratings.rows, ratings.cols, given, ratings.shape), 3, seed=0
        )
        rules.append(calibrate(Means(split.train), changed, rule=name).rule.state_dict())
    torch.testing.assert_close(*rules, rtol=0, atol=0)
    with pytest.raises(InputError, match="holdout holds calibration ratings"):
        calibrate(zero, split, rule=name, holdout=(ratings, ratings.values))


class Spread(nn.Module):
    def forward(self, rows, cols):
        return zero(rows, cols) + 3.4

    def predict_spread(self, rows, cols):
        return (rows % 50 > 0) * (1 + rows % 2)


class Quantiles(Spread):
    def predict_quantiles(self, rows, cols):
        return torch.stack([self(rows, cols) - 0.3, self(rows, cols) + 0.1], 1)


def test_a_completers_own_spread_is_used_and_zero_gives_no_nan():
    ratings = simulate(300, 50, 5000, seed=0).ratings
    ratings = Ratings(ratings.rows, ratings.cols, ratings.values, ratings.shape, scale=None)
    split = structured_split(ratings, 2, seed=0)
    layer = calibrate(Spread(), split, rule="adaptive")
    groups = layer.draw_groups(500, seed=0)
    region = layer(groups, 0.3)
    expected = Spread().predict_spread(groups.rows, None) * region.threshold[:, None]
    torch.testing.assert_close(region.upper - 3.4, expected, atol=1e-6, rtol=0)
    assert not layer.aggregate(groups, "least_misery").lower.isnan().any()
    region = calibrate(Quantiles(), split, rule="adaptive")(groups)
    torch.testing.assert_close(3.4 - region.lower, 3 * (region.upper - 3.4))


@pytest.mark.parametrize("name", RULES)
def test_constant_ratings_and_a_perfect_model_give_no_nan(name):
    ratings = Ratings.from_dense(
        np.where(np.random.default_rng(0).random((60, 20)) < 0.5, 0, np.nan)
    )
    layer = calibrate(zero, structured_split(ratings, 2, seed=0), rule=name)
    groups = layer.draw_groups(20, seed=0)
    for region in (layer(groups), layer.aggregate(groups, "most_pleasure")):
        assert not (region.lower.isnan() | region.upper.isnan()).any()
        assert region.contains(torch.zeros(20, 2)).all()


def test_a_rule_of_ones_own(split):
    class Diamond(Rule):
        box = False

        def score(self, forecast, values):
            return (values - forecast.center).abs().sum(1)

        def bounds(self, forecast, threshold):
            return forecast.center - threshold[:, None], forecast.center + threshold[:, None]

    layer = calibrate(zero, split, rule=Diamond())
    assert torch.equal(layer.scores, split.values.sum(1))
    region = layer(layer.draw_groups(5, seed=0))
    assert region.contains(torch.ones(5, 3)).all()


def test_unknown_names_list_the_known_ones(split):
    with pytest.raises(InputError, match="adaptive, scaled, cube, rectangle, sphere, lower"):
        calibrate(zero, split, rule="egg")
    layer = calibrate(zero, split)
    with pytest.raises(InputError, match="average, least_misery, most_pleasure"):
        layer.aggregate(layer.draw_groups(1), "median")


def test_moments_of_a_maximum_match_simulation():
    means, deviations = tensor([[3, 3.5, 2, 4]]), tensor([[1, 0.5, 1.5, 0.8]])
    draws = np.random.default_rng(0).normal(means, deviations, (200_000, 4)).max(1)
    mean, deviation = maximum_moments(means, deviations)
    assert float(mean) == pytest.approx(draws.mean(), abs=0.02)
    assert float(deviation) == pytest.approx(draws.std(), abs=0.04)


def test_an_aggregate_is_far_narrower_than_the_box(split):
    layer = calibrate(Means(split.train), split, rule="adaptive")
    groups = layer.draw_groups(500, seed=0)
    assert layer.aggregate(groups, "average").width.mean() < 0.7 * layer(groups).width.mean()
