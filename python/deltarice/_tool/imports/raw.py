"""Plain binary records."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..failure import Failure
from .conversion import Conversion, spelling
from .parts import Part, Strided, loose_bytes, mapped
from .sources import KEEP_ADVICE, Source, size_of

WAVEFORMS = "waveforms"


@dataclass(frozen=True)
class Layout:
    """What the user says of a raw file."""

    dtype: np.dtype[Any] | None = None
    length: int | None = None
    channels: int | None = None
    header: int = 0
    offset: int = 0
    keep_tail: bool = False
    raw: bool = False
    """Whether to take the bytes as samples, whatever they look like."""

    @property
    def is_given(self) -> bool:
        return bool(
            self.dtype is not None or self.length or self.channels or self.header or self.offset
        )

    @property
    def width(self) -> int | None:
        return self.length or self.channels

    @property
    def record_bytes(self) -> int:
        if self.dtype is None:
            raise Failure("give its samples' type with --dtype, as in --dtype int16")
        return self.header + (self.width or 1) * self.dtype.itemsize

    def count_records(self, size: int) -> tuple[int, int]:
        """The whole records in a source of `size` bytes, and the bytes that are left over."""
        record = self.record_bytes
        header = self.header
        offset = self.offset
        if offset > size:
            raise Failure(f"it has {size} bytes, fewer than the offset of {offset}")
        count, left = divmod(size - offset, record)
        if left and not (self.keep_tail and count):
            sample = (record - header) // (self.width or 1)
            each = f"{header} + {self.width} x {sample} = {record}" if header else str(record)
            raise Failure(
                f"its {size - offset} bytes{' after the offset' if offset else ''} are {count} "
                f"{'records' if self.width else 'samples'} of {each} bytes and {left} bytes more: "
                + (f"check the layout, or {KEEP_ADVICE}" if count else "check the layout")
            )
        return count, left


def records(
    source: Source, layout: Layout, name: str = WAVEFORMS, tail: str = "tail"
) -> list[Part]:
    """The samples, and then any record headers, preamble and tail."""
    size = size_of(source)
    record = layout.record_bytes
    dtype = np.dtype(layout.dtype)
    width = layout.width
    header = layout.header
    offset = layout.offset
    count, left = layout.count_records(size)

    def field(key: str) -> NDArray[Any]:
        if not header:
            return mapped(source, dtype, offset, count * (width or 1)).reshape(shape)
        whole = np.dtype([("header", np.uint8, (header,)), ("samples", dtype, (width or 1,))])
        return mapped(source, whole, offset, count)[key]

    shape = (count, width) if width else (count,)
    described = {
        "length": layout.length,
        "channels": layout.channels,
        "header": header,
        "offset": offset,
    }
    attributes = {
        "dtype": spelling(dtype),
        **{key: value for key, value in described.items() if value is not None},
    }
    strides = (record, dtype.itemsize)[: len(shape)]
    samples = Strided(source, offset + header, shape, strides, Conversion(spelling(dtype)))
    parts = [Part(name, samples, lambda: field("samples"), dict(attributes))]
    if header:
        headers = Strided(source, offset, (count, header), (record, 1), Conversion("|u1"))
        parts.append(Part("headers", headers, lambda: field("header")))
    return (
        parts
        + loose_bytes("preamble", source, 0, offset)
        + loose_bytes(tail, source, size - left, left)
    )
