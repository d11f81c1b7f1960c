"""Finds a file's objects and attributes, by none of the calls that the copier uses."""

import itertools
from collections.abc import Container

import h5py
from h5py import h5, h5a, h5l, h5o

from ..._hdf5 import ObjectID
from ..failure import Failure, caught

_ATTRIBUTE_MESSAGE = 1 << 12
# With the message that leads to attributes outside the header.
_ATTRIBUTE_MESSAGES = _ATTRIBUTE_MESSAGE | 1 << 21


class Inventory:
    """A file's objects and links. The groups at the addresses `closed` are not entered."""

    def __init__(
        self, file: h5py.File, closed: Container[int] = (), is_listed: bool = True
    ) -> None:
        self.file = file
        self.paths: dict[int, bytes] = {h5o.get_info(file.id, b"/").addr: b"/"}
        """The first path to each object, by its address."""
        self.links: dict[bytes, object] = {}
        self.orders: dict[bytes, list[tuple[int, bytes]]] = {}
        """The order of the links, for each group that tracks it."""
        found: list[tuple[bytes, int, int, int, int | None]] = []

        def note(name: bytes, info: h5l.LinkInfo) -> None:
            found.append(
                (
                    b"/" + name,
                    info.type,
                    info.cset,
                    info.u,
                    info.corder if info.corder_valid else None,
                )
            )

        if is_listed:
            file.id.links.visit(note, info=True)
        hidden: set[bytes] = set()
        # In a fixed order, with each group before what it holds.
        for path, kind, character_set, value, order in sorted(found):
            group = path.rpartition(b"/")[0]
            if group in hidden or (kind == h5l.TYPE_HARD and value in closed):
                hidden.add(path)
            if group in hidden:
                continue
            target = (
                self.paths.setdefault(value, path)
                if kind == h5l.TYPE_HARD
                else file.id.links.get_val(path)
            )
            self.links[path] = kind, character_set, target
            if order is not None:
                self.orders.setdefault(group or b"/", []).append((order, path))

    def order(self, group: bytes) -> list[bytes]:
        return [path for _, path in sorted(self.orders.get(group, []))]

    def path_of(self, item: ObjectID) -> bytes | None:
        return self.paths.get(h5o.get_info(item).addr)


def attributes(item: ObjectID) -> dict[bytes, ObjectID]:
    """An object's attributes, in the order of their creation if the object tracks that."""
    found = []
    info = h5o.get_info(item)
    has_messages = info.hdr.mesg.present & _ATTRIBUTE_MESSAGES
    for index in itertools.count() if has_messages or info.num_attrs else ():
        with caught() as failures:
            found.append(h5a.open(item, index=index, order=h5.ITER_NATIVE))
        if failures:
            break
    if len(found) < info.num_attrs or (info.hdr.mesg.present & _ATTRIBUTE_MESSAGE and not found):
        raise Failure("it has attributes that HDF5 cannot open")
    is_ordered = len(found) > 1 and item.get_create_plist().get_attr_creation_order()
    found.sort(
        key=lambda attribute: h5a.get_info(attribute).corder if is_ordered else attribute.name
    )
    return {attribute.name: attribute for attribute in found}
