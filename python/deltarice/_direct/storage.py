"""What the route must know of a dataset, and its requests to src/python/direct.rs."""

import ctypes
import math
import struct
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5t, h5z
from numpy.typing import NDArray

from .. import _hdf5
from .._datasets import Shape, filters_of, skips_edge_chunks
from .._filters import FILTER_ID, classic_fields, is_adaptive
from .selection import Pick

# The place of each segment takes memory.
_MOST_SEGMENTS = 1 << 18


class Storage:
    """The properties of a dataset that never change."""

    def __init__(self, dcpl: _hdf5.ObjectID, element_bytes: int) -> None:
        filters = filters_of(dcpl)
        self.chunks: Shape = dcpl.get_chunk()
        self.element_bytes = element_bytes
        self.chunk_bytes = math.prod(self.chunks) * element_bytes
        self.options = filters[0][1]
        self._options = (ctypes.c_uint * len(self.options))(*self.options)
        address, has_fletcher32 = ctypes.addressof(self._options), len(filters) - 1
        self._head = address, len(self.options), has_fletcher32, element_bytes, len(self.chunks)
        self._pack = struct.Struct(f"{6 + 7 * len(self.chunks)}N").pack

    @classmethod
    def of(cls, dataset: _hdf5.ObjectID) -> "Storage | None":
        """None unless the route can move this dataset's bytes."""
        dcpl = dataset.get_create_plist()
        numbers = [number for number, _ in filters_of(dcpl)]
        if numbers not in ([FILTER_ID], [FILTER_ID, h5z.FILTER_FLETCHER32]) or skips_edge_chunks(
            dcpl
        ):
            return None
        storage = cls(dcpl, dataset.get_type().get_size())
        if is_adaptive(storage.options):
            return storage
        length = classic_fields(storage.options)[1]
        return (
            storage if length == -1 or 2 * length * _MOST_SEGMENTS >= storage.chunk_bytes else None
        )

    @property
    def takes_any_samples(self) -> bool:
        """If not, it is for HDF5 to store a refused chunk raw, or to fail."""
        return is_adaptive(self.options) or classic_fields(self.options)[2][:1] in ((1,), (-1,))

    def request(self, shape: Shape, picks: Sequence[Pick], array: NDArray[Any]) -> bytes:
        """`array` has an axis for each pick. The caller keeps both alive."""
        words = [*self._head, array.ctypes.data]
        for length, chunk, pick, stride in zip(
            shape, self.chunks, picks, array.strides, strict=True
        ):
            where = (
                (0, pick.start, pick.step) if isinstance(pick, range) else (pick.ctypes.data, 0, 0)
            )
            words += (chunk, -(-length // chunk), *where, len(pick), stride if len(pick) > 1 else 0)
        return self._pack(*words)


def plain_dtype(dataset: h5py.Dataset) -> np.dtype[Any] | None:
    """The dataset's dtype, if h5py moves values of it without changing a bit."""
    try:
        dtype: np.dtype[Any] = dataset.dtype
        is_plain = not dtype.hasobject and not dtype.subdtype
        return dtype if is_plain and h5t.py_create(dtype) == dataset.id.get_type() else None
    except (TypeError, ValueError):
        return None


def padding(dataset: _hdf5.ObjectID) -> bytes:
    """The element with which HDF5 fills the part of a new chunk that lies past the edge."""
    dcpl, datatype = dataset.get_create_plist(), dataset.get_type()
    element = ctypes.create_string_buffer(datatype.get_size())
    is_set = dcpl.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED
    if is_set and dcpl.get_fill_time() != h5d.FILL_TIME_NEVER:
        _hdf5.call("H5Pget_fill_value", dcpl, datatype, element)
    return element.raw
