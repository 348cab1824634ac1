"""The code in the README and the manual runs as it is written, and prints what the page shows.

With `SCMC_REWRITE_DOCS=1`, output that differs is written into the page instead.
"""

import os
import re
import shlex
import shutil
import sys
import textwrap
from contextlib import redirect_stderr
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from scmc_torch import simulate
from scmc_trainers.cli import main

ROOT = Path(__file__).parents[1]
COMMAND_LINE = ROOT / "docs" / "command-line.md"
BODY = r"(?:(?!```).*\n)*"
PYTHON = re.compile(rf"^```python\n(?P<code>{BODY})```\n(?:\n```text\n(?P<shown>{BODY})```)?", re.M)
CONSOLE = re.compile(rf"^```console\n\$ (?P<code>.*)\n(?P<shown>{BODY})```", re.M)
SHELL = re.compile(rf"^```sh\n({BODY})```", re.M)
DECIMAL = re.compile(r"(-?\d+\.\d+)")
LINE_LENGTH = 100
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if PYTHON.search(page.read_text(encoding="utf-8"))
]
matplotlib.use("Agg")


def close(shown, printed):
    """Whether two decimals differ by no more than one in the last digit, or a thousandth."""
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return float(printed) == pytest.approx(float(shown), abs=1.001 * last_digit, rel=1e-3)


def agree(shown, printed):
    """Whether two outputs are the same, but for white space and the noise between machines."""
    first, second = DECIMAL.split(shown), DECIMAL.split(printed)  # text and decimals, in turns
    words = [[text.split() for text in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(close, first[1::2], second[1::2]))


def for_a_page(printed):
    """Wrap long sentences. A table's row has two spaces together, or is one long rule."""
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    options = {"break_long_words": False, "break_on_hyphens": False}
    return "".join(
        (line if "  " in line else textwrap.fill(line, LINE_LENGTH, **options)) + "\n"
        for line in lines
    )


def check_page(page, blocks, run):
    """Give the code of each block to `run`, which returns what it printed."""
    text = page.read_text(encoding="utf-8")
    outputs = [(block, run(block["code"])) for block in blocks.finditer(text)]
    outdated = [
        (block, for_a_page(printed))
        for block, printed in outputs
        if block["shown"] is not None and not agree(block["shown"], printed)
    ]
    if outdated and os.environ.get("SCMC_REWRITE_DOCS"):
        for block, printed in reversed(outdated):
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
        page.write_text(text, encoding="utf-8")
    elif outdated:
        faults = [f"shows\n{block['shown']}but prints\n{printed}" for block, printed in outdated]
        advice = "If the code is right, run this test with SCMC_REWRITE_DOCS=1."
        pytest.fail("\n".join([page.name, *faults, advice]), pytrace=False)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")  # pandas fits its tables to the terminal


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_of_a_page_prints_what_it_shows(page, capsys):
    scope = {"__name__": "example"}

    def run(code):
        exec(compile(code, page.name, "exec"), scope)
        return capsys.readouterr().out

    check_page(page, PYTHON, run)
    assert any(type(value).__module__.startswith("scmc_") for value in scope.values())


def scmc(line):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "scmc"
    assert main(arguments) == 0, line


def test_the_first_commands_of_the_manual_run():
    ratings = simulate(200, 310, 6000, unevenness=0.3, seed=0).ratings
    ratings.to_frame().to_csv("ratings.csv", index=False)
    lines = SHELL.search(COMMAND_LINE.read_text(encoding="utf-8"))[1].splitlines()
    assert len(lines) >= 5
    for line in lines:
        scmc(line)


def test_the_console_prints_what_the_manual_shows(data_dir, capsys):
    folder = ROOT / data_dir / "ml-latest-small"
    if not folder.is_dir():
        pytest.skip("SCMC_DATA_DIR holds no ml-latest-small")
    ratings = pd.read_csv(folder / "ratings.csv")
    is_new = np.random.default_rng(0).random(len(ratings)) < 0.05
    ratings[~is_new].to_csv("ratings.csv", index=False)
    ratings[is_new].to_csv("new.csv", index=False)
    shutil.copy(folder / "movies.csv", "movies.csv")
    scmc("scmc fit ratings.csv --group-size 4 -o club.scmc --seed 0 --titles movies.csv")
    capsys.readouterr()

    def run(line):
        with redirect_stderr(sys.stdout):  # a terminal shows both
            scmc(line)
        return capsys.readouterr().out

    check_page(COMMAND_LINE, CONSOLE, run)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("87  3.18\nat least 90%", True),
        ("87 3.19 at least\n90%\n", True),
        ("87 3.20 at least 90%", False),
        ("87 -3.18 at least 90%", False),
        ("88 3.18 at least 90%", False),
        ("87 3.18 at most 90%", False),
        ("87 3.18 at least 90% 0.5", False),
        ("", False),
    ],
)
def test_only_white_space_and_the_last_decimal_may_differ(printed, same):
    assert agree("87 3.18 at least 90%", printed) == same


def test_an_outdated_page_fails_until_it_is_rewritten(tmp_path, monkeypatch):
    template = "```python\nhidden\n```\n\nText.\n\n" + "```python\n{}\n```\n\n```text\n{}```\n" * 2
    page = tmp_path / "page.md"
    page.write_text(template.format("a", "", "b", "old\nlines\n"))
    monkeypatch.delenv("SCMC_REWRITE_DOCS", raising=False)
    with pytest.raises(pytest.fail.Exception, match="old\nlines\nbut prints\nB"):
        check_page(page, PYTHON, str.upper)
    monkeypatch.setenv("SCMC_REWRITE_DOCS", "1")
    check_page(page, PYTHON, str.upper)
    assert page.read_text() == template.format("a", "A\n", "b", "B\n")
