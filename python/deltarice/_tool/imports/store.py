"""Stores one part as a dataset, and reads it back."""

from typing import Any

import h5py
import numpy as np

from ..._datasets import Shape, slices, stored_settings
from ..failure import Failure, require
from ..h5.values import same_bytes
from ..plan.decide import Settings, Storage, required_chunks
from ..plan.estimate import CLEARLY_SMALLER, Trial, Wishes
from ..report import Progress, Report, bytes_of
from ..samples.pipelined import Digest, copy_values, read_back
from ..samples.sources import CONFIRMED_ONE_IN
from . import raw
from .parts import Part

# Columns to compare at a time. In Fortran order, each has pages of its own.
_MAPPED_COLUMNS = 512


def _suits_classic(dtype: np.dtype[Any], settings: Settings) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 2 and not settings.adaptive


def _storage(part: Part, settings: Settings, limits: Shape) -> Storage:
    samples = part.samples
    trial = Trial(part.samples)
    is_classic = _suits_classic(samples.dtype, settings)
    is_main = part.name == raw.WAVEFORMS
    if is_main and not is_classic and (settings.m or settings.taps):
        raise Failure(f"-m and --taps are for 16-bit integers, and it holds {samples.dtype}")
    shapes = None
    if isinstance(settings.chunks, tuple) and part.attributes:
        shapes = [required_chunks(settings.chunks, samples.shape, limits, samples.dtype.itemsize)]
    shapes = shapes or trial.shapes
    choice = trial.best(shapes, settings.wishes if is_classic else Wishes(adaptive=True))
    if is_classic and not (settings.m or settings.taps):
        adaptive = trial.best(shapes, Wishes(adaptive=True))
        choice = adaptive if adaptive.bytes < CLEARLY_SMALLER * choice.bytes else choice
    return Storage(choice.filter, choice.chunks, settings.adds_checksum(choice.filter))


def create(file: h5py.File, part: Part, settings: Settings, can_grow: bool = False) -> h5py.Dataset:
    """An empty dataset whose storage suits the part. One that can grow starts with no rows."""
    shape = part.samples.shape
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    limits = (h5py.h5s.UNLIMITED, *shape[1:]) if can_grow else shape
    dcpl.set_obj_track_times(False)
    if shape and part.bytes:
        _storage(part, settings, limits).apply(dcpl)
    space = h5py.h5s.create_simple((0, *shape[1:]) if can_grow else shape, limits)
    dataset = h5py.Dataset(h5py.h5d.create(file.id, None, part.samples.datatype, space, dcpl))
    file[bytes_of(part.name)] = dataset
    dataset.attrs.update(part.attributes)
    return dataset


def write(
    dataset: h5py.Dataset, part: Part, progress: Progress, first_row: int = 0
) -> Digest | None:
    return copy_values(part.samples, dataset, progress, first_row) if part.bytes else None


def check(dataset: h5py.Dataset, part: Part, digest: Digest | None, progress: Progress) -> None:
    """Reads a dataset back through HDF5's own pipeline. Its first and last block and one in 50 of
    the others are also compared with what NumPy's own reader finds in the source.
    """
    conversion = part.samples.conversion
    compared = 0
    require(
        dataset.shape == part.expected().shape and dataset.id.get_type() == conversion.datatype,
        "type or shape",
    )
    for number, (block, content) in enumerate(read_back(dataset, digest) if digest else ()):
        compared += content.size * conversion.original.itemsize
        progress(content.nbytes)
        if number % CONFIRMED_ONE_IN and compared < part.bytes:
            continue
        pieces: list[Any] = [...]
        if part.attributes.get("order") == "F":
            starts = range(0, block[1][-1], _MAPPED_COLUMNS)
            pieces = [(..., slice(at, at + _MAPPED_COLUMNS)) for at in starts]
        index: Any = (*slices(block), ...)
        content = content if conversion.is_byte_swapped else conversion.to_original(content)
        for piece in pieces:
            expected = part.expected()[index][piece]
            expected = (
                expected.astype(conversion.stored) if conversion.is_byte_swapped else expected
            )
            require(same_bytes(expected.view(content.dtype), content[piece]), "values")
    require(compared == part.bytes, "values")


def entry(dataset: h5py.Dataset, name: str, settings: Settings) -> Report:
    """What the report says of a dataset."""
    stored = stored_settings(dataset)
    if stored["format"] == "adaptive" and _suits_classic(dataset.dtype, settings):
        stored["smaller_than_classic"] = True
    return {
        "name": f"/{name}",
        "shape": dataset.shape,
        "dtype": str(dataset.dtype),
        "bytes_before": dataset.nbytes,
        "bytes_after": dataset.id.get_storage_size(),
        **stored,
    }
