import csv
import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_models import NCF
from scmc_torch import Ratings, load, simulate
from scmc_torch._internal.display import joined
from scmc_trainers.cli import main

ODD = ["=1+1", "[bold]x", 'Lee, "J"', "\x1b[31mred", "Zoë"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, r = tmp_path_factory.mktemp("cli"), simulate(150, 60, 3000, seed=0).ratings
    users = [*ODD, *(f"u{i}" for i in range(145))]
    frame = Ratings(r.rows, r.cols, r.values, r.shape, user_ids=users).to_frame()
    frame[~(frame.user.isin(ODD) & (frame.item == 0))].to_csv(folder / "r.csv", index=False)
    genres = ["Drama|Crime", "Comedy"] * 30
    items = pd.DataFrame(
        {"item": range(60), "title": [f"Film {i}" for i in range(60)], "genres": genres}
    )
    items.to_csv(folder / "items.csv", index=False)
    arguments = [folder / "r.csv", "-k", 5, "-o", folder / "m.scmc", "--seed", 0, "--scale", "none"]
    assert main(["fit", *map(str, arguments)]) == 0
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(line, *more, status=0):
        capsys.readouterr()
        assert main([*line.split(), *more]) == status
        return capsys.readouterr()

    return run


def test_help_does_not_import_torch():
    script = "import sys; from scmc_trainers.cli import main; main(['--help']); "
    script += "main(['fit', '--help']); assert 'torch' not in sys.modules"
    assert b"--group-size" in subprocess.check_output([sys.executable, "-c", script])


@pytest.fixture(scope="module")
def own_process(folder):
    """Queries in a fresh process. The last of them writes to a closed pipe."""
    script = """if True:
        import contextlib, io, runpy, sys
        from scmc_trainers.cli import main
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(["recommend", "m.scmc", "--users", "u1,u2"]) == 0
            assert main(["select", "m.scmc", "--users", "u1,u2", "--at-least", "3"]) == 0
            assert main(sys.argv[1:]) == 0
        with open("modules.txt", "w") as file:
            print(*sys.modules, file=file)
        runpy.run_module("scmc_trainers.cli", run_name="__main__")"""
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-c", script, "predict", "m.scmc", "--users", "Zoë", "--item", "0"]
    result = subprocess.run(command, cwd=folder, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    return result


def test_a_query_of_a_factorization_imports_nothing_slow(folder, own_process):
    modules = (folder / "modules.txt").read_text().split()
    assert "torch" in modules
    slow = {"lightning", "scipy", "pooch", "matplotlib", "sympy", "torch._dynamo", "torchmetrics"}
    assert not slow & set(modules)


def test_a_closed_pipe_ends_quietly(own_process):
    assert (own_process.returncode, own_process.stderr) == (1, b"")


def test_the_demo_covers(run):
    out = run("demo").out
    assert float(out.split("  coverage")[1].split("%")[0]) == pytest.approx(90, abs=3)
    assert "A fifth is hidden" in run("demo --data r.csv").out


def test_every_format_gives_the_predictors_numbers_and_keeps_ids_as_text(run, folder):
    expected = load(folder / "m.scmc").predict([ODD], [0], 0.3).to_frame()
    ask = "predict m.scmc --item 0 --alpha 0.3 --users"
    assert json.loads(run(ask, joined(ODD), "--format", "json").out) == expected.to_dict("records")
    text = run(ask, joined(ODD), "--format", "csv").out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["user"] for row in rows] == ["'=1+1", *ODD[1:]]
    assert [float(row["lower"]) for row in rows] == expected.lower.tolist()
    table = run(ask, joined(ODD)).out
    assert "[bold]x" in table
    assert "\x1b" not in table
    (folder / "groups.csv").write_text(text, encoding="utf-8")
    assert run("predict m.scmc --groups groups.csv --alpha 0.3 --format csv").out == text


def test_json_has_no_infinity(run):
    result = run("predict m.scmc --item 0 --users Zoë --alpha 1e-6 --format json")
    (row,) = json.loads(result.out, parse_constant=pytest.fail)
    assert (row["lower"], row["upper"], row["unbounded"]) == (None, None, True)
    assert "unbounded" in result.err


def test_aggregates_rankings_and_plots(run, folder):
    out = run("predict m.scmc --item 0 --users Zoë,=1+1 --strategy average --format json").out
    assert json.loads(out)[0]["users"] == ["Zoë", "=1+1"]
    result = run(
        "recommend m.scmc --users u1,u2 --top 3 --titles items.csv --format csv --plot r.png"
    )
    ranking = pd.read_csv(io.StringIO(result.out))
    assert ranking.title.tolist() == [f"Film {item}" for item in ranking.item]
    assert len(ranking) == 3
    assert "best picks of random groups" in result.err
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")
    nothing = run("recommend m.scmc --users u1 --everyone-at-least 9 --format json")
    assert json.loads(nothing.out) == []
    assert "nothing to recommend" in nothing.err


def test_stated_test_weights_and_settings_are_kept(run, folder):
    result = run(
        "fit r.csv -k 2 -o g.scmc --item-features items.csv --genre comedy --model als --set rank=2"
    )
    assert "effective sample size" in result.out
    assert load(folder / "g.scmc").model.hparams.rank == 2
    ranking = json.loads(run("recommend g.scmc --users u1 --top 99 --format json").out)
    assert {row["item"] % 2 for row in ranking} == {1}
    assert ranking[0]["title"].startswith("Film")
    assert "test weight is zero" in run("predict g.scmc --users Zoë --item 0", status=1).err
    cells = "".join(f"u{user},{item},2\n" for user in range(145) for item in range(20))
    (folder / "w.csv").write_text("user,item,weight\n" + cells)
    assert "took" not in run("fit r.csv -k 2 -o w.scmc --test-weights w.csv --model als").err
    assert load(folder / "w.scmc").recommend(["u1"], 99).item.max() < 20


def test_the_truth_is_read_like_the_ratings(run, folder):
    simulation = simulate(60, 30, 900, seed=0)
    everything = Ratings.from_dense(simulation.truth(*torch.tensor(np.indices((60, 30)))))
    for name, ratings in (("odd.csv", simulation.ratings), ("truth.csv", everything)):
        ratings.to_frame().set_axis(list("abc"), axis=1).iloc[:, ::-1].to_csv(name, index=False)
    line = "evaluate odd.csv -k 2 --truth truth.csv --sampling-weights uniform --repeats 1 "
    line += "--user-column a --item-column b --rating-column c --model als --seed 0 --format json"
    line += " --top 0 --methods scmc"
    assert 0.75 < json.loads(run(line).out)[0]["coverage"] < 1


def test_bundles(run):
    run("fit r.csv -k 2 -o b.scmc --bundles --model als --seed 0")
    items = [
        row["item"]
        for row in json.loads(run("recommend m.scmc --users u1 --top 2 --format json").out)
    ]
    rows = json.loads(run("predict b.scmc --user u1 --format json --items", joined(items)).out)
    assert [(row["user"], row["item"]) for row in rows] == [("u1", item) for item in items]
    assert "give --items" in run("predict b.scmc --users u1 --item 0", status=1).err


def test_evaluate_inspect_and_models(run, folder):
    line = "evaluate r.csv -k 2,3 --repeats 1 --model als --seed 0 --methods scmc,gui --top 0"
    rows = json.loads(run(f"{line} --plot e.svg --format json").out)
    assert [row["group_size"] for row in rows] == [2, 2, 3, 3]
    assert "<svg" in (folder / "e.svg").read_text()
    out = run(
        "evaluate r.csv -k 2 --repeats 1 --model als --n-test 200 --folds 2 --methods scmc"
    ).out
    assert all(word in out for word in ("not guaranteed", "plain_reach", "place", "measured_se"))
    assert "check of leak" in run("diagnose m.scmc").out
    assert "150" in run("inspect r.csv").out
    assert json.loads(run("inspect r.csv --format json").out)
    names = {row["name"] for row in json.loads(run("models --format json").out)}
    assert names >= {"mf", "autoencoder", "ncf", "als", "svt", "nnm"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict m.scmc --users nobody --item 0", "unknown user 'nobody'"),
        ("predict m.scmc --users Zoë,Zoë --item 0", "repeated"),
        ("predict m.scmc --users Zoë --item 0 --alpha 90", "between 0 and 1"),
        ("predict m.scmc --users Zoë --item 0 --alpha x", "--alpha"),
        ("predict m.scmc --users u1,u2,u3,u4,u5,u6 --item 0", "--group-size 6"),
        ("predict m.scmc --users Zoë", "give --item"),
        ("predict m.scmc --users Zoë --item 0 --item 1", "give --item once"),
        ("predict m.scmc --users Zoë --item 0 --user u1", "members with --users"),
        ("predict m.scmc --users Zoë --users Zoë --item 0", "repeated"),
        ("fit r.csv -k 2 -o x/", "names a folder"),
        ("predict m.scmc", "either --users and --item, or --groups"),
        ("predict r.csv --users Zoë --item 0", "not an scmc model file"),
        ("recommend m.scmc --users Zoë --strategy best", "average, least_misery"),
        ("recommend m.scmc --users Zoë --plot x.doc", "must end in .png"),
        ("fit absent.csv -k 2 -o x", "absent.csv"),
        ("fit r.csv -k 2 -o r.csv", "also an input"),
        ("fit r.csv -k 2 -o ./items.csv --item-features items.csv", "also an input"),
        ("fit absent.csv -k 2 -o absent/x", "folder does not exist"),
        ("fit r.csv -k 2 -o x --model svd", "choose from"),
        ("fit r.csv -k 2 -o x --set size=3", "unknown hyperparameter"),
        ("fit r.csv -k 2 -o x --set rank", "NAME=VALUE"),
        ("fit r.csv -k 2 -o x --scale 5,1", "low < high"),
        ("fit r.csv -k 2 -o x --seed -1", "seed"),
        ("fit r.csv -o x", "--group-size"),
        ("evaluate r.csv -k 40", "too few ratings"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_mistake_gets_one_line(run, folder, line, cause, capsys):
    before = (folder / "r.csv").read_bytes()
    assert main(line.split()) in (1, 2)
    out, err = capsys.readouterr()
    assert not out
    assert len(err.splitlines()) == 1
    assert cause in err
    assert (folder / "r.csv").read_bytes() == before
    assert not (folder / "x").exists()


def test_ctrl_c_during_training_ends_quietly(run, folder, monkeypatch):
    monkeypatch.setattr(NCF, "training_step", lambda *_: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        output = run("fit r.csv -k 2 -o never --model ncf", status=130)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "Traceback" not in output.err
    assert not (folder / "never").exists()


@pytest.mark.parametrize("file", ["ml-100k/u.data", "ml-latest-small/ratings.csv"])
def test_real_groups_on_movielens(run, data_dir, file):
    run("fit -k 3 -o ml.scmc --seed 0", str(data_dir / file))
    item = json.loads(run("recommend ml.scmc --users 1,2,3 --format json").out)[0]["item"]
    rows = json.loads(run(f"predict ml.scmc --users 1,2,3 --item {item} --format json").out)
    assert all(1 < row["lower"] < row["center"] <= row["upper"] <= 5 for row in rows)
