"""All that differs between operating systems, for the command."""

import errno
import math
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    _kernel = ctypes.WinDLL("kernel32")

    def release_files() -> None:
        """An open file cannot be removed, and HDF5 may be in no state to close it."""
        os.closerange(3, 2048)

    def exit_at_once(status: int) -> NoReturn:
        # `os._exit` alone would still run each library's clean-up, HDF5's among them.
        _kernel.TerminateProcess(wintypes.HANDLE(-1), status)
        os._exit(status)

    def end_quietly_on_a_closed_pipe() -> None:
        pass

    def _largest_file() -> float:
        return math.inf

    def allow_most_open_files() -> None:
        pass

else:
    import resource

    def _largest_file() -> float:
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return math.inf if limit == resource.RLIM_INFINITY else limit

    def allow_most_open_files() -> None:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(ValueError, OSError):  # macOS refuses a limit of infinity.
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

    def release_files() -> None:
        """Lets this process's open files be removed, just before it ends."""

    def exit_at_once(status: int) -> NoReturn:
        os._exit(status)

    def end_quietly_on_a_closed_pipe() -> None:
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)


def is_under_nohup(number: int) -> bool:
    """Whether this is SIGHUP, and the process was started so as to ignore it."""
    return number == getattr(signal, "SIGHUP", None) and signal.getsignal(number) == signal.SIG_IGN


def _free_bytes(folder: Path) -> float:
    disk = shutil.disk_usage(folder)
    return disk.free if disk.total else math.inf  # Some network disks report no sizes.


def room_for_a_file(folder: Path) -> float:
    return min(_largest_file(), _free_bytes(folder))


def require_room(path: Path, size: int, more: int) -> None:
    """Raises what a write would, if a file of `size` bytes cannot grow by `more`."""
    if size + more > _largest_file():
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    if more > _free_bytes(path.parent):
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
    with suppress(OSError):  # Windows and some file systems cannot sync a folder.
        _sync(path, os.O_RDONLY)
