"""Makes output appear whole or not at all."""

import filecmp
import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from .._native import sync
from .failure import Failure, printable
from .system import exit_at_once, release_files

PARTIAL_SUFFIX = ".deltarice-partial"

_unfinished: set[Path] = set()
before_abandoning: list[Callable[[], object]] = []
"""What `abandon` runs first. A folder run stops its workers here, and removes their hidden files.
"""


def check_target(source: Path | None, target: Path, force: bool) -> None:
    if target.is_dir():
        raise Failure(f"the output {printable(target)} is a folder")
    if not target.parent.is_dir():
        raise Failure(f"the output's folder {printable(target.parent)} does not exist")
    if source and target.exists() and target.samefile(source):
        raise Failure("the output is the input, which is never changed")
    if target.exists() and not target.is_file():
        raise Failure(f"the output {printable(target)} is not a regular file")
    if os.path.lexists(target) and not force:
        raise Failure(f"the output {printable(target)} exists: use --force to replace it")


def short_name(name: str) -> str:
    # The name is hashed, because a long name plus a suffix could exceed the file system's limit.
    return "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def hidden_beside(target: Path, mode: int, is_folder: bool = False) -> Iterator[Path]:
    """A new, hidden file or folder, which is removed afterwards, and by `abandon`."""
    path = target.with_name(f"{short_name(target.name)}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    _unfinished.add(path)
    try:
        (path.mkdir if is_folder else path.touch)(mode, exist_ok=False)
    except OSError as error:
        raise Failure(f"cannot write in {printable(target.parent)}: {error.strerror}") from None
    try:
        yield path
    finally:
        with suppress(PermissionError):  # On Windows, if it is still open. `abandon` can close it.
            _remove(path)
            _unfinished.discard(path)


@contextmanager
def atomic_output(
    source: Path | None, target: Path, force: bool, keeps_time: bool = True
) -> Iterator[Path]:
    """Gives a hidden file to fill and check. If that succeeds, the file is renamed to `target`.

    It gets the permissions and modification time of `source`, which is None for a pipe.
    """
    check_target(source, target, force)
    mode = source.stat().st_mode & (0o666 if source.is_dir() else 0o777) if source else 0o666
    # The time is taken first, so that a source that changes meanwhile makes the output stale.
    modified = source.stat().st_mtime_ns if source and keeps_time else None
    with hidden_beside(target, mode | 0o600) as partial:
        yield partial
        if modified is not None:
            os.utime(partial, ns=(time.time_ns(), modified))
        sync(partial)
        check_target(source, target, force)
        partial.replace(target)
        sync(target.parent)


@contextmanager
def atomic_folder(source: Path, target: Path) -> Iterator[Path]:
    """Like `atomic_output`, for a folder.
    It replaces only an empty folder, so that it deletes nothing.
    """
    if not (target.is_dir() and not any(target.iterdir())):
        if os.path.lexists(target):
            raise Failure(
                f"the output {printable(target)} exists, and a folder never replaces anything"
            )
        check_target(source, target, force=False)
    readers = source.stat().st_mode & 0o044
    with hidden_beside(
        target.absolute(), 0o700 | readers | readers >> 2, is_folder=True
    ) as partial:
        yield partial
        for path in [*partial.rglob("*"), partial]:
            sync(path)
        if target.is_dir():
            target.rmdir()
        partial.rename(target)
        sync(target.parent)


def abandon(status: int) -> NoReturn:
    """Removes unfinished output and ends the process at once.

    Not through `atexit`: HDF5 crashes there if it was left with a file that it could not close.
    """
    for action in before_abandoning:
        with suppress(OSError):
            action()
    release_files()
    for partial in list(_unfinished):
        with suppress(OSError):
            _remove(partial)
    exit_at_once(status)


def remove_partials(folder: Path, finished: Iterable[str]) -> None:
    """Removes what killed runs left of the named outputs. Other runs' files stay."""
    prefixes = set(map(short_name, finished))
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if path.name.rsplit(".", 2)[0] in prefixes:
            with suppress(PermissionError):
                _remove(path)


def copy_bytes(source: Path, partial: Path) -> None:
    shutil.copyfile(source, partial)
    if not filecmp.cmp(source, partial, shallow=False):
        raise Failure("the copy differs, so it was discarded")
