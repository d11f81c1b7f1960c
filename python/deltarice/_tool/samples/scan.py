"""Finds a dataset's bad chunks. src/direct/scan.rs decodes them, and HDF5 has the last word."""

import ctypes
import math
import sys
from collections.abc import Sequence
from ctypes import POINTER, byref, c_bool, c_char_p, c_int, c_int64, c_size_t, c_void_p, py_object
from dataclasses import dataclass
from enum import IntEnum

import h5py
import numpy as np
from h5py import h5z
from numpy.typing import ArrayLike

from ... import FILTER_ID, _native
from ..._datasets import Block, Shape, chunk_origins, clipped, is_sparse, origins, pipeline
from ..._filters import classic_fields
from ..._hdf5 import LOCK
from ..failure import Damaged, caught, one_line
from ..h5 import values
from ..report import Progress, Report

_FILTERS_EXTRA = " (hdf5plugin has the common ones: pip install 'deltarice[filters]')"

_scan = _native.private("scan", c_void_p, c_void_p, py_object, keeps_gil=True)
_digest_stored = _native.private("digest_stored", c_void_p, c_void_p, c_char_p, keeps_gil=True)


class Cause(IntEnum):
    """See `Cause` in src/chunk/pipeline.rs."""

    UNREADABLE = 1
    CHECKSUM = 2
    UNDECODABLE = 3
    WRONG_SIZE = 4


@dataclass(frozen=True)
class Loss:
    """Elements of a dataset that cannot be read."""

    block: Block
    cause: str
    kind: Cause = Cause.UNREADABLE

    def entry(self, dataset: str) -> Report:
        start, shape = self.block
        stop = tuple(map(int.__add__, start, shape))
        return {"dataset": dataset, "start": start, "stop": stop, "cause": self.cause}

    def failure(self) -> Damaged:
        return Damaged(f"chunk at {self.block[0]}: {self.cause}")


class _Wanted(ctypes.Structure):
    _fields_ = (
        *(("dataset", c_int64), ("element_bytes", c_size_t)),
        *(("numbers", c_void_p), ("count", c_size_t), ("is_box", c_bool)),
    )

    def __init__(self, dataset: h5py.Dataset, numbers: ArrayLike, is_box: bool) -> None:
        self.array = np.ascontiguousarray(numbers, np.uint64)
        chunks = self.array.ctypes.data, self.array.size, is_box
        super().__init__(dataset.id.id, values.stored_size(dataset.id), *chunks)


class _Report(ctypes.Structure):
    _fields_ = (
        *(("chunks", c_size_t), ("cause", c_int)),
        *(("offset", POINTER(c_size_t)), ("message", c_char_p)),
    )


def missing_filter(dataset: h5py.Dataset) -> str | None:
    """Why the dataset cannot be read, if one of its filters is not available."""
    advice = "" if "hdf5plugin" in sys.modules else _FILTERS_EXTRA
    missing = (number for number, _ in pipeline(dataset) if not h5z.filter_avail(number))
    return next((f"its filter {number} is not available{advice}" for number in missing), None)


def has_checksum(dataset: h5py.Dataset) -> bool:
    """gzip and the adaptive format have checksums of their own."""
    return any(
        number in (h5z.FILTER_FLETCHER32, h5z.FILTER_DEFLATE)
        or (number == FILTER_ID and classic_fields(options)[0] == 0)
        for number, options in pipeline(dataset)
    )


def odd_plain_chunks(dataset: h5py.Dataset) -> list[Loss]:
    """Unfiltered chunks whose size is wrong. Only HDF5's list of chunks gives their true size."""
    item = dataset.id
    size = math.prod(dataset.chunks) * values.stored_size(item)
    if pipeline(dataset) or item.get_storage_size() == size * item.get_num_chunks():
        return []
    return [
        Loss(
            clipped(info.chunk_offset, dataset.chunks, dataset.shape),
            f"damaged chunk: it has {info.size} bytes, and a chunk has {size}",
            Cause.WRONG_SIZE,
        )
        for info in map(item.get_chunk_info, range(item.get_num_chunks()))
        if info.size != size
    ]


def decode(
    dataset: h5py.Dataset,
    within: Block | None = None,
    offsets: ArrayLike = (),
    progress: Progress = bool,
) -> list[Loss]:
    """Decodes the chunks `within` a block, or those at `offsets`, and lists the bad ones.

    None of them may be among `odd_plain_chunks`.
    """
    chunks, shape = dataset.chunks, dataset.shape
    losses = []

    def note(address: int) -> None:
        report = _Report.from_address(address)
        progress(report.chunks)
        if report.cause:
            block = clipped(tuple(report.offset[: len(shape)]), chunks, shape)
            message = one_line(report.message.decode(errors="replace"))
            losses.append(Loss(block, message, Cause(report.cause)))

    wanted = _Wanted(dataset, within or offsets, bool(within))
    with LOCK:
        _native.check_file(_scan(_native.INTERPRETER, byref(wanted), note))
    return losses


def scan(dataset: h5py.Dataset, progress: Progress = bool) -> list[Loss]:
    """The bad chunks among those that were written. If a filter is missing, none can be judged."""
    if not dataset.chunks or missing_filter(dataset):
        return []
    chunks, shape, datatype = dataset.chunks, dataset.shape, dataset.id.get_type()
    losses = odd_plain_chunks(dataset)
    progress(len(losses))
    offsets = list(chunk_origins(dataset)) if losses or is_sparse(dataset) else None
    if offsets is None:
        losses = decode(dataset, ((0,) * len(shape), shape), progress=progress)
    else:
        odd = {loss.block[0] for loss in losses}
        losses += decode(dataset, None, [at for at in offsets if at not in odd], progress)
    # HDF5 may refuse the dataset's options, which one good chunk rules out. Only HDF5 can follow
    # values into the file's heap, or judge every other filter.
    known = FILTER_ID, h5z.FILTER_DEFLATE, h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32
    is_one_enough = values.is_self_contained(datatype) and dict(pipeline(dataset)).keys() <= {
        *known
    }
    bad = {loss.block[0] for loss in losses}
    for offset in origins(shape, chunks) if offsets is None else offsets:
        if offset not in bad:
            block = clipped(offset, chunks, shape)
            with caught() as failures:
                values.free(values.read_block(dataset, datatype, block), datatype)
            losses += (Loss(block, each.cause, Cause.UNDECODABLE) for each in failures)
            if is_one_enough and not failures:
                break
    return sorted(losses, key=lambda loss: loss.block)


def stored_digest(dataset: h5py.Dataset, offsets: Sequence[Shape] | None) -> bytes:
    """A hash of the chunks at `offsets`, or of all, as they are stored. Each must be there."""
    for loss in odd_plain_chunks(dataset):
        raise loss.failure()
    everything = (0,) * dataset.ndim, dataset.shape
    wanted = _Wanted(dataset, everything if offsets is None else offsets, offsets is None)
    digest = ctypes.create_string_buffer(16)
    with LOCK:
        _native.check_file(_digest_stored(_native.INTERPRETER, byref(wanted), digest))
    return digest.raw
