"""Two habits of Windows, for machines that run something else."""

import errno
import os
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

_PACKAGES = ("scmc_torch", "scmc_models", "scmc_trainers")
_MAKERS = {"arange", "array", "asarray", "cumsum", "full", "indices", "prod", "sum"}


def _is_wide(value):
    """Whether an argument asks for int64, or has it already."""
    if isinstance(value, list | tuple):
        return any(map(_is_wide, value))
    return value is np.int64 or "int64" in str(getattr(value, "dtype", ""))


def _narrowly(function, *arguments, **keywords):
    result = function(*arguments, **keywords)
    if not _is_wide(result) or _is_wide([*arguments, *keywords.values()]):
        return result
    narrow = result.astype(np.int32)
    wraps = function in (np.cumsum, np.prod, np.sum)  # the others widen for a number that needs it
    return narrow if wraps or np.array_equal(narrow, result) else result


class _NarrowNumPy:
    def __getattr__(self, name):
        found = getattr(np, name)
        return partial(_narrowly, found) if name in _MAKERS else found


@contextmanager
def narrow_integers():
    """Inside the block our modules get int32 from NumPy's functions by default, as before NumPy 2.

    The methods of an array, such as `cumsum`, cannot be changed.
    """
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith(_PACKAGES) and vars(module).get("np") is np:
                stack.enter_context(mock.patch.object(module, "np", _NarrowNumPy()))
        yield


def _refuse_if_mapped(path):
    maps = Path("/proc/self/maps")
    if maps.exists() and os.path.realpath(path) in maps.read_text():
        raise PermissionError(errno.EACCES, "The file is being used by another process", path)


@contextmanager
def strict_files():
    """Inside the block no folder is replaced, and a mapped file is neither moved nor deleted."""
    rename, replace, unlink = os.rename, os.replace, os.unlink

    def strict_replace(source, target):
        if os.path.isdir(target):
            raise PermissionError(errno.EACCES, "Access is denied", target)
        _refuse_if_mapped(source)
        _refuse_if_mapped(target)
        replace(source, target)

    def strict_rename(source, target):
        if os.path.exists(target):
            raise FileExistsError(errno.EEXIST, "That file already exists", target)
        _refuse_if_mapped(source)
        rename(source, target)

    def strict_unlink(path, *, dir_fd=None):
        _refuse_if_mapped(path if dir_fd is None else f"/proc/self/fd/{dir_fd}/{path}")
        unlink(path, dir_fd=dir_fd)

    with mock.patch.multiple(
        os, rename=strict_rename, replace=strict_replace, unlink=strict_unlink
    ):
        yield
