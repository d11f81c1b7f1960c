"""`Appender`, `flush_all` and `close_all`: the glue for src/api/appender.rs."""

import weakref
from collections.abc import Callable, Collection, Iterable
from ctypes import byref, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from functools import partial
from typing import Any, NoReturn

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._hdf5 import LOCK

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


def _check(status: int) -> None:
    if status:
        raise (
            ValueError(_native.last_error()) if status == _BAD_INPUT else _native.file_error(status)
        )


def _close_handles(handles: list[c_void_p], sync: bool = False) -> None:
    with LOCK:
        addresses = (c_void_p * len(handles))(*handles)
        try:
            # The handles are null during the call, so that Ctrl-C just after it cannot leave one
            # dangling.
            for handle in handles:
                handle.value = None
            _check(_close_all(addresses, len(handles), _SYNC * bool(sync)))
        finally:
            # If Rust has freed the appenders, it has set their addresses to null.
            for handle, address in zip(handles, addresses, strict=True):
                handle.value = address


def _holds_every_value(wide: np.dtype[Any], narrow: np.dtype[Any]) -> bool:
    if wide.names and narrow.names:
        return wide.names == narrow.names and all(
            wide[name].shape == narrow[name].shape
            and _holds_every_value(wide[name].base, narrow[name].base)
            for name in wide.names
        )
    # NumPy regards casting a 64-bit integer to a float as safe, although it rounds.
    if narrow.kind in "iu" and wide.kind in "fc" and np.finfo(wide).nmant < 8 * narrow.itemsize:
        return False
    return np.can_cast(narrow, wide)


def _converted(rows: ArrayLike, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Converts rows to the dataset's type, or refuses them. An array is judged by its dtype, so
    that a mistake shows at the first event. Python numbers have no dtype, and are judged by their
    values.
    """
    if isinstance(rows, np.ma.MaskedArray):
        raise TypeError("a masked array would lose its mask")
    if hasattr(rows, "dtype"):
        given = np.asarray(rows)
        if not _holds_every_value(dtype, given.dtype):
            raise TypeError(
                f"the dataset's type, {dtype}, cannot hold every value of {given.dtype}"
            )
        return given.astype(dtype, order="C", copy=False)
    refusal = f"the dataset's type, {dtype}, cannot hold these values"
    try:
        with np.errstate(all="ignore"):
            array = np.array(rows, dtype)
    except OverflowError as error:
        raise ValueError(refusal) from error
    if array.size and not _are_equal(array.tolist(), rows):
        raise ValueError(refusal)
    return array


def _are_equal(stored: Any, given: Any) -> bool:
    """Compares as Python objects, because NumPy rounds an integer to compare it with a float."""
    stored, given = (each.tolist() if hasattr(each, "tolist") else each for each in (stored, given))
    if not isinstance(stored, list | tuple):
        return bool(stored == given or (stored != stored and given != given))
    return (
        isinstance(given, Collection)
        and len(stored) == len(given)
        and all(map(_are_equal, stored, given))
    )


class Appender:
    """Appends rows to a dataset whose first axis can grow, and stores each compressed chunk once.

    with deltarice.Appender(dataset) as appender:
        appender.append(waveform)
        safe_rows = appender.flush()

    Close it before its file. A call that fails changes no row, and can be repeated.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        if not isinstance(dataset, h5py.Dataset):
            raise TypeError(f"an Appender takes an h5py.Dataset, not {type(dataset).__name__}")
        self._handle = c_void_p()
        # The finaliser also runs when Python exits.
        weakref.finalize(self, _close_handles, [self._handle])
        with LOCK:
            if not dataset:
                raise ValueError("the dataset's file is closed")
            self._dtype = dataset.dtype.base
            self._row_shape = (dataset.shape or ())[1:] + dataset.dtype.shape
            datatype = h5py.h5t.py_create(dataset.dtype, logical=True)
            _check(_open(dataset.id.id, datatype.id, byref(self._handle)))

    def append(self, rows: ArrayLike) -> None:
        """Copies one row, or an array of them."""
        if type(rows) is not np.ndarray or rows.dtype != self._dtype or not rows.flags.c_contiguous:
            rows = _converted(rows, self._dtype)
        if self._row_shape not in (rows.shape, rows.shape[1:]):
            raise ValueError(
                f"the shape {rows.shape} is not that of a row, {self._row_shape}, or of several"
            )
        with LOCK:
            _check(_append(self._open_handle(), rows.ctypes.data, rows.nbytes))

    def flush(self, sync: bool = False) -> int:
        """Stores every whole chunk, or every row of a dataset with no filter, and flushes the file.

        Returns the number of the dataset's rows that would survive a kill, or with `sync` a power
        cut.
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

    def _open_handle(self) -> c_void_p:
        if not self._handle:
            raise ValueError("the appender is closed")
        return self._handle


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
        handles = (c_void_p * len(appenders))(*[each._open_handle() for each in appenders])
        _check(_flush_all(handles, len(appenders), _SYNC * bool(sync), safe_rows))
    return list(safe_rows)


def close_all(appenders: Iterable[Appender], *, sync: bool = False) -> None:
    """Closes many appenders, and flushes each of their files only once.

    If that fails, they all stay open. Those that are closed already are skipped.
    """
    _close_handles([each._handle for each in _listed(appenders)], sync)
