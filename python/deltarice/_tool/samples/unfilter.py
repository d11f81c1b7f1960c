"""Decodes a stored chunk one filter at a time, and checks its size, which HDF5 does not."""

import math
import sys
import zlib
from functools import cached_property

import h5py
import numpy as np
from h5py import h5i, h5t, h5z
from numpy.typing import NDArray

from ... import FILTER_ID, _native
from ..._datasets import Shape, clipped, filters_of, skips_edge_chunks
from ..._filters import classic_fields
from ..._hdf5 import ObjectID
from ..._native import Options
from ..h5.values import is_self_contained, is_variable
from . import foreign_filters

Bytes = NDArray[np.uint8]


class WrongSize(ValueError):
    pass


def unavailable(number: int) -> str:
    """Why a dataset with this filter cannot be read."""
    advice = "" if "hdf5plugin" in sys.modules else " (the package hdf5plugin has the common ones)"
    return f"its filter {number} is not available{advice}"


def _stored_size(datatype: ObjectID, address_bytes: int) -> int:
    """The size of an element in the file, where addresses and counts take the place of pointers."""
    if is_variable(datatype):
        return 8 + address_bytes
    if isinstance(datatype, h5t.TypeReferenceID) and datatype == h5t.STD_REF_OBJ:
        return address_bytes
    if isinstance(datatype, h5t.TypeReferenceID):
        return address_bytes + (4 if datatype == h5t.STD_REF_DSETREG else 10)
    size: int = datatype.get_size()
    if isinstance(datatype, h5t.TypeArrayID):
        return math.prod(datatype.get_array_dims()) * _stored_size(
            datatype.get_super(), address_bytes
        )
    if isinstance(datatype, h5t.TypeCompoundID):
        members = map(datatype.get_member_type, range(datatype.get_nmembers()))
        size += sum(_stored_size(member, address_bytes) - member.get_size() for member in members)
    return size


def _unshuffled(data: Bytes, size: int) -> Bytes:
    count = len(data) // size
    result = data.copy()
    planes = data[: count * size].reshape(size, count)
    elements = result[: count * size].reshape(count, size)
    for index, plane in enumerate(planes):
        elements[:, index] = plane
    return result


class Unfilter:
    """Undoes the filters of one chunked dataset."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        # h5py's properties are slow beside the work on a small chunk.
        self.dataset = dataset
        self.shape = dataset.shape
        self.chunks = dataset.chunks
        dcpl = dataset.id.get_create_plist()
        datatype = dataset.id.get_type()
        self.filters = filters_of(dcpl)
        self.agrees_with_hdf5 = False
        """Whether HDF5 is known to read every chunk that `read` does."""
        self._skips_edges = skips_edge_chunks(dcpl)
        element_bytes = datatype.get_size()
        if not is_self_contained(datatype):
            sizes = h5i.get_file_id(dataset.id).get_create_plist().get_sizes()
            element_bytes = _stored_size(datatype, sizes[0])
        self.chunk_bytes: int = math.prod(self.chunks) * element_bytes

    @cached_property
    def has_odd_plain_chunks(self) -> bool:
        item = self.dataset.id
        return (
            not self.filters and item.get_storage_size() != item.get_num_chunks() * self.chunk_bytes
        )

    def read(self, origin: Shape) -> Bytes | None:
        """Reads and decodes a chunk that was written."""
        # HDF5 would read an unfiltered chunk at the size that it should have.
        info = self.has_odd_plain_chunks and self.dataset.id.get_chunk_info_by_coord(origin)
        if info and info.size != self.chunk_bytes:
            raise self._wrong_size(info.size)
        return self.decode(origin, *self.dataset.id.read_direct_chunk(origin))

    def missing_filter(self) -> int | None:
        return next((number for number, _ in self.filters if not h5z.filter_avail(number)), None)

    def has_checksum(self) -> bool:
        """gzip and the adaptive format have checksums of their own."""
        return any(
            number in (h5z.FILTER_FLETCHER32, h5z.FILTER_DEFLATE)
            or (number == FILTER_ID and classic_fields(options)[0] == 0)
            for number, options in self.filters
        )

    def decode(self, origin: Shape, mask: int, chunk: bytes) -> Bytes | None:
        """None means that only HDF5 can decode it."""
        data: Bytes | None = np.frombuffer(chunk, np.uint8)
        is_plain = self._skips_edges and clipped(origin, self.chunks, self.shape)[1] != self.chunks
        for bit, (number, options) in reversed(list(enumerate(self.filters))):
            if data is not None and not is_plain and not mask >> bit & 1:
                data = self._undo(number, options, data)
        if data is None or len(data) == self.chunk_bytes:
            return data
        if not self._least_bytes(origin) <= len(data) < self.chunk_bytes:
            raise self._wrong_size(len(data))
        return np.pad(data, (0, self.chunk_bytes - len(data)))

    def _least_bytes(self, origin: Shape) -> int:
        """The least valid size. Some writers end an edge chunk at its last value, but this filter
        never does.
        """
        chunks = self.chunks
        inside = clipped(origin, chunks, self.shape)[1]
        if not self.filters or FILTER_ID in dict(self.filters) or min(inside) < 1:
            return self.chunk_bytes
        last = int(np.ravel_multi_index([length - 1 for length in inside], chunks))
        return (last + 1) * (self.chunk_bytes // math.prod(chunks))

    def _wrong_size(self, size: object) -> WrongSize:
        return WrongSize(
            f"damaged chunk: it decodes to {size} bytes, and a chunk has {self.chunk_bytes}"
        )

    def _undo(self, number: int, options: Options, data: Bytes) -> Bytes | None:
        # No filter expands its input by nearly this much.
        limit = 8 * self.chunk_bytes + (1 << 16)
        if number == FILTER_ID:
            if (size := _native.decoded_size(options, data)) > limit:
                raise self._wrong_size(size)
            _native.code_into("decode", options, data, plain := np.empty(size, np.uint8))
            return plain
        if number == h5z.FILTER_FLETCHER32:
            return _native.without_fletcher32(data)
        if number == h5z.FILTER_SHUFFLE and len(options) == 1 and options[0]:
            return _unshuffled(data, options[0])
        if number == h5z.FILTER_DEFLATE:
            return np.frombuffer(self._inflated(data, limit), np.uint8)
        if not h5z.filter_avail(number):
            raise ValueError(unavailable(number))
        decoded = foreign_filters.undo(number, options, data.tobytes())
        return None if decoded is None else np.frombuffer(decoded, np.uint8)

    def _inflated(self, data: Bytes, limit: int) -> bytes:
        stream = zlib.decompressobj()
        try:
            decoded = stream.decompress(data.data, limit)
        except zlib.error as error:
            raise ValueError(f"its gzip filter returned failure ({error})") from None
        if len(decoded) == limit:
            raise self._wrong_size(f"at least {limit}")
        if not stream.eof:
            raise ValueError("its gzip filter returned failure (the chunk is cut short)")
        return decoded
