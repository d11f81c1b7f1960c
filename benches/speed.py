"""Times filters through h5py on tmpfs. Their runs are interleaved, and every read is checked."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import b2h5py
import h5py
import hdf5plugin
import numpy as np

import deltarice
import signals

Result = TypeVar("Result")

BYTES = 256_000_000
TURNS = 7
TMPFS = "/dev/shm" if os.path.isdir("/dev/shm") else None

OTHERS: dict[str, dict[str, Any]] = {
    "no filter": {},
    "Blosc LZ4": dict(hdf5plugin.Blosc("lz4", shuffle=hdf5plugin.Blosc.SHUFFLE)),
    "Bitshuffle": dict(hdf5plugin.Bitshuffle()),
    "Blosc2 Zstd": dict(hdf5plugin.Blosc2("zstd", 1)),
    "szip": {"compression": "szip", "compression_opts": ("nn", 32)},
    "LZF": {"compression": "lzf", "shuffle": True},
    "gzip": {"compression": "gzip", "shuffle": True},
}


@dataclass
class Timings:
    size: float
    speeds: signals.Array
    """MB/s of each turn, writing and reading."""
    cpu: signals.Array
    """The same, for each second of CPU time."""

    def median(self) -> signals.Array:
        return np.asarray(np.median(self.speeds, axis=0))

    def over(self, other: "Timings") -> signals.Array:
        return np.asarray(np.median(self.speeds / other.speeds, axis=0))

    def cpu_over(self, other: "Timings") -> signals.Array:
        return np.asarray(np.median(other.cpu / self.cpu, axis=0))


@dataclass
class Route:
    options: dict[str, Any]
    writer: Callable[[h5py.Dataset], Any] = lambda dataset: dataset
    reader: Callable[[h5py.Dataset], Any] = lambda dataset: dataset


def _clocks() -> signals.Array:
    return np.array([time.perf_counter(), time.process_time()])


def _round_trip(path: Path, data: signals.Array, rows: int, route: Route) -> list[float]:
    """The size, then the rates of writing and reading by the wall's clock and by the CPU's."""
    start = _clocks()
    with h5py.File(path, "w") as file:
        chunks = rows, data.shape[1]
        dataset = file.create_dataset("x", data.shape, data.dtype, chunks=chunks, **route.options)
        route.writer(dataset)[...] = data
    written = _clocks()
    with h5py.File(path) as file:
        read_back = route.reader(file["x"])[:]
    end = _clocks()
    with h5py.File(path) as file:
        size = file["x"].id.get_storage_size()
    path.unlink()
    if not np.array_equal(read_back, data):
        raise AssertionError(f"wrong samples with {route.options}")
    seconds = np.column_stack([written - start, end - written]).ravel()
    return [size / data.nbytes, *(data.nbytes / 1e6 / seconds)]


def routes(waveforms: signals.Array) -> dict[str, Route]:
    classic = dict(deltarice.tune(waveforms, start=(1, -1), step=0).filter)
    ours: dict[str, dict[str, Any]] = {
        "deltarice": classic,
        "deltarice fletcher32": classic | {"fletcher32": True},
        "deltarice adaptive": dict(deltarice.Adaptive()),
    }
    known = {name: Route(options) for name, options in OTHERS.items()}
    for name, options in ours.items():
        known[f"{name}, plugin"] = Route(options)
        known[f"{name}, direct"] = Route(options, deltarice.fast, deltarice.fast)
    known["b2h5py Blosc2 LZ4"] = Route(dict(hdf5plugin.Blosc2("lz4")), reader=b2h5py.B2Dataset)
    return known


def _measure(
    name: str, folder: str, rows: int, filters: list[str], least_bytes: int
) -> dict[str, Timings]:
    once = signals.load(name, folder)
    data, known = signals.repeated(once, least_bytes, rows), routes(once)
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        turns = np.array(
            [
                [_round_trip(Path(place, "x.h5"), data, rows, known[each]) for each in filters]
                for _ in range(TURNS)
            ]
        )
    return {
        filter: Timings(turns[0, at, 0], turns[:, at, 1:3], turns[:, at, 3:])
        for at, filter in enumerate(filters)
    }


def in_new_process(
    variables: dict[str, str], function: Callable[..., Result], *arguments: object
) -> Result:
    """The filter reads its environment only once."""
    os.environ.update(variables)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        for variable in variables:
            del os.environ[variable]


def measure(
    name: str,
    folder: str,
    rows: int,
    filters: list[str],
    least_bytes: int = BYTES,
    variables: dict[str, str] | None = None,
) -> dict[str, Timings]:
    return in_new_process(variables or {}, _measure, name, folder, rows, filters, least_bytes)
