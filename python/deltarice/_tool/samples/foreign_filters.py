"""Runs another plugin's decoder on some bytes, and sees how many come out.

HDF5 has no call for that, and up to 2.0 it trusts the size. So the bytes become the only chunk of a
dataset in memory, whose pipeline ends in a filter of ours that takes what arrives.
"""

import ctypes
import secrets
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from functools import lru_cache
from typing import Any

import h5py
from h5py import h5d, h5p, h5s, h5t, h5z

from ... import _hdf5
from ..._datasets import filters_of
from ..._native import Options

_TAP_ID = 511  # From the range that HDF5 keeps for private use.
_Function = ctypes.CFUNCTYPE(
    c_size_t, c_uint, c_size_t, c_void_p, c_size_t, c_void_p, POINTER(c_void_p)
)
_arrived: list[bytes] = []


class _FilterClass(ctypes.Structure):
    _fields_ = (
        ("numbers", c_int * 4),
        ("name", c_char_p),
        ("hooks", c_void_p * 2),
        ("function", _Function),
    )


def _tap(_flags: int, _count: int, _options: int, size: int, _capacity: int, buffer: Any) -> int:
    _arrived.append(ctypes.string_at(buffer[0], size))
    return 0  # A failure, so that HDF5 does nothing with them.


_TAP = _FilterClass((1, _TAP_ID, 1, 1), b"tap", (None, None), _Function(_tap))


@lru_cache(16)
def _bench(number: int, options: Options) -> _hdf5.ObjectID | None:
    h5z.register_filter(ctypes.addressof(_TAP))
    dcpl = h5p.create(h5p.DATASET_CREATE)
    # HDF5 1.x takes stored chunks of up to 4 GiB only if a plain one has at least 64 KiB.
    dcpl.set_chunk((8192,))
    dcpl.set_filter(_TAP_ID, h5z.FLAG_OPTIONAL, ())
    dcpl.set_filter(number, h5z.FLAG_OPTIONAL, options)
    # For variable-length strings, HDF5 does not let an optional filter rewrite its options.
    strings = h5t.py_create(h5py.string_dtype(), logical=True)
    file = h5py.File(
        secrets.token_hex(8), "w", "core", backing_store=False, libver=("earliest", "v110")
    )
    try:
        dataset = h5d.create(
            file.id, None, strings, h5s.create_simple((1,), (h5s.UNLIMITED,)), dcpl
        )
    except ValueError:
        return None
    return dataset if filters_of(dataset.get_create_plist())[1] == (number, options) else None


def undo(number: int, options: Options, chunk: bytes) -> bytes | None:
    """What the filter decodes `chunk` to, or None if this HDF5 cannot show that."""
    with _hdf5.LOCK:
        if (dataset := _bench(number, options)) is None:
            return None
        dataset.write_direct_chunk((0,), chunk)
        everything = [_hdf5.DEFAULT] * 3
        try:
            _hdf5.call("H5Dread", dataset, dataset.get_type(), *everything, (c_void_p * 1)())
        except OSError:
            if not _arrived:
                raise ValueError(f"its filter {number} returned failure") from None
        return _arrived.pop()
