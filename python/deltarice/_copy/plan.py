"""Decides, dataset by dataset, what `compress` and `decompress` change."""

import math
from dataclasses import dataclass

import h5py
from h5py import h5d, h5t, h5z

from .. import FILTER_ID, Adaptive, DeltaRice, cost, tune
from .._datasets import Shape, is_sparse, pipeline
from .._sampling import sample
from .blocks import fast_chunks
from .walk import ObjectID

# Below this, the index of a chunked dataset takes more than compression saves.
SMALLEST_BYTES = 4096


@dataclass(frozen=True)
class Settings:
    """The options of `compress` or `decompress`."""

    decompress: bool = False
    force: bool = False
    datasets: tuple[str, ...] = ()
    m: int | None = None
    taps: tuple[int, ...] | None = None
    adaptive: bool = False
    decode_legend: bool = False


@dataclass(frozen=True)
class Storage:
    """How a dataset is to be stored anew. No filter means: without ours."""

    filter: DeltaRice | Adaptive | None
    chunks: Shape

    def apply(self, dcpl: ObjectID) -> None:
        filters = [dcpl.get_filter(index)[:3] for index in range(dcpl.get_nfilters())]
        # Remove all and put some back: removing one from before another crashes HDF5.
        dcpl.remove_filter(0)
        if self.filter is None:
            kept = [entry for entry in filters if entry[0] != FILTER_ID]
        else:
            dcpl.set_chunk(self.chunks)
            dcpl.set_alloc_time(h5d.ALLOC_TIME_INCR)
            kept = [(FILTER_ID, h5z.FLAG_MANDATORY, self.filter.filter_options)]
            kept += [entry for entry in filters if entry[0] == h5z.FILTER_FLETCHER32]
        for entry in kept:
            dcpl.set_filter(*entry)


def is_elsewhere(dataset: h5py.Dataset) -> bool:
    """Whether a dataset only points to data: it is virtual, or has external storage."""
    dcpl = dataset.id.get_create_plist()
    return bool(dcpl.get_layout() == h5d.VIRTUAL or dcpl.get_external_count())


def obstacle(dataset: h5py.Dataset, *, adaptive: bool, named: bool) -> str | None:
    """Why a dataset is not one to compress. One that the user named need only be able to be."""
    datatype = dataset.id.get_type()
    if is_elsewhere(dataset):
        return "its data is in other files or datasets"
    if datatype.get_class() not in (h5t.INTEGER, h5t.FLOAT):
        return "not numbers"
    if not dataset.shape:
        return "not an array"
    if not dataset.size or not dataset.id.get_storage_size():
        return "empty"
    if not named and math.prod(dataset.shape) * datatype.get_size() < SMALLEST_BYTES:
        return f"under {SMALLEST_BYTES} bytes"
    if not adaptive and (datatype.get_class(), datatype.get_size()) != (h5t.INTEGER, 2):
        return "not 16-bit integers; --adaptive takes it"
    if not adaptive and not named and datatype.get_order() == h5t.ORDER_BE:
        return "big-endian; --adaptive takes it"
    for number, _ in pipeline(dataset):
        if not h5z.filter_avail(number):
            return f"its filter {number} is not available"
    return None


def classic_filter(data: object, settings: Settings) -> tuple[DeltaRice, float]:
    """The best filter within what the user fixed, and its bits per sample."""
    rows = sample(data)
    best = tune(rows) if settings.taps is None else tune(rows, start=settings.taps, step=0)
    if settings.m is None:
        return best.filter, best.bits_per_sample
    filters = [DeltaRice(settings.m, taps=found.taps) for found in (best, *best.alternatives)]
    bits = {filter: cost(rows, filter) / rows.size for filter in filters}
    return min(bits.items(), key=lambda pair: pair[1])


def decide(dataset: h5py.Dataset, settings: Settings, named: bool) -> Storage | str:
    """New storage for a dataset, or the reason to leave it alone."""
    if settings.datasets and not named:
        return "not selected"
    if settings.decompress:
        is_ours = FILTER_ID in dict(pipeline(dataset))
        return Storage(None, dataset.chunks) if is_ours else "not compressed by this filter"
    if reason := obstacle(dataset, adaptive=settings.adaptive, named=named):
        return reason

    # Keeping a sparse dataset's chunks keeps the unwritten ones unwritten.
    element_bytes = dataset.id.get_type().get_size()
    chunks = dataset.chunks if is_sparse(dataset) else fast_chunks(dataset.shape, element_bytes)
    if settings.adaptive:
        return Storage(Adaptive(), chunks)
    filter, bits_per_sample = classic_filter(dataset, settings)
    is_asked_for = named or settings.m is not None or settings.taps is not None
    return Storage(filter, chunks) if is_asked_for or bits_per_sample < 16 else "would not shrink"
