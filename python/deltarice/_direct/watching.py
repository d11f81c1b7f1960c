"""Reports h5py's openings and writes to the route, which can then tell that no chunk is dirty."""

from collections.abc import Callable
from ctypes import c_int, c_int64, c_void_p
from typing import Any

from .. import _native
from .._hdf5 import LOCK, ObjectID
from .._native import INTERPRETER

_OPENED, _WRITING, _WATCHING, _NOT_WATCHING = range(4)

_report = _native.private("report", c_void_p, c_int, c_int64, keeps_gil=True)


def watch(is_on: bool) -> None:
    """It may be on only while all the wrappers below are in place."""
    with LOCK:
        _native.check(_report(INTERPRETER, _WATCHING if is_on else _NOT_WATCHING, 0))


def wrap_open(original: Callable[..., ObjectID]) -> Callable[..., ObjectID]:
    def open(*arguments: Any, **keywords: Any) -> ObjectID:
        with LOCK:
            opened = original(*arguments, **keywords)
            if opened is not None:  # A null reference leads nowhere.
                _native.check(_report(INTERPRETER, _OPENED, opened.id))
            return opened

    return open


def wrap_write(original: Callable[..., None]) -> Callable[..., None]:
    def write(self: ObjectID, *arguments: Any, **keywords: Any) -> None:
        with LOCK:
            _native.check(_report(INTERPRETER, _WRITING, self.id))
            original(self, *arguments, **keywords)

    return write
