"""The file itself: safetensors, with a JSON manifest, a version and a checksum."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch.errors import ModelFileError

__all__ = [
    "FORMAT_VERSION",
    "PathOrFile",
    "Tensors",
    "check_writable",
    "file_label",
    "is_model_file",
    "read",
    "write",
    "write_atomically",
]

FORMAT_VERSION = 3
_MANIFEST_KEY = "scmc_torch"
_LENGTH_BYTES = 8
"""A safetensors file starts with the length of its JSON header, in this many bytes."""
_START = b'{"__metadata__":{"' + _MANIFEST_KEY.encode()
"""What follows that length."""

Tensors = dict[str, Tensor]
PathOrFile = str | os.PathLike[str] | IO[bytes]


def file_label(file: Any) -> str:
    """What a message calls a path or an open file.

    Examples:
        >>> import io
        >>> print(file_label(Path("model.scmc")), "and", file_label(io.BytesIO()))
        'model.scmc' and the BytesIO object
    """
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    if isinstance(name, str | os.PathLike) and (name or name is file):
        return repr(os.fspath(name))
    return f"the {type(file).__name__} object"


def _why_unusable(file: Any, action: str) -> str | None:
    """Why something other than a path is no binary file to "read" or "write", if it is not."""
    mode, ability = ("rb", "readable") if action == "read" else ("wb", "writable")
    if not hasattr(file, action):
        return "it is neither a path nor an open binary file"
    if getattr(file, "closed", False):
        return "it is closed"
    if hasattr(file, "encoding"):  # wrappers of text files have one too
        return f"it is in text mode; open it with {mode!r}, or use io.BytesIO"
    if hasattr(file, ability) and not getattr(file, ability)():
        return f"it is not {ability}; open it with {mode!r}"
    return None


def checksum(manifest: dict[str, Any], tensors: Tensors) -> str:
    content = {key: value for key, value in manifest.items() if key != "sha256"}
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _unwritable(file: Any, reason: Any) -> ModelFileError:
    return ModelFileError(f"cannot write {file_label(file)}: {reason}")


def _target_and_temporary(path: Any) -> tuple[Path, Path]:
    """The real target, and a free name in its folder: a rename is atomic only within one."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if os.fspath(path).endswith(("/", os.sep)):
        raise _unwritable(path, "it names a folder")
    if target.exists() and not target.is_file():
        raise _unwritable(path, "it is a folder" if target.is_dir() else "it is not a regular file")
    if not target.parent.is_dir():
        raise _unwritable(path, "its folder does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise _unwritable(path, "it is read-only")
    return target, target.with_name(f".scmc-{secrets.token_hex(6)}.tmp")


def check_writable(path: PathOrFile) -> None:
    """Fail now, before any long work, if a path or an open file could not be written."""
    if not isinstance(path, str | os.PathLike):
        if reason := _why_unusable(path, "write"):
            raise _unwritable(path, reason)
        return
    try:
        temporary = _target_and_temporary(path)[1]
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from error


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Leave either the old file or the whole new one, whatever happens."""
    try:
        target, temporary = _target_and_temporary(path)
        try:
            with temporary.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, temporary)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from error


def _write_open_file(file: IO[bytes], content: bytes) -> None:
    check_writable(file)
    try:
        while (written := file.write(content)) and written < len(content):
            content = content[written:]  # an unbuffered file may take only a part
        if hasattr(file, "flush"):
            file.flush()
    except OSError as error:
        raise _unwritable(file, error.strerror or error) from error


def write(path: PathOrFile, manifest: dict[str, Any], tensors: Tensors) -> None:
    """Replace a path atomically, or write to a binary file where it stands and leave it open."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    firsts: dict[int, str] = {}
    for name, tensor in tensors.items():  # safetensors refuses two that share memory
        if firsts.setdefault(tensor.untyped_storage().data_ptr(), name) != name:
            tensors[name] = tensor.clone()
    manifest = json.loads(json.dumps({"format_version": FORMAT_VERSION} | manifest))
    manifest["sha256"] = checksum(manifest, tensors)
    content = safetensors.torch.save(tensors, {_MANIFEST_KEY: json.dumps(manifest)})
    if isinstance(path, str | os.PathLike):
        write_atomically(path, content)
    else:
        _write_open_file(path, content)


def _why_unreadable(start: bytes) -> str:
    """The reason, from the first bytes of a file that safetensors refuses."""
    if not start:
        return "it is empty"
    if start[_LENGTH_BYTES:].startswith(b"{"):
        return "it is truncated or damaged"
    if start.startswith((b"PK", b"\x80")):
        return "it is a zip or pickle file, not an scmc model file"
    return "it is not an scmc model file, or its start is damaged"


def is_model_file(path: Path) -> bool:
    """Whether a file begins as `write` begins one."""
    with path.open("rb") as file:
        return file.read(2 * len(_START))[_LENGTH_BYTES:].startswith(_START)


def _manifest(metadata: dict[str, str] | None) -> dict[str, Any]:
    if metadata is None or _MANIFEST_KEY not in metadata:
        raise ModelFileError("it is a safetensors file, but not an scmc model")
    try:
        manifest = json.loads(metadata[_MANIFEST_KEY])
        version = manifest["format_version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise ModelFileError("its manifest is damaged") from None
    if type(version) is not int or version < 1:
        raise ModelFileError(f"its format version is damaged: {quote(version)}")
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"it has format version {quote(version)}, from a newer release, and this one reads up "
            f"to version {FORMAT_VERSION}; upgrade scmc-torch"
        )
    return dict(manifest)


def _read_path(path: Path, mapped: bool) -> tuple[dict[str, Any], Tensors]:
    if not path.is_file():
        raise ModelFileError("it is not a file" if path.exists() else "there is no such file")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            manifest = _manifest(file.metadata())  # so a foreign file is refused by its header
            # Windows would not let `save` replace a file that is mapped.
            if mapped and os.name == "posix":
                names = file.keys()
                return manifest, {name: file.get_tensor(name) for name in names}
    except safetensors.SafetensorError:
        with path.open("rb") as raw:
            raise ModelFileError(_why_unreadable(raw.read(_LENGTH_BYTES + 1))) from None
    with path.open("rb", buffering=0) as raw:
        return _read_open_file(raw)


def _read_open_file(file: IO[bytes]) -> tuple[dict[str, Any], Tensors]:
    if reason := _why_unusable(file, "read"):
        raise ModelFileError(reason)
    start = file.read(_LENGTH_BYTES + 1)
    if not start:
        raise ModelFileError("it is empty, or stands at its end: call seek(0) after saving to it")
    if start[_LENGTH_BYTES:] not in (b"{", b""):  # refuse a foreign file without reading it all
        raise ModelFileError(_why_unreadable(start))
    content = start + file.read()
    try:
        tensors = safetensors.torch.load(content)
    except safetensors.SafetensorError:
        raise ModelFileError(_why_unreadable(content[: _LENGTH_BYTES + 1])) from None
    # safetensors has checked the header, but gives its metadata only for a path.
    header_end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    header = json.loads(content[_LENGTH_BYTES:header_end])
    return _manifest(header.get("__metadata__")), tensors


def read(path: PathOrFile, mapped: bool = False) -> tuple[dict[str, Any], Tensors]:
    """The manifest and tensors of a whole, unaltered file.

    Every format up to `FORMAT_VERSION` is read as it was written, and `manifest["format_version"]`
    says which it is. An open binary file is read from where it stands to its end, and left open.
    If a path is `mapped`, the tensors are views of the file, which are copied on write.
    """
    try:
        if isinstance(path, str | os.PathLike):
            manifest, tensors = _read_path(Path(path).expanduser(), mapped)
        else:
            manifest, tensors = _read_open_file(path)
    except OSError as error:
        raise ModelFileError(str(error.strerror or error)) from error
    if manifest.get("sha256") != checksum(manifest, tensors):
        raise ModelFileError("it is damaged or was altered: its checksum does not match")
    return manifest, tensors
