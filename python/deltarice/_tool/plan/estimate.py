"""Tries compression settings on a sample of the values, to choose them and estimate the size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from h5py import h5t
from numpy.typing import NDArray

from ... import Adaptive, DeltaRice, _native, cost, tune
from ..._codec import raw_bytes
from ..._datasets import Block, Shape, chunk_grid, clipped, origins, slices
from ..._filters import classic_fields
from ..._native import Options
from ..._sampling import SAMPLE_BYTES, as_rows, spread
from ..._tuning import prepare
from ..h5.values import Values
from ..samples.blocks import grown
from ..samples.pipelined import Digest
from ..samples.sources import Samples, written_bytes
from . import chunking

CHECKSUM_BYTES = 4
# The original filter cannot read the adaptive format, so it must be this much smaller to be chosen.
CLEARLY_SMALLER = 0.9
# The most to decompress for one sample.
_DECOMPRESSED_BYTES = 48 << 20
_MOST_TRIED_CHUNKS = 256
# For less data than this, the full search would take longer than all the rest.
_THOROUGH_BYTES = 32 << 20
# Chunks of one channel are slower to read by time, so they must be clearly smaller to be chosen.
_COLUMN_HANDICAP = 1.03
_SHORT_SEGMENTS = 1024, 2048
_SEGMENTS_FOR_ALL_LANES = 64
_MOST_SEGMENT_COST = 1.015


@dataclass(frozen=True)
class Choice:
    filter: DeltaRice | Adaptive
    chunks: Shape
    bytes: float
    """The chunks' expected size, without their index."""


@dataclass(frozen=True)
class Encoded:
    """A small dataset's new chunks in C order, ready to be stored, and the digest of its values."""

    chunks: list[bytes]
    digest: Digest


@dataclass(frozen=True)
class Wishes:
    """The parts of the classic format's options that the user has fixed."""

    adaptive: bool = False
    m: int | None = None
    taps: tuple[int, ...] | None = None


