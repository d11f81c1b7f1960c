"""The calls of src/ffi/python/direct.rs. Their caller must hold h5py's lock."""

import ctypes
import struct
from collections.abc import Sequence
from ctypes import c_char_p, c_int64, c_void_p
from typing import Any

from numpy.typing import NDArray

from .. import _hdf5, _native
from .._hdf5 import ObjectID
from .selection import SpaceSelection

_DAMAGED = -3

_PYTHON_FUNCTIONS = "PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals"
_INTERPRETER = (c_void_p * 4)(
    _hdf5.ADDRESS, *(ctypes.cast(ctypes.pythonapi[name], c_void_p) for name in _PYTHON_FUNCTIONS)
)

# Called with the GIL, so that ctypes raises what a signal handler or a file object has raised.
_can_serve = _native.private("can_serve", c_void_p, c_int64, keeps_gil=True)
_transfer = _native.private("transfer", c_void_p, c_char_p, keeps_gil=True)


def can_serve(dataset: ObjectID) -> bool:
    return bool(_can_serve(_INTERPRETER, dataset.id) == 1)


def transfer(
    dataset: ObjectID,
    in_file: SpaceSelection,
    array: NDArray[Any],
    datatype: ObjectID,
    in_array: SpaceSelection = ((), ()),
    *,
    is_write: bool = False,
    bypasses_cache: bool = False,
) -> bool:
    """Reads or writes `array`, which is in C order and has the selection's size unless `in_array`
    picks from it. False leaves the work to HDF5. To insist is to ignore HDF5's chunk cache.
    """
    address, ranks = array.ctypes.data, (len(in_file[0]), len(in_array[0]))
    words: list[int] = [dataset.id, datatype.id, address, is_write, bypasses_cache, *ranks]
    for shape, per_axis in in_file, in_array:
        for length, selected in zip(shape, per_axis, strict=True):
            if isinstance(selected, range):
                words += length, 0, selected.start, selected.step, len(selected)
            else:
                words += length, selected.ctypes.data, 0, 0, len(selected)
    status = _transfer(_INTERPRETER, struct.pack(f"{len(words)}Q", *words))
    if status == _DAMAGED:
        raise OSError(_native.last_error())
    return bool(status == 1)


def box(shape: Sequence[int], origin: Sequence[int], lengths: Sequence[int]) -> SpaceSelection:
    """A block of an array of this shape."""
    return shape, [range(at, at + size) for at, size in zip(origin, lengths, strict=True)]
