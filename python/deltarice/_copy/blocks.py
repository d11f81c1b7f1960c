"""Chunk shapes that are fast, and blocks that keep memory bounded."""

import math
from collections.abc import Iterator

import h5py

from .._datasets import MOST_CHUNKS, Block, Shape, chunk_origins, is_sparse, origins

CHUNK_BYTES = 4 << 20
BLOCK_BYTES = 16 << 20


def _ceil(count: int, each: int) -> int:
    return -(-count // each)


def fast_chunks(shape: Shape, element_bytes: int) -> Shape:
    """Whole waveforms, enough for the lanes of several threads, with little padding at the edge."""
    room, chunks = CHUNK_BYTES // element_bytes, []
    for size in reversed(shape):
        most = max(1, room - room % 64 if room > 64 else room)
        if size <= room:
            most = max(1, size)
        elif size < 64 * most:
            most = _ceil(size, _ceil(size, most))
        chunks.append(most)
        room //= max(1, size)
    return tuple(reversed(chunks))


def clipped(origin: Shape, block: Shape, shape: Shape) -> Block:
    return origin, tuple(
        min(size, end - at) for at, size, end in zip(origin, block, shape, strict=True)
    )


def written_blocks(source: h5py.Dataset, chunks: Shape | None) -> Iterator[Block]:
    """Covers what was written to `source` with blocks that are made of whole `chunks`.

    For a sparse source, `chunks` must be its own.
    """
    shape = source.shape
    if shape is None or not source.id.get_storage_size():
        return
    if is_sparse(source):
        yield from (clipped(origin, source.chunks, shape) for origin in chunk_origins(source))
        return
    datatype = source.id.get_type()
    # Variable-length values take an unknown amount of memory, so read few at a time.
    may_vary = datatype.detect_class(h5py.h5t.VLEN) or datatype.detect_class(h5py.h5t.STRING)
    budget = 1024 if may_vary else BLOCK_BYTES // datatype.get_size()
    block = list(chunks or [1] * len(shape))
    room = max(budget, math.prod(source.chunks or ())) // math.prod(block)
    if chunks:
        room = min(room, MOST_CHUNKS)
    for axis in reversed(range(len(shape))):
        times = max(1, min(room, _ceil(shape[axis], block[axis])))
        block[axis] *= times
        room //= times
    for origin in origins(shape, tuple(block)):
        yield clipped(origin, tuple(block), shape)
