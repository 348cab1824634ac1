import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="device for models, layers and regions")


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SCMC_DATA_DIR")
    if not folder:
        pytest.skip("needs MovieLens: set SCMC_DATA_DIR to a folder that holds ml-100k/")
    return Path(folder)


@pytest.fixture(scope="session")
def reference_dir():
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("needs the outputs of the authors' implementation in ../shared/reference")
    return folder
