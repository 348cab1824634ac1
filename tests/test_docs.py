"""The code in the README and the manual runs as it is written."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest

from scmc_torch import simulate
from scmc_trainers.cli import main

ROOT = Path(__file__).parents[1]
matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
    assert any(type(value).__module__.startswith("scmc_") for value in scope.values())


def test_the_commands_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(seed=0).ratings.to_frame().to_csv("ratings.csv", index=False)
    lines = blocks(ROOT / "docs" / "command-line.md", "sh")[0].splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 5
