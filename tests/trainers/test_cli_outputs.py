"""No output of a command overwrites an input, or another output."""

import sys
from pathlib import Path

import pytest
from typer import BadParameter

from scmc_torch import InputError, simulate
from scmc_trainers.cli import main
from scmc_trainers.cli.output import check_outputs


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))


@pytest.mark.skipif(sys.platform == "win32", reason="makes links")
@pytest.mark.parametrize("other", ["a.svg", "~/a.svg", "here/a.svg", "link.svg"])
def test_two_names_of_one_file_are_refused(other):
    Path("here").symlink_to(".")
    Path("link.svg").symlink_to("a.svg")
    with pytest.raises(BadParameter, match="names the file of --output"):
        check_outputs({"--output": "a.svg", "--plot": other})


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_names_that_differ_in_case_are_one_file_on_a_mac_and_on_windows(monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(BadParameter, match="names the file of --output"):
        check_outputs({"--output": "a.svg", "--plot": "A.SVG"})


def test_a_folder_of_ratings_keeps_its_files_and_may_hold_the_model():
    Path("data").mkdir()
    simulate(100, 40, 1500, seed=0).ratings.to_frame().to_csv("data/ratings.csv", index=False)
    with pytest.raises(InputError, match="also an input"):
        check_outputs({"--output": "data/ratings.csv"}, "data")
    assert main(["fit", "data", "-k", "1", "-o", "data/club"]) == 0
    check_outputs({"--output": "data/club"}, "data")
