"""A program written against a released name, argument or flag keeps working."""

import dataclasses
import importlib
import inspect
import json
import subprocess
import sys

import pytest

from tests.interface.pinning import PACKAGES, RELEASED, flags, parameters, resolve

RECORD = json.loads(RELEASED.read_text())


def split(signature):
    positional, _, keywords = f", {signature},".partition(", *,")
    return [[p.strip() for p in part.split(",") if p.strip()] for part in (positional, keywords)]


def assert_accepts_the_same_calls(function, released):
    old_positional, old_keywords = split(released)
    positional, keywords = split(parameters(function))
    old_ordered = [p for p in old_positional if not p.startswith("**")]
    for old, new in zip(old_ordered, positional[: len(old_ordered)], strict=True):
        assert new in (old, old + "=")
    for old in old_positional + old_keywords:
        assert {old, old + "="} & {*positional, *keywords}
    added = {*positional, *keywords} - {*old_positional, *old_keywords}
    assert all(p.endswith("=") or p.startswith("*") for p in added), "a new argument is required"


@pytest.mark.parametrize("path", RECORD["names"])
def test_a_released_name_keeps_its_interface(path):
    entry, value = RECORD["names"][path], resolve(path)
    assert resolve(entry.get("defined_as", path)) is value
    if isinstance(entry["interface"], str):
        assert_accepts_the_same_calls(value, entry["interface"])
    elif inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for name, signature in entry["interface"].items():
            assert hasattr(value, name) or name in [field.name for field in fields], name
            if signature is not None:
                assert_accepts_the_same_calls(getattr(value, name), signature)


@pytest.mark.parametrize("command", RECORD["flags"])
def test_a_released_flag_stays(command):
    assert set(RECORD["flags"][command]) <= set(flags()[command])


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=0, *, c=0: 0,
        lambda a, b=0: 0,
        lambda a, b, *, c=0: 0,
        lambda a, b=0, *, c=0, d: 0,
    ],
)
def test_the_comparison_notices_a_break(changed):
    assert_accepts_the_same_calls(lambda a, b=0, e=0, *, d=0, c=0: 0, "a, b=, *, c=")
    with pytest.raises(AssertionError):
        assert_accepts_the_same_calls(changed, "a, b=, *, c=")


MOVED = {
    f"{package}.{old}": f"{package}.{new}"
    for package in PACKAGES
    for old, new in importlib.import_module(f"{package}._old_paths").MOVED.items()
}


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_path_is_the_module_that_took_its_place(old):
    current = importlib.import_module(MOVED[old])
    assert importlib.import_module(old) is current
    assert current.__spec__.name == MOVED[old]


def test_a_name_that_left_a_folder_is_still_found_there():
    assert resolve("scmc_torch.conformal.calibrate") is resolve("scmc_torch.calibrate")
    assert resolve("scmc_torch.conformal.find_leak") is resolve("scmc_torch.checks.find_leak")
    assert resolve("scmc_torch.checks.check_alpha")(0.1) == 0.1


def test_an_old_module_is_an_attribute_of_the_package():
    program = "import scmc_torch as s; assert s.ratings.Ratings is s.Ratings and s.__version__"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
