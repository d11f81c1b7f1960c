"""Registers the filter with the packages that bring their own HDF5, when they are imported later.

HDF5_PLUGIN_PATH would reach them too, but it hides the plugins that they find by default, and child
processes would inherit it.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ._native import register

_PACKAGES = "netCDF4", "tables"


class _Loader:
    """Stands in for a package's own loader until the package is run."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        # `copy` asks this of an instance that has no loader yet.
        return getattr(self.__dict__.get("_loader"), name)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        register()


class Finder:
    """An entry for `sys.meta_path`. It leaves the finding to those that follow it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if name in _PACKAGES else ():
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = spec.loader and _Loader(spec)  # type: ignore[assignment]
                return spec
        return None
