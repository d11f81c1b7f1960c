"""A file's links and attributes in their own order, with names as the bytes that HDF5 holds."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import h5py
from h5py import h5, h5a, h5d, h5g, h5l, h5o, h5p

from ..._hdf5 import ObjectID
from ..failure import Failure, blame, printable
from ..report import bytes_of, name_of


@dataclass(frozen=True)
class Link:
    path: bytes
    kind: int
    character_set: int
    target: Any
    """A soft or external link's value. For a hard link, the first path found to its object."""
    object_type: int | None = None
    address: int | None = None

    @property
    def is_first(self) -> bool:
        return bool(self.kind == h5l.TYPE_HARD and self.target == self.path)

    def is_first_to(self, object_type: int) -> bool:
        return self.is_first and self.object_type == object_type


def address(item: ObjectID) -> int:
    return int(h5o.get_info(item).addr)


def _index(tracking: int) -> int:
    return int(h5.INDEX_CRT_ORDER if tracking & h5p.CRT_ORDER_TRACKED else h5.INDEX_NAME)


def attribute_names(item: ObjectID) -> list[bytes]:
    names: list[bytes] = []
    # Attributes are never listed by their count, which HDF5 gives as 0 for the object headers of
    # some other writers.
    h5a.iterate(item, names.append)
    if len(names) > 1 and item.get_create_plist().get_attr_creation_order():
        names.sort(key=lambda name: h5a.get_info(item, name).corder)
    return names


def _link(group: ObjectID, name: bytes, path: bytes, first_paths: dict[int, bytes]) -> Link:
    info = group.links.get_info(name)
    if info.type == h5l.TYPE_HARD:
        details = h5o.get_info(group, name)
        first = first_paths.setdefault(details.addr, path)
        return Link(path, info.type, info.cset, first, details.type, details.addr)
    if info.type not in (h5l.TYPE_SOFT, h5l.TYPE_EXTERNAL):
        raise Failure("a user-defined link cannot be handled")
    return Link(path, info.type, info.cset, group.links.get_val(name))


def links(
    file: h5py.File,
    enters: Callable[[bytes], bool] = lambda _: True,
    guard: Callable[[bytes], AbstractContextManager[object]] = blame,
) -> list[Link]:
    """Every link, after the link to its group. It follows none but hard ones, each object once.

    If `guard` swallows the failure of a link or a group, the walk goes on without it.
    """
    first_paths = {address(h5o.open(file.id, b"/")): b"/"}
    folders = [b""]
    found: list[Link] = []
    while folders:
        folder = folders.pop()
        names: list[bytes] = []
        with guard(folder or b"/"):
            group = h5g.open(file.id, folder or b"/")
            order = _index(group.get_create_plist().get_link_creation_order())
            group.links.iterate(names.append, idx_type=order)
        start = len(found)
        for name in names:
            with guard(path := folder + b"/" + name):
                found.append(_link(group, name, path, first_paths))
        inner = [each.path for each in found[start:] if each.is_first_to(h5o.TYPE_GROUP)]
        folders.extend(filter(enters, reversed(inner)))
    return found


def open_dataset(file: h5py.File, path: bytes) -> h5py.Dataset:
    return h5py.Dataset(h5d.open(file.id, path), readonly=True)


def dataset_paths(file: h5py.File) -> list[bytes]:
    return [link.path for link in links(file) if link.is_first_to(h5o.TYPE_DATASET)]


def select(file: h5py.File, patterns: Sequence[str], paths: Sequence[bytes]) -> set[bytes]:
    """Those of `paths` that a pattern names, through any link, or matches with wildcards."""
    by_address = {h5o.get_info(file.id, path).addr: path for path in paths if patterns}
    selected = set()
    for pattern in patterns:
        absolute = "/" + pattern.strip("/")
        item = file.get(bytes_of(absolute))
        if item is not None and item.file == file and address(item.id) in by_address:
            matches = {by_address[address(item.id)]}
        else:
            matches = {path for path in paths if fnmatchcase(name_of(path), absolute)}
        if not matches:
            raise Failure(f"no dataset matches '{printable(pattern)}'")
        selected |= matches
    return selected
