"""HDF5 filter 32025, Delta-Rice. Importing this package registers the filter with HDF5.

file.create_dataset("waveforms", data=data, compression=deltarice.tune(data).filter)
"""

import importlib as _importlib
import sys as _sys

from ._appender import Appender, close_all, flush_all
from ._codec import decode, encode
from ._direct.datasets import accelerate, fast
from ._filters import FILTER_ID, Adaptive, DeltaRice
from ._later_imports import Finder as _Finder
from ._native import PLUGIN_PATH, register
from ._tuning import Tuning, cost, tune

__all__ = [
    "FILTER_ID",
    "PLUGIN_PATH",
    "Adaptive",
    "Appender",
    "DeltaRice",
    "Tuning",
    "accelerate",
    "close_all",
    "cost",
    "decode",
    "encode",
    "fast",
    "flush_all",
    "register",
    "tune",
]

register()
_sys.meta_path.insert(0, _Finder())


def __getattr__(name: str) -> object:
    # The optional modules, which would otherwise each need an import of their own.
    if name in ("numcodecs", "zarr"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
