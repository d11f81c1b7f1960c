"""Finds out which chunks of a dataset are good, and so which of its rows can be kept."""

import math
from array import array
from collections.abc import Iterator
from itertools import islice

import h5py
import numpy as np
from h5py import h5z

from ..._datasets import Block, Shape, chunk_grid, chunk_origins, clipped, origins, pipeline, split
from ..failure import Failure, caught
from ..h5 import values
from ..report import Progress
from ..samples.scan import Loss, decode, has_checksum, scan
from .image import Header, Image

NEVER_STORED = "its chunk was never stored, or its entry in the chunk index is lost"
# Without a readable index, each chunk must be looked up in turn.
_MOST_LOOKUPS = 10_000_000

Stored = tuple[Shape, int, bytes]
"""A chunk's offset, its filter mask and its bytes."""


def growing_axis(dataset: h5py.Dataset) -> int | None:
    limits = dataset.maxshape
    if None in limits:
        return int(limits.index(None))
    return next((axis for axis, limit in enumerate(limits) if limit > dataset.shape[axis]), None)


def has_readable_index(dataset: h5py.Dataset) -> bool:
    with caught() as failures:
        dataset.id.get_num_chunks()
    return not failures


class Chunks:
    """The chunks of one dataset. With `header`, they are found by our parser and not by HDF5."""

    def __init__(self, dataset: h5py.Dataset, image: Image, header: Header | None) -> None:
        self.dataset = dataset
        self.axis = growing_axis(dataset)
        self.shape: Shape = dataset.shape
        self.faults: dict[Shape, str] = {}
        """Why a chunk is bad, by its offset."""
        self._image = image
        self._array = header.array if header else 0
        self._filters = pipeline(dataset)
        self._chunk: Shape = dataset.chunks
        self._limits = dataset.maxshape
        self.is_length_torn = bool(
            header and self._array and self.axis is not None and header.torn_axes >> self.axis & 1
        )
        if self.is_length_torn:
            self.resize(self._limits[self.axis or 0] or 1 << 62)
        self.has_checksum = has_checksum(dataset)
        self._entries: dict[Shape, tuple[int, int, int]] = {}
        self._is_self_contained = values.is_self_contained(dataset.id.get_type())
        dcpl = dataset.id.get_create_plist()
        self._optional_filters = sum(
            1 << at
            for at, (number, _) in enumerate(self._filters)
            if dcpl.get_filter(at)[1] & h5z.FLAG_OPTIONAL and number != h5z.FILTER_FLETCHER32
        )
        self._good_rows = array("q")
        """For each good chunk, the number of its row of chunks."""

    def resize(self, length: int) -> None:
        """Sets the length of the growing axis. Chunks that lie past it are then left out."""
        self.shape = self.rows(0, length)[1]

    def rows(self, start: int, stop: int) -> Block:
        everything = (0,) * len(self.shape), self.shape
        return split(split(everything, self.axis or 0, stop)[0], self.axis or 0, start)[1]

    def stored(self) -> Iterator[Stored]:
        """Every chunk that can be read. The others go into `faults`."""
        return self._from_array() if self._array else self._from_hdf5()

    def _from_array(self) -> Iterator[Stored]:
        # The array is in C order of the largest possible shape, but with an unlimited axis first.
        slowest, *others = sorted(
            range(len(self.shape)), key=lambda at: self._limits[at] is not None
        )
        axis_lengths = [
            (at, -(-(self._limits[at] or 1) // self._chunk[at]) or 1) for at in reversed(others)
        ]
        plain_bytes = math.prod(self._chunk) * values.stored_size(self.dataset.id)
        offset = [0] * len(self.shape)
        # An entry takes at least two bytes of the file, so more entries could only be repeats.
        for number, position, size, mask in islice(
            self._image.entries(self._array), self._image.size
        ):
            for axis, count in axis_lengths:
                number, place = divmod(number, count)
                offset[axis] = place * self._chunk[axis]
            offset[slowest] = number * self._chunk[slowest]
            if offset[slowest] >= self.shape[slowest]:
                return
            if all(map(int.__lt__, offset, self.shape)):
                size = size if self._filters else plain_bytes
                if 0 < size <= min(8 * plain_bytes + (1 << 16), self._image.size - position):
                    self._entries[tuple(offset)] = position, size, mask
                    yield tuple(offset), mask, self._image.read(position, size)
                else:
                    self.faults[tuple(offset)] = NEVER_STORED

    def _from_hdf5(self) -> Iterator[Stored]:
        dataset = self.dataset
        if has_readable_index(dataset):
            offsets = chunk_origins(dataset)
        elif math.prod(chunk_grid(self.shape, self._chunk)) <= _MOST_LOOKUPS:
            offsets = origins(self.shape, self._chunk)
        else:
            raise Failure(f"its chunk index is damaged, and it has over {_MOST_LOOKUPS} chunks")
        for offset in offsets:
            if not all(map(int.__lt__, offset, self.shape)):
                continue
            with caught() as failures:
                mask, chunk = dataset.id.read_direct_chunk(offset)
            if failures:
                self._note_if_unreadable(offset)
            else:
                yield offset, mask, chunk

    def _note_if_unreadable(self, offset: Shape) -> None:
        """Records a chunk that HDF5 cannot read. A chunk that was never written is not a fault."""
        datatype = self.dataset.id.get_type()
        with caught() as failures:
            element = values.read_block(self.dataset, datatype, (offset, (1,) * len(offset)))
            values.free(element, datatype)
        for failure in failures:
            self.faults[offset] = f"its chunk cannot be found or read: {failure}"

    def check(self, progress: Progress) -> None:
        """Decodes every chunk."""
        offsets, unchecked = [], set()
        for offset, mask, chunk in self.stored():
            # A torn entry must not switch a filter off, least of all the checksum.
            if mask & ~self._optional_filters:
                self.faults[offset] = "its entry in the chunk index is damaged"
                continue
            offsets.append(offset)
            # Zeros pass fletcher32, and are also what a disk holds where nothing was written.
            is_blank = not any(chunk[-4:]) and chunk.count(0) == len(chunk)
            if is_blank or (mask and not self.dataset.fletcher32):
                unchecked.add(offset)
            progress(len(chunk))
        entries = [self._entries[offset] for offset in offsets if self._array]
        losses = (
            decode(self.dataset, None, offsets, bool, entries, self._image.fileno())
            if self._is_self_contained
            else scan(self.dataset, bool, offsets)
        )
        self.faults |= {loss.block[0]: loss.cause for loss in losses}
        self.has_checksum &= unchecked <= self.faults.keys()
        axis = self.axis or 0
        self._good_rows.extend(
            at[axis] // self._chunk[axis] for at in offsets if at not in self.faults
        )

    def good_runs(self) -> list[range]:
        """The runs of rows along the growing axis whose chunks are all good."""
        axis = self.axis or 0
        grid = chunk_grid(self.shape, self._chunk)
        across = math.prod(grid[:axis] + grid[axis + 1 :])
        if not across:
            return [range(self.shape[axis])]
        numbers, counts = np.unique(np.array(self._good_rows), return_counts=True)
        whole = numbers[counts == across]
        runs = np.split(whole, np.flatnonzero(np.diff(whole) > 1) + 1) if whole.size else []
        each = self._chunk[axis]
        return [
            range(int(run[0]) * each, min(int(run[-1] + 1) * each, self.shape[axis]))
            for run in runs
        ]

    def cause_at(self, row: int) -> str:
        """Why the row of chunks that starts at `row` is not good."""
        found = (cause for offset, cause in self.faults.items() if offset[self.axis or 0] == row)
        return next(found, NEVER_STORED)

    def losses(self) -> list[Loss]:
        """The bad chunks. Neighbours along the first axis with the same cause are joined."""
        joined: list[Loss] = []
        for offset in sorted(self.faults, key=lambda offset: (offset[1:], offset[0])):
            start, lengths = clipped(offset, self._chunk, self.shape)
            if joined and joined[-1].cause == self.faults[offset]:
                before, size = joined[-1].block
                if (before[0] + size[0], *before[1:]) == start:
                    start, lengths = before, (size[0] + lengths[0], *lengths[1:])
                    joined.pop()
            joined.append(Loss((start, lengths), self.faults[offset]))
        return joined
