"""The C API of include/deltarice.h, through ctypes, which releases the GIL for each call."""

import ctypes
import os
import struct
from collections.abc import Sequence
from ctypes import (
    byref,
    c_char_p,
    c_double,
    c_int,
    c_int64,
    c_size_t,
    c_ssize_t,
    c_uint,
    c_uint64,
    c_void_p,
)
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from . import _hdf5
from ._system import LIBRARY_NAME

PLUGIN_PATH = str(Path(__file__).resolve().parent / "plugin")
"""A folder that holds the plugin alone, fit for HDF5_PLUGIN_PATH."""

Options = tuple[int, ...]

_MAX_OPTIONS = 16
_ERRORS = {-5: MemoryError, -6: RuntimeError}

_library = ctypes.CDLL(str(Path(PLUGIN_PATH, LIBRARY_NAME)))
_library.deltarice_last_error.restype = c_char_p
_library.H5PLget_plugin_info.restype = c_void_p

_PYTHON_FUNCTIONS = ["PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals"]
_PYTHON_FUNCTIONS += "PyObject_CallFunction", "Py_DecRef"
INTERPRETER = (c_void_p * 6)(
    _hdf5.ADDRESS, *(ctypes.cast(ctypes.pythonapi[name], c_void_p) for name in _PYTHON_FUNCTIONS)
)
"""The `Interpreter` of src/api/python/interpreter.rs."""


class _Candidate(ctypes.Structure):
    _fields_ = (("options", c_uint * _MAX_OPTIONS), ("n_options", c_size_t), ("bits", c_double))

    def unpack(self) -> tuple[Options, float]:
        return tuple(self.options[: self.n_options]), self.bits


def last_error() -> str:
    return str(_library.deltarice_last_error().decode(errors="replace"))


def check(status: int) -> None:
    if status:
        raise _ERRORS.get(status, ValueError)(last_error())


def file_error(status: int) -> Exception:
    """The last error of a call on a file, as the exception that h5py would raise."""
    message = last_error()
    if _ERRORS.get(status) is MemoryError:
        return MemoryError(message)
    errno = private("last_errno")()
    return OSError(errno, message) if errno else OSError(message)


def check_file(status: int) -> None:
    if status:
        raise file_error(status)


def _call(name: str, *arguments: object) -> None:
    check(getattr(_library, f"deltarice_{name}")(*arguments))


@cache
def private(name: str, *argument_types: Any, keeps_gil: bool = False, result: Any = c_int) -> Any:
    """Looks up one of the private functions of src/api/python/."""
    address = c_void_p()
    _call("private_function", name.encode(), byref(address))
    prototype = ctypes.PYFUNCTYPE if keeps_gil else ctypes.CFUNCTYPE
    return prototype(result, *argument_types)(address.value or 0)


def _size(name: str, *arguments: object) -> int:
    size = c_size_t()
    _call(name, *arguments, byref(size))
    return size.value


def _options(options: Options) -> tuple[object, object]:
    return (c_uint * len(options))(*options), c_size_t(len(options))


def _array(array: NDArray[Any]) -> tuple[object, object]:
    """The address and length of a contiguous array, which the caller keeps alive."""
    return c_void_p(array.ctypes.data), c_size_t(array.size)


def register() -> None:
    """Registers the filter with every HDF5 library instance that is loaded, such as netCDF4's.

    Importing deltarice does so, and so does a later import of netCDF4 or PyTables. Call this after
    importing any other package that loads its own HDF5.
    """
    with _hdf5.LOCK:
        h5py.h5z.register_filter(_library.H5PLget_plugin_info())
        check(private("register_with_all", keeps_gil=True)())


def _datatype(dtype: np.dtype[Any]) -> _hdf5.ObjectID:
    if dtype.kind in "mM":
        dtype = np.dtype(f"{dtype.str[0]}i8")
    try:
        return h5py.h5t.py_create(dtype, logical=True)
    except (TypeError, ValueError):  # Such as NumPy's Unicode text, which HDF5 lacks.
        return h5py.h5t.create(h5py.h5t.OPAQUE, max(1, dtype.itemsize))


