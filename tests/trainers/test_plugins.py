import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from scmc_models.factorization.mf import MatrixFactorization
from scmc_torch import ModelError, Ratings, ScmcWarning, load
from scmc_torch.registry import (
    build_completer,
    completer_config,
    completer_names,
    describe_completers,
    find_completer,
    registered_name,
)
from scmc_trainers.cli import main
from scmc_trainers.testing import CompleterContract

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"

STRANGERS = """
import lightning.pytorch as pl
from torch import nn

class Plain(nn.Module):
    def __init__(self, users, items, width=2, sizes=(1, 2), shared=False):
        super().__init__()
        self.table = nn.Embedding(users + items, width * sum(sizes))

class Lit(pl.LightningModule):
    def __init__(self, n_users, n_items, width: int = 2):
        super().__init__()
        self.save_hyperparameters()
        self.table = nn.Embedding(n_users + n_items, width)

number = 3
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    target = tmp_path_factory.mktemp("site")
    flags = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    command = [sys.executable, "-m", "pip", "install", *flags, "--target", target, EXAMPLE]
    subprocess.run(command, check=True, timeout=300)
    return target


@pytest.fixture
def example(installed, monkeypatch):
    monkeypatch.syspath_prepend(installed)


@pytest.fixture
def register(tmp_path, monkeypatch):
    """Make a package appear installed, with the given entry points."""
    (tmp_path / "strangers.py").write_text(STRANGERS)
    (tmp_path / "explosive.py").write_text("raise RuntimeError('no licence key\\nsecond line')")

    def add(package, **entries):
        folder = tmp_path / package / f"{package}-1.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        lines = [f"{name} = {target}" for name, target in entries.items()]
        (folder / "entry_points.txt").write_text("\n".join(["[scmc_torch.completers]", *lines]))
        monkeypatch.syspath_prepend(folder.parent)

    monkeypatch.syspath_prepend(tmp_path)
    yield add
    sys.modules.pop("strangers", None)


@pytest.mark.usefixtures("example")
class TestTheExample(CompleterContract):
    model = "biased-dot"
    options = {"max_epochs": 8}  # noqa: RUF012


@pytest.mark.usefixtures("example")
def test_the_example_works_from_the_command_line(tmp_path, monkeypatch, capsys):
    def scmc(*arguments):
        assert main(arguments) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    rng = np.random.default_rng(0)
    matrix = np.where(rng.random((30, 20)) < 0.6, rng.integers(1, 6, (30, 20)), np.nan)
    Ratings.from_dense(matrix).to_frame().to_csv(tmp_path / "r.csv", index=False)
    assert "biased-dot" in scmc("models")
    scmc("fit", "r.csv", "--group-size=2", "-o", "m.scmc", "--model=biased-dot", "--set=rank=3")
    assert load(tmp_path / "m.scmc").model.module.users.weight.shape == (30, 4)


def test_a_broken_plug_in_is_explained_and_breaks_no_other(register):
    register("acme", bomb="explosive:Net", number="strangers:number", fine="strangers:Plain")
    assert {"mf", "bomb", "fine"} <= set(completer_names())
    assert "strangers" not in sys.modules
    assert registered_name(MatrixFactorization(2, 2)) == "mf"
    assert "strangers" not in sys.modules
    with pytest.raises(ModelError, match=r"'bomb' of the package acme.*no licence key$"):
        find_completer("bomb")
    rows = {row["name"]: row for row in describe_completers()}
    assert "not a subclass" in rows["number"]["error"]
    assert rows["fine"]["hyperparameters"] == {"width": 2, "sizes": (1, 2), "shared": False}
    assert (rows["mf"]["package"], rows["mf"]["error"]) == ("scmc-torch", None)


def test_names_cannot_be_taken_over(register):
    register("acme", mf="strangers:Plain", twice="strangers:Plain")
    register("other", twice="strangers:Lit")
    with pytest.warns(ScmcWarning, match="acme also registers"):
        assert find_completer("mf") is MatrixFactorization
    with pytest.raises(ModelError, match="both acme and other"):
        find_completer("twice")


@pytest.mark.parametrize("name", ["plain", "lit"])
def test_a_strangers_model_is_rebuilt_from_json(name, register):
    register("acme", plain="strangers:Plain", lit="strangers:Lit")
    model = build_completer(name, 5, 4, {"width": np.int64(3)})
    config = json.loads(json.dumps(completer_config(model)))
    with torch.device("meta"):
        assert find_completer(name)(**config).table.weight.shape == model.table.weight.shape
    assert registered_name(model) == name
    assert registered_name(type("Child", (type(model),), {})(5, 4)) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 1}, "unknown hyperparameter 'depth'.*width, sizes, shared"),
        ({"width": "wide"}, "width.*a number, got 'wide'"),
        ({"shared": "no"}, "shared.*true or false"),
        ({"width": -1}, "cannot be built.*negative"),
    ],
)
def test_bad_hyperparameters_are_named(options, message, register):
    register("acme", plain="strangers:Plain")
    with pytest.raises(ModelError, match=message):
        build_completer("plain", 5, 4, options)


def test_a_module_that_forgot_its_sizes_says_how_to_record_them(register):
    register("acme", plain="strangers:Plain")
    with pytest.raises(ModelError, match=r"does not record.*get_config"):
        completer_config(find_completer("plain")(5, 4))
