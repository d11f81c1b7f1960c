"""All that differs between operating systems."""

import ctypes
import errno
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import h5py

LIBRARY_NAME = {"win32": "deltarice.dll", "darwin": "libdeltarice.dylib"}.get(
    sys.platform, "libdeltarice.so"
)

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]

if sys.platform == "win32":
    import msvcrt
    from ctypes import wintypes

    _kernel = ctypes.WinDLL("kernel32")
    _kernel.ReOpenFile.argtypes = wintypes.HANDLE, wintypes.DWORD, wintypes.DWORD, wintypes.DWORD
    _kernel.ReOpenFile.restype = ctypes.c_ssize_t
    _READ, _SHARE_ALL = 0x80000000, 7

    def h5py_library() -> ctypes.CDLL:
        """A wheel brings its own, perhaps under a longer name. Otherwise it is loaded already."""
        folder = Path(h5py.__file__).parent
        found = [*folder.glob("hdf5.dll"), *folder.parent.glob("h5py.libs/hdf5-*.dll")]
        return ctypes.CDLL(str(found[0]) if found else "hdf5.dll")

    def reopen(descriptor: int) -> int | None:
        # Not a duplicate, which would share the position that HDF5 relies on.
        handle = _kernel.ReOpenFile(msvcrt.get_osfhandle(descriptor), _READ, _SHARE_ALL, 0)
        return None if handle == -1 else int(handle)

    def read_at(descriptor: int, size: int, offset: int) -> bytes:
        if (handle := reopen(descriptor)) is None:
            raise ctypes.WinError()
        with open(msvcrt.open_osfhandle(handle, os.O_RDONLY), "rb") as file:
            file.seek(offset)
            return file.read(size)

    def release_files() -> None:
        """An open file cannot be removed, and HDF5 may be in no state to close it."""
        os.closerange(3, 2048)

    def exit_at_once(status: int) -> NoReturn:
        # `os._exit` alone would still run each library's clean-up, HDF5's among them.
        _kernel.TerminateProcess(wintypes.HANDLE(-1), status)
        os._exit(status)

    def end_quietly_on_a_closed_pipe() -> None:
        pass

    def _may_reach(size: int) -> bool:
        return True

else:
    import resource

    def _may_reach(size: int) -> bool:
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return limit == resource.RLIM_INFINITY or size <= limit

    def h5py_library() -> ctypes.CDLL:
        """A handle through which the functions of h5py's own copy of HDF5 can be found."""
        return ctypes.CDLL(h5py.defs.__file__)

    def reopen(descriptor: int) -> int | None:
        """A new descriptor or handle of an open file, for the Rust library to read and close."""
        try:
            return os.dup(descriptor)
        except OSError:
            return None

    def read_at(descriptor: int, size: int, offset: int) -> bytes:
        return os.pread(descriptor, size, offset)

    def release_files() -> None:
        """Lets this process's open files be removed, just before it ends."""

    def exit_at_once(status: int) -> NoReturn:
        os._exit(status)

    def end_quietly_on_a_closed_pipe() -> None:
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)


def require_room(path: Path, size: int, more: int) -> None:
    """Raises what a write would, if a file of `size` bytes cannot grow by `more`."""
    if not _may_reach(size + more):
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    disk = shutil.disk_usage(path.parent)
    if disk.total and disk.free < more:  # Some network disks report no sizes.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_file(path: Path) -> None:
    _sync(path, os.O_RDWR)  # Windows syncs only what is open for writing.


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # Windows and some file systems cannot.
        _sync(path, os.O_RDONLY)
