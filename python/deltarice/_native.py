"""The C API of include/deltarice.h, through ctypes, which releases the GIL for each call."""

import ctypes
import sys
from collections.abc import Sequence
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_uint, c_uint64, c_void_p
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

PLUGIN_PATH = str(Path(__file__).resolve().parent / "plugin")
"""A folder that holds the plugin alone, fit for HDF5_PLUGIN_PATH."""

Options = tuple[int, ...]

_MAX_OPTIONS = 16
_ERRORS = {-5: MemoryError, -6: RuntimeError}

_SUFFIX = "dylib" if sys.platform == "darwin" else "so"
_library = ctypes.CDLL(f"{PLUGIN_PATH}/libdeltarice.{_SUFFIX}")
_library.deltarice_last_error.restype = c_char_p
_library.H5PLget_plugin_info.restype = c_void_p


class _Candidate(ctypes.Structure):
    _fields_ = (("options", c_uint * _MAX_OPTIONS), ("n_options", c_size_t), ("bits", c_double))

    def unpack(self) -> tuple[Options, float]:
        return tuple(self.options[: self.n_options]), self.bits


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_library, f"deltarice_{name}")(*arguments):
        raise _ERRORS.get(status, ValueError)(_library.deltarice_last_error().decode())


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
    """Registers the filter with h5py. Doing so again is harmless."""
    h5py.h5z.register_filter(_library.H5PLget_plugin_info())


def stored_options(options: Options, dtype: np.dtype[Any], shape: Sequence[int]) -> Options:
    """What a dataset stores for these options and chunks. Raises ValueError for bad ones."""
    if dtype.kind in "iuf" and dtype.itemsize <= 8:
        is_float = dtype.kind == "f" and dtype.itemsize >= 4
        code = dtype.itemsize.bit_length() - 1 + 4 * (dtype.str[0] == ">") + 8 * is_float
    else:
        code, shape = 0, (*shape[:-1], (shape[-1] if shape else 1) * dtype.itemsize)
    dims, stored = (c_size_t * len(shape))(*shape), (c_uint * _MAX_OPTIONS)()
    arguments = c_uint(code), dims, c_size_t(len(shape)), stored
    count = _size("stored_options", *_options(options), *arguments)
    return tuple(stored[:count])


def encode(options: Options, data: NDArray[np.uint8]) -> bytes:
    chunk = np.empty(_size("encode_bound", *_options(options), c_size_t(data.size)), np.uint8)
    return chunk[: _size("encode", *_options(options), *_array(data), *_array(chunk))].tobytes()


def decode(options: Options, chunk: NDArray[np.uint8]) -> NDArray[np.uint8]:
    data = np.empty(_size("decoded_size", *_options(options), *_array(chunk)), np.uint8)
    _size("decode", *_options(options), *_array(chunk), *_array(data))
    return data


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
