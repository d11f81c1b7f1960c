"""Reads around damaged chunks."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import h5py
import numpy as np

from ... import _hdf5
from ..._datasets import Block, overlap, slices, split
from ..failure import Damaged, HDF5Failure
from ..h5 import values
from ..h5.values import Values
from .scan import Loss
from .sources import DatasetSamples, Samples, ThroughHDF5


@contextmanager
def advising_salvage(is_on: bool) -> Iterator[None]:
    """Adds a hint about --salvage to a failure that the option may get past."""
    try:
        yield
    except (Damaged, HDF5Failure) as failure:
        failure.cause += "; --salvage copies all that can be read" * (not (is_on or failure.errno))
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
