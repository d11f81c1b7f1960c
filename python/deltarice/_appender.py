"""`Appender`, `flush_all` and `close_all`: the glue for src/api/appender/."""

import atexit
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from ctypes import addressof, byref, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from functools import cache, partial
from typing import Any, NoReturn

import h5py
import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._hdf5 import LOCK, ObjectID
from ._patching import run_before
from ._row_values import converted

_BAD_INPUT = -2
_SYNC = 1


def _declare(name: str, *argument_types: Any) -> Callable[..., int]:
    """Declares a function that is called with the GIL held, so that ctypes re-raises an exception
    from a Python file object. Rust releases the GIL itself.
    """
    function = _native.private(f"appender_{name}", c_void_p, *argument_types, keeps_gil=True)
    return partial(function, _native.INTERPRETER)


_open = _declare("open", c_int64, c_int64, c_void_p)
_append = _declare("append", c_void_p, c_void_p, c_size_t)
_flush_all = _declare("flush_all", c_void_p, c_size_t, c_uint, c_void_p)
_close_all = _declare("close_all", c_void_p, c_size_t, c_uint)
_release = _declare("release", c_void_p)


def _check(status: int) -> None:
    if status:
        raise (
            ValueError(_native.last_error()) if status == _BAD_INPUT else _native.file_error(status)
        )


def _cells(handles: list[c_void_p]) -> tuple[object, int]:
    return (c_void_p * len(handles))(*map(addressof, handles)), len(handles)


def _close_handles(handles: list[c_void_p], sync: bool = False) -> None:
    with LOCK:
        _check(_close_all(*_cells(handles), _SYNC * bool(sync)))


def _close_or_give_up(handle: c_void_p) -> None:
    """For an appender that nothing can use any more. It must not keep its file open."""
    try:
        _close_handles([handle])
    finally:
        with LOCK:
            _release(byref(handle))
            _handles.pop(addressof(handle), None)


_opened: "weakref.WeakSet[Appender]" = weakref.WeakSet()
_latest: "weakref.WeakValueDictionary[object, Appender]" = weakref.WeakValueDictionary()
"""For each dataset."""
_handles: dict[int, c_void_p] = {}
"""Those of all appenders, by their addresses. Python runs no finaliser late in its exit."""


def _open_appenders() -> list["Appender"]:
    return [each for each in _opened if each._handle]


def _close_those_of(file: ObjectID, _types: int) -> None:
    """h5py closes the objects that were opened through this identifier of the file."""
    close_all([each for each in _open_appenders() if each._file == file.id])


def _flush_those_of(obj: ObjectID, scope: int = 0) -> None:
    if appenders := [each for each in _open_appenders() if each._process == os.getpid()]:
        number = h5py.h5i.get_file_id(obj).fileno
        flush_all([each for each in appenders if each._file_number == number])


def _close_all_if_ending() -> None:
    """Closes every appender, if the main thread has ended and only daemon threads are left."""
    main = threading.main_thread()
    if threading.current_thread() is not main or main.is_alive() or not _handles:
        return
    try:
        with LOCK:
            handles = list(_handles.values())
            _handles.clear()
            _close_handles(handles)
    finally:
        # A daemon thread may be waiting to append. If Python ended it with h5py's lock, as it would
        # once it has got that, the process would hang. So it gets time to fail and to let go.
        for _ in range(100):
            frames = (frame for at, frame in sys._current_frames().items() if at != main.ident)
            if not any(frame.f_globals is globals() for frame in frames):
                break
            time.sleep(0.01)


# Registered now, so that it runs after the program's own exit handlers, which may still append.
atexit.register(_close_all_if_ending)


def _end_child() -> None:
    try:
        _close_all_if_ending()
    except Exception as error:
        print(error, file=sys.stderr, flush=True)  # The child ends without a traceback.
        raise


@cache
def _set_hooks() -> None:
    """Called for the first appender, so that importing the package patches nothing."""
    # `File.close` and `File.flush` start with these calls. Replacing the two methods would miss
    # one that was bound earlier, as by `atexit.register(file.close)`.
    run_before(h5py.h5f.FileID, "_close_open_objects", _close_those_of, LOCK)
    run_before(h5py.h5f, "flush", _flush_those_of, LOCK)


