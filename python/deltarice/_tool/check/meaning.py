"""Turns values into a form that can be compared between files, with no pointers or addresses."""

import ctypes
from collections.abc import Callable
from ctypes import c_int64

import numpy as np
from h5py import h5i, h5r, h5s, h5t
from numpy.typing import NDArray

from ... import _hdf5
from ..._hdf5 import DEFAULT, ObjectID
from .inventory import Inventory

Reader = Callable[[NDArray[np.uint8]], object]
"""Takes an array with a row of bytes for each value, and gives their comparable form."""


def _bytes(rows: NDArray[np.uint8]) -> object:
    return rows.tobytes()


def _words(rows: NDArray[np.uint8]) -> list[list[int]]:
    return np.ascontiguousarray(rows).view(np.uintp).tolist()  # type: ignore[no-any-return]


def _reference(stored: bytes, kind: int, inventory: Inventory) -> object:
    if not stored.strip(b"\0") or stored[:8] == b"\xff" * 8:
        return stored
    file = inventory.file.id
    target = h5i.wrap_identifier(
        _hdf5.call("H5Rdereference2", file, DEFAULT, kind, stored, result=c_int64)
    )
    # An object with no name equals nothing.
    path = inventory.path_of(target) or object()
    if kind == h5r.OBJECT:
        return path
    region = h5s.SpaceID(_hdf5.call("H5Rget_region", file, kind, stored, result=c_int64))
    if region.get_select_type() == h5s.SEL_HYPERSLABS:
        return path, region.get_select_hyper_blocklist().tobytes()
    if region.get_select_type() == h5s.SEL_POINTS:
        return path, region.get_select_elem_pointlist().tobytes()
    return path, region.get_select_type()


def clear_deleted_users(users: NDArray[np.void], datatype: ObjectID, inventory: Inventory) -> None:
    """In a dimension scale's list of users, a reference to no object of the file means null."""
    rows = users.view(np.uint8).reshape(-1, users.itemsize)
    for index in range(datatype.get_nmembers() if datatype.get_class() == h5t.COMPOUND else 0):
        if datatype.get_member_type(index) == h5t.STD_REF_OBJ:
            for reference in rows[:, datatype.get_member_offset(index) :][:, :8]:
                address = _words(reference[None])[0][0]
                if address != 2**64 - 1 and address not in inventory.paths:
                    reference[:] = 0


def reader(datatype: ObjectID, inventory: Inventory) -> Reader | None:
    """The `Reader` for a type, or None if values can be compared as bytes."""
    kind = datatype.get_class()
    if kind == h5t.REFERENCE:
        target = h5r.OBJECT if datatype == h5t.STD_REF_OBJ else h5r.DATASET_REGION
        return lambda rows: [_reference(row.tobytes(), target, inventory) for row in rows]
    if kind == h5t.STRING and datatype.is_variable_str():
        # HDF5 leaves these out when it compares types.
        form = datatype.get_cset(), datatype.get_strpad()
        return lambda rows: (form, [ctypes.c_char_p(address).value for (address,) in _words(rows)])
    if kind == h5t.COMPOUND:
        members = [
            (datatype.get_member_offset(at), datatype.get_member_type(at))
            for at in range(datatype.get_nmembers())
        ]
        fields = [
            (slice(offset, offset + member.get_size()), reader(member, inventory))
            for offset, member in sorted(members, key=lambda pair: pair[0])
        ]
        if any(read for _, read in fields):
            return lambda rows: [(read or _bytes)(rows[:, span]) for span, read in fields]
    if kind in (h5t.ARRAY, h5t.VLEN):
        size = datatype.get_super().get_size()
        inner = reader(datatype.get_super(), inventory)

        def sequences(rows: NDArray[np.uint8]) -> object:
            runs = [ctypes.string_at(address, count * size) for count, address in _words(rows)]
            joined = np.frombuffer(b"".join(runs), np.uint8).reshape(-1, size)
            return list(map(len, runs)), (inner or _bytes)(joined)

        if kind == h5t.VLEN:
            return sequences
        if inner:
            return lambda rows: inner(rows.reshape(-1, size))
    return None
