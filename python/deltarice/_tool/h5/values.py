"""Values of datasets and attributes, always in the file's own type.

h5py would convert variable-length values to Python objects, which changes some. Here they stay as
HDF5 gives them: bytes, with pointers to more bytes.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from h5py import h5i, h5s, h5t
from numpy.typing import NDArray

from ... import _hdf5
from ..._datasets import Block, Shape, read_in_parts
from ..._hdf5 import DEFAULT, ObjectID
from ..failure import Unfaithful

Values = NDArray[np.void]

USERS_OF_A_SCALE = b"REFERENCE_LIST"
"""The attribute in which a dimension scale refers to the datasets that use it."""

_RECLAIM = "H5Treclaim" if _hdf5.has("H5Treclaim") else "H5Dvlen_reclaim"


def parts(datatype: ObjectID) -> Iterator[ObjectID]:
    yield datatype
    if isinstance(datatype, h5t.TypeCompoundID):
        for index in range(datatype.get_nmembers()):
            yield from parts(datatype.get_member_type(index))
    elif isinstance(datatype, h5t.TypeArrayID | h5t.TypeVlenID):
        yield from parts(datatype.get_super())


def has_references(datatype: ObjectID) -> bool:
    references = [part for part in parts(datatype) if isinstance(part, h5t.TypeReferenceID)]
    if any(part not in (h5t.STD_REF_OBJ, h5t.STD_REF_DSETREG) for part in references):
        raise Unfaithful("references of the kind introduced in HDF5 1.12")
    return bool(references)


def is_variable(datatype: ObjectID) -> bool:
    is_string = isinstance(datatype, h5t.TypeStringID) and datatype.is_variable_str()
    return bool(is_string or isinstance(datatype, h5t.TypeVlenID))


def has_sequences(datatype: ObjectID) -> bool:
    """Whether it holds arrays of variable length, as opposed to text."""
    return any(isinstance(part, h5t.TypeVlenID) for part in parts(datatype))


def is_self_contained(datatype: ObjectID) -> bool:
    """Whether a value is its bytes, with nothing elsewhere in the file."""
    return not any(
        is_variable(part) or isinstance(part, h5t.TypeReferenceID) for part in parts(datatype)
    )


def stored_size(dataset: ObjectID, datatype: ObjectID = None) -> int:
    """The size of an element in the file, where addresses and counts take the place of pointers."""
    datatype = datatype or dataset.get_type()
    size: int = datatype.get_size()
    if is_self_contained(datatype):
        return size
    if isinstance(datatype, h5t.TypeArrayID):
        return math.prod(datatype.get_array_dims()) * stored_size(dataset, datatype.get_super())
    if isinstance(datatype, h5t.TypeCompoundID):
        members = map(datatype.get_member_type, range(datatype.get_nmembers()))
        return size + sum(stored_size(dataset, each) - each.get_size() for each in members)
    address: int = h5i.get_file_id(dataset).get_create_plist().get_sizes()[0]
    if is_variable(datatype):
        return address + 8
    return address + (
        0 if datatype == h5t.STD_REF_OBJ else 4 if datatype == h5t.STD_REF_DSETREG else 10
    )


def same_bytes(first: Values, second: Values) -> bool:
    unit = np.uint64 if first.nbytes % 8 == 0 else np.uint8
    a, b = (each.ravel().view(np.uint8).view(unit) for each in (first, second))
    return first.shape == second.shape and bool((a == b).all())


def raw_dtype(datatype: ObjectID) -> np.dtype[np.void]:
    return np.dtype((np.void, datatype.get_size()))


def _pointer(values: NDArray[Any]) -> ctypes.c_void_p:
    return ctypes.c_void_p(values.ctypes.data)


def _spaces(dataset: h5py.Dataset, origin: Shape, shape: Shape) -> tuple[ObjectID, ObjectID]:
    if not shape:
        return DEFAULT, DEFAULT
    in_file = dataset.id.get_space()
    in_file.select_hyperslab(origin, shape)
    return h5s.create_simple(shape), in_file


def free(values: Values, datatype: ObjectID) -> None:
    """Frees what HDF5 allocated for variable-length values."""
    if values.size and any(map(is_variable, parts(datatype))):
        space = h5s.create_simple((values.size,))
        _hdf5.call(_RECLAIM, datatype, space, DEFAULT, _pointer(values))


@contextmanager
def freeing(values: Values, datatype: ObjectID) -> Iterator[Values]:
    try:
        yield values
    finally:
        free(values, datatype)


def read_attribute(attribute: ObjectID, datatype: ObjectID) -> Values:
    values = np.zeros(attribute.get_space().get_simple_extent_npoints(), raw_dtype(datatype))
    if values.size:
        _hdf5.call("H5Aread", attribute, datatype, _pointer(values))
    return values


def try_attribute(item: ObjectID, name: bytes) -> None:
    """Raises OSError if the attribute's values cannot be read."""
    attribute = h5py.h5a.open(item, name)
    free(read_attribute(attribute, datatype := attribute.get_type()), datatype)


