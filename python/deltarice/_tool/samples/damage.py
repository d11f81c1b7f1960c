"""Finds damaged chunks, and reads around them."""

import ctypes
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import h5py
import numpy as np

from ... import FILTER_ID, _hdf5
from ..._datasets import Block, Shape, chunk_origins, clipped, overlap, slices, split
from ..failure import HDF5_ERRORS, Failure, cause_of
from ..h5 import values
from ..h5.values import Values
from ..report import Report
from .sources import DatasetSamples, Samples, ThroughHDF5
from .unfilter import Unfilter


@dataclass(frozen=True)
class Loss:
    """Elements of a dataset that cannot be read."""

    block: Block
    cause: str

    def entry(self, dataset: str) -> Report:
        start, shape = self.block
        stop = tuple(map(int.__add__, start, shape))
        return {"dataset": dataset, "start": start, "stop": stop, "cause": self.cause}


def chunk_fault(dataset: h5py.Dataset, unfilter: Unfilter, origin: Shape) -> str | None:
    datatype = dataset.id.get_type()
    try:
        # Our own decoding comes first, because HDF5 trusts a chunk's size and drops a filter's
        # message.
        decoded = unfilter.read(origin)
        if decoded is None or not unfilter.agrees_with_hdf5:
            block = clipped(origin, dataset.chunks, dataset.shape)
            with values.freeing(values.read_block(dataset, datatype, block), datatype):
                pass
            # HDF5 decodes this filter with the same code, so only the dataset's options could have
            # made it refuse. Any other decoder may be stricter than ours about any chunk.
            unfilter.agrees_with_hdf5 = values.is_self_contained(datatype) and all(
                number in (FILTER_ID, h5py.h5z.FILTER_FLETCHER32) for number, _ in unfilter.filters
            )
    except MemoryError:
        raise
    except HDF5_ERRORS as error:
        return cause_of(error)
    return None


def damaged_chunks(dataset: h5py.Dataset, origins: Iterable[Shape] | None = None) -> list[Loss]:
    """The damaged chunks among `origins`, or among all that were written. If a filter is missing,
    none can be checked.
    """
    if not dataset.chunks or (unfilter := Unfilter(dataset)).missing_filter():
        return []
    return [
        Loss(clipped(origin, dataset.chunks, dataset.shape), cause)
        for origin in (chunk_origins(dataset) if origins is None else origins)
        if (cause := chunk_fault(dataset, unfilter, origin))
    ]


@contextmanager
def advising_salvage(is_on: bool) -> Iterator[None]:
    """Adds a hint about --salvage to a failure that the option would get past."""
    try:
        yield
    except Failure as failure:
        if not is_on and re.search(
            r"chunk at \(|filter returned failure|its virtual source|metadata checksum|B-tree",
            str(failure),
        ):
            raise Failure(f"{failure}; --salvage copies all that can be read") from failure
        raise


def fill_value(dataset: h5py.Dataset) -> Values:
    datatype = dataset.id.get_type()
    # Zeros also stand for an empty sequence, and for a null reference.
    fill = np.zeros((), values.raw_dtype(datatype))
    dcpl = dataset.id.get_create_plist()
    is_set = dcpl.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    if is_set and values.is_self_contained(datatype):
        _hdf5.call("H5Pget_fill_value", dcpl, datatype, ctypes.c_void_p(fill.ctypes.data))
    return fill


class Salvaged:
    """Gives the fill value for the lost elements of a dataset, and never reads those."""

    def __init__(self, samples: Samples, dataset: h5py.Dataset, losses: Sequence[Loss]) -> None:
        self._samples = samples
        self._lost = [loss.block for loss in losses]
        self.shape = samples.shape
        self.datatype = samples.datatype
        self.chunks = samples.chunks
        self.chunk_offsets = samples.chunk_offsets
        self._fill = fill_value(dataset)

    def read(self, block: Block, out: Values | None = None) -> Values:
        out = np.empty(block[1], self._fill.dtype)
        pending = [(block, self._lost)]
        while pending:
            part, near = pending.pop()
            lost = [common for each in near if (common := overlap(each, part))]
            if part in lost:
                out[slices(part, block[0])] = self._fill
            elif lost:
                pending += ((half, lost) for half in _split(part, lost[len(lost) // 2]))
            else:
                out[slices(part, block[0])] = self._samples.read(part)
        return out


def _split(block: Block, inner: Block) -> list[Block]:
    """Cuts `block` in two, along a face of a smaller block within it."""
    axis = next(axis for axis, length in enumerate(inner[1]) if length < block[1][axis])
    return split(block, axis, inner[0][axis] - block[0][axis] or inner[1][axis])


def samples_of(dataset: h5py.Dataset, losses: Sequence[Loss] = ()) -> Samples:
    samples = DatasetSamples(dataset)
    if not losses:
        return samples
    # Where DatasetSamples reads through HDF5, it first refuses any damage, wherever that is.
    is_checked_whole = not samples.chunks or not values.is_self_contained(samples.datatype)
    salvaged = Salvaged(ThroughHDF5(dataset) if is_checked_whole else samples, dataset, losses)
    salvaged.chunk_offsets = samples.chunk_offsets
    return salvaged
