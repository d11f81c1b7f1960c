"""Chunks to and from arrays, for direct chunk I/O or for use without a file."""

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


def _dataset_options(dataset: h5py.Dataset) -> Options:
    if not isinstance(dataset, h5py.Dataset):
        raise TypeError(
            f"deltarice: filter must be DeltaRice, Adaptive or a dataset, not {dataset!r}"
        )
    filters = pipeline(dataset)
    if [number for number, _ in filters] != [FILTER_ID]:
        raise ValueError(
            f"deltarice: the chunks of {dataset.name} pass through the filters "
            f"{[number for number, _ in filters]}, and not through {FILTER_ID} alone"
        )
    return filters[0][1]


def encode(array: ArrayLike, filter: DeltaRice | Adaptive | h5py.Dataset = _DEFAULT) -> bytes:
    """Encodes `array` as one chunk: the bytes that HDF5 would store for a chunk of its shape.

    With a dataset as `filter`, it uses that dataset's options, and `array` must be one whole chunk.
    """
    array = np.asarray(array)
    if isinstance(filter, DeltaRice | Adaptive):
        options = _native.stored_options(filter.filter_options, array.dtype, array.shape)
    else:
        options = _dataset_options(filter)
        if (array.shape, array.dtype) != (filter.chunks, filter.dtype):
            raise ValueError(
                f"deltarice: a chunk of {filter.name} is {filter.chunks} of {filter.dtype}, "
                f"not {array.shape} of {array.dtype}"
            )
    return _native.encode(options, raw_bytes(array))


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
    else:
        options = _dataset_options(filter)
        dtype = filter.dtype if dtype is None else dtype
        shape = filter.chunks if shape is None else shape
    dtype = np.dtype(np.int16 if dtype is None else dtype)
    data = _native.decode(options, raw_bytes(np.asarray(memoryview(chunk))))  # type: ignore[arg-type]
    try:
        return data.view(dtype).reshape(-1 if shape is None else shape)
    except ValueError:
        wanted = f"an array of {dtype}" + ("" if shape is None else f" with shape {shape}")
        raise ValueError(
            f"deltarice: the chunk holds {data.size} bytes, which is not {wanted}"
        ) from None
