"""The direct route against the best that a user can do without us: a contiguous dataset.

The runs are interleaved on tmpfs, and the fastest of each are compared. Every read is checked.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

import deltarice
import signals
from signals import Array
from speed import BYTES, TMPFS

Result = TypeVar("Result")

TURNS = 7
MOST_STEAL = 0.03
# The waveforms in a chunk, their length if they are cut shorter, and whether it has fletcher32.
CASES = [(1, 1024, False), *((count, 0, False) for count in (1, 64, 2000)), (2000, 0, True)]
HEAD = [
    "Write",
    "Read",
    "`read_direct`",
    "As float32",
    "Plugin read",
    "C write",
    "C read",
]


def _undisturbed(measure: Callable[[], Result]) -> Result:
    """Measures again if other guests of the machine took over 3% of its time."""

    def ticks() -> Array:
        return np.array(Path("/proc/stat").read_text().split()[1:9], float)

    for _ in range(5):
        before, result = ticks(), measure()
        spent = ticks() - before
        if spent[-1] <= MOST_STEAL * spent.sum():
            return result
    raise RuntimeError("this machine is too busy to measure on")


def _turn(path: Path, data: Array, kept: Array, options: dict[str, Any]) -> list[float]:
    """The seconds of each column that is measured from Python."""
    wrap = deltarice.fast if options else lambda dataset: dataset
    start = time.perf_counter()
    with h5py.File(path, "w") as file:
        wrap(file.create_dataset("x", data.shape, data.dtype, **options))[...] = data
    seconds = [time.perf_counter() - start]
    kept.fill(0)
    reads: list[Callable[[h5py.Dataset], Any]] = [
        lambda dataset: wrap(dataset)[...],
        lambda dataset: wrap(dataset).read_direct(kept) or kept,
        lambda dataset: wrap(dataset).astype("f4")[...],
        lambda dataset: dataset[...],
    ]
    for read in reads:
        start = time.perf_counter()
        with h5py.File(path) as file:
            values = read(file["x"])
        seconds.append(time.perf_counter() - start)
        if not np.array_equal(values, data):
            raise AssertionError(f"wrong samples with {options}")
        del values
    path.unlink()
    return seconds


def build(name: str, folder: Path) -> Path:
    """Compiles one of the benchmarks that are written in C."""
    root, library = Path(__file__).resolve().parents[1], deltarice.PLUGIN_PATH
    source, linking = (
        root / f"benches/{name}.c",
        [f"-L{library}", f"-Wl,-rpath,{library}", "-ldeltarice"],
    )
    command = ["h5cc", "-shlib", "-O2", f"-I{root}/include", str(source), *linking, "-o", name]
    subprocess.run(command, cwd=folder, check=True)
    return folder / name


def rows(name: str, folder: str) -> list[list[str]]:
    once = signals.load(name, folder)
    whole = signals.repeated(once, BYTES, 4000)
    filter = deltarice.tune(once, start=(1, -1), step=0).filter
    with tempfile.TemporaryDirectory(dir=TMPFS) as place, tempfile.TemporaryDirectory() as built:
        path, samples, program = (
            Path(place, "x.h5"),
            Path(place, "samples"),
            build("route", Path(built)),
        )
        whole.tofile(samples)

        def row(count: int, length: int, checks: bool) -> list[str]:
            data = whole.reshape(-1, length or whole.shape[1])
            kept = np.empty_like(data)
            ours = {"chunks": (count, data.shape[1]), "compression": filter, "fletcher32": checks}

            def measure() -> Array:
                turns = [
                    [_turn(path, data, kept, side) for side in ({}, ours)] for _ in range(TURNS)
                ]
                words = program, samples, data.shape[1], count, filter.m, int(checks), TURNS, path
                in_c = np.array(subprocess.check_output(list(map(str, words))).split(), float)
                return np.hstack([np.min(turns, axis=0), in_c.reshape(2, 2)])

            base, seconds = _undisturbed(measure)
            cells = [
                f"{a / b:.2f} ({data.nbytes / b / 1e9:.1f})"
                for a, b in zip(base, seconds, strict=True)
            ]
            return [f"{count} of {data.shape[1]:,}{', fletcher32' * checks}", *cells]

        table = [row(*case) for case in CASES]
    return [["Waveforms in a chunk", *HEAD], *table]
