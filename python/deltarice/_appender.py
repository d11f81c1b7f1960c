"""`Appender`: the glue for src/api/appender.rs."""

import weakref
from collections.abc import Collection
from ctypes import byref, c_int64, c_size_t, c_uint64, c_void_p
from typing import Any, NoReturn

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._hdf5 import ADDRESS, LOCK

_BAD_INPUT = -2

# They keep the GIL, since taking it back can cost more than many appends.
_open = _native.private("appender_open", c_void_p, c_int64, c_int64, c_void_p, keeps_gil=True)
_append = _native.private("appender_append", c_void_p, c_void_p, c_size_t, keeps_gil=True)
_flush = _native.private("appender_flush", c_void_p, c_void_p, keeps_gil=True)
_close = _native.private("appender_close", c_void_p, keeps_gil=True)


def _check(status: int) -> None:
    if status:
        raise (
            ValueError(_native.last_error()) if status == _BAD_INPUT else _native.file_error(status)
        )


def _close_handle(handle: c_void_p) -> None:
    with LOCK:
        # It is null during the call, so that Ctrl-C just after it cannot leave it dangling.
        address, handle.value = handle.value, None
        if status := _close(address):
            handle.value = address
        _check(status)


def _holds_every_value(wide: np.dtype[Any], narrow: np.dtype[Any]) -> bool:
    if wide.names and narrow.names:
        return wide.names == narrow.names and all(
            wide[name].shape == narrow[name].shape
            and _holds_every_value(wide[name].base, narrow[name].base)
            for name in wide.names
        )
    # NumPy calls it safe to round a 64-bit integer to a float.
    if narrow.kind in "iu" and wide.kind in "fc" and np.finfo(wide).nmant < 8 * narrow.itemsize:
        return False
    return np.can_cast(narrow, wide)


def _converted(rows: ArrayLike, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array is judged by its type, so that a mistake shows at the first event. Python's own
    numbers have none, and are judged by their values."""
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
    """Python compares an integer with a float exactly, and NumPy does not."""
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
        # It also runs when Python exits.
        weakref.finalize(self, _close_handle, self._handle)
        with LOCK:
            if not dataset:
                raise ValueError("the dataset's file is closed")
            self._dtype = dataset.dtype.base
            self._row_shape = (dataset.shape or ())[1:] + dataset.dtype.shape
            datatype = h5py.h5t.py_create(dataset.dtype, logical=True)
            _check(_open(ADDRESS, dataset.id.id, datatype.id, byref(self._handle)))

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

    def flush(self) -> int:
        """Stores every whole chunk, or every row of a dataset with no filter, and flushes the file.

        Returns the number of the dataset's rows that would survive a kill.
        """
        safe_rows = c_uint64()
        with LOCK:
            _check(_flush(self._open_handle(), byref(safe_rows)))
        return safe_rows.value

    def close(self) -> None:
        """Stores the rest, and flushes. If that fails, the appender stays open."""
        _close_handle(self._handle)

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
