"""Turns the encodings of a raw field's file into plain bytes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...failure import Failure, printable
from ..slim import Decoder
from ..sources import BLOCK_BYTES, Stream, require_space_to_unpack
from .specification import Field

SUFFIXES = {
    **{
        "none": [""],
        "slim": [".slm"],
        "gzip": [".gz"],
        "bzip2": [".bz2"],
        "lzma": [".xz", ".lzma"],
    },
    **{"text": [".txt"], "sie": [".sie"], "zzip": [""], "zzslim": [".slm", ""]},
}
"""The encodings that are read, in the order in which their files are looked for."""

IN_ARCHIVE = "zzip", "zzslim"
_LONGEST_LINE = 1 << 12


def decoded(
    stream: Stream, encoding: str, field: Field, slim: Decoder, beside: Path
) -> Iterator[bytes]:
    dtype = field.dtype
    match encoding:
        case "slim" | "zzslim":
            return iter([slim.expand(b"".join(stream.blocks()))])
        case "gzip" | "bzip2" | "lzma":
            return stream.decompressed(encoding.replace("lzma", "xz")).blocks()
        case "text":
            return _from_text(stream, dtype)
        case "sie":
            return _from_runs(stream, dtype, field.storage.order, beside)
    return stream.blocks()


def _number(line: bytes, dtype: np.dtype[Any]) -> complex:
    if b"_" in line:  # Python alone allows an underscore between digits.
        raise ValueError
    if dtype.kind == "c":
        return complex(*map(float, line.split(b";", 1)))
    if dtype.kind == "f":
        return float(line)
    limit = 1 << (8 * dtype.itemsize - (dtype.kind == "i"))
    if not -limit * (dtype.kind == "i") <= (value := int(line)) < limit:
        raise ValueError
    return value


def _from_text(stream: Stream, dtype: np.dtype[Any]) -> Iterator[bytes]:
    """A decimal sample on each line."""
    number = 0
    rest = stream.read(3).removeprefix(b"\xef\xbb\xbf")
    while rest or stream.peek(1):
        block = rest + stream.read(1 << 20)
        if stream.peek(1):
            # The last line that has something on it may go on in the next block.
            *lines, rest = block.rstrip().split(b"\n")
            rest += block[len(block.rstrip()) :]
        else:
            lines = block.rstrip().split(b"\n") if block.strip() else []
            rest = b""
        values = []
        for line in lines:
            number += 1
            try:
                values.append(_number(line, dtype))
            except ValueError:
                raise Failure(
                    f"line {number}: '{printable(line.strip()[:40])}' is not one {dtype.name}"
                ) from None
        if len(rest) > _LONGEST_LINE:
            raise Failure(f"line {number + 1} is too long for a number")
        yield np.array(values, dtype).tobytes()


def _from_runs(stream: Stream, dtype: np.dtype[Any], order: str, beside: Path) -> Iterator[bytes]:
    """Decodes run-length records: the number of a run's last sample, and then its value."""
    record = np.dtype([("last", f"{order}i8"), ("value", f"V{dtype.itemsize}")])
    done = 0
    while block := stream.read(record.itemsize << 16):
        if len(block) % record.itemsize:
            raise Failure("its last record is cut short")
        runs = np.frombuffer(block, record)
        if (np.diff(runs["last"], prepend=done - 1) <= 0).any() or runs["last"][-1] >> 48:
            raise Failure("its sample numbers are not ascending, or are out of range")
        require_space_to_unpack((int(runs["last"][-1]) + 1 - done) * dtype.itemsize, beside)
        while done <= runs["last"][-1]:
            samples = np.arange(done, min(done + BLOCK_BYTES // 16, int(runs["last"][-1]) + 1))
            yield runs["value"][np.searchsorted(runs["last"], samples)].tobytes()
            done += len(samples)
