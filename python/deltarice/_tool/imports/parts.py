"""A part of the input that becomes one dataset, and the two ways in which it is read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._datasets import Block, Shape
from ..failure import Failure
from ..h5.values import Values
from .conversion import Conversion
from .sources import RunningDigest, Source

# The most that is read in one piece when only some of its bytes are wanted.
_MOST_SPANNED_BYTES = 16 << 20
# Reading this many unwanted bytes costs about as much as another system call.
_WASTED_BYTES = 32 << 10


def mapped(source: Source, dtype: np.dtype[Any], offset: int, count: int) -> NDArray[Any]:
    """Reads the same parts by NumPy's own readers, as an independent check."""
    if isinstance(source, bytes) or not count:
        return np.frombuffer(
            source if isinstance(source, bytes) and count else b"",
            dtype,
            count,
            offset if count else 0,
        )
    return np.memmap(source, dtype, "r", offset, (count,))


class Strided:
    """An array with fixed strides in a file, read in the type in which it will be stored."""

    chunks: Shape | None = None
    chunk_offsets: Sequence[Shape] = ()
    digest: RunningDigest | None = None
    """Is shown all that is read from a file."""

    def __init__(
        self, source: Source, offset: int, shape: Shape, strides: Shape, conversion: Conversion
    ) -> None:
        self.source = source
        self.offset = offset
        self.shape = shape
        self.strides = strides
        self.conversion = conversion
        self.dtype = conversion.stored
        self.datatype = conversion.datatype

    def read(self, block: Block, out: Values | None = None) -> Values:
        origin, shape = block
        size = self.conversion.original.itemsize
        out = np.empty(shape, (np.void, size)) if out is None or out.itemsize != size else out
        start = self.offset + sum(map(int.__mul__, origin, self.strides))
        if not isinstance(self.source, bytes):
            with self.source.open("rb", buffering=0) as file:
                self._fill(file, start, out)
        elif out.size:
            copy_values(np.ndarray(shape, out.dtype, self.source, start, self.strides), out)
        return self.conversion.to_stored(out)

    def _fill(self, file: Any, start: int, out: Values) -> None:
        moving = [axis for axis, length in enumerate(out.shape) if length > 1]
        span = out.itemsize + sum((out.shape[axis] - 1) * self.strides[axis] for axis in moving)
        if out.flags.c_contiguous and all(
            out.strides[axis] == self.strides[axis] for axis in moving
        ):
            self._read_exactly(file, start, out.reshape(-1).view(np.uint8))
            return
        axis = max(moving, key=self.strides.__getitem__)
        if span <= _MOST_SPANNED_BYTES and span - out.nbytes <= _WASTED_BYTES * out.shape[axis]:
            spanned = self._read_exactly(file, start, np.empty(span, np.uint8))
            copy_values(np.ndarray(out.shape, out.dtype, spanned, 0, self.strides), out)
            return
        first, second = np.array_split(out, 2, axis)
        self._fill(file, start, first)
        self._fill(file, start + first.shape[axis] * self.strides[axis], second)

    def _read_exactly(self, file: Any, start: int, buffer: NDArray[np.uint8]) -> NDArray[np.uint8]:
        file.seek(start)
        done = 0
        while done < len(buffer):
            if not (count := file.readinto(buffer[done:])):
                raise Failure("it shrank while it was being read")
            done += count
        if self.digest:
            self.digest.note(start, buffer.data)
        return buffer


def copy_values(values: Values, out: Values) -> None:
    # As integers, which NumPy copies much faster than it does raw bytes.
    unit = f"u{out.itemsize}" if out.itemsize in (1, 2, 4, 8) else out.dtype
    out.view(unit)[...] = values.view(unit)


@dataclass(frozen=True)
class Part:
    name: str
    samples: Strided
    expected: Callable[[], NDArray[Any]]
    """The same values by another route. Each call maps the file anew, which bounds memory."""
    attributes: dict[str, object] = field(default_factory=dict)
    is_member: bool = False
    """Whether its source is one file among several, and so has a SHA-256 of its own."""

    @property
    def bytes(self) -> int:
        """Its size in the source."""
        return math.prod(self.samples.shape) * self.samples.conversion.original.itemsize


def loose_bytes(name: str, source: Source, offset: int, count: int) -> list[Part]:
    """Bytes that are not samples, if there are any."""
    byte = np.dtype(np.uint8)
    part = Part(
        name,
        Strided(source, offset, (count,), (1,), Conversion(byte.str)),
        lambda: mapped(source, byte, offset, count),
    )
    return [part] if count else []
