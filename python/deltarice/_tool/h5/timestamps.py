"""Gives copied datasets their own time stamps back, so that the output depends on the input alone.

HDF5 sets an object's time to the present when it gains an attribute, and has no call to set it. So
this edits the object headers of the closed file.
"""

import ctypes
import struct
from collections.abc import Iterable
from pathlib import Path

import h5py

from ... import _hdf5
from .headers import HAS_TIMES, Headers

# The types of message that hold a time in a version 1 header.
_TIMES = 0x0E, 0x12


def _find_times(headers: Headers, header: int) -> tuple[int, int] | None:
    """The address and size of an object's time stamps, if it has any."""
    if (flags := headers.flags(header)) is not None:
        return (header + 6, 16) if flags & HAS_TIMES else None
    return next(((at, size) for kind, at, size in headers.messages(header) if kind in _TIMES), None)


def _renew_checksum(headers: Headers, header: int) -> None:
    if headers.flags(header) is None:
        return
    data = headers.read(header, sum(headers.first_block(header)) - header)
    checksum = _hdf5.call(
        "H5_checksum_metadata", data, ctypes.c_size_t(len(data)), 0, result=ctypes.c_uint32
    )
    headers.write(header + len(data), struct.pack("<I", checksum))


def restore(source: h5py.File, copy: Path, headers: Iterable[tuple[int, int]]) -> None:
    """`headers` has each copied object's address in the source and in the copy."""
    if not _hdf5.has("H5_checksum_metadata"):
        return
    with open(source.filename, "rb") as original, copy.open("r+b") as raw:
        old = Headers(original, source)
        new = Headers(raw, source)
        for old_header, new_header in headers:
            kept = _find_times(old, old_header)
            changed = _find_times(new, new_header)
            if kept and changed and kept[1] == changed[1]:
                new.write(changed[0], old.read(*kept))
                _renew_checksum(new, new_header)
