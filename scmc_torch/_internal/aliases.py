"""Keeping the module paths and names of earlier releases alive. Each package lists its own."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

__all__ = ["OldPaths"]


class OldPaths(MetaPathFinder, Loader):
    """Makes each old path of a package import the very module that took its place.

    Args:
        package: The package's name.
        moved: Old module path to new, both within the package.
    """

    def __init__(self, package: str, moved: Mapping[str, str]) -> None:
        self.package = package
        self.moved = {f"{package}.{old}": f"{package}.{new}" for old, new in moved.items()}

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self.moved else None

    def exec_module(self, module: ModuleType) -> None:
        # `import` returns whatever is left here.
        sys.modules[module.__name__] = import_module(self.moved[module.__name__])

    def install(self, names: Mapping[str, str] | None = None) -> None:
        """Start answering imports, and put back `names`: old dotted name to new."""
        # First, so that a file left behind by an older installation cannot answer instead.
        sys.meta_path.insert(0, self)
        for old, new in (names or {}).items():
            setattr(*self._holder(old), getattr(*self._holder(new)))

    def attribute(self, name: str) -> ModuleType:
        """The package's `__getattr__`, since an imported module is an attribute of it too."""
        if f"{self.package}.{name}" not in self.moved:
            raise AttributeError(f"module {self.package!r} has no attribute {name!r}")
        return import_module(f"{self.package}.{name}")

    def _holder(self, dotted: str) -> tuple[ModuleType, str]:
        module, _, name = dotted.rpartition(".")
        return import_module(f"{self.package}.{module}"), name
