"""Times filters through h5py on tmpfs. The filters take turns, and every read is checked."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np

import deltarice
import signals

BYTES = 64_000_000
TURNS = 9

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

    def median(self) -> signals.Array:
        return np.asarray(np.median(self.speeds, axis=0))

    def over(self, other: "Timings") -> signals.Array:
        return np.asarray(np.median(self.speeds / other.speeds, axis=0))


def _round_trip(path: Path, data: signals.Array, options: dict[str, Any]) -> tuple[float, ...]:
    start = time.perf_counter()
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=data, **options)
    written = time.perf_counter()
    with h5py.File(path) as file:
        read_back = file["x"][...]
    end = time.perf_counter()
    with h5py.File(path) as file:
        size = file["x"].id.get_storage_size()
    path.unlink()
    if not np.array_equal(read_back, data):
        raise AssertionError(f"wrong samples with {options}")
    return (
        size / data.nbytes,
        data.nbytes / 1e6 / (written - start),
        data.nbytes / 1e6 / (end - written),
    )


def _measure(name: str, folder: str, rows: int, filters: list[str]) -> dict[str, Timings]:
    once = signals.load(name, folder)
    data, m = signals.repeated(once, BYTES, rows), deltarice.tune(once, start=(1, -1), step=0).m
    known = OTHERS | {
        "deltarice": dict(deltarice.DeltaRice(m)),
        "deltarice, l = -1": dict(deltarice.DeltaRice(m, -1)),
        "deltarice adaptive": dict(deltarice.Adaptive()),
    }
    options = [known[filter] | {"chunks": (rows, data.shape[1])} for filter in filters]
    with tempfile.TemporaryDirectory(
        dir="/dev/shm" if os.path.isdir("/dev/shm") else None
    ) as place:
        turns = np.array(
            [
                [_round_trip(Path(place, "x.h5"), data, each) for each in options]
                for _ in range(TURNS)
            ]
        )
    return {filter: Timings(turns[0, at, 0], turns[:, at, 1:]) for at, filter in enumerate(filters)}


def measure(
    name: str, folder: str, rows: int, filters: list[str], **variables: str
) -> dict[str, Timings]:
    """In a new process, because the filter reads its environment once."""
    os.environ.update(variables)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, name, folder, rows, filters).result()
    finally:
        for variable in variables:
            del os.environ[variable]
