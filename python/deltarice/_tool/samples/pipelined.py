"""Copies values with src/direct/copy.rs, and checks the copy by the hashes of its blocks."""

import ctypes
import hashlib
import math
from collections import deque
from collections.abc import Iterator, Sequence
from ctypes import c_bool, c_char_p, c_int64, c_size_t, c_ubyte, c_void_p, py_object
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ... import _native
from ..._datasets import Block, Shape
from ..._direct.transfer import box, transfer
from ..._hdf5 import LOCK
from ..failure import require
from ..h5 import values
from ..h5.values import Values
from ..report import Progress
from .blocks import block_shape, cover, covering, read_blocks, rearranged
from .sources import DatasetSamples, Samples, ThroughHDF5

# A block should stay in the CPU's cache from its decoding to its encoding.
_BLOCK_BYTES = 2 << 20
# Larger blocks are copied one at a time, each on all threads, so that memory holds only one.
_MOST_OVERLAPPED_BYTES = 16 << 20

_COPY_TYPES = c_void_p, c_int64, c_int64, c_size_t, py_object, py_object
_copy = _native.private("copy", *_COPY_TYPES, keeps_gil=True)
_digest = _native.private("digest", c_void_p, c_size_t, c_char_p)


class _NextBlock(ctypes.Structure):
    _fields_ = (
        *(("values", c_void_p), ("bytes", c_size_t), ("is_read", c_bool), ("rank", c_size_t)),
        *(("first", c_size_t * 32), ("lengths", c_size_t * 32)),
    )


class _FinishedBlock(ctypes.Structure):
    _fields_ = (("is_read", c_bool), ("is_stored", c_bool), ("digest", c_ubyte * 16))


def _hash(content: Values) -> bytes:
    content, out = np.ascontiguousarray(content), ctypes.create_string_buffer(16)
    _native.check(_digest(content.ctypes.data, content.nbytes, out))
    return out.raw


@dataclass
class Digest:
    """The hashes of a dataset's blocks in order, with their places, folded into one."""

    block_shape: Shape
    pieces: Shape | None = None
    """The source's chunks, if each block was rearranged, and so hashed in parts of those."""
    value: bytes = b""

    def add(self, block: Block, content: Values, hashed: bytes | None = None) -> None:
        numbers = np.array(block, np.uint64).tobytes()
        self.value = hashlib.sha256(self.value + numbers + (hashed or _hash(content))).digest()


def write(dataset: h5py.Dataset, block: Block, content: Values) -> None:
    """Writes a block of whole chunks, past HDF5's pipeline if it can."""
    content, datatype = np.ascontiguousarray(content), dataset.id.get_type()
    with LOCK:
        if not transfer(dataset.id, box(dataset.shape, *block), content, datatype, is_write=True):
            values.write_block(dataset, datatype, block, content)


def copy_values(
    samples: Samples, target: h5py.Dataset, progress: Progress, first_row: int = 0
) -> Digest:
    """Copies values of a fixed size to a dataset, from its `first_row` on."""
    if (largest := block_shape(samples, target.chunks, _BLOCK_BYTES)) is None:
        pieces, unit = tuple(map(min, samples.chunks or (), samples.shape)), target.chunks
        digest, folder = Digest(covering(pieces, unit), pieces), Path(target.file.filename).parent
        for block, content in rearranged(
            samples, digest.block_shape, pieces, unit, folder, digest.add
        ):
            write(target, block, content)
            progress(content.nbytes)
        return digest
    digest = Digest(largest)
    blocks = cover(samples.shape, largest, samples.chunk_offsets, target.chunks)
    dtype, count = values.raw_dtype(samples.datatype), math.prod(map(min, largest, samples.shape))
    source = samples if isinstance(samples, DatasetSamples) and samples.chunks else None
    started: deque[tuple[Block, Values, Values]] = deque()
    spare: list[Values] = []

    def start(block: Block) -> Values:
        buffer = spare.pop() if spare else np.zeros(count, dtype)
        content = buffer[: math.prod(block[1])].reshape(block[1])
        content = content if source else np.require(samples.read(block, content), None, ["C", "W"])
        started.append((block, content, buffer))
        return content

    def shifted(block: Block) -> Block:
        return tuple(at + first_row * (not axis) for axis, at in enumerate(block[0])), block[1]

    def finish(done: _FinishedBlock) -> None:
        block, content, buffer = started.popleft()
        if source and done.is_read:
            source.confirm(block, content)
        elif source:
            content = source.read(block, content)
        digest.add(block, content, bytes(done.digest) if done.is_read else None)
        if not done.is_stored:
            write(target, shifted(block), content)
        spare.append(buffer)
        progress(content.nbytes)

    def give_next(address: int) -> None:
        if block := next(blocks, None):
            content, out = start(block), _NextBlock.from_address(address)
            out.values, out.bytes, out.is_read = content.ctypes.data, content.nbytes, not source
            out.rank = content.ndim
            out.first[: out.rank], out.lengths[: out.rank] = shifted(block)

    if count == math.prod(samples.shape) or count * dtype.itemsize > _MOST_OVERLAPPED_BYTES:
        for block in blocks:
            start(block)
            finish(_FinishedBlock())
        return digest
    ends = source.dataset.id.id if source else -1, target.id.id, count * dtype.itemsize
    with LOCK:
        calls = give_next, lambda address: finish(_FinishedBlock.from_address(address))
        _native.check_file(_copy(_native.INTERPRETER, *ends, *calls))
    return digest


def read_back(
    dataset: h5py.Dataset, digest: Digest, chunk_offsets: Sequence[Shape] = ()
) -> Iterator[tuple[Block, Values]]:
    """Reads a copy through HDF5's own pipeline. After the last block, it compares the digests."""
    found, samples = Digest(digest.block_shape, digest.pieces), ThroughHDF5(dataset)
    samples.chunk_offsets = chunk_offsets
    if digest.pieces:
        folder = Path(dataset.file.filename).parent
        blocks = rearranged(samples, digest.block_shape, dataset.chunks, digest.pieces, folder)
    else:
        blocks = read_blocks(samples, dataset.chunks, Path(), digest.block_shape)
    for block, content in blocks:
        found.add(block, content)
        yield block, content
    require(found == digest, "values")
