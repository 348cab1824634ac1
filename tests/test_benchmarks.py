"""The benchmarks still run. Their timings are not tested."""

import importlib

import pytest

from benchmarks.__main__ import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_run_gives_figures(name):
    rows = importlib.import_module(f"benchmarks.{name}").run(quick=True)
    assert rows
    assert not any("nan" in result for _, result in rows)
