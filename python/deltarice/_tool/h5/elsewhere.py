"""The names by which a file points to others, and where they lead."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
from h5py import h5d, h5l, h5p, h5s

from ... import _hdf5, _native
from ..._datasets import creation_list
from ..._hdf5 import ObjectID
from ..failure import printable
from ..report import bytes_of, name_of
from .creation import copy_attribute_properties
from .walk import Link

# The three ways to name another file, as messages call them.
LINKED_FILE = "linked file"
VIRTUAL_SOURCE = "virtual source"
EXTERNAL_FILE = "external file"

Rename = Callable[[str, str], str]
"""Gives the name in the copy, for a kind of file and its name in the input."""


@dataclass(frozen=True)
class Mapping:
    """Which elements of a virtual dataset come from which of a source."""

    target: ObjectID
    file: str
    dataset: str
    source: ObjectID

    @property
    def is_series(self) -> bool:
        """With `%b` in a name it stands for a series, which has a source for each block."""
        return any(in_series(name, 0) != in_series(name, 1) for name in (self.file, self.dataset))


@dataclass(frozen=True)
class NamedFile:
    path: bytes
    """The link or the dataset that names it."""
    kind: str
    name: str

    @property
    def first_name(self) -> str:
        return in_series(self.name, 0) if self.kind == VIRTUAL_SOURCE else self.name

    @property
    def label(self) -> str:
        return f"its {self.kind} {printable(self.name)}"


def is_elsewhere(dataset: h5py.Dataset) -> bool:
    """Whether a dataset only points to data: it is virtual, or has external storage."""
    dcpl = creation_list(dataset)
    return bool(dcpl.get_layout() == h5d.VIRTUAL or dcpl.get_external_count())


def in_series(pattern: str, number: object) -> str:
    """Expands a virtual source's name: `%b` is a block's number, and `%%` a percent sign."""
    return "%".join(part.replace("%b", str(number)) for part in pattern.split("%%"))


def mappings(dcpl: ObjectID) -> Iterator[Mapping]:
    for at in range(dcpl.get_virtual_count() if dcpl.get_layout() == h5d.VIRTUAL else 0):
        target = dcpl.get_virtual_vspace(at)
        is_empty = target.get_select_type() == h5s.SEL_NONE  # HDF5 then fails to give the source.
        source = target if is_empty else dcpl.get_virtual_srcspace(at)
        yield Mapping(target, dcpl.get_virtual_filename(at), dcpl.get_virtual_dsetname(at), source)


def external_parts(dataset: h5py.Dataset) -> Iterator[tuple[str, int, int]]:
    """Each external file's name, and the offset and the number of the bytes that are used."""
    dcpl = creation_list(dataset)
    left = (
        (dataset.size or 0) * dataset.id.get_type().get_size() if dcpl.get_external_count() else 0
    )
    for name, offset, size in map(dcpl.get_external, range(dcpl.get_external_count())):
        yield name_of(name), offset, min(size, left)
        left -= min(size, left)


def names_in(path: bytes, dataset: h5py.Dataset) -> list[NamedFile]:
    """The other files that a dataset reads from."""
    names = [NamedFile(path, EXTERNAL_FILE, name) for name, *_ in external_parts(dataset)]
    sources = (each.file for each in mappings(creation_list(dataset)) if each.file != ".")
    return list(dict.fromkeys(names + [NamedFile(path, VIRTUAL_SOURCE, name) for name in sources]))


def linked_files(links: Sequence[Link]) -> list[NamedFile]:
    external = (link for link in links if link.kind == h5l.TYPE_EXTERNAL)
    return [NamedFile(link.path, LINKED_FILE, name_of(link.target[0])) for link in external]


def find_file(kind: str, name: str, holder: Path, is_anywhere: bool = False) -> Path | None:
    """Finds a file by HDF5's search rules. `holder` is the file that contains the name.

    With `is_anywhere`, it must be found whatever the working folder.
    """
    if kind != EXTERNAL_FILE:
        found = _native.find_file(name, holder, kind == VIRTUAL_SOURCE)
        if is_anywhere and found and not found.is_absolute():
            found = _native.find_file(name, holder.resolve(), kind == VIRTUAL_SOURCE)
        return None if is_anywhere and found and not found.is_absolute() else found
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "")
    if prefix.startswith("${ORIGIN}"):
        prefix = os.path.join(holder.absolute().parent, "") + prefix.removeprefix("${ORIGIN}")
    # HDF5 tries only the first place.
    # The second works if the reader runs there, or sets the prefix.
    places = Path(prefix, name), holder.absolute().parent / name
    return next(
        (
            each
            for each in places
            if os.path.isfile(each) and (each.is_absolute() or not is_anywhere)
        ),
        None,
    )


def lies_outside(named: NamedFile, holder: Path, root: Path) -> bool:
    """Whether the file that HDF5 would read for a name is not within the folder `root`."""
    found = find_file(named.kind, named.first_name, holder)
    return bool(found and not found.resolve().is_relative_to(root.resolve()))


def renamed_creation_list(dataset: h5py.Dataset, rename: Rename) -> ObjectID:
    """The creation list of a virtual or external dataset, with new names for its files."""
    old = dataset.id.get_create_plist()
    new = h5p.create(h5p.DATASET_CREATE)
    copy_attribute_properties(old, new)
    new.set_fill_time(old.get_fill_time())
    datatype = dataset.id.get_type()
    if old.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED:
        fill = ctypes.create_string_buffer(datatype.get_size())
        _hdf5.call("H5Pget_fill_value", old, datatype, fill)
        _hdf5.call("H5Pset_fill_value", new, datatype, fill)
    for name, offset, size in map(old.get_external, range(old.get_external_count())):
        new.set_external(bytes_of(rename(EXTERNAL_FILE, name_of(name))), offset, size)
    for each in mappings(old):
        name = each.file if each.file == "." else rename(VIRTUAL_SOURCE, each.file)
        source = each.source
        if source.get_select_type() == h5s.SEL_ALL:
            # The file keeps no shape for such a source, and HDF5 wants one of the right size.
            source = h5s.create_simple((_elements_of_a_source(each.target),))
        new.set_virtual(each.target, bytes_of(name), bytes_of(each.dataset), source)
    return new


def _elements_of_a_source(target: ObjectID) -> int:
    """Along an unlimited axis, each block has a source of its own."""
    if target.get_select_type() != h5s.SEL_HYPERSLABS or not target.is_regular_hyperslab():
        return int(target.get_select_npoints())
    _, _, counts, blocks = target.get_regular_hyperslab()
    return math.prod(count for count in (*counts, *blocks) if count != h5s.UNLIMITED)
