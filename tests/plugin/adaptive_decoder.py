"""A decoder written from docs/adaptive-format.md alone, to prove that the page is enough."""

import io
import itertools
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
    differences, values, largest = [0] * 8, [base], (1 << width - 1) - 1
    for i in range(count):
        residual = codes.next(parameters[i // 64] - 1, width) if parameters[i // 64] else 0
        total = wrap(64 + sum(w * differences[-1 - j] for j, w in enumerate(weights)), 64)
        differences.append(wrap(residual + max(-largest - 1, min(largest, total // 128)), width))
        values.append(wrap((base if is_level else values[-1]) + (differences[-1] << shift), width))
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


def rice_elements(body, mode, count, element, length, row, seen):
    """As unsigned numbers, whatever the element's byte order."""
    size = 1 << element % 4
    if mode == 2:
        return [int.from_bytes(take(body, size), "big" if element & 4 else "little")] * count
    kept, width = field(body, 1), 8 * size
    counts = [min(length, count - start) for start in range(0, count, length)]
    values = stream_values(body, counts, length, size, seen)
    for i in range(row, count if mode == 1 else 0):
        values[i] += values[i - row] - values[0]
    inverted = (1 << width - 1) - (1 << kept) if element & 8 else 0
    return [value ^ inverted if wrap(value, width) < 0 else value for value in values]


def symbols(body, count, seen):
    first, last = take(body, 2)
    frequencies = {symbol: field(body, 2) for symbol in range(first, last + 1)}
    assert sum(frequencies.values()) == 4096
    slots = [(s, place) for s, frequency in frequencies.items() for place in range(frequency)]
    states = [field(body, 4) for _ in range(field(body, 1))]
    words, found = io.BytesIO(take(body, 2 * field(body, 4))), []
    seen.add("32 states" if len(states) == 32 else "few states")
    for turn in itertools.islice(itertools.cycle(range(len(states))), count):
        symbol, place = slots[states[turn] % 4096]
        state = frequencies[symbol] * (states[turn] // 4096) + place
        states[turn] = state if state >= 2**15 else state * 65536 + field(words, 2)
        found.append(symbol)
    assert (set(states), words.read()) == ({2**15}, b"")
    return found


class Transform:
    """Each method reads one kind of transform, and gives its `count` elements."""

    def __init__(self, body, count, element, seen):
        self.body, self.count, self.element, self.seen = body, count, element & ~4, seen
        self.size, self.integer = 1 << element % 4, element % 4

    def number(self, size=4):
        return field(self.body, size)

    def series(self, count, element):
        if not count:
            return []
        size, length, row = self.number(), self.number(2), self.number()
        return elements(io.BytesIO(take(self.body, size)), count, element, length, row, self.seen)

    def fields(self):
        record, columns = self.number(), []
        records = self.count * self.size // record
        while sum(size for size, _ in columns) < record:
            element, each = self.number(1), self.number()
            data = as_bytes(self.series(records * each, element & ~4), element)
            columns.append((len(data) // records, data))
        data = b"".join(
            data[i * size : (i + 1) * size] for i in range(records) for size, data in columns
        )
        return [
            int.from_bytes(data[i : i + self.size], "little")
            for i in range(0, len(data), self.size)
        ]

    def columns(self):
        columns = self.number()
        transposed = self.series(self.count, self.element)
        return [
            transposed[i % columns * (self.count // columns) + i // columns]
            for i in range(self.count)
        ]

    def gaps(self):
        repeats, fill, runs = self.number(1), self.number(self.size), self.number()
        self.seen.add(["fill", "repeats"][repeats])
        gaps, counts = self.series(runs, 2), self.series(runs, 2)
        kept, values = iter(self.series(sum(counts), self.element)), []
        for gap, count in zip(gaps, counts, strict=True):
            values += [fill] * gap + list(itertools.islice(kept, count))
            fill = values[-1] if repeats and values else fill
        return values

    def dictionary(self):
        span = self.number()
        self.seen.add("one table" if span == self.count else "many tables")
        sizes = self.series(-(-self.count // span), 2)
        tables, starts = self.series(sum(sizes), self.element), [0, *itertools.accumulate(sizes)]
        return [
            tables[starts[i // span] + rank] for i, rank in enumerate(self.series(self.count, 1))
        ]

    def scale(self):
        is_narrow, base, span = self.number(1), self.number(), self.number()
        lines = [struct.unpack("<?dd", take(self.body, 17)) for _ in range(0, self.count, span)]
        self.seen.update(
            ["narrow" if is_narrow else "wide", "one line" if len(lines) == 1 else "many lines"]
        )
        counts, values = (
            self.series(self.count, 2 - is_narrow),
            self.series(self.count, self.integer),
        )
        for i, count in enumerate(counts):
            divides, gain, offset = lines[i // span]
            self.seen.add("divides" if divides else "multiplies")
            n = float(wrap(base + wrap(count, 16 if is_narrow else 32), 32))
            predicted = (n / gain if divides else n * gain) + offset
            values[i] += int.from_bytes(
                struct.pack("<f" if self.size == 4 else "<d", predicted), "little"
            )
        return values

    def multiples(self):
        grid = self.number(self.size)
        quotients, remainders = (
            self.series(self.count, self.integer),
            self.series(self.count, self.integer),
        )
        return [q * grid + r for q, r in zip(quotients, remainders, strict=True)]

    def mix(self):
        length = self.number()
        weights = [
            b"",
            *(take(self.body, self.number(1)) for _ in range(length, self.count, length)),
        ]
        values = self.series(self.count, self.integer)
        for i in range(length, self.count):
            total = 32
            for j, weight in enumerate(weights[i // length], 1):
                source = i - j * length
                total += wrap(weight, 8) * wrap(
                    values[source] - values[source - i % length], 8 * self.size
                )
            values[i] += wrap(total, 64) >> 6
        return values

    def entropy(self):
        span, values = self.number(), []
        for start in range(0, self.count, span):
            (shift, accumulates), lowest = divmod(self.number(1), 2), self.number(self.size)
            self.seen.update(["shifted symbols"] * (shift > 0))
            found = symbols(self.body, min(span, self.count - start), self.seen)
            escapes = found.count(255) if self.size > 1 else 0
            escaped = iter(self.series(escapes, self.integer))
            self.seen.update(
                ["accumulates" if accumulates else "as they are"] + ["escapes"] * (escapes > 0)
            )
            residuals = [
                next(escaped) if escapes and s == 255 else lowest + (s << shift) for s in found
            ]
            values += itertools.accumulate(residuals) if accumulates else residuals
        return values

    def bins(self):
        (shift, accumulates), base = divmod(self.number(1), 2), self.number(self.size)
        bins = [(self.number(self.size), self.number(1)) for _ in range(1 + self.number(1))]
        self.seen.add("bins of differences" if accumulates else "bins of values")
        self.seen.update(["shifted bins"] * (shift > 0))
        self.seen.update(["a bin of over 57 bits"] * any(width > 57 for _, width in bins))
        found = symbols(self.body, self.count, self.seen)
        raw, residuals, at = self.body.read(), [], 0
        bits = "".join(f"{byte:08b}"[::-1] for byte in raw)
        for least, width in (bins[symbol] for symbol in found):
            residuals.append(least + int("0" + bits[at : at + width][::-1], 2))
            at += width
        assert (len(raw), bits[at:].count("1")) == (-(-at // 8), 0)
        sums = itertools.accumulate(residuals) if accumulates else residuals
        return [base + (each << shift) for each in sums]


TRANSFORMS = [
    "fields",
    "columns",
    "gaps",
    "dictionary",
    "scale",
    "multiples",
    "mix",
    "entropy",
    "bins",
]


def elements(body, count, element, length, row, seen):
    mode = field(body, 1)
    seen.add(["flat", "lorenzo", "constant block", *TRANSFORMS][mode])
    if mode < 3:
        values = rice_elements(body, mode, count, element, length, row, seen)
    else:
        values = getattr(Transform(body, count, element, seen), TRANSFORMS[mode - 3])()
    assert (len(values), body.read()) == (count, b"")
    return [value % (1 << (8 << element % 4)) for value in values]


def as_bytes(values, element):
    order = "big" if element & 4 else "little"
    return b"".join(value.to_bytes(1 << element % 4, order) for value in values)


def decode(chunk, seen):
    """The chunk's bytes. The kinds of series and stream in it are added to the set `seen`."""
    source = io.BytesIO(chunk)
    zero, version, element, length, total, row = struct.unpack("<IBBHII", take(source, 16))
    size = 1 << element % 4
    tail = take(source, total % size)
    assert zlib.crc32(chunk[: source.tell()]) == field(source, 4)
    blocks, own = [], set()
    for index, start in enumerate(range(0, total // size, 32 * length)):
        body_size, checksum = field(source, 4), field(source, 4)
        body, count = take(source, body_size), min(32 * length, total // size - start)
        blocks.append(
            as_bytes(elements(io.BytesIO(body), count, element, length, row, own), element)
        )
        assert zlib.crc32(blocks[-1], index) == checksum
    seen |= own
    needed = 3 if "bins" in own else 1 + any(transform in own for transform in TRANSFORMS)
    assert (zero, version, source.read()) == (0, needed, b"")
    return b"".join(blocks) + tail
