"""Creates the output file, and its groups, with the properties of the input's."""

import ctypes
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
from h5py import h5f, h5g, h5p

from ... import _hdf5
from ..._hdf5 import ObjectID
from .input import with_small_cache


def is_recent(file: h5py.File) -> bool:
    """Whether the file needs HDF5 1.10 or later to be read."""
    return bool(file.id.get_create_plist().get_version()[0] >= 3)


def copy_attribute_properties(original: ObjectID, plist: ObjectID) -> None:
    plist.set_attr_creation_order(original.get_attr_creation_order())
    plist.set_attr_phase_change(*original.get_attr_phase_change())
    plist.set_obj_track_times(False)


def copy_group_properties(group: ObjectID, plist: ObjectID) -> None:
    """Copies a group's properties one by one.
    Its creation list holds file addresses, and cannot be reused.
    """
    original = group.get_create_plist()
    copy_attribute_properties(original, plist)
    plist.set_link_creation_order(original.get_link_creation_order())
    limits = _hdf5.get("H5Pget_link_phase_change", original, 2)
    _hdf5.call("H5Pset_link_phase_change", plist, *limits)


def _create(path: Path, fcpl: ObjectID, recent: bool) -> h5py.File:
    fapl = h5p.create(h5p.FILE_ACCESS)
    # The oldest format that holds large attributes, unless the input needs a newer reader anyway.
    fapl.set_libver_bounds(h5f.LIBVER_V110 if recent else h5f.LIBVER_V18, h5f.LIBVER_LATEST)
    # With no chunk cache, a full disk fails the write and not some later close.
    fapl.set_cache(0, 1, 0, 1.0)
    fapl.set_sieve_buf_size(0)
    name = h5py._hl.compat.filename_encode(path)
    return with_small_cache(h5py.File(h5f.create(name, h5f.ACC_TRUNC, fcpl=fcpl, fapl=fapl)))


def create_plain(path: Path) -> h5py.File:
    fcpl = h5p.create(h5p.FILE_CREATE)
    fcpl.set_obj_track_times(False)
    return _create(path, fcpl, recent=False)


def trailing_bytes(file: h5py.File) -> int:
    """How many bytes follow the end that HDF5 knows of, as a log that a program appended does."""
    end = ctypes.c_uint64()
    _hdf5.call("H5Fget_eoa", file.id, ctypes.byref(end))
    return max(0, os.path.getsize(file.filename) - end.value)


@contextmanager
def create_like(source: h5py.File, path: Path) -> Iterator[h5py.File]:
    # This list holds the user block's size, paging, the sizes of addresses, and shared messages.
    fcpl = source.id.get_create_plist()
    copy_group_properties(h5g.open(source.id, b"/"), fcpl)
    with _create(path, fcpl, is_recent(source)) as file:
        yield file
    with open(source.filename, "rb") as original, path.open("r+b") as raw:
        raw.write(original.read(source.userblock_size))
        original.seek(-trailing_bytes(source), os.SEEK_END)
        raw.seek(0, os.SEEK_END)
        shutil.copyfileobj(original, raw)
