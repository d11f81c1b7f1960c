"""All that differs between operating systems."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import h5py

LIBRARY_NAME = "libdeltarice.dylib" if sys.platform == "darwin" else "libdeltarice.so"


def h5py_library() -> ctypes.CDLL:
    """A handle through which the functions of h5py's own copy of HDF5 can be found."""
    return ctypes.CDLL(h5py.defs.__file__)


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_file(path: Path) -> None:
    _sync(path, os.O_RDWR)


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # Windows and some file systems cannot.
        _sync(path, os.O_RDONLY)


def reopen(descriptor: int) -> int | None:
    """A new descriptor or handle of an open file, for the Rust library to read and close."""
    try:
        return os.dup(descriptor)
    except OSError:
        return None


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    return os.pread(descriptor, size, offset)
