"""A decoder written from docs/adaptive-format.md alone, to prove that the page is enough."""

import io
import struct
import zlib


def wrap(number, width):
    return (number + (1 << width - 1)) % (1 << width) - (1 << width - 1)


def take(source, size):
    data = source.read(size)
    assert len(data) == size
    return data


def field(source, size):
    return int.from_bytes(take(source, size), "little")


class Codes:
    def __init__(self, words):
        self.bits = "".join(f"{word:032b}" for (word,) in struct.iter_unpack("<I", words))
        self.at = 0

    def next(self, k, width):
        q = self.bits.index("1", self.at) - self.at
        assert q <= 8
        start = self.at + q + 1
        self.at = start + (k if q < 8 else width)
        z = int("0" + self.bits[start : self.at], 2) + (q << k if q < 8 else 0)
        return -(z + 1) // 2 if z % 2 else z // 2


def coded_values(words, length, width, is_level, shift, base, weights, p):
    codes, count = Codes(words), -(-length // 8) * 8
    parameters = [p := p + codes.next(0, 16) for _ in range(-(-count // 512) * 8)]
    assert all(0 <= p <= width - 2 for p in parameters)
    steps, values, largest = [0] * 8, [base], (1 << width - 1) - 1
    for i in range(count):
        residual = codes.next(parameters[i // 64] - 1, width) if parameters[i // 64] else 0
        total = wrap(64 + sum(w * steps[-1 - j] for j, w in enumerate(weights)), 64)
        steps.append(wrap(residual + max(-largest - 1, min(largest, total // 128)), width))
        values.append(wrap((base if is_level else values[-1]) + (steps[-1] << shift), width))
    assert 0 <= len(codes.bits) - codes.at < 32
    assert "1" not in codes.bits[codes.at :]
    return values[1:]


def stream_values(body, counts, length, size, seen):
    streams, coded = [], []
    for count in counts:
        tag = field(body, 1)
        if tag < 2:
            seen.add(["plain", "constant"][tag])
            values = [field(body, size) for _ in range(1 if tag else count)]
            streams.append(values * count if tag else values)
            continue
        shift, tag = field(body, 1) if tag >= 128 else 0, tag % 128
        assert tag in (2, 3) or 32 <= tag < 64
        base, order = field(body, size), tag % 8 + 1 if tag >= 32 else 0
        weights = [wrap(byte, 8) << (tag - 32) // 8 for byte in take(body, order)]
        seen.update([{2: "level", 3: "delta"}.get(tag, "linear")] + ["shift"] * (shift > 0))
        model = tag == 2, shift, base, weights, field(body, 1)
        coded.append((len(streams), field(body, 2), model))
        streams.append(None)
    for index, words, model in coded:
        streams[index] = coded_values(take(body, 4 * words), length, 8 * size, *model)[
            : counts[index]
        ]
    return [value for stream in streams for value in stream]


def band_bytes(body, count, element, length, row, seen):
    size, mode = 1 << element % 4, field(body, 1)
    seen.add(["flat", "lorenzo", "constant band"][mode])
    if mode == 2:
        return take(body, size) * count
    kept, width = field(body, 1), 8 * size
    counts = [min(length, count - start) for start in range(0, count, length)]
    values = stream_values(body, counts, length, size, seen)
    for i in range(row, count if mode == 1 else 0):
        values[i] += values[i - row] - values[0]
    inverted = (1 << width - 1) - (1 << kept) if element & 8 else 0
    values = [value ^ inverted if wrap(value, width) < 0 else value for value in values]
    order = "big" if element & 4 else "little"
    return b"".join((value % (1 << width)).to_bytes(size, order) for value in values)


def decode(chunk, seen):
    """The chunk's bytes. The kinds of band and stream in it are added to the set `seen`."""
    source = io.BytesIO(chunk)
    zero, version, element, length, total, row = struct.unpack("<IBBHII", take(source, 16))
    assert (zero, version) == (0, 1)
    size = 1 << element % 4
    tail = take(source, total % size)
    assert zlib.crc32(chunk[: source.tell()]) == field(source, 4)
    bands = []
    for index, start in enumerate(range(0, total // size, 32 * length)):
        body_size, checksum = field(source, 4), field(source, 4)
        body, count = io.BytesIO(take(source, body_size)), min(32 * length, total // size - start)
        bands.append(band_bytes(body, count, element, length, row, seen))
        assert (body.read(), zlib.crc32(bands[-1], index)) == (b"", checksum)
    assert source.read() == b""
    return b"".join(bands) + tail
