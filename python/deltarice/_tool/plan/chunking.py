"""Chunk shapes: fast to code, within HDF5's cache, and with time along their fastest axis."""

import math
from collections.abc import Sequence

import numpy as np
from h5py import h5t

from ..._datasets import Shape
from ..._hdf5 import ObjectID
from ..h5.values import Values

CHUNK_BYTES = 1 << 20
"""The size of HDF5 1.x's chunk cache. A larger chunk is decoded again for every small read."""

_LONGEST_WAVEFORM_BYTES = 4 << 20
# With a channel to a chunk, the chunks of one stretch of time should fit in memory together.
_STRETCH_BYTES = 32 << 20
_SHORTEST_STRETCH = 4096
SHORTEST_TIME_AXIS = 64
_SMALLEST_FRAME_BYTES = 4096
_TINY_BYTES = 2048
_LANES = 32


def _even(length: int, most: int) -> int:
    """A chunk length of at most `most` that leaves little padding,
    if possible a multiple of the lanes.
    """
    if length <= most:
        return max(1, length)
    most = max(1, most - most % _LANES if most > _LANES else most)
    return most if length >= 64 * most else -(-length // -(-length // most))


def row_chunks(shape: Shape, element_bytes: int) -> Shape:
    """Whole waveforms, where those run along the last axis."""
    capacity = CHUNK_BYTES // element_bytes
    chunks = []
    if math.prod(shape[:-1]) > 1 and shape[-1] * element_bytes <= _LONGEST_WAVEFORM_BYTES:
        capacity = max(capacity, shape[-1])
    for length in reversed(shape):
        chunks.append(_even(length, capacity))
        capacity //= max(1, length)
    return tuple(reversed(chunks))


def column_chunks(shape: Shape, element_bytes: int, axis: int) -> Shape:
    """One channel to a chunk, where time runs along `axis` and the channels come after it."""
    channels = shape[axis + 1 :]
    stretch = max(_SHORTEST_STRETCH, _STRETCH_BYTES // (element_bytes * math.prod(channels)))
    length = _even(shape[axis], min(stretch, CHUNK_BYTES // element_bytes))
    leading = row_chunks((*shape[:axis], length), element_bytes)
    if length < shape[axis] or math.prod(leading) > stretch:
        leading = (*[1] * axis, length)
    return (*leading, *[1] * len(channels))


def frame_chunks(shape: Shape, chunks: Shape, element_bytes: int) -> Shape | None:
    """If each of the input's chunks lies within one frame, such as an image,
    new chunks that do too.

    Such data is read a frame at a time. Only frames that are too small to code alone are joined.
    """
    is_single = [chunk == 1 < length for chunk, length in zip(chunks, shape, strict=True)]
    frame = [axis for axis, chunk in enumerate(chunks) if chunk > 1]
    if len(frame) < 2 or not any(is_single):
        return None
    axis = max(axis for axis, single in enumerate(is_single) if single)
    if axis < frame[0] and any(chunks[each] < shape[each] for each in frame):
        return None  # Tiles of leading frames, which `row_chunks` does not spread over more frames.
    count = min(shape[axis], -(-_SMALLEST_FRAME_BYTES // (math.prod(chunks) * element_bytes)))
    return (*chunks[:axis], count, *chunks[axis + 1 :])


def nested_chunks(shape: Shape, chunks: Shape, element_bytes: int) -> Shape:
    """Splits a large chunk into equal ones, so that no read touches more data than it did.

    It stays whole if its lengths have no divisors but those that give tiny chunks.
    """
    # The slowest axes are split first, unless those are primes.
    for axes in range(len(chunks)), range(len(chunks))[::-1]:
        lengths = list(chunks)
        for axis in axes:
            if (size := math.prod(lengths) * element_bytes) <= CHUNK_BYTES:
                break
            most = max(1, CHUNK_BYTES * (old := chunks[axis]) // size)
            divisor = next(length for length in range(most, 0, -1) if old % length == 0)
            # Where one chunk spans the axis, no new chunk can straddle two old ones.
            is_free = old >= shape[axis] and (2 * divisor <= most or divisor > shape[axis])
            lengths[axis] = _even(shape[axis], most) if is_free else divisor
        if lengths[fastest_axis(chunks)] > 1 and math.prod(lengths) * element_bytes >= _TINY_BYTES:
            return tuple(lengths)
    return chunks


def at_most(chunks: Shape, elements: int) -> Shape:
    """Limits a chunk's size, by shortening the slowest axes first."""
    lengths = list(chunks)
    for axis in range(len(lengths)):
        lengths[axis] = max(1, min(lengths[axis], elements // math.prod(lengths[axis + 1 :])))
    return tuple(lengths)


def fastest_axis(shape: Shape) -> int:
    """The last axis that is longer than 1, along which the filter predicts."""
    return max((axis for axis, length in enumerate(shape) if length > 1), default=0)


def smoothest_axis(shape: Shape, datatype: ObjectID, boxes: Sequence[Values]) -> int:
    """The axis along which the values in `boxes` change least. The fastest wins a near tie."""
    size = datatype.get_size()
    order = ">" if datatype.get_order() == h5t.ORDER_BE else "<"
    last = fastest_axis(shape)
    if size not in (1, 2, 4, 8):
        return last
    # Floats are viewed as integers, whose differences are good enough for this choice.
    numbers = np.stack(boxes).view(f"{order}i{size}")

    def bits(axis: int) -> float:
        differences = np.diff(numbers, axis=axis + 1).astype(np.float32)
        return float(np.log2(1 + np.abs(differences)).mean()) - 0.05 * (axis == last)

    axes = [
        axis for axis, length in enumerate(shape) if length >= SHORTEST_TIME_AXIS or axis == last
    ]
    return min((axis for axis in axes if numbers.shape[axis + 1] > 1), key=bits, default=last)
