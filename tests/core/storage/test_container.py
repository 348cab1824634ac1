"""Paths and open files hold the same bytes."""

import gzip
import io
import sys
import tempfile
from pathlib import Path

import pytest
import safetensors.torch
import torch

from scmc_torch import ModelFileError
from scmc_torch.storage import container

TENSORS = {
    "matrix": torch.arange(6.0).view(2, 3).T,
    "empty": torch.zeros(0, 2),
    "scalar": torch.tensor(7),
    "half": torch.ones(2, dtype=torch.bfloat16),
}


class Trickle(io.BytesIO):
    """Like a pipe without a buffer, it moves only a few bytes at a time."""

    def write(self, content):
        return super().write(content[:5])

    def read(self, size=-1):
        return super().read(min(size, 5))


@pytest.fixture
def path(tmp_path):
    container.write(tmp_path / "model", {"note": "é"}, TENSORS)
    return tmp_path / "model"


@pytest.mark.parametrize(
    "opener", [io.BytesIO, Trickle, tempfile.NamedTemporaryFile, tempfile.SpooledTemporaryFile]
)
def test_an_open_file_holds_what_a_path_does_and_stays_open(opener, path):
    with opener() as file:
        file.write(b"front")
        container.write(file, {"note": "é"}, TENSORS)
        file.seek(0)
        assert file.read() == b"front" + path.read_bytes()
        file.seek(5)
        manifest, tensors = container.read(file)
        assert not file.closed
    assert manifest == container.read(path)[0]
    torch.testing.assert_close(tensors, TENSORS, rtol=0, atol=0)


def test_a_compressed_file_will_do(path):
    with gzip.open(path, "wb") as file:
        container.write(file, {}, TENSORS)
    with gzip.open(path) as file:
        torch.testing.assert_close(container.read(file)[1], TENSORS)


def test_the_wrong_kind_of_file_is_named_and_left_alone(path):
    before = path.read_bytes()
    with path.open("r+") as text, path.open("rb") as reading, path.open("ab") as writing:
        with pytest.raises(ModelFileError, match=r"cannot write '.*model': .*text mode.*'wb'"):
            container.write(text, {}, TENSORS)
        with pytest.raises(ModelFileError, match=r"text mode.*'rb'"):
            container.read(text)
        with pytest.raises(ModelFileError, match="not writable"):
            container.write(reading, {}, TENSORS)
        with pytest.raises(ModelFileError, match="not readable"):
            container.read(writing)
    for file, reason in ((reading, "closed"), (io.StringIO(), "text mode"), (None, "neither")):
        with pytest.raises(ModelFileError, match=reason):
            container.write(file, {}, TENSORS)
        with pytest.raises(ModelFileError, match=reason):
            container.read(file)
    assert path.read_bytes() == before


def test_damage_in_an_open_file_is_named(path):
    whole = path.read_bytes()
    faults = [
        (b"", r"seek\(0\)"),
        (whole[:-1], "truncated"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (b"user,item,rating\n", "not an scmc model file"),
        (safetensors.torch.save({"a": torch.ones(1)}), "but not an scmc model"),
    ]
    for content, message in faults:
        with pytest.raises(ModelFileError, match=message):
            container.read(io.BytesIO(content))


def test_every_earlier_format_is_read_and_says_which_it_is(path, monkeypatch):
    monkeypatch.setattr(container, "FORMAT_VERSION", 3)
    for version in (1, 2, 3):
        container.write(path, {"format_version": version}, TENSORS)
        assert container.read(path)[0]["format_version"] == version
    container.write(path, {"format_version": 4}, TENSORS)
    with pytest.raises(ModelFileError, match="version 4, from a newer release"):
        container.read(io.BytesIO(path.read_bytes()))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_file_is_mapped_only_on_request_and_then_outlives_a_new_save(tmp_path):
    path = tmp_path / "model.scmc"

    def is_mapped():
        return str(path) in Path("/proc/self/maps").read_text()

    container.write(path, {}, {"table": torch.arange(5.0)})
    copied = container.read(path)[1]["table"]
    assert not is_mapped()
    mapped = container.read(path, mapped=True)[1]["table"]
    assert is_mapped()
    container.read(path, mapped=True)[1]["table"].zero_()  # which reaches nothing else
    assert torch.equal(container.read(path)[1]["table"], copied)
    container.write(path, {}, {"table": torch.ones(2)})
    assert torch.equal(mapped, copied)
