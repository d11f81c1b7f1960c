"""All that differs between operating systems, for the command."""

import errno
import glob
import math
import os
import shutil
import signal
import stat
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
    import faulthandler
    from ctypes import wintypes

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)

    def release_files() -> None:
        """Closes this process's files by force. Windows cannot remove an open file, and HDF5 may be
        unable to close it.
        """
        os.closerange(3, 2048)

    def exit_at_once(status: int) -> NoReturn:
        # `os._exit` alone would still run each library's clean-up, HDF5's among them.
        _kernel.TerminateProcess(wintypes.HANDLE(-1), status)
        os._exit(status)

    def end_quietly_on_a_closed_pipe() -> None:
        pass

    def end_when_stuck(seconds: float) -> None:
        """Windows cannot count the processor's time, so this allows far more by the clock."""
        faulthandler.dump_traceback_later(100 * seconds, exit=True)

    def _largest_file() -> float:
        return math.inf

    def allow_most_open_files() -> None:
        pass

    def is_open_for_writing(path: Path) -> bool:
        """Opens the file without sharing it with writers, which Windows refuses if there is one."""
        read, share_reading, existing, sharing_violation = 0x8000_0000, 1, 3, 32
        _kernel.CreateFileW.restype = wintypes.HANDLE
        how = wintypes.DWORD(read), share_reading, None, existing, 0, None
        handle = wintypes.HANDLE(_kernel.CreateFileW(str(path), *how))
        if handle.value == wintypes.HANDLE(-1).value:
            return ctypes.get_last_error() == sharing_violation
        _kernel.CloseHandle(handle)
        return False

else:
    import fcntl
    import resource

    def _largest_file() -> float:
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return math.inf if limit == resource.RLIM_INFINITY else limit

    def allow_most_open_files() -> None:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(ValueError, OSError):  # macOS refuses a limit of infinity.
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

    def is_open_for_writing(path: Path) -> bool:
        """Whether a writer has the file open, as far as can be known.

        HDF5 locks a file while it writes, but not under SWMR. Linux also shows the open files of
        this user's processes on this machine.
        """
        with path.open("rb") as raw:
            try:
                fcntl.flock(raw, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:  # Some disks have no locks.
                if isinstance(error, BlockingIOError):
                    return True
        real = os.path.realpath(path)
        for link in glob.iglob("/proc/[0-9]*/fd/*"):
            with suppress(OSError):  # The file may have been closed meanwhile.
                if os.readlink(link) == real and os.lstat(link).st_mode & stat.S_IWUSR:
                    return True
        return False

    def end_when_stuck(seconds: float) -> None:
        """Ends this process once it has computed for so long within one call, where no handler of
        a signal runs. Time that it spends waiting does not count.
        """

        def postpone(*_: object) -> None:
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds)

        postpone()
        signal.signal(signal.SIGPROF, postpone)
        signal.siginterrupt(signal.SIGPROF, False)
        signal.setitimer(signal.ITIMER_PROF, 0.1, 0.1)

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


def free_space(folder: Path) -> float:
    return min(_largest_file(), _free_bytes(folder))


def require_free_space(path: Path, size: int, more: int) -> None:
    """Raises what a write would, if a file of `size` bytes cannot grow by `more`."""
    if size + more > _largest_file():
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    if more > _free_bytes(path.parent):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
