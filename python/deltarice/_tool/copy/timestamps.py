"""Gives copied datasets their own time stamps back, so that the output depends on the input alone.

HDF5 sets an object's time to the present when it gains an attribute, and has no call to set it. So
this edits the object headers of the closed file, as the HDF5 file format (IV.A.1) lays them out.
"""

import ctypes
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import h5py

from ... import _hdf5

# Flags of a version 2 header.
_HAS_TIMES, _HAS_ATTRIBUTE_LIMITS = 0x20, 0x10
# Types of message in a version 1 header.
_CONTINUATION, _TIMES = 0x10, (0x0E, 0x12)


class _Headers:
    def __init__(self, raw: BinaryIO, like: h5py.File) -> None:
        self.raw = raw
        self.base = like.userblock_size
        self.address_bytes, self.length_bytes = like.id.get_create_plist().get_sizes()

    def read(self, address: int, size: int) -> bytes:
        self.raw.seek(self.base + address)
        return self.raw.read(size)

    def number(self, address: int, size: int) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def write(self, address: int, data: bytes) -> None:
        self.raw.seek(self.base + address)
        self.raw.write(data)

    def find_times(self, header: int) -> tuple[int, int] | None:
        """The address and size of an object's time stamps, if it has any."""
        if self.read(header, 4) == b"OHDR":
            return (header + 6, 16) if self.number(header + 5, 1) & _HAS_TIMES else None
        blocks = [(header + 16, self.number(header + 8, 4))]
        for start, size in blocks:
            at = start
            while at + 8 <= start + size:
                kind, length = struct.unpack("<HH", self.read(at, 4))
                if kind in _TIMES:
                    return at + 8, length
                if kind == _CONTINUATION:
                    next_size = self.number(at + 8 + self.address_bytes, self.length_bytes)
                    blocks.append((self.number(at + 8, self.address_bytes), next_size))
                at += 8 + length
        return None

    def renew_checksum(self, header: int) -> None:
        if self.read(header, 4) != b"OHDR":
            return
        flags = self.number(header + 5, 1)
        prefix = 22 + 4 * bool(flags & _HAS_ATTRIBUTE_LIMITS)
        width = 1 << (flags & 3)
        data = self.read(header, prefix + width + self.number(header + prefix, width))
        checksum = _hdf5.call(
            "H5_checksum_metadata", data, ctypes.c_size_t(len(data)), 0, result=ctypes.c_uint32
        )
        self.write(header + len(data), struct.pack("<I", checksum))


def restore(source: h5py.File, copy: Path, headers: Iterable[tuple[int, int]]) -> None:
    """`headers` has each copied object's address in the source and in the copy."""
    if not _hdf5.has("H5_checksum_metadata"):
        return
    with open(source.filename, "rb") as original, copy.open("r+b") as raw:
        old = _Headers(original, source)
        new = _Headers(raw, source)
        for old_header, new_header in headers:
            kept = old.find_times(old_header)
            changed = new.find_times(new_header)
            if kept and changed and kept[1] == changed[1]:
                new.write(changed[0], old.read(*kept))
                new.renew_checksum(new_header)
