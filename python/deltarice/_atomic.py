"""Opening input, and making output appear whole or not at all."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

import h5py

from ._failure import Failure, printable

PARTIAL_SUFFIX = ".deltarice-partial"

# Blocks may straddle the input's chunks, which should not be decompressed twice for that.
_CHUNK_CACHE = {"rdcc_nbytes": 64 << 20, "rdcc_nslots": 10007}


_unfinished: set[Path] = set()


def open_input(path: Path) -> h5py.File:
    if path.is_dir():
        raise Failure("it is a folder, not a file")
    if path.exists() and not path.is_file():
        raise Failure("it is not a regular file")
    path.open("rb").close()
    if not h5py.is_hdf5(path):
        raise Failure("it is not an HDF5 file")
    try:
        return h5py.File(path, "r", **_CHUNK_CACHE)
    except OSError as error:
        if "truncated file" in str(error):
            raise Failure("the file is truncated") from None
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise Failure(
                "another program is writing it, or was killed doing so (see `h5clear -s`)"
            ) from None
        raise


def check_target(source: Path, target: Path, force: bool) -> None:
    if target.is_dir():
        raise Failure(f"the output {printable(target)} is a folder")
    if not target.parent.is_dir():
        raise Failure(f"the output's folder {printable(target.parent)} does not exist")
    if target.exists() and target.samefile(source):
        raise Failure("the output is the input, which is never changed")
    if target.exists() and not target.is_file():
        raise Failure(f"the output {printable(target)} is not a regular file")
    if os.path.lexists(target) and not force:
        raise Failure(f"the output {printable(target)} exists: use --force to replace it")


def _partial_prefix(name: str) -> str:
    # A digest, because the name itself may leave no room for more characters.
    return "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic_output(source: Path, target: Path, force: bool) -> Iterator[Path]:
    """Gives a hidden file to fill and check. If that succeeds, it is renamed to `target`."""
    check_target(source, target, force)
    partial = target.with_name(
        f"{_partial_prefix(target.name)}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}"
    )
    _unfinished.add(partial)
    try:
        partial.touch(source.stat().st_mode & 0o777 | 0o600, exist_ok=False)
    except OSError as error:
        raise Failure(f"cannot write in {printable(target.parent)}: {error.strerror}") from None
    try:
        yield partial
        _sync(partial)
        check_target(source, target, force)
        partial.replace(target)
        with suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(target.parent)
    finally:
        partial.unlink(missing_ok=True)
        _unfinished.discard(partial)


def abandon(status: int) -> NoReturn:
    """Removes unfinished output and ends the process at once.

    Not through `atexit`: HDF5 crashes there if it was left with a file that it could not close.
    """
    for partial in list(_unfinished):
        with suppress(OSError):
            partial.unlink()
    os._exit(status)


def remove_partials(folder: Path, finished: Iterable[str]) -> None:
    """Removes what killed runs left of the named outputs. Other runs' files stay."""
    prefixes = set(map(_partial_prefix, finished))
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if path.name.rsplit(".", 2)[0] in prefixes:
            path.unlink(missing_ok=True)
