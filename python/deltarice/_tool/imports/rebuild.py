"""Turns imported datasets back into the bytes of the files that they came from."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from ..._datasets import Block, Shape
from ..failure import Failure, blame, printable
from ..h5.values import Values
from ..report import bytes_of
from ..samples.blocks import read_in_order
from ..samples.sources import Samples
from . import npy
from .conversion import Conversion
from .parts import copy_values
from .raw import WAVEFORMS

Bytes = NDArray[np.uint8]
Reader = Callable[[h5py.Dataset], Samples]
"""The route by which a dataset is read."""


class _Transposed:
    """A dataset with its axes reversed, whose C order is the dataset's Fortran order."""

    chunk_offsets: Sequence[Shape] = ()

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self.datatype = samples.datatype
        self.shape: Shape = samples.shape[::-1]
        self.chunks: Shape | None = samples.chunks and samples.chunks[::-1]

    def read(self, block: Block, out: Values | None = None) -> Values:
        values = self._samples.read((block[0][::-1], block[1][::-1]))
        transposed = np.empty(block[1], values.dtype)
        copy_values(values.T, transposed)
        return transposed


def as_bytes(values: Values | bytes) -> Bytes:
    return (
        np.frombuffer(values, np.uint8)
        if isinstance(values, bytes)
        else values.reshape(-1).view(np.uint8)
    )


def dataset_in(file: h5py.File, name: str) -> h5py.Dataset:
    if not isinstance(dataset := file.get(bytes_of(name)), h5py.Dataset):
        raise Failure(f"its dataset /{printable(name)} is missing")
    return dataset


def _original_values(dataset: h5py.Dataset, read: Reader, scratch: Path) -> Iterator[Bytes]:
    """In the source's type and order."""
    with blame(dataset.name):
        conversion = Conversion(dataset.attrs.get("dtype", "|u1"))
        samples = read(dataset)
        if samples.datatype != conversion.datatype:
            raise Failure("its type is not the one that it was imported with")
        ordered = _Transposed(samples) if dataset.attrs.get("order") == "F" else samples
        for values in read_in_order(ordered, scratch):
            yield as_bytes(conversion.to_original(values))


def _with_headers(samples: Iterator[Bytes], headers: Samples, row_bytes: int) -> Iterator[Bytes]:
    """Puts each record's header before it. A block holds whole records, or lies within one."""
    done = 0
    width = headers.shape[1]
    for block in samples:
        row, within = divmod(done, row_bytes)
        rows = max(1, len(block) // row_bytes)
        done += len(block)
        if within:
            yield block
        else:
            before = as_bytes(headers.read(((row, 0), (rows, width)))).reshape(rows, width)
            yield np.hstack([before, block.reshape(rows, -1)]).reshape(-1)


def member(file: h5py.File, name: str, read: Reader, scratch: Path) -> Iterator[Bytes]:
    """A dirfile's field, or an array of a NumPy archive."""
    dataset = dataset_in(file, name)
    if "npy_header" in dataset.attrs:
        yield as_bytes(dataset.attrs["npy_header"].tobytes())
    yield from _original_values(dataset, read, scratch)
    tail = file.get(bytes_of(f"{name}.tail"))
    if tail is not None and "dtype" not in tail.attrs:  # Else it is itself an array.
        yield from _original_values(tail, read, scratch)


def single_file(file: h5py.File, read: Reader, scratch: Path) -> Iterator[Bytes]:
    """The raw, `.npy` or WAV file that was imported."""
    dataset = dataset_in(file, WAVEFORMS)
    described = dataset.attrs
    samples = _original_values(dataset, read, scratch)
    if "npy_header" in file.attrs:
        yield as_bytes(file.attrs["npy_header"].tobytes())
    elif file.attrs["source_format"] == "npy":  # Release 0.2.0 did not keep the header.
        dtype = Conversion(described["dtype"]).original
        yield as_bytes(npy.new_header(dtype, dataset.shape, described["order"] == "F"))
    if described.get("header"):
        headers = read(dataset_in(file, "headers"))
        if headers.shape != (len(dataset), described["header"]):
            raise Failure("its /headers do not match its records")
        samples = _with_headers(samples, headers, dataset.shape[1] * dataset.dtype.itemsize)
    preamble, tail = (
        _original_values(dataset_in(file, name), read, scratch)
        if name in file or is_needed
        else iter(())
        for name, is_needed in (("preamble", described.get("offset")), ("tail", False))
    )
    yield from itertools.chain(preamble, samples, tail)
