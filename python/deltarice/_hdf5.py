"""Calls into the HDF5 library that h5py uses, where h5py has no wrapper or would convert values."""

import ctypes
from ctypes import c_char_p, c_int, c_int64, c_uint, c_void_p
from typing import Any

from h5py._objects import phil

from ._system import h5py_library

ObjectID = Any
"""One of h5py's low-level objects."""

LOCK = phil
"""h5py's lock, which every call to HDF5 must hold."""

DEFAULT = c_int64(0)
"""The default property list, error stack, or whole dataspace."""

_library = h5py_library()

ADDRESS = ctypes.cast(_library.H5Dread, c_void_p)
"""An address within h5py's HDF5, which tells the Rust library which instance to call.

`register` has found the instance by this address, so its symbols are not looked up again.
"""


class _Error(ctypes.Structure):
    _fields_ = (("ids", c_int64 * 3), ("line", c_uint), ("texts", c_char_p * 3))


def _innermost_error() -> str:
    texts: list[bytes] = []

    @ctypes.CFUNCTYPE(c_int, c_uint, ctypes.POINTER(_Error), c_void_p)  # type: ignore[untyped-decorator]
    def collect(_depth: int, error: Any, _context: int) -> int:
        texts.append(error.contents.texts[2] or b"")
        return 0

    _library.H5Ewalk2(DEFAULT, 0, collect, None)
    return texts[0].decode(errors="replace") if texts else "HDF5 gave no cause"


def has(name: str) -> bool:
    return hasattr(_library, name)


def call(name: str, *arguments: object, result: Any = c_int) -> int:
    """Calls an HDF5 function, passing h5py's objects as identifiers. A failure raises OSError."""
    function = getattr(_library, name)
    function.restype = result
    with LOCK:
        value = function(*[c_int64(a.id) if hasattr(a, "id") else a for a in arguments])
        if value < 0:
            raise OSError(_innermost_error())
    return int(value)


def get(name: str, item: ObjectID, count: int = 1) -> tuple[int, ...]:
    """The results of a function that gives `count` unsigned numbers about `item`."""
    values = [c_uint() for _ in range(count)]
    call(name, item, *map(ctypes.byref, values))
    return tuple(value.value for value in values)
