import importlib
from unittest import mock

import pytest


@pytest.fixture(scope="module")
def unchecked():
    """Calibrate without looking for leaks and other mistakes, for tests that do so very often.

    The checks move no bound and have tests of their own, but take half of a small calibration.
    """
    module = importlib.import_module("scmc_torch.calibration.calibrate")
    with mock.patch.object(module, "run_checks", return_value=()):
        yield
