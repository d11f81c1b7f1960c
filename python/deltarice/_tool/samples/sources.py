"""The sources from which the command reads values. Each chunk's decoded size is checked."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import h5py
import numpy as np

from ..._datasets import Block, Shape, chunk_origins, clipped, is_sparse, overlap, pipeline, slices
from ..._direct.transfer import box, transfer
from ..._hdf5 import LOCK, ObjectID
from ..failure import Failure, require
from ..h5 import values
from ..h5.values import Values
from .scan import Cause, Loss, decode, missing_filter, odd_plain_chunks, scan

CONFIRMED_ONE_IN = 50


class Samples(Protocol):
    shape: Shape
    datatype: ObjectID
    chunks: Shape | None
    """The shape of the pieces that must be decompressed whole, if there are such."""
    chunk_offsets: Sequence[Shape]
    """If only some chunks were written, their offsets."""

    def read(self, block: Block, out: Values | None = None) -> Values:
        """Reads a block. It may or may not use `out`, which has the block's shape."""


class ThroughHDF5:
    """A dataset's values as any reader gets them."""

    chunk_offsets: Sequence[Shape] = ()

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.datatype = dataset.id.get_type()
        self.shape: Shape = dataset.shape
        self.chunks: Shape | None = dataset.chunks

    def read(self, block: Block, out: Values | None = None) -> Values:
        return values.read_block(self.dataset, self.datatype, block, out)


class DatasetSamples:
    """A dataset's values by the direct route, or else through HDF5 once that is safe."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape: Shape = dataset.shape
        self.datatype = dataset.id.get_type()
        self.chunk_offsets: Sequence[Shape] = (
            sorted(chunk_origins(dataset)) if is_sparse(dataset) else ()
        )
        self.chunks: Shape | None = dataset.chunks if pipeline(dataset) else None
        self._is_direct = bool(self.chunks) and values.is_self_contained(self.datatype)
        self._decoded = 0
        """How many chunks the direct route has decoded."""

    def read(self, block: Block, out: Values | None = None) -> Values:
        is_read = False
        if self._is_direct:
            out = np.zeros(block[1], values.raw_dtype(self.datatype)) if out is None else out
            with LOCK, suppress(OSError):  # The scan below meets the same damage, and types it.
                is_read = transfer(self.dataset.id, box(self.shape, *block), out, self.datatype)
            if is_read:
                self.confirm(block, out)
                return out
            if cause := missing_filter(self.dataset):
                raise Failure(cause)
        for loss in decode(self.dataset, block) if self._is_direct else self._losses:
            if loss.kind != Cause.UNREADABLE or not is_sparse(self.dataset):
                raise loss.failure()
        return values.read_block(self.dataset, self.datatype, block, out)

    @cached_property
    def _losses(self) -> list[Loss]:
        if self.chunks:
            return decode(self.dataset, None, list(chunk_origins(self.dataset)))
        return odd_plain_chunks(self.dataset) if self.dataset.chunks else []

    def confirm(self, block: Block, content: Values) -> None:
        """Has HDF5 read the first chunk, the last and one in 50 of the others, and compares."""
        assert self.chunks
        spans = [
            range(at - at % size, at + length, size)
            for at, length, size in zip(*block, self.chunks, strict=True)
        ]
        grid = [len(span) for span in spans]
        places = range(-self._decoded % CONFIRMED_ONE_IN, math.prod(grid), CONFIRMED_ONE_IN)
        self._decoded += math.prod(grid)
        offsets = {
            tuple(map(range.__getitem__, spans, np.unravel_index(at, grid))) for at in places
        }
        last = tuple(
            (end - 1) // size * size for end, size in zip(self.shape, self.chunks, strict=True)
        )
        ends = self.chunk_offsets or [(0,) * len(last), last]
        for offset in offsets | {ends[0], ends[-1]}:
            if common := overlap(clipped(offset, self.chunks, self.shape), block):
                expected = values.read_block(self.dataset, self.datatype, common)
                require(values.same_bytes(expected, content[slices(common, block[0])]), "values")


def require_sound(dataset: h5py.Dataset, *causes: Cause) -> None:
    """Fails at a bad chunk, or with `causes` only at one of theirs."""
    for loss in scan(dataset):
        if loss.kind in (causes or Cause):
            raise loss.failure()


def written_bytes(samples: Samples, chunks: Shape | None = None) -> int:
    count = (
        len(samples.chunk_offsets) * math.prod(chunks or ())
        if samples.chunk_offsets
        else math.prod(samples.shape)
    )
    return int(count * samples.datatype.get_size())
