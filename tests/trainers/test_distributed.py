import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from scmc_models.shared.distribution import log_count
from scmc_trainers import fit, train
from scmc_trainers.plumbing.distributed import on_first_process, shared_seed

SCRIPT = Path(__file__).with_name("ddp_job.py")
job = SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def launch(strategy, folder):
    """Run the job with the threads and the allocator that a user has, whatever the tests have."""
    tuned = ("OMP_", "MKL_NUM", "MALLOC_")
    usual = {name: value for name, value in os.environ.items() if not name.startswith(tuned)}
    loopback = {"MASTER_ADDR": "127.0.0.1"}
    loopback["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, SCRIPT, strategy, folder]
    return subprocess.run(
        command, env=usual | loopback, cwd=folder, capture_output=True, text=True, timeout=300
    )


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    """The job ends with the death of its second process, after both have written their reports."""
    folder = tmp_path_factory.mktemp("ddp")
    return folder, launch("ddp", folder)


@pytest.fixture(scope="module")
def reports(ended):
    folder, done = ended
    assert (folder / "0.pt").exists(), done.stderr
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def test_a_dead_process_ends_the_other_with_an_error(ended, reports):
    folder, done = ended
    assert done.returncode != 0
    # The connection breaks, unless Lightning's watch over its children is quicker.
    assert (folder / "survivor.txt").exists() or "Child process" in done.stderr


def test_each_process_sweeps_its_own_users_and_half_of_the_ratings(reports):
    (first, first_users, n_train), (second, second_users, _) = (one["held"] for one in reports)
    n_fitted = n_train - n_train // 5
    assert first[0] == first[1] == n_fitted - second[0] == n_fitted - second[1]
    assert first[0] == pytest.approx(n_fitted / 2, rel=0.1)
    assert first_users + second_users == job.SHAPE[0]


def test_each_process_weighs_its_own_half_of_the_ratings(reports):
    first, second = (report["weighed"] for report in reports)
    assert torch.equal(torch.cat([first, second]), job.ratings().cols)
    assert len(first) == pytest.approx(len(second), rel=0.1)


def test_shared_weights_and_splits_are_those_of_one_process_and_so_is_a_refusal(reports):
    alone, refusal = job.splits()
    assert "are zero for" in refusal
    for report in reports:
        torch.testing.assert_close(report["splits"][0], alone, rtol=1e-12, atol=0)
        assert report["splits"][1] == refusal


def test_a_shared_fit_gives_the_answer_of_one_process(reports):
    alone = fit(job.ratings(), group_size=2, seed=0, trainer=job.trainer())
    for report in reports:
        torch.testing.assert_close(report["pool"], alone.split.pool.state_dict())
        predictions = report["resumed mf"][0]
        torch.testing.assert_close(predictions, job.everywhere(alone.model), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["mf", "ncf", "own"])
def test_a_resumed_fit_equals_an_uninterrupted_one(name, reports):
    for report in reports:
        torch.testing.assert_close(*report[f"resumed {name}"], rtol=0, atol=1e-5)


def test_unseeded_processes_share_one_split_and_shard_it(reports):
    first, second = reports
    assert torch.equal(first["train"], second["train"])
    seen, n = first["seen"] + second["seen"], len(first["train"])
    assert len(set(seen)) == len(seen) == n - n // 10
    assert set(seen) <= set(first["train"].tolist())
    assert abs(len(first["seen"]) - len(second["seen"])) <= 1


def test_replicas_agree_and_so_do_their_calibrations(reports):
    first, second = reports
    for name in ("plain", "mf", "als"):
        assert torch.equal(first[name], second[name])
    assert first["upper"] == second["upper"]


def test_a_copy_of_the_trainer_runs_on_the_same_processes(reports):
    for report in reports:
        assert torch.equal(report["copy"], report["als"])


def test_an_error_on_the_first_process_reaches_all(reports):
    assert [report["error"] for report in reports] == ["only the first process knows"] * 2


@pytest.mark.parametrize("name", ["mf", "als"])
def test_shared_sweeps_give_the_answer_of_one_process(name, reports):
    alone = job.everywhere(train(job.ratings(), name, seed=0, trainer=job.trainer()))
    torch.testing.assert_close(reports[0][name], alone, rtol=0, atol=1e-3)


def test_shared_bands_of_users_give_the_whole_state_of_one_process(reports):
    alone = train(job.narrow(), "mf", seed=0, trainer=job.trainer()).state_dict()
    torch.testing.assert_close(reports[1]["in bands"], alone, rtol=1e-3, atol=1e-3)


def test_metrics_are_those_of_all_regions_however_they_are_shared(reports):
    whole = reports[0]["summary"]
    for report in reports:
        expected = {"Coverage": whole["coverage"], "Width": whole["width"]}
        assert report["metrics"] == pytest.approx(expected)


def test_the_monitor_logs_what_one_process_would(reports):
    alone = job.trainer(callbacks=[job.RegionMonitor(2)])
    train(job.ratings(), "als", seed=0, trainer=alone)
    for name in ("val_coverage", "val_width", "val_unbounded"):
        expected = pytest.approx(float(alone.callback_metrics[name]), abs=2e-3)
        assert reports[0]["logged"][name] == reports[1]["logged"][name] == expected


@pytest.mark.parametrize("name", ["attention", "ncf", "autoencoder"])
def test_a_deep_model_is_the_same_on_every_process(name, reports):
    ratings = job.ratings()
    assert torch.equal(reports[0][name], reports[1][name])
    errors = reports[0][name].view(job.SHAPE)[ratings.rows, ratings.cols] - ratings.values
    assert errors.std() < 0.5 * ratings.values.std()


def test_ncf_holds_half_of_the_ratings_and_learns_from_all(reports):
    alone = train(job.ratings(), "ncf", seed=0, trainer=job.trainer(max_epochs=1))
    for report in reports:
        assert report["held by ncf"]
        assert report["held by ncf"] == pytest.approx([0.5] * len(report["held by ncf"]), abs=0.05)
        state, inner = report["state of ncf"], alone.blend.factorization
        scores = state["blend.factorization.users"] @ state["blend.factorization.items"].T
        torch.testing.assert_close(scores, inner.users @ inner.items.T, rtol=0, atol=1e-3)
        torch.testing.assert_close(state["head.users"][:, 0], log_count(job.ratings().user_counts))


@pytest.mark.parametrize("name", ["mf", "als", "attention", "autoencoder", "ncf"])
def test_a_step_of_a_built_in_model_sends_no_table(name, reports):
    assert [report["sent"][name] for report in reports] == [[], []]


def test_an_adapters_table_is_sent_once_and_batch_norm_at_every_step(reports):
    for report in reports:
        names, table_as_read = report["adapted"]
        own = {name.rpartition(".")[2] for name in names}
        assert own == {"running_mean", "running_var", "num_batches_tracked"}
        assert table_as_read.unique().tolist() == [0]  # the second process began with ones


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("number", "differ in their number"),
        ("ids", "differ in their ids"),
        ("entries", "differ in their entries"),
        ("values", "differ in their values"),
        ("assigned", "assigned ratings and process 1"),
        ("settings", "training ratings and process 1"),
    ],
)
def test_processes_with_different_ratings_are_refused_before_any_step(case, words, reports):
    first, second = (report["refusals"][case] for report in reports)
    message, n_steps = first
    assert second == first
    assert words in message
    assert n_steps == 0


def test_folds_give_the_forecasts_of_one_process(reports):
    alone = fit(job.ratings(), group_size=2, folds=2, seed=0, trainer=job.trainer())
    expected = alone.layer.set_aside.out_of_fold
    for report in reports:
        torch.testing.assert_close(report["out of fold"], expected, rtol=0, atol=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_notebook_with_threads_and_an_accelerator_forks_for_fit_after_fit(tmp_path):
    done = launch("ddp_notebook", tmp_path)
    assert done.returncode == 0, done.stderr
    alone = job.everywhere(fit(job.ratings(), group_size=2, seed=0, trainer=job.trainer()).model)
    predictions, have_heads = torch.load(tmp_path / "parent.pt")
    assert (predictions - alone).std() < 0.05  # the noise is 0.2
    assert have_heads == [True, True]  # which take gradients to fit, as an update does


def test_one_process_needs_no_agreement():
    assert shared_seed(None, 5) == shared_seed(job.trainer(), 5) == 5
    assert shared_seed(None, None) != shared_seed(None, None)
    assert on_first_process(job.trainer(), lambda: 7) == 7
