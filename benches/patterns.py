"""The route's time over h5py's: for small, repeated transfers, and for reads of gzip datasets.

`python benches/patterns.py [WAVEFORMS.npy]` prints the table for gzip alone.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import deltarice
import signals
from signals import Array
from speed import TMPFS

TURNS = 7
DATA = np.random.default_rng(0).integers(-8, 9, (2000, 1000)).cumsum(1).astype("i2")
PLACES = np.random.default_rng(1).integers(0, 1999, 3000).tolist()


def _columns(dataset: Any) -> None:
    for column in range(200):
        dataset[:, column]


def _add_to_columns(dataset: Any) -> None:
    for column in range(200):
        dataset[:, column] += 1


def _append(dataset: Any) -> None:
    for row in DATA[:1000]:
        dataset.resize(len(dataset) + 1, 0)
        dataset[-1] = row
        dataset[-20:]


# Each with the file's mode, and the keywords that create its dataset.
ROWS = {"data": DATA, "chunks": (100, 1000)}
PATTERNS: dict[str, tuple[Callable[[Any], object], str, dict[str, Any]]] = {
    "`ds[:, j]` in a loop": (_columns, "r", ROWS),
    "`ds[:, j] += 1` in a loop": (_add_to_columns, "r+", ROWS),
    "`for row in ds`, automatic chunks": (lambda ds: [None for _ in ds], "r", {"data": DATA}),
    "Random rows": (lambda ds: [ds[at][0] for at in PLACES], "r", ROWS),
    "Random windows of a series": (
        lambda ds: [ds[1000 * at : 1000 * at + 1500][0] for at in PLACES],
        "r",
        {"data": DATA.ravel(), "chunks": (100_000,)},
    ),
    "Append a row, then read the last 20": (_append, "r+", ROWS | {"maxshape": (None, 1000)}),
}


def _ratio(path: Path, name: str, filter: object) -> float:
    pattern, mode, keywords = PATTERNS[name]

    def cpu(wrap: Callable[[h5py.Dataset], Any]) -> float:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", compression=filter, **keywords)
        start = time.process_time()
        with h5py.File(path, mode, rdcc_nbytes=8 << 20) as file:
            pattern(wrap(file["x"]))
        return time.process_time() - start

    plain, direct = np.min([[cpu(lambda ds: ds), cpu(deltarice.fast)] for _ in range(TURNS)], 0)
    return float(direct / plain)


def rows() -> list[list[str]]:
    filters = deltarice.DeltaRice(), deltarice.Adaptive()
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        path = Path(place, "x.h5")
        body = [
            [name, *(f"{_ratio(path, name, each):.2f}" for each in filters)] for name in PATTERNS
        ]
    return [["Pattern", "Classic", "Adaptive"], *body]


def _read_each(group: h5py.Group, indexes: Any) -> None:
    for name in group:
        dataset = group[name]
        for index in indexes:
            dataset[index]


def _store_gzip(file: h5py.File, waveforms: Array) -> None:
    def store(name: str, data: Array, chunks: Any, count: int = 1, shuffle: bool = True) -> None:
        group = file.create_group(name)
        group.create_dataset("0", data=data, chunks=chunks, compression="gzip", shuffle=shuffle)
        for at in range(1, count):
            group.copy("0", str(at))

    samples = np.resize(waveforms, (2000, 8192))
    large = file.create_dataset(
        "large/0",
        (1 << 16, 8192),
        samples.dtype,
        chunks=(64, 8192),
        compression="gzip",
        shuffle=True,
    )
    large[:64] = samples[:64]
    chunk = large.id.read_direct_chunk((0, 0))[1]
    for row in range(64, len(large), 64):
        large.id.write_direct_chunk((row, 0), chunk)
    series = samples.ravel()
    records = np.rec.fromarrays([series[:999_999], series[1:1_000_000] / 3, series[:999_999] > 9])
    store("automatic", samples, True)
    store("unshuffled", samples, True, shuffle=False)
    store("floats", samples[:500] * 0.37, True)
    store("records", records, (20_000,))
    store("tiny chunks", series[:2_000_000], (100,))
    store("rows", DATA, (100, 1000))
    store("medium", samples[:100], True, count=100)
    store("small", series[:30_000], True, count=1000)
    store("tiny", series[:100], True, count=2000)


# Each with the group that it reads.
GZIP_PATTERNS: dict[str, tuple[str, Any]] = {
    "All of 1 GiB, in chunks of 1 MiB": ("large", [...]),
    "All, automatic chunks": ("automatic", [...]),
    "All, without shuffle": ("unshuffled", [...]),
    "All, float64": ("floats", [...]),
    "All, records of 11 bytes": ("records", [...]),
    "All, chunks of 200 bytes": ("tiny chunks", [...]),
    "One column of 128 MiB": ("large", [np.s_[:8192, 5]]),
    "128 MiB, a chunk at a time": ("large", [np.s_[at : at + 64] for at in range(0, 8192, 64)]),
    "128 MiB, 100 rows at a time": ("large", [np.s_[at : at + 100] for at in range(0, 8192, 100)]),
    "Every row, automatic chunks": ("automatic", range(2000)),
    "Columns, in the cache": ("rows", [np.s_[:, at] for at in range(200)]),
    "Random rows, in the cache": ("rows", PLACES),
    "Random elements, in the cache": ("rows", [(at, at // 2) for at in PLACES] * 10),
    "Random windows, in the cache": ("rows", [np.s_[at : at + 2] for at in PLACES] * 10),
    "100 datasets of 1.6 MB": ("medium", [...]),
    "1,000 datasets of 60 kB": ("small", [...]),
    "2,000 datasets of 200 bytes": ("tiny", [...]),
    "1,000 datasets of 60 kB, 100 elements of each": ("small", range(100)),
    "100 datasets of 1.6 MB, each twice": ("medium", [..., ...]),
}


def gzip_rows(waveforms: Array) -> list[list[str]]:
    """Plain h5py and `accelerate()` take turns, and their best turns are compared."""

    def seconds(context: Callable[[], Any], group: str, indexes: Any) -> float:
        with context(), h5py.File(path, rdcc_nbytes=8 << 20) as file:
            start = time.perf_counter()
            _read_each(file[group], indexes)
            return time.perf_counter() - start

    table = [["Read", "h5py, ms", "Direct, ms", "Time over h5py's"]]
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        with h5py.File(path := Path(place, "x.h5"), "w") as file:
            _store_gzip(file, waveforms)
        for name, pattern in GZIP_PATTERNS.items():
            turns: list[list[float]] = []
            while len(turns) < 2 or (len(turns) < 3 * TURNS and np.sum(turns) < 1.5):
                turns += [[seconds(way, *pattern) for way in (nullcontext, deltarice.accelerate)]]
            plain, direct = 1e3 * np.min(turns, 0)
            table.append([name, f"{plain:,.0f}", f"{direct:,.0f}", f"{direct / plain:.2f}"])
    return table


if __name__ == "__main__":
    for row in gzip_rows(np.load(sys.argv[1]) if sys.argv[1:] else signals.synthetic()):
        print("|", " | ".join(row), "|")
