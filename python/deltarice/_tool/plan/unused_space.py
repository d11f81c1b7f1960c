"""How much of a file holds nothing. HDF5 keeps no count of the space that it has abandoned."""

import ctypes
import math
import os
from collections.abc import Sequence

import h5py
from h5py import h5a, h5d, h5o, h5t

from ..._datasets import Shape
from ..._hdf5 import ObjectID
from ..._sampling import spread
from ..failure import Failure, caught
from ..h5 import values
from ..h5.creation import trailing_bytes
from ..h5.elsewhere import is_elsewhere
from ..h5.values import Values
from ..h5.walk import Link, attribute_names
from ..samples.sources import DatasetSamples

OUTSIDE_CHUNKS = (
    "its values have variable lengths, and lie outside the chunks, where no filter reaches"
)

# Less than this is HDF5's ordinary slack: the ends of pages, blocks and heaps.
_MUCH_FRACTION = 0.2
_MUCH_BYTES = 256 << 10
# What the global heap adds to each value, with its average padding.
_HEAP_OBJECT_BYTES = 20
_SAMPLED_VALUES = 1000


def is_much(unused: int | None, size: int) -> bool:
    return unused is not None and unused > max(_MUCH_BYTES, _MUCH_FRACTION * size)


def _heap_bytes(addresses: list[int], datatype: ObjectID) -> int:
    """What the values at these places in memory take in the file's global heap."""
    if not any(map(values.is_variable, values.parts(datatype))):
        return 0
    if isinstance(datatype, h5t.TypeStringID):
        texts = (ctypes.c_char_p.from_address(address).value for address in addresses)
        return sum(len(text) + _HEAP_OBJECT_BYTES for text in texts if text is not None)
    own = 0
    if isinstance(datatype, h5t.TypeVlenID):
        lengths = [ctypes.c_size_t.from_address(address).value for address in addresses]
        size = datatype.get_super().get_size()
        own = sum(length * size + _HEAP_OBJECT_BYTES for length in lengths if length)
    members = values.members(addresses, datatype, wanted=values.is_variable)
    return own + sum(_heap_bytes(*member) for member in members)


def _heap_bytes_of(content: Values, datatype: ObjectID) -> int:
    with values.freeing(content, datatype):
        return _heap_bytes(values.addresses(content), datatype)


def _object_heap_bytes(item: ObjectID) -> int:
    total = 0
    for name in attribute_names(item):
        attribute = h5a.open(item, name)
        if any(map(values.is_variable, values.parts(datatype := attribute.get_type()))):
            total += _heap_bytes_of(values.read_attribute(attribute, datatype), datatype)
    if isinstance(item, h5d.DatasetID) and item.get_storage_size():
        samples = DatasetSamples(h5py.Dataset(item, readonly=True))
        if any(map(values.is_variable, values.parts(samples.datatype))):
            one: Shape = (1,) * len(samples.shape)
            places = spread(samples.shape, one, _SAMPLED_VALUES) if one else [()]
            sampled = sum(
                _heap_bytes_of(samples.read((at, one)), samples.datatype) for at in places
            )
            total += sampled * math.prod(samples.shape) // max(1, len(places))
    return total


def unused_bytes(file: h5py.File, links: Sequence[Link]) -> int | None:
    """An estimate, since variable-length values are sampled. None if those cannot be read."""
    size = os.path.getsize(file.filename)
    unused = size - file.userblock_size - trailing_bytes(file)
    paths = [b"/", *(link.path for link in links if link.is_first)]
    for path in paths:
        item = h5o.open(file.id, path)
        info = h5o.get_info(item)
        parts = info.meta_size.obj, info.meta_size.attr
        unused -= info.hdr.space.total + sum(part.index_size + part.heap_size for part in parts)
        if isinstance(item, h5d.DatasetID) and not is_elsewhere(h5py.Dataset(item, readonly=True)):
            # A compact dataset's values were counted with its header.
            is_compact = item.get_create_plist().get_layout() == h5d.COMPACT
            unused -= 0 if is_compact else item.get_storage_size()
    with caught(Failure):
        unused -= sum(_object_heap_bytes(h5o.open(file.id, path)) for path in paths)
        return max(0, int(unused))
    return None
