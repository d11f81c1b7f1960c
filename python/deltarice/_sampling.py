"""Reads an even sample of an array or dataset that is too large to read whole."""

import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ._datasets import chunk_origins, is_sparse

SAMPLE_BYTES = 4 << 20
_MOST_PIECES = 64
# Each piece may cost a whole chunk's decompression.
_DECOMPRESSED_BYTES = 48 << 20


def sample(data: Any) -> NDArray[Any]:
    """Rows from all over `data`, or parts of rows if they are long, as a 2-D array."""
    if not data.shape or data.size * data.dtype.itemsize <= SAMPLE_BYTES:
        whole = np.asarray(data[...])
        return whole.reshape(-1, next((size for size in whole.shape[::-1] if size > 1), 1))

    chunks = data.chunks if isinstance(data, h5py.Dataset) else None
    count = _MOST_PIECES
    if chunks and data.id.get_create_plist().get_nfilters():
        count = _DECOMPRESSED_BYTES // (math.prod(chunks) * data.dtype.itemsize)
        count = min(_MOST_PIECES, max(4, count))
    origins = chunk_origins(data) if chunks and is_sparse(data) else []
    extent = np.minimum(chunks, data.shape).tolist() if chunks and origins else data.shape

    room = SAMPLE_BYTES // count // data.dtype.itemsize
    piece: list[int] = []
    for size in reversed(extent):
        piece.insert(0, max(1, min(size, room)))
        room //= size
    grid = [-(-size // part) for size, part in zip(data.shape, piece, strict=True)]
    places = len(origins) or math.prod(grid)
    count = min(count, places)

    pieces = []
    for index in range(count):
        # One from each stretch, at a place that cannot fall into step with the rows.
        place = min(places - 1, int((index + index * 0.618034 % 1) * places / count))
        origin = origins[place] if origins else np.multiply(np.unravel_index(place, grid), piece)
        starts = np.minimum(origin, np.subtract(data.shape, piece))
        pieces.append(data[tuple(map(slice, starts, starts + piece))])
    # `dtype`, because NumPy would otherwise change the byte order.
    rows = np.stack(pieces, dtype=data.dtype)
    return rows.reshape(-1, next((size for size in piece[::-1] if size > 1), 1))
