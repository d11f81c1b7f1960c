"""Moves values in blocks, so that memory is bounded and no chunk is decoded again and again."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from ..._datasets import MOST_CHUNKS, Block, Shape, clipped, origins, slices
from ..h5 import values
from ..h5.values import Values
from .sources import Samples

BLOCK_BYTES = 8 << 20
# Variable-length values take an unknown amount of memory, so few are read at a time.
_VARIABLE_ELEMENTS = 1024
# A dataset of more bytes than this is rearranged on disk.
_REARRANGED_BYTES = 64 << 20


def _ceil(count: int, each: int) -> int:
    return -(-count // each)


def grown(unit: Shape, shape: Shape, elements: int) -> Shape:
    """A block shape of whole `unit`s with at most `elements` elements,
    grown along the fastest axes first.
    """
    block = list(unit)
    capacity = elements // math.prod(unit)
    if math.prod(unit) > 1:
        capacity = min(capacity, MOST_CHUNKS)
    for axis in reversed(range(len(shape))):
        times = max(1, min(capacity, _ceil(shape[axis], block[axis])))
        block[axis] *= times
        capacity //= times
    return tuple(block)


def _within(region: Block, block: Shape) -> Iterator[Block]:
    for offset in origins(region[1], block):
        yield tuple(map(int.__add__, region[0], offset)), clipped(offset, block, region[1])[1]


def covering(pieces: Shape, unit: Shape) -> Shape:
    """The smallest block of whole `unit`s that can hold one of `pieces`."""
    return tuple(_ceil(piece, length) * length for piece, length in zip(pieces, unit, strict=True))


def block_shape(samples: Samples, unit: Shape | None, usual_bytes: int) -> Shape | None:
    """The shape of blocks of whole `unit`s. None if they would cut through too many chunks."""
    shape, size = samples.shape, samples.datatype.get_size()
    unit = unit or (1,) * len(shape)
    if not values.is_self_contained(samples.datatype):
        return grown(unit, shape, _VARIABLE_ELEMENTS)
    pieces = tuple(map(min, samples.chunks or unit, shape))
    least = covering(pieces, unit)
    most = max(_REARRANGED_BYTES // size, 2 * math.prod(pieces), math.prod(unit))
    if math.prod(map(min, least, shape)) > most:
        return None
    # A chunk that two blocks share is decoded for each, so such chunks get larger blocks.
    aligned = tuple(map(math.lcm, pieces, unit))
    if math.prod(map(min, aligned, shape)) * size <= 2 * BLOCK_BYTES:
        return grown(aligned, shape, usual_bytes // size)
    wanted = min(8 * math.prod(pieces), 2 * BLOCK_BYTES // size)
    return grown(least, shape, max(usual_bytes // size, wanted))


def cover(
    shape: Shape, largest: Shape, chunk_offsets: Sequence[Shape], chunks: Shape | None
) -> Iterator[Block]:
    """Blocks that cover all of `shape`, or else runs of the chunks at some ascending offsets."""
    if not (chunk_offsets and chunks):
        yield from _within(((0,) * len(shape), shape), largest)
        return
    axis = max((axis for axis, length in enumerate(shape) if length > chunks[axis]), default=0)
    offsets, step = np.array(chunk_offsets), np.eye(len(shape), dtype=int)[axis] * chunks
    is_start = (np.diff(offsets, axis=0) != step).any(1) | (offsets[1:, axis] % largest[axis] == 0)
    starts = [0, *(np.flatnonzero(is_start) + 1).tolist(), len(offsets)]
    for start, stop in itertools.pairwise(starts):
        lengths = (*chunks[:axis], chunks[axis] * (stop - start), *chunks[axis + 1 :])
        yield clipped(chunk_offsets[start], lengths, shape)


def read_blocks(
    samples: Samples, unit: Shape | None, scratch: Path, largest: Shape | None = None
) -> Iterator[tuple[Block, Values]]:
    """Yields blocks of whole `unit`s that cover what was written. The buffer may be reused.

    If only some chunks were written, `unit` must be the chunk shape.
    """
    shape = samples.shape
    if (largest := largest or block_shape(samples, unit, BLOCK_BYTES)) is None:
        unit, pieces = unit or (1,) * len(shape), tuple(map(min, samples.chunks or shape, shape))
        yield from rearranged(samples, covering(pieces, unit), pieces, unit, scratch)
        return
    buffer = np.zeros(math.prod(map(min, largest, shape)), values.raw_dtype(samples.datatype))
    is_reused = values.is_self_contained(samples.datatype)
    for block in cover(shape, largest, samples.chunk_offsets, unit):
        out = buffer[: math.prod(block[1])].reshape(block[1]) if is_reused else None
        yield block, samples.read(block, out)


def read_in_order(samples: Samples, scratch: Path) -> Iterator[Values]:
    """Yields all the values in C order, unwritten ones too. Each block is a new array."""
    shape = samples.shape
    size = samples.datatype.get_size()
    if not math.prod(shape):
        return
    ones = (1,) * len(shape)
    pieces = tuple(map(min, samples.chunks or ones, shape))
    # The smallest slab that holds whole chunks and is contiguous in C order.
    axis = next((axis for axis, length in enumerate(pieces) if length > 1), len(shape))
    slab = pieces[: axis + 1] + shape[axis + 1 :]
    everything = ((0,) * len(shape), shape)
    if math.prod(slab) <= max(_REARRANGED_BYTES // size, math.prod(pieces)):
        yield from map(samples.read, _within(everything, grown(slab, shape, BLOCK_BYTES // size)))
        return
    yield from (values for _, values in rearranged(samples, slab, pieces, ones, scratch))


def rearranged(
    samples: Samples,
    region_shape: Shape,
    pieces: Shape,
    unit: Shape,
    scratch: Path,
    on_read: Callable[[Block, Values], object] = lambda *_: None,
) -> Iterator[tuple[Block, Values]]:
    """Reads each region through a temporary file, so that each of its `pieces` is decoded once even
    if it crosses many units, as a tall column crosses rows.
    """
    dtype = values.raw_dtype(samples.datatype)
    for region in cover(samples.shape, region_shape, (), None):
        offset, shape = region
        incoming, outgoing = (
            grown(each, shape, 2 * BLOCK_BYTES // dtype.itemsize) for each in (pieces, unit)
        )
        # The file has no name, so nothing is left of it however the process ends.
        with tempfile.TemporaryFile(dir=scratch) as raw, h5py.File(raw, "w", rdcc_nbytes=0) as file:
            tiles = tuple(map(min, incoming, outgoing, shape))
            plain = file.create_dataset("plain", shape, dtype, chunks=tiles)
            for block in _within(region, incoming):
                on_read(block, content := samples.read(block))
                plain[slices(block, offset)] = content
            for block in _within(region, outgoing):
                yield block, plain[slices(block, offset)]