def write_attribute(attribute: ObjectID, datatype: ObjectID, values: Values) -> None:
    if values.size:
        _hdf5.call("H5Awrite", attribute, datatype, _pointer(values))


def read_block(
    dataset: h5py.Dataset, datatype: ObjectID, block: Block, out: Values | None = None
) -> Values:
    """Through HDF5's pipeline. `out` is used if it can be, and keeps what HDF5 does not set."""

    def read(part: Block) -> Values:
        values = (
            out if out is not None and part == block else np.zeros(part[1], raw_dtype(datatype))
        )
        _hdf5.call(
            "H5Dread", dataset.id, datatype, *_spaces(dataset, *part), DEFAULT, _pointer(values)
        )
        return values

    return read_in_parts(block, dataset.chunks, read)


def write_block(dataset: h5py.Dataset, datatype: ObjectID, block: Block, values: Values) -> None:
    values = np.ascontiguousarray(values)
    _hdf5.call(
        "H5Dwrite", dataset.id, datatype, *_spaces(dataset, *block), DEFAULT, _pointer(values)
    )


def addresses(values: Values) -> list[int]:
    return list(range(values.ctypes.data, values.ctypes.data + values.nbytes, values.itemsize))


def members(
    places: list[int], datatype: ObjectID, wanted: Callable[[ObjectID], bool]
) -> Iterator[tuple[list[int], ObjectID]]:
    """Where the fields or the elements of the values at `places` lie, with their types.

    It leaves out those in which no part is `wanted`.
    """
    if isinstance(datatype, h5t.TypeCompoundID):
        for index in range(datatype.get_nmembers()):
            if any(map(wanted, parts(member := datatype.get_member_type(index)))):
                offset = datatype.get_member_offset(index)
                yield [place + offset for place in places], member
    elif isinstance(datatype, h5t.TypeArrayID | h5t.TypeVlenID):
        if not any(map(wanted, parts(element := datatype.get_super()))):
            return
        size = element.get_size()
        if isinstance(datatype, h5t.TypeVlenID):
            runs = [tuple((ctypes.c_size_t * 2).from_address(place)) for place in places]
        else:
            runs = [(datatype.get_size() // size, place) for place in places]
        yield [start + size * at for count, start in runs for at in range(count)], element


def for_each_reference(
    values: Values, datatype: ObjectID, visit: Callable[[int, bool], None]
) -> None:
    """Gives the address of each reference, however deeply nested, and whether it is to a region."""

    def is_reference(kind: ObjectID) -> bool:
        return isinstance(kind, h5t.TypeReferenceID)

    def within(places: list[int], kind: ObjectID) -> None:
        for place in places if is_reference(kind) else ():
            visit(place, kind == h5t.STD_REF_DSETREG)
        for member in members(places, kind, is_reference):
            within(*member)

    if has_references(datatype):
        within(addresses(values), datatype)