def stored_options(
    options: Options, dtype: np.dtype[Any] | h5py.h5t.TypeID, shape: Sequence[int]
) -> Options:
    """What a dataset stores for these options and chunks. Raises ValueError for bad ones."""
    dims = (c_size_t * len(shape))(*shape)
    stored = (c_uint * _MAX_OPTIONS)()
    count = c_size_t()
    with _hdf5.LOCK:
        datatype = _datatype(dtype) if isinstance(dtype, np.dtype) else dtype
        chunk = _hdf5.ADDRESS, c_int64(datatype.id), dims, c_size_t(len(shape))
        check(private("stored_options")(*_options(options), *chunk, stored, byref(count)))
    return tuple(stored[: count.value])


def check_classic(options: Options) -> None:
    """Raises ValueError for options that no dataset could be created with."""
    chunk = c_uint(1), None, c_size_t(0), (c_uint * _MAX_OPTIONS)()
    _size("stored_options", *_options(options), *chunk)


CHECKSUM_BEFORE, CHECKSUM_AFTER = 1, 2
"""Bits of `checksums`, which say where in the pipeline fletcher32 stands."""

_CODER_TYPES = c_char_p, c_size_t, c_uint, c_void_p, c_size_t, c_void_p, c_size_t
_CODERS = {way: private(way, *_CODER_TYPES, result=c_ssize_t) for way in ("encode", "decode")}


def code_into(
    way: str,
    options: Options,
    data: NDArray[np.uint8],
    buffer: NDArray[np.uint8] | None,
    checksums: int = 0,
) -> int:
    """`way` is "encode" or "decode". Returns the bytes written, or without `buffer` the bound."""
    packed = struct.pack(f"{len(options)}I", *options)
    output = (None, 0) if buffer is None else (buffer.ctypes.data, buffer.size)
    size: int = _CODERS[way](packed, len(options), checksums, data.ctypes.data, data.size, *output)
    check(min(size, 0))
    return size


def decoded_size(options: Options, chunk: NDArray[np.uint8], checksums: int = 0) -> int:
    return code_into("decode", options, chunk, None, checksums)


def encode(options: Options, data: NDArray[np.uint8], checksums: int = 0) -> bytes:
    chunk = np.empty(code_into("encode", options, data, None, checksums), np.uint8)
    return chunk[: code_into("encode", options, data, chunk, checksums)].tobytes()


def cost(options: Options, samples: NDArray[np.int16]) -> int:
    bits = c_uint64()
    _call("cost", *_options(options), *_array(samples), byref(bits))
    return bits.value


def tune(samples: NDArray[np.int16], length: int) -> list[tuple[Options, float]]:
    candidates = (_Candidate * 6)()
    found = _size("tune", *_array(samples), c_int(length), candidates, c_size_t(len(candidates)))
    return [candidate.unpack() for candidate in candidates[:found]]


def search(start: Options, step: int, samples: NDArray[np.int16]) -> tuple[Options, float]:
    best = _Candidate()
    _call("search", *_options(start), c_uint(step), *_array(samples), byref(best))
    return best.unpack()


def tune_quickly(samples: NDArray[np.int16], length: int) -> Options:
    options = (c_uint * _MAX_OPTIONS)()
    count = c_size_t()
    check(private("tune_quickly")(*_array(samples), c_int(length), options, byref(count)))
    return tuple(options[: count.value])


def find_file(name: str, holder: Path, is_virtual: bool) -> Path | None:
    """Where HDF5 finds a virtual source, or an external link's file, that `holder` names."""
    out = ctypes.create_string_buffer(1 << 16)
    names = os.fsencode(name), os.fsencode(holder.absolute())
    find = private("find_file", result=c_size_t)
    length = find(*names, ctypes.c_bool(is_virtual), out, c_size_t(len(out)))
    return Path(os.fsdecode(out.value)) if length else None


def sync(path: Path) -> None:
    """Waits until a file, or a folder's list of names, is on the disk."""
    check_file(private("sync_path")(os.fsencode(path)))
