"""Files of every format open and give their old answers.

Never regenerate a released `format-*` folder: it stands for the models that users have saved.
"""

import json

import numpy as np
import pytest

import scmc_models
from scmc_torch import load
from scmc_torch.registry import find_completer
from scmc_torch.storage import FORMAT_VERSION, container
from scripts.write_fixtures import FIXTURES, QUESTIONS, cases, main, write_fixtures


def stored_answers(folder):
    return json.loads((folder / "answers.json").read_text("utf-8"))


def assert_gives_its_answers(path):
    expected = stored_answers(path.parent)[path.stem]
    query = expected.pop("users"), expected.pop("items")
    assert path.parent.name == f"format-{container.read(path)[0]['format_version']}"
    if path.parent.name == "format-2":  # these two were wrong then, and are corrected on opening
        del expected["chance"], expected["picks"]
    assert expected
    predictor = load(path)
    for question, answer in expected.items():
        found = QUESTIONS[question](predictor, *query)
        np.testing.assert_allclose(found.ravel(), np.ravel(answer), atol=1e-4)


FILES = [
    folder / f"{name}.scmc"
    for folder in sorted(FIXTURES.glob("format-*"))
    for name in stored_answers(folder)
]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_file_always_opens(path):
    assert_gives_its_answers(path)


@pytest.mark.parametrize("name", ["format-1/mf", "format-2/mf-picks", "format-2/mf-couples"])
def test_the_rankings_of_an_old_file_claim_no_more_than_their_chances(name):
    predictor = load(FIXTURES / f"{name}.scmc")
    groups = predictor.user_ids.take(predictor.layer.draw_groups(30, 2, seed=0).rows)
    picks = predictor.recommend_many(groups, 3, alpha=0.3, one_sided=True, at_least=3)
    assert (picks["lower"] > 2).any()
    assert (picks["chance"][picks["lower"] > 2] >= 0.7).all()


def test_every_format_has_fixtures():
    expected = {f"format-{version}" for version in range(1, FORMAT_VERSION + 1)}
    assert {path.parent.name for path in FILES} == expected, "python -m scripts.write_fixtures"


def test_the_script_saves_every_built_in_model():
    exported = [getattr(scmc_models, name) for name in scmc_models.__all__]
    saved = {find_completer(arguments["model"]) for arguments in cases().values()}
    assert saved == set(exported) - {scmc_models.Completer}


def test_the_script_writes_a_format_once(tmp_path):
    folder = write_fixtures(tmp_path, {"als": cases()["als"]})
    assert_gives_its_answers(folder / "als.scmc")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(SystemExit, match="Raise FORMAT_VERSION"):
        main(["--into", str(tmp_path)])
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
