"""Values of datasets and attributes, moved without any conversion where that is possible."""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np
from h5py import h5r, h5s, h5t
from numpy.typing import NDArray

from .._datasets import Block, Shape, read_in_parts
from .._failure import Failure
from .walk import ObjectID

Values = NDArray[Any]
MapReference = Callable[[h5py.Reference], object]

_libc = ctypes.CDLL(None)


def _parts(datatype: ObjectID) -> Iterator[ObjectID]:
    yield datatype
    if isinstance(datatype, h5t.TypeCompoundID):
        for index in range(datatype.get_nmembers()):
            yield from _parts(datatype.get_member_type(index))
    elif isinstance(datatype, h5t.TypeArrayID | h5t.TypeVlenID):
        yield from _parts(datatype.get_super())


def has_references(datatype: ObjectID) -> bool:
    references = [part for part in _parts(datatype) if part.get_class() == h5t.REFERENCE]
    if any(part not in (h5t.STD_REF_OBJ, h5t.STD_REF_DSETREG) for part in references):
        raise Failure("references of the kind introduced in HDF5 1.12 cannot be copied faithfully")
    return bool(references)


def is_self_contained(datatype: ObjectID) -> bool:
    """Whether a value is its bytes, with nothing elsewhere in the file."""
    return not has_references(datatype) and not any(
        part.get_class() == h5t.VLEN or _is_variable_string(part) for part in _parts(datatype)
    )


def _is_variable_string(datatype: ObjectID) -> bool:
    return bool(datatype.get_class() == h5t.STRING and datatype.is_variable_str())


def _memory_type(datatype: ObjectID) -> tuple[np.dtype[Any], ObjectID]:
    if is_self_contained(datatype):
        return np.dtype(f"V{datatype.get_size()}"), datatype.copy()
    if _is_variable_string(datatype):
        # As C pointers, because h5py would turn a NULL, such as an unset axis label, into "".
        return np.dtype(np.uintp), datatype.copy()
    return datatype.dtype, h5t.py_create(datatype.dtype)


def _read(item: ObjectID, shape: Shape, *spaces: ObjectID) -> Values:
    dtype, memory_type = _memory_type(item.get_type())
    values = np.zeros(shape, dtype)
    item.read(*spaces, values, memory_type)
    if not _is_variable_string(memory_type):
        return values
    strings = [ctypes.c_char_p(int(pointer)).value for pointer in values.flat]
    for pointer in values.flat:
        _libc.free(ctypes.c_void_p(int(pointer)))
    return np.array(strings, object).reshape(shape)


def _write(item: ObjectID, values: Values, *spaces: ObjectID) -> None:
    dtype, memory_type = _memory_type(item.get_type())
    if _is_variable_string(memory_type):
        pointers = (ctypes.c_char_p * values.size)(*values.flat)
        values = np.frombuffer(memoryview(pointers).cast("B"), dtype).reshape(values.shape)
    item.write(*spaces, values, memory_type)


def _spaces(dataset: h5py.Dataset, origin: Shape, shape: Shape) -> tuple[ObjectID, ObjectID]:
    if not shape:
        return h5s.ALL, h5s.ALL
    in_file = dataset.id.get_space()
    in_file.select_hyperslab(origin, shape)
    return h5s.create_simple(shape), in_file


def read_attribute(attribute: ObjectID) -> Values | None:
    is_empty = attribute.shape is None or 0 in attribute.shape
    return None if is_empty else _read(attribute, attribute.shape)


def write_attribute(attribute: ObjectID, values: Values) -> None:
    _write(attribute, values)


def read_block(dataset: h5py.Dataset, block: Block) -> Values:
    def read(part: Block) -> Values:
        return _read(dataset.id, part[1], *_spaces(dataset, *part))

    return read_in_parts(block, dataset.chunks, read)


def write_block(dataset: h5py.Dataset, block: Block, values: Values) -> None:
    _write(dataset.id, values, *_spaces(dataset, *block))


def replace_references(values: Values, replace: MapReference) -> None:
    """Replaces each reference, however deeply nested, in place."""
    if not values.dtype.hasobject:
        return
    if values.dtype.names:
        for name in values.dtype.names:
            replace_references(values[name], replace)
        return
    for index, value in np.ndenumerate(values):
        if isinstance(value, h5r.Reference):
            values[index] = replace(value)
        elif isinstance(value, np.ndarray):
            replace_references(value, replace)


def same_values(first: object, second: object) -> bool:
    """Bit for bit, so that NaNs and signed zeros count."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return type(first) is type(second) and first == second
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if first.dtype.names:
        return all(same_values(first[name], second[name]) for name in first.dtype.names)
    if first.dtype.hasobject:
        return all(map(same_values, first.flat, second.flat))
    unit = np.uint64 if first.nbytes % 8 == 0 else np.uint8
    return np.array_equal(
        first.ravel().view(np.uint8).view(unit), second.ravel().view(np.uint8).view(unit)
    )
