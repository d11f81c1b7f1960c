"""The original's import names: `deltaRice`, and `deltaRice.h5`.

This is a file and not a folder, so that a case-insensitive disk can hold it beside `deltarice/`.
"""

import sys
from types import ModuleType

from deltarice import FILTER_ID as H5FILTER
from deltarice._native import register as register_h5_filter

__all__ = ["H5FILTER", "h5", "register_h5_filter"]
__path__: list[str] = []

h5 = sys.modules[f"{__name__}.h5"] = ModuleType(f"{__name__}.h5")
vars(h5).update(H5FILTER=H5FILTER, register_h5_filter=register_h5_filter)
