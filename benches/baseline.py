"""`make bench-baseline`: the coders against the fastest of some earlier builds, on one thread.

All are loaded into one process and run alternately. The best run of each is compared.
"""

import argparse
import ctypes
import os
import time
from collections.abc import Iterator
from ctypes import byref, c_size_t, c_uint, c_void_p
from pathlib import Path

import numpy as np

import signals
from signals import Array

TURNS = 25
BYTES_PER_TURN = 4 << 20
SECONDS_PER_CASE = 3
# Past these, a case is flagged, and the run fails.
LEAST_SPEED, MOST_SIZE = 0.9, 1.01
# An encoder that writes this little may take twice as long.
REWARDED_SIZE = 0.97


class Coder:
    """One library's buffer functions, on one chunk."""

    def __init__(self, library: ctypes.CDLL, data: Array, given: list[int]) -> None:
        self.library, self.data = library, np.ascontiguousarray(data)
        self.chunk, self.decoded = np.empty(2 * data.nbytes + 99, "u1"), np.empty_like(self.data)
        element = data.itemsize.bit_length() - 1 + 8 * (data.dtype.kind == "f")
        options, count, dims = (c_uint * 16)(), c_size_t(), (c_size_t * data.ndim)(*data.shape)
        asked = (c_uint * len(given))(*given), c_size_t(len(given))
        shape = element, dims, c_size_t(data.ndim)
        library.deltarice_stored_options(*asked, *shape, options, byref(count))
        self.repeats = 1 + BYTES_PER_TURN // max(data.nbytes, 1)
        self.options, self.size = (options, count), c_size_t()

    def seconds(self) -> list[float]:
        """For one encoding and for one decoding."""
        data, chunk, decoded = (
            (c_void_p(each.ctypes.data), c_size_t(each.nbytes))
            for each in (self.data, self.chunk, self.decoded)
        )
        encoding = *self.options, *data, *chunk, byref(self.size)
        decoding = *self.options, chunk[0], self.size, *decoded, byref(c_size_t())
        found = []
        self.decoded.reshape(-1)[:8] = 0
        for name, arguments in ("encode", encoding), ("decode", decoding):
            function, start = getattr(self.library, f"deltarice_{name}"), time.perf_counter()
            for _ in range(self.repeats):
                function(*arguments)
            found.append((time.perf_counter() - start) / self.repeats)
        if self.decoded.tobytes() != self.data.tobytes():
            raise AssertionError("wrong samples")
        return found


def cases(waveforms: str, others: str) -> Iterator[tuple[str, Array, list[int]]]:
    """Each with its name, and the filter's options, which start with 0 for the adaptive format."""
    names = signals.REAL if waveforms else [signals.STAND_IN]
    sets = {name: signals.load(name, waveforms) for name in names}
    sets = {
        name: np.resize(once, (2**19 // len(once[0]), len(once[0]))) for name, once in sets.items()
    }
    for (name, data), m in zip(sets.items(), (16, 64, 4, 4), strict=False):
        yield f"classic, {name}, 1 MiB", data, [m]
    first = sets[names[0]]
    length = first.shape[1]
    # Quiet and noisy channels in one chunk, so that no single m suits them all.
    mixed = np.stack([np.resize(data, first.shape) for data in sets.values()], axis=1)
    for name, data in (*sets.items(), ("a mix", mixed.reshape(-1, length)[: len(first)])):
        for k in range(11):
            yield f"sweep, {name}, m = {1 << k}", data, [1 << k]
    for rows in 1, 4, 16, 20:
        yield f"classic, segments: {rows}", first[:rows], [16, length]
    yield "classic, segments of 256", first, [16, 256]
    yield "classic, three taps", first, [32, length, 3, 1, -2, 1]
    yield "classic, six taps", first, [32, length, 6, 1, -1, 0, 0, 1, -1]
    yield "classic, uncached output", np.resize(first, (4000, length)), [16, length]
    for name, data in sets.items():
        yield f"adaptive, {name}, 1 MiB", data, [0]
    yield "adaptive, one waveform, 16 kB", first[:1], [0]
    yield "adaptive, two waveforms, 32 kB", first[:2], [0]
    yield "adaptive, 32 by 512 samples, 32 kB", first[:32, 3800:4312], [0]
    for path in sorted(Path(others).glob("*.npy")) if others else ():
        if (data := np.load(path)).dtype.kind in "iuf" and data.dtype.isnative:
            yield f"adaptive, {path.stem}", data, [0]


def best_seconds(coders: list[Coder]) -> Array:
    """For each coder, those of its fastest encoding and decoding."""
    turns: list[list[list[float]]] = []
    deadline = time.perf_counter() + SECONDS_PER_CASE
    while len(turns) < TURNS and (len(turns) < 5 or time.perf_counter() < deadline):
        turns.append([each.seconds() for each in coders])
    return np.array(np.min(turns, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs="+", type=Path, help="earlier libraries, then this one")
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    parser.add_argument("--signals", default="", help="a folder of .npy files from other fields")
    parser.add_argument("--only", default="", help="run the cases that have this in their name")
    arguments = parser.parse_args()
    os.environ["DELTARICE_THREADS"] = "1"
    libraries = [ctypes.CDLL(str(path.resolve())) for path in arguments.libraries]
    print(f"| Kernel: {os.environ.get('DELTARICE_KERNEL', 'fastest')} | Size | GB/s | Speed |")
    print("|---|--:|--:|--:|")
    losses = []
    for name, data, options in cases(arguments.waveforms, arguments.signals):
        if arguments.only in name:
            *_, latest, ours = coders = [Coder(library, data, options) for library in libraries]
            # A buffer's address alone can change the speed by a tenth, so all use the same buffers.
            for coder in coders:
                coder.chunk, coder.decoded = ours.chunk, ours.decoded
            *earlier, seconds = best_seconds(coders)
            size, speeds = ours.size.value / latest.size.value, np.min(earlier, axis=0) / seconds
            pairs = data.nbytes / seconds / 1e9, speeds
            cells = " | ".join("{:.2f} / {:.2f}".format(*pair) for pair in pairs)
            least = 0.5 if size <= REWARDED_SIZE else LEAST_SPEED, LEAST_SPEED
            has_lost = size > MOST_SIZE or bool(any(speeds < least))
            losses += [name] * has_lost
            print(f"| {name} | {size:.3f} | {cells} |{' LOSS' * has_lost}", flush=True)
    if losses:
        raise SystemExit(
            f"These lost a tenth of their speed or 1% of their size: {'; '.join(losses)}"
        )


if __name__ == "__main__":
    main()
