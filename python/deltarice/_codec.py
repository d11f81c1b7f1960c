"""Chunks to and from arrays, for direct chunk I/O or for use without a file."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native
from ._datasets import pipeline
from ._filters import FILTER_ID, Adaptive, DeltaRice, decoding_options
from ._native import Options

_DEFAULT = DeltaRice()


def raw_bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    """An array's bytes in C order, copied only if it is strided."""
    if array.dtype.hasobject:
        raise TypeError("deltarice: an array of Python objects has no bytes to compress")
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _dataset_options(dataset: h5py.Dataset) -> tuple[Options, int]:
    """The dataset's options, and whether fletcher32 comes before or after the filter."""
    if not isinstance(dataset, h5py.Dataset):
        raise TypeError(
            f"deltarice: filter must be DeltaRice, Adaptive or a dataset, not {dataset!r}"
        )
    filters = pipeline(dataset)
    numbers = [number for number, _ in filters]
    checksum = h5py.h5z.FILTER_FLETCHER32
    if numbers not in ([FILTER_ID], [FILTER_ID, checksum], [checksum, FILTER_ID]):
        raise ValueError(
            f"deltarice: the chunks of {dataset.name} pass through the filters {numbers}, "
            f"and not through {FILTER_ID} alone or with fletcher32"
        )
    places = {_native.CHECKSUM_BEFORE: numbers[0], _native.CHECKSUM_AFTER: numbers[-1]}
    return dict(filters)[FILTER_ID], sum(
        bit for bit, number in places.items() if number == checksum
    )


def encode(array: ArrayLike, filter: DeltaRice | Adaptive | h5py.Dataset = _DEFAULT) -> bytes:
    """Encodes `array` as one chunk: the bytes that HDF5 would store for a chunk of its shape.

    With a dataset as `filter`, it uses that dataset's options, and `array` must be one whole chunk.
    """
    array = np.asarray(array)
    checksums = 0
    if isinstance(filter, DeltaRice | Adaptive):
        options = _native.stored_options(filter.filter_options, array.dtype, array.shape)
    else:
        options, checksums = _dataset_options(filter)
        if (array.shape, array.dtype) != (filter.chunks, filter.dtype):
            raise ValueError(
                f"deltarice: a chunk of {filter.name} is {filter.chunks} of {filter.dtype}, "
                f"not {array.shape} of {array.dtype}"
            )
    return _native.encode(options, raw_bytes(array), checksums)


def _can_reshape(count: int, shape: Sequence[int]) -> bool:
    """Follows NumPy's rule, in which one negative length stands for whatever is left."""
    lengths = list(map(operator.index, shape)) if np.iterable(shape) else [operator.index(shape)]
    known = math.prod(length for length in lengths if length >= 0)
    unknown = sum(length < 0 for length in lengths)
    return count == known if not unknown else unknown == 1 and known > 0 and count % known == 0


def decode(
    chunk: bytes | bytearray | memoryview | NDArray[np.uint8],
    filter: DeltaRice | Adaptive | h5py.Dataset = _DEFAULT,
    *,
    dtype: DTypeLike | None = None,
    shape: Sequence[int] | None = None,
) -> NDArray[Any]:
    """Decodes a chunk that was encoded with `filter`. A damaged one raises ValueError.

    The result is flat int16, unless `dtype` and `shape` say otherwise or `filter` is a dataset.
    """
    if isinstance(filter, DeltaRice | Adaptive):
        options = decoding_options(filter)
        checksums = 0
    else:
        options, checksums = _dataset_options(filter)
        dtype = filter.dtype if dtype is None else dtype
        shape = filter.chunks if shape is None else shape
    dtype = np.dtype(np.int16 if dtype is None else dtype)
    stored = raw_bytes(np.asarray(memoryview(chunk)))  # type: ignore[arg-type]
    # The decoded size is checked before any memory is allocated for it.
    size = _native.decoded_size(options, stored, checksums)
    count, rest = divmod(size, dtype.itemsize or 1)
    if rest or not dtype.itemsize or not (shape is None or _can_reshape(count, shape)):
        wanted = f"an array of {dtype}" + ("" if shape is None else f" with shape {shape}")
        raise ValueError(f"deltarice: the chunk holds {size} bytes, which is not {wanted}")
    _native.code_into("decode", options, stored, data := np.empty(size, np.uint8), checksums)
    return data.view(dtype).reshape(-1 if shape is None else shape)
