import matplotlib
import numpy as np
import pytest

from scmc_torch import InputError, Ratings, load, simulate
from scmc_trainers import fit, plots

matplotlib.use("Agg")
GROUP = [0, 1, 2]


@pytest.fixture(scope="module")
def ratings():
    return simulate(800, 60, 14_000, seed=0).ratings


@pytest.fixture(scope="module")
def predictor(ratings):
    return fit(ratings, "als", group_size=3, groups={"club": GROUP}, seed=0, progress=False)


def test_the_same_items_are_followed_through_each_ranking(predictor):
    options = {"one_sided": True, "at_least": 3}
    sweep = predictor.sensitivity("club", [10, 1], top=3, **options)
    picked = set()
    for bias, rows in sweep.groupby("bias"):
        ranking = predictor.recalibrate(selection_bias=bias).recommend(GROUP, 3, **options)
        picks = rows.dropna(subset="rank").sort_values("rank")
        assert picks["item"].tolist() == ranking["item"].tolist()
        assert picks["lower"].tolist() == ranking["lower"].tolist()
        assert picks["chance"].tolist() == pytest.approx(ranking["chance"].tolist())
        assert rows["lower"].isna().equals(rows["rank"].isna())
        picked |= set(ranking["item"])
    chances = sweep.pivot(index="item", columns="bias", values="chance").dropna()
    assert set(chances.index) == picked
    assert (chances[10] < chances[1]).all()


def test_a_loaded_file_gives_the_same(predictor, tmp_path):
    predictor.save(tmp_path / "model.scmc")
    sweep = load(tmp_path / "model.scmc").sensitivity(GROUP, [3], 2)
    assert sweep.equals(predictor.sensitivity(GROUP, [3], 2))


def test_the_plot_draws_the_ranks_and_keeps_text(predictor):
    sweep = predictor.sensitivity(GROUP, [1, 3], 2, titles=dict.fromkeys(range(60), r"_$\bad$"))
    bounds, ranks = plots.plot_sensitivity(sweep)
    bounds.figure.canvas.draw()  # would raise if the text were read as mathematics
    assert len(ranks.get_legend().get_texts()) == sweep["item"].nunique()
    first = sweep[sweep["item"] == sweep["item"][0]]
    assert ranks.lines[0].get_ydata().tolist() == first["rank"].fillna(3).tolist()


def test_bundles_follow_users(ratings):
    bundles = fit(ratings.T, "als", group_size=2, seed=0, progress=False)
    sweep = bundles.sensitivity([0, 1], [1], top=2)
    assert sweep["user"].tolist() == bundles.recommend([0, 1], 2)["user"].tolist()


@pytest.mark.filterwarnings("ignore:nothing to recommend")
def test_no_pick_gives_no_row(predictor):
    assert predictor.sensitivity(GROUP, [1, 2], everyone_at_least=6).empty


@pytest.mark.parametrize("biases", [[], [0], [2, float("nan")], "high"])
def test_bad_biases_are_refused(predictor, biases):
    with pytest.raises(InputError, match="biases must be positive"):
        predictor.sensitivity(GROUP, biases)


def test_assigned_ratings_leave_no_sensitivity(ratings):
    stars = np.random.default_rng(0).integers(1, 6, ratings.shape).astype(float)
    stars[ratings.rows, ratings.cols] = np.nan
    predictor = fit(ratings, "als", group_size=2, assigned=Ratings.from_dense(stars[:100]), seed=0)
    with pytest.raises(InputError, match="no sensitivity to report"):
        predictor.sensitivity([200, 201])


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_a_pair_is_answered_when_a_bias_leaves_no_larger_group():
    club = simulate(12, 40, 200, unevenness=0.3, seed=0).ratings
    predictor = fit(club, "als", group_size=4, seed=0, progress=False)
    with pytest.raises(InputError, match="no group of 4"):
        predictor.recalibrate(selection_bias=10)
    assert predictor.sensitivity([0, 1], [1, 10], top=2)["rank"].count() == 4
