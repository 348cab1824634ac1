import subprocess
import sys

import matplotlib
import numpy as np
import pyarrow as pa
import pytest
import torch

from scmc_torch import Focus, Groups, InputError, Ratings, simulate
from scmc_trainers import evaluate, fit, plots
from scmc_trainers.protocols import held_out, with_truth

matplotlib.use("Agg")
REGIONS_ONLY = {"top": None, "hit_rate": None, "seed": 0}


@pytest.fixture(scope="module")
def simulation():
    return simulate(300, 100, 12_000, unevenness=0.4, seed=0)


@pytest.fixture(scope="module")
def results(simulation):
    methods = ["scmc", "bonferroni", "unadjusted", "gui", "average"]
    options = {"group_size": [2, 4], "alpha": [0.1, 0.3], "methods": methods, "one_fit": True}
    return evaluate(simulation.ratings, **options, **REGIONS_ONLY)


def test_held_out_coverage_matches_its_standard_error(results):
    assert len(results) == 5 * 2 * 2
    assert results.notna().all().all()
    ours = results[results.method.isin(["scmc", "average"])]
    assert ((ours.coverage - (1 - ours.alpha)).abs() < 3 * ours.coverage_se).all()
    assert results.coverage_se.between(0.001, 0.04).all()
    four = results.query("group_size == 4 and alpha == 0.1").set_index("method")
    assert four.coverage.unadjusted == pytest.approx(0.9**4, abs=0.06)
    assert four.width.average < four.width.unadjusted < four.width.scmc
    assert (results.coverage_worst < results.coverage).all()
    assert four.coverage_rare_items.scmc < four.coverage_popular_items.scmc


def test_held_out_groups_are_exactly_the_hidden_ratings(simulation):
    ratings = simulation.ratings
    trial = held_out(ratings, 2, test_weights=Focus(items=range(50)), seed=0)
    layer = fit(trial.ratings, "als", group_size=2, seed=0, progress=False, **trial.weights).layer
    groups = layer.draw_groups(500, seed=0).to("cpu")
    assert len(trial.ratings) == 9600
    assert groups.cols.max() < 50
    assert not torch.isin(groups.rows + 300 * groups.cols[:, None], trial.ratings.keys).any()
    assert torch.equal(trial.values(groups), simulation.values(groups))


def test_truth_as_a_callable_an_array_or_ratings(simulation):
    matrix = simulation.truth(*torch.meshgrid(torch.arange(300), torch.arange(100), indexing="ij"))
    shuffled = Ratings.from_dense(matrix.flip(0), user_ids=range(299, -1, -1))
    options = {"group_size": 3, "methods": ["scmc"], "repeats": 1, **REGIONS_ONLY}
    found = [
        evaluate(simulation.ratings, "als", truth=truth, **options)
        for truth in (simulation.truth, matrix.numpy(), shuffled)
    ]
    assert found[0].equals(found[1])
    assert found[0].equals(found[2])
    assert abs(found[0].coverage[0] - 0.9) < 3 * found[0].coverage_se[0]
    with pytest.raises(InputError, match="truth has no rating for user"):
        evaluate(simulation.ratings, "als", truth=simulation.ratings, **options)
    with pytest.raises(InputError, match="must have shape"):
        with_truth(simulation.ratings, matrix.T)


def test_truth_as_a_table_of_any_library_is_matched_by_id():
    ratings = Ratings([0, 1], [0, 1], [1, 2], (2, 2), user_ids=["al", "bo"], item_ids=["x", "y"])
    table = pa.table({"user": ["bo", "al"], "y": [2, 4], "x": [3, 1]})
    for truth in (table, table.to_pandas()):
        assert with_truth(ratings, truth).values(Groups([[0, 1]], [1])).tolist() == [[4, 2]]


def test_plots_do_not_wait_for_lightning():
    program = "import sys, scmc_trainers.plots; assert 'lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_bad_hit_rate_is_refused_before_any_training(simulation):
    with pytest.raises(InputError, match="hit_rate must lie strictly between 0 and 1"):
        evaluate(simulation.ratings, lambda train: pytest.fail("it trained"), hit_rate=[0.8, 90])


def test_small_data_is_told_what_is_needed():
    with pytest.raises(InputError, match=r"too few ratings.*items with at least 25 ratings"):
        evaluate(simulate(30, 20, 150, seed=0).ratings, group_size=5)


def test_plots_draw_the_numbers(results):
    coverage, width = plots.plot_group_sizes(results.query("alpha == 0.1"))
    ours = results.query("method == 'scmc' and alpha == 0.1")
    assert coverage.lines[0].get_ydata().tolist() == ours.coverage.tolist()
    assert width.lines[0].get_ydata().tolist() == ours.width.tolist()
    ax = plots.plot_calibration(results.query("method == 'scmc' and group_size == 2"))
    np.testing.assert_allclose(ax.lines[0].get_xdata().astype(float), [0.7, 0.9])


@pytest.fixture(scope="module")
def oddly_named(simulation):
    r, users = simulation.ratings, [rf"$\bad{i}$" for i in range(300)]
    ratings = Ratings(r.rows, r.cols, r.values, r.shape, user_ids=users, scale=None)
    return fit(ratings, "als", group_size=2, seed=0, progress=False), users


@pytest.mark.parametrize("alpha", [0.1, 1e-6])
def test_ids_stay_text_in_plots_and_unbounded_regions_say_so(oddly_named, alpha):
    predictor, users = oddly_named
    ranking = predictor.recommend(
        users[:2], 3, alpha=alpha, titles=dict.fromkeys(range(100), "$^$")
    )
    query = [users[:2]], [ranking.item[0]]
    for ax in (
        plots.plot_ranking(ranking),
        plots.plot_region(predictor.predict(*query, alpha), truth=[1, 2]),
        plots.plot_region(predictor.predict_aggregate(*query, "average", alpha)),
    ):
        ax.figure.canvas.draw()  # would raise if the text were read as mathematics
        legend = [text.get_text() for text in ax.get_legend().get_texts()]
        assert ("unbounded" in legend) == (alpha < 0.1)
        assert np.isfinite(ax.get_xlim()).all()


def test_a_plot_of_marked_queries_alone_names_them_and_has_no_bar(oddly_named):
    predictor, users = oddly_named
    bad = [[users[0], "nobody"]]
    for ax in (
        plots.plot_ranking(predictor.recommend_many(bad, errors="mark")),
        plots.plot_region(predictor.predict(bad, [0], errors="mark")),
    ):
        assert ax.get_yticklabels()
        assert not any(bar.get_width() > 0 for bar in ax.patches)


def test_a_trained_function_is_pointed_to_conformalize(simulation):
    with pytest.raises(InputError, match="use conformalize and then check"):
        evaluate(simulation.ratings, lambda rows, cols: rows + cols, group_size=2)
