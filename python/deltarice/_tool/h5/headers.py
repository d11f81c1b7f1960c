"""What HDF5 has no call for, from the parser of its metadata in src/recovery/."""

from collections.abc import Iterable
from contextlib import suppress
from ctypes import c_int, c_size_t, c_ssize_t, c_uint64, c_void_p
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from ... import _native


def _ask(name: str, raw: BinaryIO, shape: tuple[int, int], *arguments: object) -> list[list[int]]:
    """Calls a function of src/api/python/recovery.rs that gives at most `shape` numbers."""
    items = np.empty(shape, np.uint64)
    list_ = c_void_p(items.ctypes.data), c_size_t(len(items))
    count = _native.private(name, result=c_ssize_t)(c_int(raw.fileno()), *list_, *arguments)
    _native.check(min(count, 0))
    return items[:count].tolist()  # type: ignore[no-any-return]


def superblock_state(path: Path) -> tuple[bool, bool]:
    """Whether a file is truncated, and whether it is marked as open for writing. A file with no
    readable superblock is neither.
    """
    is_truncated = is_marked_open = 0
    with path.open("rb") as raw, suppress(ValueError):
        [is_truncated], [is_marked_open] = _ask("superblock_state", raw, (2, 1))
    return bool(is_truncated), bool(is_marked_open)


def has_nameless_filter(raw: BinaryIO, header: int) -> bool:
    """Whether one of a dataset's filters could have its name stored, and has none."""
    return _ask("has_nameless_filter", raw, (1, 1), c_uint64(header)) == [[1]]


def restore_times(source: h5py.File, copy: Path, headers: Iterable[tuple[int, int]]) -> None:
    """Gives copied datasets their time stamps back, so that the output depends on the input alone.

    HDF5 sets an object's time to the present when it gains an attribute, and has no call to set it.
    `headers` has each object's address in the source and in the closed copy.
    """
    with open(source.filename, "rb") as original, copy.open("r+b", buffering=0) as raw:
        for old, new in headers:
            places = c_uint64(new), c_int(original.fileno()), c_uint64(old)
            for position, size, value in _ask("copy_times", raw, (4, 3), *places):
                raw.seek(position)
                raw.write(value.to_bytes(size, "little"))
