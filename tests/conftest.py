import os
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="device for models, layers and regions; sim is simulated"
    )


def pytest_collection_finish(session):
    # Autograd counts its devices once, in the first backward pass of any test.
    needed = any("second_device" in getattr(item, "fixturenames", ()) for item in session.items)
    if needed or session.config.getoption("--device") == "sim":
        from tests import simulated_device

        if simulated_device.SUPPORTED:
            simulated_device.register()


def _simulated():
    from tests import simulated_device

    if not simulated_device.SUPPORTED:
        pytest.skip("this version of torch has no backends written in Python")
    return simulated_device.plugged_in()


@pytest.fixture(scope="session")
def device(request):
    import torch  # not at the top, or the process that starts the workers would import it first

    name = request.config.getoption("--device")
    with _simulated() if name == "sim" else nullcontext():
        yield torch.empty(0, device=name).device


@pytest.fixture(scope="module")
def second_device():
    """A simulated accelerator, whose tensors refuse to mix with the CPU's."""
    with _simulated() as simulated:
        yield simulated


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("SCMC_DATA_DIR")
    if not folder:
        pytest.skip("needs MovieLens: set SCMC_DATA_DIR to a folder that holds ml-100k/")
    return Path(folder)


def material(name, description):
    """A folder of test material that the repository does not hold. Without it the test skips."""
    parent = os.environ.get("SCMC_MATERIAL_DIR")
    if not parent:
        pytest.skip(f"needs {description}: set SCMC_MATERIAL_DIR to a folder that holds {name}/")
    folder = Path(parent).resolve() / name
    if not folder.is_dir():
        pytest.fail(f"SCMC_MATERIAL_DIR is set, but {folder} does not exist")
    return folder


@pytest.fixture(scope="session")
def reference_dir():
    return material("reference", "the outputs of the authors' implementation")