@cache
def _set_child_hook() -> None:
    # A child of `multiprocessing` may end with no exit handlers, and its finalisers run while
    # its threads still append. This is its last call, after those threads have ended.
    run_before(sys.modules["multiprocessing.util"], "_flush_std_streams", _end_child)


class Appender:
    """Appends rows to a dataset whose first axis can grow, and stores each compressed chunk once.

    with deltarice.Appender(dataset) as appender:
        appender.append(waveform)
        safe_rows = appender.flush()

    h5py closes and flushes it with its file. A call that fails changes no row, and can be repeated.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        if not isinstance(dataset, h5py.Dataset):
            raise TypeError(f"an Appender takes an h5py.Dataset, not {type(dataset).__name__}")
        self._handle = c_void_p()
        self._is_used = False
        self._cell = addressof(self._handle)
        _handles[addressof(self._handle)] = self._handle
        weakref.finalize(self, _close_or_give_up, self._handle).atexit = False
        with LOCK:
            if not dataset:
                raise ValueError("the dataset's file is closed")
            self._dtype = dataset.dtype.base
            self._row_shape = (dataset.shape or ())[1:] + dataset.dtype.shape
            datatype = h5py.h5t.py_create(dataset.dtype, logical=True)
            # As when a notebook's cell is run again. Two appenders would write the same rows.
            identity = dataset.id.fileno, h5py.h5g.get_objinfo(dataset.id).objno
            if (earlier := _latest.get(identity)) and earlier._is_used:
                earlier.close()
            _check(_open(dataset.id.id, datatype.id, byref(self._handle)))
            # Rust keeps the file's identifier open, so its number stays the same.
            file = h5py.h5i.get_file_id(dataset.id)
            self._file, self._file_number, self._process = file.id, file.fileno, os.getpid()
            _latest[identity] = self
            _opened.add(self)
            _set_hooks()
            if (module := sys.modules.get("multiprocessing")) and module.parent_process():
                _set_child_hook()

    def append(self, rows: ArrayLike) -> None:
        """Copies one row, or an array of them."""
        if type(rows) is not np.ndarray or rows.dtype != self._dtype or not rows.flags.c_contiguous:
            rows = converted(rows, self._dtype)
        if self._row_shape not in (rows.shape, rows.shape[1:]):
            raise ValueError(
                f"the shape {rows.shape} is not that of a row, {self._row_shape}, or of several"
            )
        self._is_used = True
        with LOCK:
            _check(_append(self._cell, rows.ctypes.data, rows.nbytes))

    def flush(self, sync: bool = False) -> int:
        """Stores every whole chunk, or every row of a dataset with no filter, and flushes the file.

        Returns the number of the dataset's rows that would survive a kill,
        or with `sync` a power cut.
        """
        return flush_all([self], sync=sync)[0]

    def close(self) -> None:
        """Stores the rest, and flushes. If that fails, the appender stays open."""
        _close_handles([self._handle])

    def __enter__(self) -> "Appender":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Appender cannot be copied or pickled")


def _listed(appenders: Iterable[Appender]) -> list[Appender]:
    appenders = list(appenders)
    for each in appenders:
        if not isinstance(each, Appender):
            raise TypeError(f"expected an Appender, not {type(each).__name__}")
    return appenders


def flush_all(appenders: Iterable[Appender], *, sync: bool = False) -> list[int]:
    """Flushes many appenders, and each of their files only once. Returns their safe rows, in order.

    With `sync`, those rows survive a power cut too. A call that fails can be repeated.
    """
    appenders = _listed(appenders)
    safe_rows = (c_uint64 * len(appenders))()
    with LOCK:
        cells = _cells([each._handle for each in appenders])
        _check(_flush_all(*cells, _SYNC * bool(sync), safe_rows))
    return list(safe_rows)


def close_all(appenders: Iterable[Appender], *, sync: bool = False) -> None:
    """Closes many appenders, and flushes each of their files only once.

    If that fails, they all stay open. Those that are closed already are skipped.
    """
    _close_handles([each._handle for each in _listed(appenders)], sync)
