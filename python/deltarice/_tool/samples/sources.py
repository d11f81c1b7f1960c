"""The sources from which the command reads values. Each chunk's decoded size is checked."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol

import h5py
import numpy as np

from ... import FILTER_ID
from ..._datasets import Block, Shape, chunk_origins, clipped, is_sparse, overlap, slices
from ..._direct.transfer import box, transfer
from ..._hdf5 import LOCK, ObjectID
from ..failure import HDF5_ERRORS, cause_of
from ..h5 import values
from ..h5.values import Values
from .unfilter import Unfilter, WrongSize

# Chunks that a block cuts through are kept for the next block.
_KEPT_BYTES = 48 << 20


class OtherDamage(ValueError):
    """A chunk does not decode, which HDF5 would notice too."""


@contextmanager
def _naming(origin: Shape) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        kind = WrongSize if isinstance(error, WrongSize) else OtherDamage
        raise kind(f"chunk at {origin}: {cause_of(error)}") from None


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
    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = dataset.shape
        self.datatype = dataset.id.get_type()
        self.is_sparse = is_sparse(dataset)
        self.chunk_offsets: Sequence[Shape] = list(chunk_origins(dataset)) if self.is_sparse else ()
        self._unfilter = Unfilter(dataset) if dataset.chunks else None
        self.chunks = dataset.chunks if self._unfilter and self._unfilter.filters else None
        self._is_self_contained = values.is_self_contained(self.datatype)
        self._raw_dtype = values.raw_dtype(self.datatype)
        self._is_trusted = self._unfilter is None
        self._kept: dict[Shape, Values] = {}

    def read(self, block: Block, out: Values | None = None) -> Values:
        if not self.chunks or not self._is_self_contained:
            self.check_chunks()
            return values.read_block(self.dataset, self.datatype, block, out)
        if out is None:
            out = np.empty(block[1], self._raw_dtype)
        spans = [range(at, at + size) for at, size in zip(*block, strict=True)]
        assert self._unfilter
        if self._unfilter.filters[0][0] == FILTER_ID:
            # After an error, the slower path below meets the same damage, and can tell what kind it
            # is.
            with LOCK, suppress(OSError):
                selection = box(self.shape, *block)
                if transfer(self.dataset.id, selection, out, self.datatype):
                    return out
        starts = [
            range(span.start - span.start % size, span.stop, size)
            for span, size in zip(spans, self.chunks, strict=True)
        ]
        for origin in itertools.product(*starts):
            self._copy_chunk(origin, block, out)
        return out

    def check_chunks(self, *tolerated: type[Exception]) -> None:
        """Makes it safe for HDF5 to read the dataset: no chunk has the wrong size."""
        if self._is_trusted or not self._unfilter:
            return
        if self.chunks or self._unfilter.has_odd_plain_chunks:
            for origin in chunk_origins(self.dataset):
                with suppress(*tolerated), _naming(origin):
                    self._unfilter.read(origin)
        self._is_trusted = not tolerated

    def _decode(self, origin: Shape, mask: int, chunk: bytes) -> Values | None:
        assert self._unfilter
        with _naming(origin):
            data = self._unfilter.decode(origin, mask, chunk)
        is_usable = data is not None and self._is_self_contained
        return np.ndarray(self._unfilter.chunks, self._raw_dtype, data) if is_usable else None

    def _copy_chunk(self, origin: Shape, block: Block, out: Values) -> None:
        assert self.chunks
        whole = clipped(origin, self.chunks, self.shape)
        common = overlap(whole, block)
        assert common
        if (decoded := self._kept.pop(origin, None)) is None:
            try:
                stored = self.dataset.id.read_direct_chunk(origin)
            except HDF5_ERRORS:  # HDF5 gives the fill value if it is unwritten, and else the cause.
                stored = None
            decoded = self._decode(origin, *stored) if stored else None
        if decoded is None:
            out[slices(common, block[0])] = values.read_block(self.dataset, self.datatype, common)
            return
        out[slices(common, block[0])] = decoded[slices(common, origin)]
        if common != whole:
            if len(self._kept) * (decoded.nbytes + 512) >= _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
            self._kept[origin] = decoded


def written_bytes(samples: Samples, chunks: Shape | None = None) -> int:
    count = (
        len(samples.chunk_offsets) * math.prod(chunks or ())
        if samples.chunk_offsets
        else math.prod(samples.shape)
    )
    return int(count * samples.datatype.get_size())
