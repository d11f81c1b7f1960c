"""The calls of src/api/python/direct.rs. Those that take `INTERPRETER` need h5py's lock."""

import ctypes
import struct
from collections.abc import Sequence
from ctypes import c_char_p, c_int64, c_void_p
from typing import Any

from h5py import h5d
from numpy.typing import NDArray

from .. import _native
from .._hdf5 import ObjectID
from .._native import INTERPRETER
from .selection import WHOLE_ARRAY, SpaceSelection

_READ, _WRITE, _FIND_DAMAGE, _READ_NEW = range(4)

# Called with the GIL, so that ctypes raises what a signal handler or a file object has raised.
_classify = _native.private("classify", c_void_p, c_int64, keeps_gil=True)
lacks_descriptors = _native.private("check_descriptors", keeps_gil=True)
_count = _native.private("count_elements", c_void_p, c_int64, keeps_gil=True, result=c_int64)
_explain = _native.private("explain", c_void_p, c_int64, c_char_p, keeps_gil=True)
_transfer = _native.private("transfer", c_void_p, c_char_p, keeps_gil=True)


class Backoff(ctypes.Structure):
    """The route sets `skips`: how many transfers like one that fell back should go straight to
    h5py.
    """

    _fields_ = (("skips", ctypes.c_uint32), ("consecutive_fallbacks", ctypes.c_uint32))
    skips: int
    consecutive_fallbacks: int


def _is_handled(status: int) -> bool:
    """False if the route fell back. A failure is raised as h5py would raise it."""
    if status >= 0:
        return status > 0
    raise _native.file_error(status)


def classify(dataset: ObjectID) -> tuple[bool, bool]:
    """Whether to try the dataset's transfers on the route, and whether it is virtual."""
    status = _classify(INTERPRETER, dataset.id)
    return _is_handled(status), status == 2


def raise_if_virtual(dataset: ObjectID, status: int) -> None:
    """Raises the error of `lacks_descriptors`, for a read in which HDF5 may have missed sources."""
    error = _native.file_error(status)
    if dataset.get_create_plist().get_layout() == h5d.VIRTUAL:
        raise error


def count_elements(dataset: ObjectID) -> int:
    return _count(INTERPRETER, dataset.id)  # type: ignore[no-any-return]


def explain(dataset: ObjectID, reason: str) -> None:
    """With DELTARICE_EXPLAIN=1, says why the package itself left a transfer to h5py."""
    _native.check(_explain(INTERPRETER, dataset.id, reason.encode()))


def _call(words: list[int], in_file: SpaceSelection, in_array: SpaceSelection) -> bool:
    words += len(in_file[0]), len(in_array[0])
    for shape, per_axis in in_file, in_array:
        for length, selected in zip(shape, per_axis, strict=True):
            if isinstance(selected, range):
                words += length, 0, selected.start, selected.step, len(selected)
            else:
                words += length, selected.ctypes.data, 0, 0, len(selected)
    return _is_handled(_transfer(INTERPRETER, struct.pack(f"{len(words)}Q", *words)))


def transfer(
    dataset: ObjectID,
    in_file: SpaceSelection,
    array: NDArray[Any],
    datatype: ObjectID,
    in_array: SpaceSelection = WHOLE_ARRAY,
    *,
    is_write: bool = False,
    is_new: bool = False,
    backoff: Backoff | None = None,
) -> bool:
    """Reads or writes `array`, which is in C order. False leaves the work to HDF5.

    `is_new` says that the array is uninitialised. Where HDF5 has no value, it then gets zeros.
    With no `backoff`, the route handles the transfer even if HDF5's chunk cache might be faster.
    """
    action = _WRITE if is_write else _READ_NEW if is_new else _READ
    address = 0 if backoff is None else ctypes.addressof(backoff)
    words = [dataset.id, datatype.id, array.ctypes.data, action, address, array.nbytes, 0, 0]
    return _call(words, in_file, in_array)


def read_spaces(
    dataset: ObjectID,
    spaces: Sequence[ObjectID],
    array: NDArray[Any],
    datatype: ObjectID,
    backoff: Backoff,
) -> bool:
    """Like `transfer`, with the dataspaces of the array and of the dataset."""
    words = [dataset.id, datatype.id, array.ctypes.data, _READ, ctypes.addressof(backoff)]
    return _call([*words, array.nbytes, spaces[0].id, spaces[1].id], WHOLE_ARRAY, WHOLE_ARRAY)


def raise_if_damaged(dataset: ObjectID, in_file: SpaceSelection) -> None:
    """After h5py has failed to read a selection, raises an error that names the damaged chunk."""
    _call([dataset.id, 0, 0, _FIND_DAMAGE, 0, 0, 0, 0], in_file, WHOLE_ARRAY)


def box(shape: Sequence[int], origin: Sequence[int], lengths: Sequence[int]) -> SpaceSelection:
    """A block of an array of this shape."""
    return shape, [range(at, at + size) for at, size in zip(origin, lengths, strict=True)]
