"""The names by which a file points to others, and what becomes of them in a copy."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
from h5py import h5d, h5l, h5o, h5p, h5s

from ... import _hdf5, _native
from ..._datasets import creation_list
from ..._hdf5 import ObjectID
from ..failure import printable
from ..report import name_of
from .creation import copy_attribute_properties
from .walk import Link, open_dataset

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


@dataclass(frozen=True)
class NamedFile:
    path: bytes
    """The link or the dataset that names it."""
    kind: str
    name: str

    @property
    def first_name(self) -> str:
        return in_series(self.name, 0) if self.kind == VIRTUAL_SOURCE else self.name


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


def names_in(path: bytes, dataset: h5py.Dataset, repeats: bool = False) -> list[NamedFile]:
    """The other files that a dataset reads from: each once, or with `repeats` for each use."""
    dcpl = dataset.id.get_create_plist()
    external = (dcpl.get_external(at)[0] for at in range(dcpl.get_external_count()))
    names = [NamedFile(path, EXTERNAL_FILE, os.fsdecode(name)) for name in external]
    names += [
        NamedFile(path, VIRTUAL_SOURCE, each.file) for each in mappings(dcpl) if each.file != "."
    ]
    return names if repeats else list(dict.fromkeys(names))


def linked_files(links: Sequence[Link]) -> list[NamedFile]:
    external = (link for link in links if link.kind == h5l.TYPE_EXTERNAL)
    return [NamedFile(link.path, LINKED_FILE, name_of(link.target[0])) for link in external]


def named_files(file: h5py.File, links: Sequence[Link], repeats: bool = False) -> list[NamedFile]:
    paths = (link.path for link in links if link.is_first_to(h5o.TYPE_DATASET))
    return [
        each for path in paths for each in names_in(path, open_dataset(file, path), repeats)
    ] + linked_files(links)


def find_file(kind: str, name: str, holder: Path) -> Path | None:
    """Finds a file by HDF5's search rules. `holder` is the file that contains the name."""
    if kind != EXTERNAL_FILE:
        return _native.find_file(name, holder, kind == VIRTUAL_SOURCE)
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "")
    if prefix.startswith("${ORIGIN}"):
        prefix = os.path.join(holder.parent, "") + prefix.removeprefix("${ORIGIN}")
    # HDF5 tries only the first place. The second works if the reader runs there, or sets the
    # prefix.
    places = Path(prefix, name), holder.parent / name
    return next((place for place in places if os.path.isfile(place)), None)


def lies_outside(named: NamedFile, holder: Path, root: Path) -> bool:
    """Whether the file that HDF5 would read for a name is not within the folder `root`."""
    found = find_file(named.kind, named.first_name, holder)
    return bool(found and not found.resolve().is_relative_to(root.resolve()))


@dataclass(frozen=True)
class Mirror:
    """A file and its copy, each within a folder all of which is copied alike."""

    source: Path
    target: Path
    source_root: Path
    target_root: Path

    def _inner_path(self, path: Path) -> Path | None:
        # A link in the folder to a file outside it is copied as a file, so it counts as inside.
        root = self.source_root.resolve()
        places = path.parent.resolve() / path.name, path.resolve()
        return next((each.relative_to(root) for each in places if each.is_relative_to(root)), None)

    def new_name(self, kind: str, name: str) -> str:
        """A name that leads into the input folder is made to lead into the output."""
        folder = os.path.relpath(self.source.parent, self.source_root)
        plain = in_series(name, "\n") if kind == VIRTUAL_SOURCE else name
        stays_inside = not os.path.normpath(os.path.join(folder, plain)).startswith(os.pardir)
        if not os.path.isabs(name) and stays_inside:
            return name
        if not (inner := self._inner_path(self.source.parent / plain)):
            return name
        if kind == EXTERNAL_FILE:
            # HDF5 takes a relative name from the working folder. And offsets into an HDF5 file
            # mean nothing once that is converted.
            is_converted = h5py.is_hdf5(self.source_root / inner)
            return name if is_converted else str(self.target_root.absolute() / inner)
        new = Path(os.path.relpath(inner, folder)).as_posix()
        return new.replace("%", "%%").replace("\n", "%b") if kind == VIRTUAL_SOURCE else new

    def dependence(self, named: NamedFile) -> str | None:
        """Why this name makes the output folder depend on files outside it, if it does."""
        label = f"its {named.kind} {printable(named.name)}"
        found = find_file(named.kind, named.first_name, self.source)
        if not found:
            return f"the output cannot find {label}"
        if named.kind == EXTERNAL_FILE and self._inner_path(found) and h5py.is_hdf5(found):
            return f"{label} is an HDF5 file of the input, which the output still needs"
        return None if self._inner_path(found) else f"{label} lies outside the folder"


def warning(named: NamedFile, source: Path, target: Path) -> str | None:
    """A warning, if this name will not lead to the right file from the copy of a single file."""
    name = named.first_name
    after = target.absolute().parent / name
    if os.path.isabs(name) and not os.path.exists(after) and named.kind != EXTERNAL_FILE:
        after = target.parent / os.path.basename(name)  # HDF5 tries the file's own folder next.
    if os.path.abspath(after) == os.path.abspath(target):
        return None
    if not os.path.exists(after):
        return f"the output cannot find its {named.kind} {printable(name)}"
    if os.path.samefile(after, source):
        return (
            f"its {named.kind} {printable(name)} is the input itself, which the output still needs"
        )
    return None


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
        new.set_external(os.fsencode(rename(EXTERNAL_FILE, os.fsdecode(name))), offset, size)
    for each in mappings(old):
        name = each.file if each.file == "." else rename(VIRTUAL_SOURCE, each.file)
        source = each.source
        if source.get_select_type() == h5s.SEL_ALL:
            # The file keeps no shape for such a source, and HDF5 wants one of the right size.
            source = h5s.create_simple((_elements_of_a_source(each.target),))
        new.set_virtual(each.target, os.fsencode(name), os.fsencode(each.dataset), source)
    return new


def _elements_of_a_source(target: ObjectID) -> int:
    """Along an unlimited axis, each block has a source of its own."""
    if target.get_select_type() != h5s.SEL_HYPERSLABS or not target.is_regular_hyperslab():
        return int(target.get_select_npoints())
    _, _, counts, blocks = target.get_regular_hyperslab()
    return math.prod(count for count in (*counts, *blocks) if count != h5s.UNLIMITED)