class Trial:
    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.shape = samples.shape
        self.element_bytes: int = samples.datatype.get_size()
        is_small = (
            math.prod(self.shape) * self.element_bytes <= SAMPLE_BYTES and not samples.chunk_offsets
        )
        self.whole = samples.read(((0,) * len(self.shape), self.shape)) if is_small else None
        """All the values, if they are few. The estimates are then exact."""
        self._boxes: dict[tuple[Shape, int], list[Values]] = {}
        self._coded: dict[tuple[Options, Shape], list[bytes]] = {}

    def _read(self, block: Block) -> Values:
        return self.samples.read(block) if self.whole is None else self.whole[slices(block)]

    def _sample(self, box: Shape, count: int) -> list[Values]:
        if (box, count) not in self._boxes:
            shape, most = self._affordable(box, count)
            places = spread(self.shape, shape, most, self.samples.chunk_offsets)
            self._boxes[box, count] = [self._read((origin, shape)) for origin in places]
        return self._boxes[box, count]

    def _affordable(self, box: Shape, count: int) -> tuple[Shape, int]:
        """Fewer or smaller boxes, if they would need too many chunks decompressed."""
        if not (chunks := self.samples.chunks) or self.whole is not None:
            return box, count
        budget = max(2, _DECOMPRESSED_BYTES // (math.prod(chunks) * self.element_bytes))
        lengths = list(box)
        while True:
            touched = chunk_grid(lengths, chunks)
            if 2 * math.prod(touched) <= budget:
                return tuple(lengths), min(count, budget // math.prod(touched))
            axis = touched.index(max(touched))
            lengths[axis] = -(-lengths[axis] // 2)

    @cached_property
    def shapes(self) -> list[Shape]:
        """The chunks worth trying: rows, and columns if time seems to run along another axis."""
        rows = chunking.row_chunks(self.shape, self.element_bytes)
        last = chunking.fastest_axis(self.shape)
        is_number = self.samples.datatype.get_class() in (h5t.INTEGER, h5t.FLOAT)
        if not is_number or max(self.shape[:last], default=0) < chunking.SHORTEST_TIME_AXIS:
            return [rows]
        box = list(self.shape)
        while math.prod(box) > 1 << 14:
            box[box.index(max(box))] = -(-max(box) // 2)
        axis = chunking.smoothest_axis(
            self.shape, self.samples.datatype, self._sample(tuple(box), 4)
        )
        return (
            [rows]
            if axis == last
            else [rows, chunking.column_chunks(self.shape, self.element_bytes, axis)]
        )

    def pieces(self, chunks: Shape, count: int = 16) -> list[Values]:
        """Chunks of this shape from all over, or parts of them if the values are many."""
        if self.whole is not None:
            boxes = [self.whole]
            piece = chunks
        else:
            box = list(map(min, chunks, self.shape))
            axis = chunking.fastest_axis(chunks)
            capacity = max(1, SAMPLE_BYTES // count // self.element_bytes)
            # Neighbouring channels lie together, and cost nothing more to read.
            for later in range(axis + 1, len(box)) if not self.samples.chunk_offsets else ():
                box[later] = min(self.shape[later], max(1, 16 // math.prod(box[axis + 1 :])))
            for at in range(axis + 1):
                box[at] = max(1, min(box[at], capacity // math.prod(box[at + 1 :])))
            # Small chunks are sampled in runs, so that other shapes are tried on the same values.
            if not self.samples.chunk_offsets:
                box = list(map(min, grown(tuple(box), self.shape, capacity), self.shape))
            boxes = self._sample(tuple(box), count)
            piece = tuple(map(min, chunks, boxes[0].shape))
        shape = boxes[0].shape
        chunk_offsets = (
            list(origins(shape, piece))
            if math.prod(shape) <= math.prod(piece) << 12
            else spread(shape, tuple(map(min, piece, shape)), _MOST_TRIED_CHUNKS)
        )
        chunk_offsets = chunk_offsets[:: -(-len(chunk_offsets) // _MOST_TRIED_CHUNKS)]
        return [
            box[slices(clipped(chunk_offset, piece, shape))]
            for box in boxes
            for chunk_offset in chunk_offsets
        ]

    def rows(self, chunks: Shape) -> NDArray[np.void]:
        """A sample as the filter would see it in chunks of this shape."""
        pieces = self.pieces(chunks)
        length = as_rows(pieces[0], pieces[0].shape).shape[1]
        flat = np.concatenate([piece.ravel() for piece in pieces])
        return flat[: flat.size // length * length].reshape(-1, length)

    def size(self, filter: DeltaRice | Adaptive, chunks: Shape) -> float:
        pieces = self.pieces(chunks, 4 if isinstance(filter, Adaptive) else 16)
        if self.whole is not None:
            pieces = [_padded(piece, chunks) for piece in pieces]
        options = _native.stored_options(
            filter.filter_options, self.samples.datatype, pieces[0].shape
        )
        # With `fletcher32`, which costs little and can be cut off again.
        stored = [
            _native.encode(options, raw_bytes(each), _native.CHECKSUM_AFTER) for each in pieces
        ]
        coded = sum(len(each) - CHECKSUM_BYTES for each in stored)
        whole = len(self.samples.chunk_offsets) or math.prod(chunk_grid(self.shape, chunks))
        if self.whole is not None:
            if len(pieces) == whole:
                self._coded[filter.filter_options, chunks] = stored
            return coded * whole / len(pieces)
        raw = written_bytes(self.samples, chunks)
        # The classic format takes `k + 1` bits for each sample of padding.
        padding = (whole * math.prod(chunks) * self.element_bytes - raw) / 16
        padding *= filter.m.bit_length() if isinstance(filter, DeltaRice) else 0
        return coded * raw / sum(piece.nbytes for piece in pieces) + padding

    def encoded(self, choice: Choice, checksum: bool) -> Encoded | None:
        """The chunks of a choice, if estimating its size took all of them."""
        chunks = self._coded.get((choice.filter.filter_options, choice.chunks))
        if chunks is None or self.whole is None:
            return None
        digest = Digest(self.shape)
        digest.add(((0,) * len(self.shape), self.shape), self.whole)
        return Encoded(chunks if checksum else [each[:-CHECKSUM_BYTES] for each in chunks], digest)

    def _classic(self, chunks: Shape, wishes: Wishes) -> DeltaRice:
        if wishes.m and wishes.taps:
            return DeltaRice(wishes.m, taps=wishes.taps)
        rows = self.rows(chunks)
        if wishes.taps:
            return tune(rows, start=wishes.taps, step=0).filter
        if wishes.m:
            best = tune(rows)
            filters = [DeltaRice(wishes.m, taps=found.taps) for found in (best, *best.alternatives)]
            return min(filters, key=lambda filter: cost(rows, filter))
        if written_bytes(self.samples, chunks) >= _THOROUGH_BYTES:
            return tune(rows).filter
        options, words = prepare(rows, DeltaRice())
        m, _, taps = classic_fields(_native.tune_quickly(words, classic_fields(options)[1]))
        return DeltaRice(m, taps=taps)

    def best(self, shapes: Sequence[Shape], wishes: Wishes) -> Choice:
        """Finds the best filter for each of `shapes`, and returns the best. The first shape wins a
        near tie.
        """
        choices = []
        for chunks in shapes:
            filter = Adaptive() if wishes.adaptive else self._classic(chunks, wishes)
            choices.append(Choice(filter, chunks, self.size(filter, chunks)))

        def weight(choice: Choice) -> float:
            total = choice.bytes + index_bytes(self.shape, choice.chunks)
            return total if choice is choices[0] else total * _COLUMN_HANDICAP

        return self._with_short_segments(min(choices, key=weight))

    def _with_short_segments(self, choice: Choice) -> Choice:
        """Short segments keep the decoder's lanes full, and so read faster through the plugin.

        Their length divides a waveform's, so that selecting one waveform decodes no other.
        """
        if not isinstance(choice.filter, DeltaRice):
            return choice
        datatype, chunks = self.samples.datatype, choice.chunks
        usual = _native.stored_options(choice.filter.filter_options, datatype, chunks)[1]
        row = chunks[chunking.fastest_axis(chunks)]
        longest = min(_SHORT_SEGMENTS[1], math.prod(chunks) // _SEGMENTS_FOR_ALL_LANES)
        length = next((n for n in range(longest, _SHORT_SEGMENTS[0] - 1, -1) if row % n == 0), 0)
        if not 0 < length < usual:
            return choice
        filter = DeltaRice(choice.filter.m, length, choice.filter.taps)
        size = self.size(filter, chunks)
        return Choice(filter, chunks, size) if size <= _MOST_SEGMENT_COST * choice.bytes else choice


def _padded(piece: Values, chunks: Shape) -> Values:
    if piece.shape == chunks:
        return piece
    whole = np.zeros(chunks, piece.dtype)
    whole[tuple(map(slice, piece.shape))] = piece
    return whole


def index_bytes(shape: Shape, chunks: Shape, count: int = 0) -> int:
    """About the size of the B-tree in which a file of HDF5 1.8 keeps the places of these chunks."""
    count = count or math.prod(chunk_grid(shape, chunks))
    nodes = 1 if count <= 64 else 1 + -(-count // 56)
    return nodes * (536 + 65 * (16 + 8 * len(shape)))
