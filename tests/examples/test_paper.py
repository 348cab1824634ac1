"""The quick mode of each of the paper's experiments, and the runner that they share."""

import math
from dataclasses import dataclass, replace

import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

from examples.paper import movielens
from examples.paper.__main__ import main
from examples.paper.one_bit import one_bit
from examples.paper.runner import ALPHA, QUICK_REPETITIONS, Experiment, run
from examples.paper.synthetic import SMALL, sparse_columns
from scmc_torch import ReadError


@pytest.fixture
def quick(tmp_path):
    """Run an experiment's quick mode from the command line, and read its table."""

    def table(name, *index):
        main([name, "--quick", "--out", str(tmp_path)])
        assert imread(tmp_path / f"{name}-quick.png").std() > 0
        found = pd.read_csv(tmp_path / f"{name}-quick.csv")
        assert (found["repetitions"] == QUICK_REPETITIONS).all()
        return found.set_index(list(index)).sort_index()

    return table


def on_target(coverage, effective_groups=100):
    """Within three standard errors of 1 − α, for a calibration set of that effective size."""
    error = math.sqrt(ALPHA * (1 - ALPHA) / (effective_groups * QUICK_REPETITIONS))
    return ((pd.Series(coverage) - (1 - ALPHA)).abs() < 3 * error).all()


@pytest.mark.parametrize("name", ["uniform", "heterogeneous"])
def test_scmc_covers_and_lies_between_the_baselines(quick, name):
    table = quick(name, "method", "group_size")
    assert on_target(table.coverage["SCMC"])
    assert table.coverage["unadjusted", 5] < min(0.8, table.coverage["unadjusted", 2])
    width = table.bounded_width[:, 5]
    assert width["unadjusted"] < width["SCMC"] < width["Bonferroni"]


def test_every_solver_covers(quick):
    table = quick("solvers", "method", "sampling", "solver")
    assert on_target(table.coverage["SCMC"])
    assert table.bounded_width["SCMC"].nunique() == 6
    assert (table.coverage["unadjusted"] < 0.8).all()


def test_weights_matter_only_when_sampling_is_uneven(quick):
    coverage = quick("estimated", "sampling", "method").coverage
    assert on_target(coverage["uniform"])
    assert coverage["uniform", "true"] == coverage["uniform", "taken as uniform"]
    assert coverage["heterogeneous", "true"] > coverage["heterogeneous", "taken as uniform"]


def test_the_authors_estimate_finds_the_sparse_columns():
    world = sparse_columns(SMALL, 0.1, seed=0)
    chance, sparse = one_bit(world.ratings, 3), world.weights[0] < 1
    assert torch.linalg.matrix_rank(chance.logit(), rtol=1e-4) <= 3
    assert chance.mean(0)[sparse].max() < chance.mean(0)[~sparse].min()


def test_slab_weights_restore_the_coverage(quick):
    coverage = quick("worst_slab", "method", "group_size").coverage
    assert on_target(coverage["slab test weights"], effective_groups=30)
    assert (coverage["slab test weights"] > coverage["uniform test weights"]).all()


def test_the_largest_weight_falls_with_n_and_rises_with_k(quick):
    table = quick("upper_bound", "varied", "n_groups", "group_size").reset_index("n_groups")
    assert (table.largest_weight >= 1 / (table.n_groups + 1)).all()
    assert table.largest_weight["n"].is_monotonic_decreasing
    assert table.largest_weight["K"].is_monotonic_increasing


def test_the_submatrix_is_the_authors(data_dir):
    ratings = movielens.load(replace(movielens.AUTHORS, download=False))
    assert (ratings.shape, len(ratings)) == ((800, 1000), 51_449)


def test_held_out_ratings_are_covered(data_dir, quick):
    table = quick("held_out", "weights", "method").loc["exact"]
    assert on_target(table.coverage[["SCMC", "our defaults"]])
    assert table.coverage["unadjusted"] < 0.8
    assert table.width["our defaults"] < table.width["SCMC"] < 4


def test_missing_entries_get_widths_and_no_coverage(data_dir, quick):
    table = quick("missing", "method")
    assert "coverage" not in table
    assert table.width["unadjusted"] < table.width[["SCMC", "Bonferroni"]].min()
    assert (table.bounded_width <= table.width).all()


def test_a_genre_is_covered(data_dir, quick):
    table = quick("genres", "entries", "method")
    assert on_target(table.coverage["held-out", "conditional"])
    assert table.coverage["missing"].isna().all()
    assert table.width["missing"].nunique() == 2


@pytest.mark.parametrize("name", ["held_out", "missing", "genres"])
@pytest.mark.parametrize("flags", [["--quick"], []])
def test_movielens_is_skipped_without_the_data(name, flags, tmp_path, monkeypatch, capsys):
    asked = []

    def offline(source):
        asked.append(source)
        raise ReadError("cannot download ml-100k")

    monkeypatch.setenv("SCMC_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(movielens, "read_ratings", offline)
    main([name, *flags, "--out", str(tmp_path)])
    assert f"{name} is skipped" in capsys.readouterr().err
    assert asked == ([] if flags else ["ml-100k"])
    assert not list(tmp_path.glob("*.csv"))


@dataclass(frozen=True)
class Offset:
    value: int


def toy(seeds, interrupt_at=None):
    """An experiment whose width is its setting plus its seed, and which logs the seeds it runs."""

    def repeat(settings, seed):
        yield {"method": "bounded", "width": settings.value + seed}
        if seed == interrupt_at:
            raise KeyboardInterrupt
        yield {"method": "unbounded", "width": math.inf}
        seeds.append(seed)

    return Experiment(repeat, lambda _: Figure(), Offset(0), Offset(100), repetitions=4)


def test_an_interrupted_run_resumes(tmp_path):
    seeds = []
    with pytest.raises(KeyboardInterrupt):
        run("toy", toy(seeds, interrupt_at=2), tmp_path)
    resumed = run("toy", toy(seeds), tmp_path)
    assert seeds == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(resumed, run("toy", toy([]), tmp_path / "fresh"))
    assert resumed.width.tolist() == [1.5, math.inf]
    assert resumed.width_se[0] == pytest.approx(math.sqrt(5 / 3 / 4))


def test_only_the_repetitions_asked_for_are_averaged(tmp_path):
    seeds = []
    means = [run("toy", toy(seeds), tmp_path, repetitions=n).width[0] for n in (3, 5, 2)]
    assert (means, seeds) == ([1, 2, 0.5], [0, 1, 2, 3, 4])


def test_settings_are_never_mixed(tmp_path):
    run("toy", toy([]), tmp_path)
    assert run("toy", toy([]), tmp_path, quick=True).width[0] == 100.5
    assert pd.read_csv(tmp_path / "toy.csv").width[0] == 1.5
    assert run("toy", replace(toy([]), full=Offset(10)), tmp_path).width[0] == 11.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["unifrom"], "no experiment 'unifrom'"), (["--repetitions", "1"], "at least 2")],
)
def test_a_mistake_is_named(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
