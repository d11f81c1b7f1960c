"""Moves values in blocks, so that memory is bounded and no chunk is decoded again and again."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ..._datasets import MOST_CHUNKS, Block, Shape, clipped, origins, slices
from ..._direct.transfer import box, transfer
from ..._hdf5 import LOCK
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


def _grown(unit: Shape, shape: Shape, elements: int) -> Shape:
    """A block shape of whole `unit`s with at most `elements` elements, grown along the fastest axes
    first.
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


def read_blocks(
    samples: Samples, unit: Shape | None, scratch: Path
) -> Iterator[tuple[Block, Values]]:
    """Yields blocks of whole `unit`s that cover what was written. The buffer is reused for the
    next.

    If only some chunks were written, `unit` must be the chunk shape.
    """
    shape = samples.shape
    datatype = samples.datatype
    unit = unit or (1,) * len(shape)
    if samples.chunk_offsets:
        blocks: Iterator[Block] = (
            clipped(chunk_offset, unit, shape) for chunk_offset in samples.chunk_offsets
        )
        yield from ((block, samples.read(block)) for block in blocks)
        return
    everything = ((0,) * len(shape), shape)
    size = datatype.get_size()
    if not values.is_self_contained(datatype):
        blocks = _within(everything, _grown(unit, shape, _VARIABLE_ELEMENTS))
        yield from ((block, samples.read(block)) for block in blocks)
        return

    pieces = tuple(map(min, samples.chunks or unit, shape))
    cover = tuple(_ceil(piece, length) * length for piece, length in zip(pieces, unit, strict=True))
    if math.prod(map(min, cover, shape)) > max(
        _REARRANGED_BYTES // size, 2 * math.prod(pieces), math.prod(unit)
    ):
        for region in _within(everything, cover):
            yield from _rearranged(samples, region, pieces, unit, scratch)
        return
    largest = _grown(cover, shape, BLOCK_BYTES // size)
    buffer = np.zeros(math.prod(map(min, largest, shape)), values.raw_dtype(datatype))
    for block in _within(everything, largest):
        yield block, samples.read(block, buffer[: math.prod(block[1])].reshape(block[1]))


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
        yield from map(samples.read, _within(everything, _grown(slab, shape, BLOCK_BYTES // size)))
        return
    for region in _within(everything, slab):
        yield from (values for _, values in _rearranged(samples, region, pieces, ones, scratch))


def _rearranged(
    samples: Samples, region: Block, pieces: Shape, unit: Shape, scratch: Path
) -> Iterator[tuple[Block, Values]]:
    """Reads through a temporary file, so that each chunk is decoded once even if it crosses many
    units, as a tall column crosses rows.
    """
    chunk_offset, shape = region
    dtype = values.raw_dtype(samples.datatype)
    incoming, outgoing = (
        _grown(each, shape, 2 * BLOCK_BYTES // dtype.itemsize) for each in (pieces, unit)
    )
    # The file has no name, so nothing is left of it however the process ends.
    with tempfile.TemporaryFile(dir=scratch) as raw, h5py.File(raw, "w", rdcc_nbytes=0) as file:
        tiles = tuple(map(min, incoming, outgoing, shape))
        plain = file.create_dataset("plain", shape, dtype, chunks=tiles)
        for block in _within(region, incoming):
            plain[slices(block, chunk_offset)] = samples.read(block)
        for block in _within(region, outgoing):
            yield block, plain[slices(block, chunk_offset)]


class Writer:
    """Writes blocks of whole chunks, past HDF5's pipeline if it can."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.datatype = dataset.id.get_type()

    def write(self, block: Block, content: Values) -> None:
        content = np.ascontiguousarray(content)
        in_file = box(self.dataset.shape, *block)
        with LOCK:
            if not transfer(self.dataset.id, in_file, content, self.datatype, is_write=True):
                values.write_block(self.dataset, self.datatype, block, content)
