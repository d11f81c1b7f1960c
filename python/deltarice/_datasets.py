"""What an h5py dataset has stored: its filters, and its chunks."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from . import _hdf5
from ._filters import FILTER_ID, classic_fields
from ._native import Options

Shape = tuple[int, ...]
Block = tuple[Shape, Shape]
"""An origin and a shape."""

# HDF5 takes kilobytes of memory for each chunk that one call touches.
MOST_CHUNKS = 2048
_MOST_PROBES = 10_000_000


def filters_of(dcpl: _hdf5.ObjectID) -> list[tuple[int, Options]]:
    """The filters with their options, in the order in which they are applied."""
    filters = map(dcpl.get_filter, range(dcpl.get_nfilters()))
    return [(number, options) for number, _flags, options, _name in filters]


def creation_list(dataset: h5py.Dataset) -> _hdf5.ObjectID:
    """The list that h5py keeps, and so not one to change. HDF5 is slow to make another."""
    return dataset._dcpl


def pipeline(dataset: h5py.Dataset) -> list[tuple[int, Options]]:
    return filters_of(creation_list(dataset))


def stored_settings(dataset: h5py.Dataset) -> dict[str, Any]:
    if FILTER_ID not in (filters := dict(pipeline(dataset))):
        return {"format": None}
    return settings_of(filters[FILTER_ID], dataset.chunks, h5py.h5z.FILTER_FLETCHER32 in filters)


def settings_of(options: Options, chunks: Shape, fletcher32: bool) -> dict[str, Any]:
    common = {"options": options, "chunks": chunks, "fletcher32": fletcher32}
    m, length, taps = classic_fields(options)
    if m == 0:
        return {"format": "adaptive", **common}
    return {"format": "classic", "m": m, "length": length, "taps": taps, **common}


def chunk_grid(shape: Sequence[int], chunks: Shape) -> list[int]:
    """How many chunks cover each axis."""
    return [-(-length // chunk) for length, chunk in zip(shape, chunks, strict=True)]


def origins(shape: Shape, block: Shape) -> Iterator[Shape]:
    """The offsets of the blocks that cover `shape`."""
    return itertools.product(*map(range, [0] * len(shape), shape, block))


def clipped(origin: Shape, block: Shape, shape: Shape) -> Block:
    return origin, tuple(
        min(size, end - at) for at, size, end in zip(origin, block, shape, strict=True)
    )


def slices(block: Block, array_offset: Shape | None = None) -> tuple[slice, ...]:
    """The index of a block, in an array that starts at `array_offset`."""
    origin, shape = block
    starts = origin if array_offset is None else map(int.__sub__, origin, array_offset)
    return tuple(slice(at, at + size) for at, size in zip(starts, shape, strict=True))


def overlap(first: Block, second: Block) -> Block | None:
    start = tuple(map(max, first[0], second[0]))
    stop = map(min, *(map(int.__add__, *each) for each in (first, second)))
    shape = tuple(map(int.__sub__, stop, start))
    return (start, shape) if min(shape, default=1) > 0 else None


def split(block: Block, axis: int, length: int) -> list[Block]:
    """The first `length` of a block along `axis`, and the rest."""
    origin, shape = block

    def along(values: Shape, value: int) -> Shape:
        return (*values[:axis], value, *values[axis + 1 :])

    rest = along(origin, origin[axis] + length), along(shape, shape[axis] - length)
    return [(origin, along(shape, length)), rest]


def read_in_parts(
    block: Block, chunks: Shape | None, read: Callable[[Block], NDArray[Any]]
) -> NDArray[Any]:
    """Reads a block with calls that each touch few enough chunks."""
    shape = block[1]
    counts = chunk_grid(shape, chunks) if chunks else []
    if math.prod(counts) <= MOST_CHUNKS:
        return read(block)
    axis = counts.index(max(counts))
    parts = [read_in_parts(part, chunks, read) for part in split(block, axis, shape[axis] // 2)]
    return np.concatenate(parts, axis, dtype=parts[0].dtype)


def _grid_size(dataset: h5py.Dataset) -> int:
    return math.prod(chunk_grid(dataset.shape, dataset.chunks))


def is_sparse(dataset: h5py.Dataset) -> bool:
    """Whether some of a dataset's chunks were never written."""
    return bool(dataset.chunks) and dataset.id.get_num_chunks() < _grid_size(dataset)


def _is_stored(dataset: h5py.Dataset, origin: Shape) -> bool:
    if any(at >= size for at, size in zip(origin, dataset.shape, strict=True)):
        return False
    try:
        dataset.id.read_direct_chunk(origin)
    except (OSError, RuntimeError, ValueError):
        return False
    return True


def chunk_origins(dataset: h5py.Dataset) -> Iterable[Shape]:
    """The offsets of the chunks that were written."""
    if not is_sparse(dataset):
        return origins(dataset.shape, dataset.chunks)
    listed: list[Shape] = []
    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(lambda info: listed.append(info.chunk_offset))
    # HDF5 before 1.10.10 cannot iterate over chunks. Each call walks the index from its start.
    else:
        count = dataset.id.get_num_chunks()
        listed = [dataset.id.get_chunk_info(index).chunk_offset for index in range(count)]
    # HDF5, up to 2.0 at least, can list wrong offsets when an axis after the first is unlimited.
    if None not in dataset.maxshape[1:] or all(_is_stored(dataset, at) for at in listed):
        return listed
    if _grid_size(dataset) <= _MOST_PROBES:
        found = [at for at in origins(dataset.shape, dataset.chunks) if _is_stored(dataset, at)]
        if len(found) == len(listed):
            return found
    raise ValueError("deltarice: HDF5 cannot say which chunks of this sparse dataset were written")
