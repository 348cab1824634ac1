"""Working with `pytorch_lightning`, which is `lightning.pytorch` under its older name.

The two are copies of one source, but neither accepts the other's objects. For the length of a
run, an object is therefore given a class that derives from the Trainer's package too.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import lightning.pytorch

__all__ = ["accepted_by", "bridged_class", "package_of", "packages"]

_BASES = ("LightningModule", "LightningDataModule", "Callback")


def packages() -> list[ModuleType]:
    """`lightning.pytorch`, and `pytorch_lightning` if the caller has imported it."""
    older = sys.modules.get("pytorch_lightning")
    return [lightning.pytorch] if older is None else [lightning.pytorch, older]


def package_of(cls: type, base: str) -> Any:
    """The package whose class `base`, such as `"Trainer"`, `cls` derives from, or else `None`."""
    found = (package for package in packages() if issubclass(cls, getattr(package, base)))
    return next(found, None)


def _new_instance(cls: type, package_name: str) -> object:
    return object.__new__(bridged_class(cls, import_module(package_name)))


@cache
def bridged_class(cls: Any, package: ModuleType) -> type:
    """`cls`, or a subclass of the same name in which `package`'s base class comes first."""
    base = next(base for base in _BASES if package_of(cls, base))
    wanted = getattr(package, base)
    if issubclass(cls, wanted):
        return cls
    # Lightning tells which hooks are overridden by comparing them with those of its own base.
    both = type(base, (wanted, getattr(package_of(cls, base), base)), {})

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        # Spawned processes cannot import a class that was made at run time.
        return _new_instance, (cls, package.__name__), self.__getstate__()

    names = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    return type(cls.__name__, (cls, both), names | {"__reduce_ex__": reduce})


@contextmanager
def accepted_by(package: ModuleType, objects: Iterable[Any]) -> Iterator[None]:
    """Let `package`'s Trainer take these modules, data modules and callbacks inside the block."""
    classes: list[tuple[Any, Any]] = [(thing, type(thing)) for thing in objects]
    try:
        for thing, cls in classes:
            thing.__class__ = bridged_class(cls, package)
        yield
    finally:
        for thing, cls in classes:
            thing.__class__ = cls
