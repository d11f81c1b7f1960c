"""Reads of a few waveforms, and of a file that is not in the page cache."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import signals
from signals import Array
from speed import BYTES, TMPFS, Route, routes

CHUNK_ROWS = 2000
TURNS = 5
NAMES = [
    "no filter",
    "deltarice, direct",
    "deltarice, plugin",
    "deltarice adaptive, direct",
    "deltarice adaptive, plugin",
    "b2h5py Blosc2 LZ4",
]


def _timed(read: Callable[[], Array], expected: Array) -> float:
    start = time.perf_counter()
    values = read()
    seconds = time.perf_counter() - start
    if not np.array_equal(values, expected):
        raise AssertionError("wrong samples")
    return seconds


def _one_row(path: Path, route: Route, data: Array, rng: np.random.Generator) -> float:
    with h5py.File(path) as file:
        dataset = route.reader(file["x"])
        rows = [*range(0, len(data), CHUNK_ROWS), *rng.integers(0, len(data), 20).tolist()]
        seconds = [_timed(partial(dataset.__getitem__, row), data[row]) for row in rows]
    return float(np.median(seconds[-20:]))


def _freshly_opened(path: Path, route: Route, data: Array, index: Any) -> float:
    def read() -> Array:
        with h5py.File(path) as file:
            return np.asarray(route.reader(file["x"])[index])

    return _timed(read, data[index])


def _drop_from_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def rows(waveforms: Array, disk: Path) -> list[list[str]]:
    data, known = signals.repeated(waveforms, BYTES, CHUNK_ROWS), routes(waveforms)
    rng = np.random.default_rng(0)
    few = np.sort(rng.choice(len(data), len(data) // 100, replace=False))
    with (
        tempfile.TemporaryDirectory(dir=TMPFS) as warm,
        tempfile.TemporaryDirectory(dir=disk) as cold,
    ):
        for path in (Path(place, name) for place in (warm, cold) for name in NAMES):
            with h5py.File(path, "w") as file:
                chunks = CHUNK_ROWS, data.shape[1]
                file.create_dataset("x", data=data, chunks=chunks, **known[path.name].options)

        def turn(name: str) -> list[float]:
            _drop_from_cache(Path(cold, name))
            return [
                1e6 * _one_row(Path(warm, name), known[name], data, rng),
                1e3 * _freshly_opened(Path(warm, name), known[name], data, few),
                data.nbytes
                / 1e6
                / _freshly_opened(Path(cold, name), known[name], data, slice(None)),
            ]

        medians = np.median([list(map(turn, NAMES)) for _ in range(TURNS)], axis=0)
    head = ["Route", "One waveform, µs", "A sorted 1%, ms", "All, from a cold disk, MB/s"]
    cells = [[f"{value:,.0f}" for value in row] for row in medians]
    return [head, *([name, *row] for name, row in zip(NAMES, cells, strict=True))]
