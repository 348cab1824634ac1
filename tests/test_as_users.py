"""The README's code with each built-in model: from a wheel, and in a process of its own.

The other tests share a process in which a simulated device is registered, warnings are recorded,
and the packages come from the checkout. Any of those could hide a fault.
"""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODELS = "mf", "attention", "autoencoder", "ncf", "als", "svt", "nnm"
SETTINGS = re.compile(r"(OMP|MKL|MALLOC|PL|SCMC)_|PYTEST|PYTHON|MPLBACKEND|COLUMNS")
BEFORE = """
import sys, torch
torch.set_num_threads(max(2, torch.get_num_threads()))  # even on a machine with one core
"""
AFTER = """
import scmc_models, scmc_torch, scmc_trainers
packages = scmc_torch, scmc_models, scmc_trainers
assert all(package.__file__.startswith(sys.argv[1]) for package in packages)
assert len(ranking) == 3 and (region.lower < region.upper).all()
again = scmc_torch.load("club.scmc").recommend([1, 2, 3], top=3, one_sided=True, at_least=3)
assert again["item"].equals(ranking["item"])
print("ran", type(predictor.model).__name__)
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True, timeout=120)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_readme_runs_with_every_model_and_no_warning(installed, tmp_path):
    readme = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    assert readme.count('fit(ratings, "mf"') == 1
    runs = [readme.replace('fit(ratings, "mf"', f'fit(ratings, "{name}"') for name in MODELS]
    (tmp_path / "program.py").write_text(BEFORE + AFTER.join(runs) + AFTER, "utf-8")
    environment = {name: value for name, value in os.environ.items() if not SETTINGS.match(name)}
    done = subprocess.run(
        [sys.executable, "program.py", installed],
        cwd=tmp_path,
        env=environment | {"PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert len(set(re.findall(r"^ran (\w+)", done.stdout, re.M))) == len(MODELS)
    assert "Warning" not in done.stderr, done.stderr
