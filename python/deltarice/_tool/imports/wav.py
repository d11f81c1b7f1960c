"""WAV files of plain integer or float samples.

The standard library's `wave` does not say where the samples lie, nor read floats or RF64.
"""

import re
import struct
from typing import IO, Literal

import numpy as np

from ..failure import Failure
from .conversion import INT24, Conversion
from .parts import Part, Strided, loose_bytes, mapped
from .raw import WAVEFORMS
from .sources import KEEP_ADVICE, Source, Stream, opened, size_of

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    **{
        (_PCM, size): name
        for size, name in {1: "|u1", 2: "<i2", 3: INT24, 4: "<i4", 8: "<i8"}.items()
    },
    **{(_FLOAT, 4): "<f4", (_FLOAT, 8): "<f8"},
}
# A program that writes to a pipe cannot go back to fill in the size. It gives 0 or one of these,
# perhaps rounded down to whole frames, or less its header.
_PLACEHOLDERS = 0x7FFF0000, 0x7FFFF000, 0x80000000, 2**32, 2**63, 2**64
# How many bytes, such as tags and markers, may follow the samples of a compressed file.
TRAILER_BYTES = 16 << 20
# Fewer bytes after the declared samples are more likely padding than a recording.
_LEAST_EXTRA_BYTES = 64


def _is_placeholder(length: int, frame: int) -> bool:
    return not length or any(0 <= each - length < max(frame, 128) for each in _PLACEHOLDERS)


def _find_samples(file: IO[bytes]) -> tuple[bytes, int, int] | None:
    """The `fmt ` chunk, and the offset and the declared size of the samples."""
    if file.read(12).startswith(b"RIFX"):
        raise Failure("it is a big-endian WAV file: read it with --offset and --dtype")
    found: dict[bytes, bytes] = {}
    while len(head := file.read(8)) == 8:
        name, length = struct.unpack("<4sI", head)
        if name == b"data" and b"fmt " in found:
            if b"ds64" in found:
                length = int.from_bytes(found[b"ds64"][8:16], "little")
            return found[b"fmt "], file.tell(), length
        found[name] = file.read(min(length, 40))
        file.seek(length + length % 2 - len(found[name]), 1)
    return None


def declared_bytes(stream: Stream) -> int | None:
    """Where the samples end, if the header with which `stream` starts says so."""
    if not (found := _find_samples(opened(stream.peek(TRAILER_BYTES)))):
        return None
    format, offset, length = found
    frame = int.from_bytes(format[12:14], "little")
    return None if _is_placeholder(length, frame) else offset + length


def _has_chunk(file: IO[bytes], ahead: int) -> bool:
    file.seek(min(ahead, 2**40), 1)
    return file.read(4) in (b"LIST", b"id3 ", b"cue ")


def _follows_samples(
    file: IO[bytes], start: int, size: int
) -> Literal["chunk", "samples", "unknown"]:
    """What the bytes from `start` on seem to be."""
    file.seek(start)
    head = file.read(9)
    # A chunk starts at an even offset, but some writers leave out the padding.
    for padding in {0, start % 2}:
        name, length = head[padding:][:4], int.from_bytes(head[padding + 4 :][:4], "little")
        if name.startswith((b"ID3", b"TAG", b"APET")):
            return "chunk"
        if re.fullmatch(rb"[ -~]{4}", name) and start + padding + 8 + length <= size:
            return "chunk"
    if size - start < _LEAST_EXTRA_BYTES:
        return "chunk" if size - start < 8 else "unknown"
    looks_like_text = re.match(rb"[ -~]{4}", head[start % 2 :])
    return "unknown" if looks_like_text else "samples"


def _require_readable(code: int, channels: int, frame: int) -> None:
    if code not in (_PCM, _FLOAT):
        cause = f"it is a WAV file of format {code}, and only PCM and float samples are read"
    elif not channels or not frame or frame % channels:
        cause = f"the WAV file is damaged: it gives {frame} bytes for {channels} channels"
    elif (code, frame // channels) not in _TYPES:
        widths = ", ".join(str(8 * size) for kind, size in _TYPES if kind == code)
        cause = (
            f"its samples have {8 * frame // channels} bits, and those that are read have {widths}"
        )
    else:
        return
    raise Failure(f"{cause}: --raw takes its bytes as they are")


def read(source: Source, keep_tail: bool) -> tuple[list[Part], list[str]]:
    """The parts, and warnings."""
    size = size_of(source)
    with opened(source) as file:
        if not (found := _find_samples(file)):
            raise Failure("the WAV file is damaged: it has no format followed by samples")
        is_followed_by_a_chunk = _has_chunk(file, found[2])
    format, offset, length = found
    code, channels, rate, _, frame = struct.unpack("<HHIIH", format.ljust(14, b"\0")[:14])
    code = int.from_bytes(format[24:26], "little") if code == _EXTENSIBLE else code
    _require_readable(code, channels, frame)
    if _is_placeholder(length, frame) and not is_followed_by_a_chunk:
        length = size - offset
    warnings = []
    if (extra := size - offset - length) > 0:
        # A recorder that crashes, or passes 4 GB, leaves too small a size in the header.
        with opened(source) as file:
            rest = _follows_samples(file, offset + length, size)
        counts = f"its header counts {length} bytes of samples, and {extra} more follow"
        if rest == "samples":
            warnings.append(f"{counts}, which are no RIFF chunk: they were imported as samples too")
            length += extra
        elif rest == "unknown":
            warnings.append(f"{counts}: they are kept under /tail, and may be samples too")
    if offset + length > size and not keep_tail:
        raise Failure(
            f"the WAV file has {size - offset} of its {length} bytes of samples: {KEEP_ADVICE}"
        )
    conversion = Conversion(_TYPES[code, frame // channels])
    count = min(length, size - offset) // frame
    shape = (count, channels)[: 1 + (channels > 1)]
    end = offset + count * frame
    samples = Strided(source, offset, shape, (frame, frame // channels)[: len(shape)], conversion)
    attributes: dict[str, object] = {
        "dtype": conversion.spelled,
        "channels": channels,
        "sample_rate": rate,
    }
    dtype: np.dtype[np.generic] = conversion.original
    return [
        Part(
            WAVEFORMS,
            samples,
            lambda: mapped(source, dtype, offset, count * channels).reshape(shape),
            attributes,
        ),
        *loose_bytes("preamble", source, 0, offset),
        *loose_bytes("tail", source, end, size - end),
    ], warnings
