"""The calls of src/api/python/direct.rs. Those that take `INTERPRETER` need h5py's lock."""

import ctypes
from collections.abc import Sequence
from ctypes import c_char_p, c_int64, c_uint64, c_void_p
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


class _Call(ctypes.Structure):
    _fields_ = (
        ("dataset", c_int64),
        ("datatype", c_int64),
        ("array", c_uint64),
        ("action", c_uint64),
        ("backoff", c_uint64),
        ("array_bytes", c_uint64),
        ("array_space", c_int64),
        ("dataset_space", c_int64),
        ("dataset_rank", c_uint64),
        ("array_rank", c_uint64),
    )


class _Axis(ctypes.Structure):
    _fields_ = tuple((name, c_uint64) for name in ("length", "list", "start", "step", "count"))


class Backoff(ctypes.Structure):
    """The route sets `skips`: how many transfers like one
    that fell back should go straight to h5py.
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


def _make(call: _Call, in_file: SpaceSelection, in_array: SpaceSelection) -> bool:
    call.dataset_rank, call.array_rank = len(in_file[0]), len(in_array[0])
    axes = [
        _Axis(length=length, start=selected.start, step=selected.step, count=len(selected))
        if isinstance(selected, range)
        else _Axis(length=length, list=selected.ctypes.data, count=len(selected))
        for shape, per_axis in (in_file, in_array)
        for length, selected in zip(shape, per_axis, strict=True)
    ]
    return _is_handled(_transfer(INTERPRETER, b"".join([call, *axes])))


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
    call = _Call(
        dataset=dataset.id,
        datatype=datatype.id,
        array=array.ctypes.data,
        array_bytes=array.nbytes,
        action=_WRITE if is_write else _READ_NEW if is_new else _READ,
        backoff=0 if backoff is None else ctypes.addressof(backoff),
    )
    return _make(call, in_file, in_array)


def read_spaces(
    dataset: ObjectID,
    spaces: Sequence[ObjectID],
    array: NDArray[Any],
    datatype: ObjectID,
    backoff: Backoff,
) -> bool:
    """Like `transfer`, with the dataspaces of the array and of the dataset."""
    call = _Call(
        dataset=dataset.id,
        datatype=datatype.id,
        array=array.ctypes.data,
        array_bytes=array.nbytes,
        action=_READ,
        backoff=ctypes.addressof(backoff),
        array_space=spaces[0].id,
        dataset_space=spaces[1].id,
    )
    return _make(call, WHOLE_ARRAY, WHOLE_ARRAY)


def raise_if_damaged(dataset: ObjectID, in_file: SpaceSelection) -> None:
    """After h5py has failed to read a selection, raises an error that names the damaged chunk."""
    _make(_Call(dataset=dataset.id, action=_FIND_DAMAGE), in_file, WHOLE_ARRAY)


def box(shape: Sequence[int], origin: Sequence[int], lengths: Sequence[int]) -> SpaceSelection:
    """A block of an array of this shape."""
    return shape, [range(at, at + size) for at, size in zip(origin, lengths, strict=True)]
