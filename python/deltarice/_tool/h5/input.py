"""Opens an HDF5 file for the command to read, or says why it cannot."""

import re
from pathlib import Path

import h5py

from ..failure import Failure
from .headers import superblock_state

RECOVER = "If its writer has crashed, `deltarice recover IN OUT` makes a clean copy"

# Blocks may straddle the input's chunks, which should not be decompressed twice for that.
_CACHE_BYTES = 32 << 20


class NotHDF5(Failure):
    pass


def require_file(path: Path) -> None:
    if path.is_dir():
        raise Failure("it is a folder, not a file")
    if path.exists() and not path.is_file():
        raise Failure("it is not a regular file")
    path.open("rb").close()


def _has_driver_mark(path: Path, mark: bytes) -> bool:
    """HDF5 names the driver that wrote a file near the start of the file's first member."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with path.open("rb") as raw:
        return mark in raw.read(1 << 16)


def _refuse_member(path: Path) -> None:
    """Explains a file that HDF5 could not open, if it is one member of a family or a split file."""
    first_members = [
        path.with_name(path.name[: number.start()] + zero + path.name[number.end() :])
        for number in re.finditer(r"\d+", path.name)
        for zero in ("0", "0" * len(number[0]))
    ]
    if any(_has_driver_mark(first, b"NCSAfami") for first in (path, *first_members)):
        raise Failure(
            "it is one member of a family of files: join them first, with `h5repart "
            "-family_to_sec2`"
        )
    if _has_driver_mark(path, b"NCSAmult"):
        raise Failure("it is one member of a split or multi file: join them first, with `h5repack`")


def with_small_cache(file: h5py.File) -> h5py.File:
    """Keeps HDF5's metadata cache at its first size. It counts a chunk index by its size on disk,
    and can take ten times that in memory.
    """
    config = file.id.get_mdc_config()
    config.max_size = config.initial_size
    file.id.set_mdc_config(config)
    return file


def open_input(path: Path, cache_bytes: int = _CACHE_BYTES) -> h5py.File:
    require_file(path)
    if not h5py.is_hdf5(path):
        _refuse_member(path)
        raise NotHDF5("it is not an HDF5 file")
    try:
        return with_small_cache(h5py.File(path, "r", rdcc_nbytes=cache_bytes, rdcc_nslots=10007))
    except OSError as error:
        _refuse_member(path)
        is_truncated, is_marked_open = superblock_state(path)
        if is_truncated and not isinstance(error, BlockingIOError):
            raise Failure(f"the file is truncated. {RECOVER}") from None
        if isinstance(error, BlockingIOError) or is_marked_open:
            raise Failure(
                f"another program is writing it, or was killed doing so. {RECOVER}"
            ) from None
        raise
