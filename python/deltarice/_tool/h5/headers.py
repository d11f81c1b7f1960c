"""What HDF5 has no call for, from the parser of its metadata in src/recovery/."""

from collections.abc import Iterable
from contextlib import suppress
from ctypes import c_int64, c_size_t, c_uint64
from pathlib import Path
from typing import BinaryIO

import h5py

from ... import _native


def _ask(name: str, raw: BinaryIO, *arguments: object) -> int:
    """Calls a function of src/api/python/recovery.rs."""
    answer: int = _native.private(name, result=c_int64)(raw.fileno(), *arguments)
    _native.check(min(answer, 0))
    return answer


def superblock_state(path: Path) -> tuple[bool, bool]:
    """Whether a file is truncated, and whether it is marked as open for writing. A file with no
    readable superblock is neither.
    """
    state = 0
    with path.open("rb") as raw, suppress(ValueError):
        state = _ask("superblock_state", raw)
    return bool(state & 1), bool(state & 2)


def has_nameless_filter(raw: BinaryIO, header: int) -> bool:
    """Whether one of a dataset's filters could have its name stored, and has none."""
    return bool(_ask("has_nameless_filter", raw, c_uint64(header)))


def restore_times(source: h5py.File, copy: Path, headers: Iterable[tuple[int, int]]) -> None:
    """Gives copied datasets their time stamps back, so that the output depends on the input alone.

    HDF5 sets an object's time to the present when it gains an attribute, and has no call to set it.
    `headers` has each object's address in the source and in the closed copy.
    """
    changes = (c_uint64 * 2 * 32)()
    with open(source.filename, "rb") as original, copy.open("r+b", buffering=0) as raw:
        for old, new in headers:
            places = c_uint64(new), original.fileno(), c_uint64(old)
            count = _ask("copy_times", raw, *places, changes, c_size_t(len(changes)))
            for position, byte in changes[:count]:
                raw.seek(position)
                raw.write(bytes([byte]))
