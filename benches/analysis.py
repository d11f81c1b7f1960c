"""A run of 20 files as one virtual dataset, legend-lh5io, and many small datasets."""

import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import lh5
import numpy as np

import deltarice
from signals import Array
from speed import TMPFS

FILES, ROWS, LENGTH, TURNS = 20, 500, 8192, 9
STORAGE = {"chunks": (1, LENGTH), "fletcher32": True}


def _row(label: str, ours: Callable[[], object], other: Callable[[], object]) -> list[str]:
    def seconds(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    first, second = np.min([(seconds(ours), seconds(other)) for _ in range(TURNS)], axis=0)
    return [label, f"{1e3 * first:.1f}", f"{1e3 * second:.1f}", f"{first / second:.2f}"]


def _read(paths: list[Path], out: Array, cut: Array | None) -> None:
    """Opens each file, and reads its rows of the cut into its part of `out`."""
    first = done = 0
    with deltarice.accelerate():
        for path in paths:
            with h5py.File(path) as file:
                dataset = file["x"]
                count = rows = len(dataset)
                index = None
                if cut is not None:
                    count = len(index := np.flatnonzero(cut[first : first + rows]))
                if count:
                    dataset.read_direct(out[done : done + count], index)
                first, done = first + rows, done + count


def _write_run(folder: Path, data: Array, storage: dict[str, Any]) -> tuple[Path, list[Path]]:
    """The virtual dataset's file, and its sources."""
    paths = [folder / f"{part}.h5" for part in range(FILES)]
    layout = h5py.VirtualLayout((FILES * ROWS, LENGTH), data.dtype)
    with h5py.File(paths[0], "w") as file:
        file.create_dataset("x", data=data, **storage)
    for part, path in enumerate(paths):
        path.write_bytes(paths[0].read_bytes())
        layout[part * ROWS : (part + 1) * ROWS] = h5py.VirtualSource(path, "x", data.shape)
    with h5py.File(run := folder / "run.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    return run, paths


def _read_each(path: Path, indexes: list[Any]) -> None:
    with h5py.File(path) as file:
        dataset = file["x"]
        for index in indexes:
            dataset[index]


def _pattern_rows(folder: Path, data: Array) -> list[list[str]]:
    patterns: dict[str, list[Any]] = {
        "a loop over rows": list(range(4 * ROWS)),
        "slices of 100 rows": [slice(at, at + 100) for at in range(0, 4 * ROWS, 100)],
        "a 1% cut": [np.flatnonzero(np.random.default_rng(0).random(FILES * ROWS) < 0.01)],
        "four whole files": [slice(4 * ROWS)],
    }
    table = []
    for name, filter in (
        ("our filter", deltarice.tune(data).filter),
        ("LZF", {"compression": "lzf"}),
    ):
        run, _ = _write_run(folder, data, {**STORAGE, **filter})
        for pattern, indexes in patterns.items():
            label = f"Virtual dataset with {name}, {pattern}"
            table.append(_with_and_without(label, partial(_read_each, run, indexes)))
    return table


def _virtual_rows(folder: Path, data: Array) -> list[list[str]]:
    run, paths = _write_run(folder, data, {**STORAGE, **deltarice.tune(data).filter})
    cut = np.random.default_rng(0).random(FILES * ROWS) < 0.01
    table = []
    for name, dtype, rows in (
        ("all", data.dtype, None),
        ("as float32", "f4", None),
        ("a 1% cut", data.dtype, cut),
    ):
        out = np.zeros((FILES * ROWS if rows is None else rows.sum(), LENGTH), dtype)
        sides = [partial(_read, files, out, rows) for files in ([run], paths)]
        table.append(_row(f"Virtual dataset, {name}, against file by file", *sides))
    return table


def _with_and_without(label: str, call: Callable[[], object]) -> list[str]:
    def run(is_on: bool) -> None:
        with deltarice.accelerate() if is_on else nullcontext():
            call()

    return _row(f"{label}, against without", partial(run, True), partial(run, False))


def _read_traces(path: Path) -> None:
    with h5py.File(path) as file:
        for name in file:
            file[name][:]


def rows(waveforms: Array) -> list[list[str]]:
    data = np.resize(waveforms, (ROWS, LENGTH))
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        table = _virtual_rows(folder := Path(place), data) + _pattern_rows(folder, data)
        with h5py.File(legend := folder / "raw.lh5", "w") as file:
            group = file.create_group("waveform")
            group.attrs["datatype"] = "table{t0,dt,values}"
            for name in "t0", "dt":
                group[name] = np.ones(4 * ROWS)
                group[name].attrs["datatype"] = "array<1>{real}"
            filter = deltarice.tune(data).filter
            values = group.create_dataset("values", data=np.tile(data, (4, 1)), **STORAGE, **filter)
            values.attrs["datatype"] = "array_of_equalsized_arrays<1,1>{real}"
        table.append(_with_and_without("`lh5.read`", partial(lh5.read, "waveform", str(legend))))
        with h5py.File(traces := folder / "traces.h5", "w") as file:
            for at in range(2000):
                file.create_dataset(str(at), data=data[at % ROWS, :3000], chunks=(3000,), **filter)
        table.append(_with_and_without("2,000 short traces", partial(_read_traces, traces)))
    return [["", "Ours, ms", "The other, ms", "Ratio"], *table]
