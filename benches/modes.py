"""Reads of live and writable files, and threads on a busy machine.

`python benches/modes.py [WAVEFORMS.npy]` prints these two tables alone.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import deltarice
import signals
from signals import Array
from speed import TMPFS

LENGTH, TURNS = 8192, 7
MODES: dict[str, dict[str, Any]] = {
    "`swmr=True`": {"swmr": True},
    '`"r+"`': {"mode": "r+"},
    '`"r+"`, no chunk cache': {"mode": "r+", "rdcc_nbytes": 0},
}
# A turn lasts for many of the system's time slices.
TURN_SECONDS = 0.15


def _storage(rows: int) -> dict[str, Any]:
    return {"chunks": (rows, LENGTH), "fletcher32": True, **deltarice.DeltaRice(32)}


def _read_seconds(path: Path, how: dict[str, Any], index: Any, data: Array, is_on: bool) -> float:
    with deltarice.accelerate() if is_on else nullcontext(), h5py.File(path, **how) as file:
        start = time.perf_counter()
        found = file["x"][index]
        taken = time.perf_counter() - start
    if not np.array_equal(found, data[index]):
        raise AssertionError("wrong samples")
    return taken


def read_rows(waveforms: Array) -> list[list[str]]:
    data = np.resize(waveforms, (8000, LENGTH))
    cut = np.flatnonzero(np.random.default_rng(0).random(len(data)) < 0.02)
    table = [["Times as fast as the plugin", *MODES]]
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        for rows, (what, index) in product((1, 64), (("All", ...), ("A 2% cut", cut))):
            with h5py.File(path := Path(place, "x.h5"), "w", libver="v110") as file:
                file.create_dataset("x", data=data, maxshape=(None, LENGTH), **_storage(rows))
            table.append([f"{what}, {rows} to a chunk"])
            for how in MODES.values():
                turns = [
                    [_read_seconds(path, how, index, data, is_on) for is_on in (False, True)]
                    for _ in range(TURNS)
                ]
                plugin, direct = np.min(turns, axis=0)
                table[-1].append(f"{plugin / direct:.2f}")
    return table


@cache
def _arrays(folder: Path) -> tuple[Array, Array]:
    data = np.load(folder / "data.npy")
    return data, data.copy()


def _mean_seconds(folder: Path, rows: int, is_direct: bool, is_write: bool) -> float:
    """The mean, and not the best, since a stalled thread shows in only some of the calls."""
    data, out = _arrays(folder)
    wrap = deltarice.fast if is_direct else lambda dataset: dataset
    start, calls = time.perf_counter(), 0
    while (taken := time.perf_counter() - start) < TURN_SECONDS:
        with h5py.File(folder / "x.h5", "w" if is_write else "r") as file:
            if is_write:
                wrap(file.create_dataset("x", data.shape, data.dtype, **_storage(rows)))[...] = data
            else:
                wrap(file["x"]).read_direct(out)
        calls += 1
    if not np.array_equal(out, data):
        raise AssertionError("wrong samples")
    return taken / calls


@contextmanager
def _busy_processes(cores: list[int]) -> Iterator[None]:
    """Each is tied to a core, or a thread's share would depend on how they are spread."""
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**5))"
    others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in cores]
    try:
        for each, core in zip(others, cores, strict=True):
            os.sched_setaffinity(each.pid, {core})
        yield
    finally:
        for each in others:
            each.kill()
            each.wait()


def _one_thread() -> None:
    os.environ["DELTARICE_THREADS"] = "1"


def thread_rows(waveforms: Array) -> list[list[str]]:
    spawn, cores = multiprocessing.get_context("spawn"), list(os.sched_getaffinity(0))
    table = [["Time over that of one thread", "Idle", "Two busy processes for each core"]]
    with (
        tempfile.TemporaryDirectory(dir=TMPFS) as place,
        ProcessPoolExecutor(1, spawn) as default,
        ProcessPoolExecutor(1, spawn, _one_thread) as single,
    ):
        np.save(Path(place, "data.npy"), np.resize(waveforms, (2048, LENGTH)))

        def ratio(*case: Any) -> str:
            turns = [
                [
                    side.submit(_mean_seconds, Path(place), *case).result()
                    for side in (default, single)
                ]
                for _ in range(3)
            ]
            return f"{np.divide(*np.sum(turns, axis=0)):.2f}"

        for is_direct, rows in (False, 64), (False, 1024), (True, 1), (True, 64), (True, 1024):
            table.append([f"{'Direct' if is_direct else 'Plugin'}, {rows} to a chunk"])
            for others in [], 2 * cores:
                with _busy_processes(others):
                    table[-1].append(
                        " / ".join(ratio(rows, is_direct, each) for each in (True, False))
                    )
            time.sleep(0.5)  # The helpers may still be resting.
    return table


if __name__ == "__main__":
    loaded = np.load(sys.argv[1]) if sys.argv[1:] else signals.synthetic()
    for row in read_rows(loaded) + thread_rows(loaded):
        print("| " + " | ".join(row) + " |")
