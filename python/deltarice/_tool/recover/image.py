"""A crashed file as HDF5 can open it, and the glue for the parser in src/recovery/.

The file is never changed. HDF5 reads it through a file object that lays corrections over its bytes.
"""

import bisect
import io
import itertools
import os
import struct
from collections.abc import Iterator
from ctypes import byref, c_bool, c_int, c_size_t, c_ssize_t, c_uint64, c_void_p
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5f, h5fd, h5p

from ... import _native

Patches = dict[int, bytes]
"""Bytes to see in place of the file's, by their position."""

_MOST_PATCHES = 256
_ENTRIES_AT_A_TIME = 1 << 14
# An object header of version 1 with one message, which makes it a named type: an 8-bit integer.
_PLACEHOLDER = struct.pack("<BxHII4x HHB3x B3xI HH4x", 1, 1, 1, 24, 3, 16, 1, 0x10, 1, 0, 8)


@dataclass(frozen=True)
class Header:
    """See `ChunkedDataset` in src/recovery/header.rs."""

    patches: Patches
    array: int
    torn_axes: int


class _View(io.RawIOBase):
    def __init__(self, image: "Image", size: int, patches: Patches, objects: Patches) -> None:
        self._image = image
        self._size = size
        self._patches = patches
        self._positions: list[int] = []
        self._objects = objects
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (self._size if whence == os.SEEK_END else 0)
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        out, start = memoryview(buffer).cast("B"), self._position
        data = self._objects.get(start, b"")[: len(out)] or self._image.read(start, len(out))
        out[:] = data.ljust(len(out), b"\0")
        # The caller may add patches while HDF5 has the file open.
        added = len(self._patches) - len(self._positions)
        for position in itertools.islice(reversed(self._patches), added):
            bisect.insort(self._positions, position)
        first, last = (bisect.bisect(self._positions, at) for at in (start - 8, start + len(out)))
        for position in self._positions[first:last]:
            for at, byte in enumerate(self._patches[position], position - start):
                if 0 <= at < len(out):
                    out[at] = byte
        return len(out)


class Image:
    def __init__(self, path: Path, raw: io.FileIO) -> None:
        self.path = path
        self.size = os.fstat(raw.fileno()).st_size
        self._raw = raw
        self.is_swmr = self._superblock(self.size)[1]

    def fileno(self) -> int:
        return self._raw.fileno()

    def read(self, position: int, size: int) -> bytes:
        """Fewer bytes come back only at the end of the file."""
        self._raw.seek(position)
        data = self._raw.read(size) or b""
        while len(data) < size and (more := self._raw.read(size - len(data))):
            data += more
        return data

    def _list(self, name: str, shape: tuple[int, int], *arguments: object) -> list[list[int]]:
        items = np.empty(shape, np.uint64)
        list_ = c_void_p(items.ctypes.data), c_size_t(len(items))
        function = _native.private(name, result=c_ssize_t)
        count = function(c_int(self._raw.fileno()), *list_, *arguments)
        _native.check(min(count, 0))
        return items[:count].tolist()  # type: ignore[no-any-return]

    def _patches(self, name: str, *arguments: object) -> Patches:
        found = self._list(name, (_MOST_PATCHES, 3), *arguments)
        return {position: value.to_bytes(size, "little") for position, size, value in found}

    def _superblock(self, size: int) -> tuple[Patches, bool]:
        is_swmr = c_bool()
        return self._patches("mend_superblock", c_uint64(size), byref(is_swmr)), is_swmr.value

    def header(self, address: int, *, detach: bool = False) -> Header:
        """With `detach`, the patches also hide a dataset's chunks from HDF5."""
        found = (c_uint64 * 2)()
        patches = self._patches("mend_header", c_uint64(address), c_bool(detach), found)
        return Header(patches, *found)

    def entries(self, array: int) -> Iterator[list[int]]:
        """Each stored chunk's number, position, size and filter mask."""
        start = 0
        shape = _ENTRIES_AT_A_TIME, 4
        while found := self._list("index_entries", shape, c_uint64(array), c_uint64(start)):
            yield from found
            start = found[-1][0] + 1

    def open(self, patches: Patches, unreadable: list[int]) -> h5py.File:
        """HDF5 finds a harmless placeholder at the position of each `unreadable` object."""
        size = max([self.size, *(position + len(_PLACEHOLDER) for position in unreadable)])
        patches |= self._superblock(size)[0]
        view = _View(self, size, patches, dict.fromkeys(unreadable, _PLACEHOLDER))
        fapl = h5p.create(h5p.FILE_ACCESS)
        fapl.set_fileobj_driver(h5fd.fileobj_driver, view)
        return h5py.File(h5f.open(os.fsencode(self.path), h5f.ACC_RDONLY, fapl))
