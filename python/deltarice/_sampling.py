"""Reads an even sample of an array or dataset that is too large to read whole."""

import math
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ._datasets import Block, Shape, chunk_origins, is_sparse, read_in_parts, slices

SAMPLE_BYTES = 4 << 20
_MOST_PIECES = 64
# Each piece may cost the decompression of a whole row of chunks.
_DECOMPRESSED_BYTES = 48 << 20


def sample(data: Any) -> NDArray[Any]:
    """Rows from all over `data`, or parts of rows if they are long, as a 2-D array."""
    chunks = data.chunks if isinstance(data, h5py.Dataset) else None

    def read(block: Block) -> NDArray[Any]:
        return np.asarray(data[slices(block)])

    if not data.shape or data.size * data.dtype.itemsize <= SAMPLE_BYTES:
        whole = read_in_parts(((0,) * len(data.shape), data.shape), chunks, read)
        return as_rows(whole, whole.shape)

    count = _MOST_PIECES
    if chunks and data.id.get_create_plist().get_nfilters():
        across = max(chunks[-1], min(data.shape[-1], SAMPLE_BYTES // _MOST_PIECES))
        count = _DECOMPRESSED_BYTES // (math.prod(chunks[:-1]) * across * data.dtype.itemsize)
        count = min(_MOST_PIECES, max(4, count))
    origins = list(chunk_origins(data)) if chunks and is_sparse(data) else []
    extent = np.minimum(chunks, data.shape).tolist() if chunks and origins else data.shape

    capacity = SAMPLE_BYTES // count // data.dtype.itemsize
    piece: list[int] = []
    for size in reversed(extent):
        piece.insert(0, max(1, min(size, capacity)))
        capacity //= size
    places = spread(data.shape, tuple(piece), count, origins)
    pieces = [read_in_parts((origin, tuple(piece)), chunks, read) for origin in places]
    # `dtype`, because NumPy would otherwise change the byte order.
    return as_rows(np.stack(pieces, dtype=data.dtype), tuple(piece))


def as_rows(values: NDArray[Any], shape: Shape) -> NDArray[Any]:
    """In rows as long as the fastest axis of `shape` that is longer than 1."""
    return values.reshape(-1, next((size for size in shape[::-1] if size > 1), 1))


def spread(
    shape: Shape, piece: Shape, count: int, chunk_offsets: Sequence[Shape] = ()
) -> list[Shape]:
    """Origins for up to `count` pieces from all over `shape`, or from among `chunk_offsets`."""
    grid = [-(-size // part) for size, part in zip(shape, piece, strict=True)]
    places = len(chunk_offsets) or math.prod(grid)
    count = min(count, places)
    origins = []
    for index in range(count):
        # One piece from each stretch, at a varying offset, so that the sample cannot follow the
        # rows. It is computed in integers, which the host's rounding mode cannot change.
        place = min(
            places - 1, (index * 10**6 + index * 618034 % 10**6) * places // (count * 10**6)
        )
        origin = (
            chunk_offsets[place]
            if chunk_offsets
            else np.multiply(np.unravel_index(place, grid), piece)
        )
        origins.append(tuple(np.minimum(origin, np.subtract(shape, piece)).tolist()))
    return origins
