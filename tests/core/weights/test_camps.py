import numpy as np
import pytest
import torch

from scmc_torch import (
    Ratings,
    RowByColumn,
    ScmcWarning,
    calibrate,
    observe,
    pooled_split,
    read_ratings,
    simulate,
)
from scmc_torch.weights import as_weights, camps
from scmc_torch.weights.camps import camp_directions
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.selection_bias import SelectionBias
from scmc_trainers import fit
from tests.cases import zero

SHAPE = 300, 160


def world(count=2, ratio=8, bias=1.0):
    """Ratings, their truth, and each camp's own cells, which it rates more and more evenly."""
    home = torch.arange(SHAPE[0])[:, None] % count == torch.arange(SHAPE[1]) % count
    noise = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0)).double()
    truth = noise * torch.where(home, 1, 2)
    chances = torch.where(home, ratio, 1.0) * torch.where(truth > 1, bias, 1.0)
    rows, cols = observe(chances, 8000, seed=0)
    return Ratings(rows, cols, truth[rows, cols], SHAPE), truth, home


@pytest.mark.parametrize(("count", "ratio"), [(1, 8), (2, 3), (2, 8), (5, 8)])
def test_camps_are_counted(count, ratio):
    ratings = world(count, ratio)[0]
    assert camp_directions(ratings) == camp_directions(ratings.T) == count - 1


def test_a_sample_of_the_users_shows_them_too(monkeypatch):
    monkeypatch.setattr(camps, "_MOST_TESTED", 4000)
    ratings = world()[0]
    assert camp_directions(ratings) == camp_directions(ratings.T) == 1


@pytest.mark.parametrize("unevenness", [0, 0.7, 1.5])
def test_a_product_keeps_its_estimate_even_where_it_saturates(unevenness):
    ratings = simulate(*SHAPE, 20_000, unevenness=unevenness, seed=0).ratings
    assert torch.equal(as_weights("estimate", ratings).col, RowByColumn().fit(ratings).col)


def test_movielens_has_no_camps_until_they_are_put_there(data_dir):
    ratings = read_ratings(data_dir / "ml-100k" / "u.data")
    assert camp_directions(ratings) == 0
    kept = torch.from_numpy(np.random.default_rng(0).random(len(ratings)) < 0.1)
    assert camp_directions(ratings.subset(kept | (ratings.rows % 2 == ratings.cols % 2))) == 1


def test_the_default_covers_camps_and_row_by_column_is_warned_of():
    ratings, truth, _ = world()

    def coverage(weights):
        layer = calibrate(zero, pooled_split(ratings, 2, sampling_weights=weights, seed=0))
        groups = layer.draw_groups(4000, seed=0)
        return layer(groups).summary(truth[groups.rows, groups.cols[:, None]])["coverage"]

    assert coverage("estimate") == pytest.approx(0.9, abs=0.03)
    with pytest.warns(ScmcWarning, match="camps.*low_rank"):
        assert coverage("row_column") < 0.8


def test_a_selection_bias_is_not_taken_for_a_camps_taste():
    # High ratings are commoner away from home, so the bias hides a part of the ratio.
    ratings, _, home = world(bias=6.0)
    design = SamplingModel.build(ratings, "estimate", None)
    bias = SelectionBias(lambda rating: 6.0 if rating > 1 else 1.0, ratings)

    def ratio(design):
        weights = design.sampling.columns(torch.arange(SHAPE[1])).T
        return float(weights[home].mean() / weights[~home].mean())

    assert ratio(design) < 6
    assert ratio(bias.correct(design, ratings)) == pytest.approx(8, rel=0.2)


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_picks_known_groups_and_updates_work_with_camps():
    groups = torch.arange(SHAPE[0]).view(-1, 2).tolist()
    options = {"groups": groups, "selection_bias": 1.5, "seed": 0, "progress": False}
    predictor = fit(world()[0], "als", group_size=2, **options)
    assert predictor.layer.weighting.design.sampling.left.shape[1] == 1 + 2
    updated = predictor.update(Ratings.from_frame({"user": 999, "item": [0, 2], "rating": [1, 0]}))
    for members in (groups[0], [999, 1]):
        assert np.isfinite(updated.recommend(members, top=3)["lower"]).sum() == 3
