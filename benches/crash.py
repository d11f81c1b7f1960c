"""Flushing thousands of appenders against plain h5py, and `recover` against `cp` and `verify`.

If OTHER_PYTHON names a Python with another release, `recover` is also timed against that.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import deltarice
from signals import Array
from speed import TMPFS

TURNS = 5


def _create(file: h5py.File, name: str, length: int, **filters: object) -> h5py.Dataset:
    shape = {"shape": (0, length), "maxshape": (None, length), "chunks": (1, length)}
    return file.create_dataset(name, dtype="i2", **shape, **filters)


def _flush_seconds(path: Path, channels: int, rows: Array, is_ours: bool) -> float:
    times = []
    with h5py.File(path, "w", libver=("v110", "v110")) as file:
        ours = {"fletcher32": True, **deltarice.DeltaRice()}
        datasets = [_create(file, str(at), rows.shape[1], **ours) for at in range(channels)]
        file.swmr_mode = True
        appenders = list(map(deltarice.Appender, datasets if is_ours else []))
        for turn in range(TURNS):
            for appender in appenders:
                appender.append(rows)
            for dataset in [] if is_ours else datasets:
                dataset.resize((turn + 1) * len(rows), axis=0)
                dataset[-len(rows) :] = rows
            start = time.perf_counter()
            deltarice.flush_all(appenders) if is_ours else file.flush()
            times.append(time.perf_counter() - start)
        deltarice.close_all(appenders)
    return min(times)


def _seconds(*commands: list[object]) -> float:
    start = time.perf_counter()
    for command in commands:
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return time.perf_counter() - start


def _recover_seconds(folder: Path, data: Array, other: str = "") -> list[float]:
    """On the file of a killed writer. The second time is that of `cp` and `verify` on the closed
    file, or of `recover` under the Python `other`.
    """
    path, killed, command = (
        folder / "x.h5",
        folder / "killed.h5",
        [sys.executable, "-m", "deltarice"],
    )
    with h5py.File(path, "w", libver=("v110", "v110")) as file:
        dataset = _create(file, "x", data.shape[1], fletcher32=True, **deltarice.DeltaRice())
        file.swmr_mode = True
        with deltarice.Appender(dataset) as appender:
            appender.append(data)
        shutil.copy(path, killed)
    recover = [*command, "recover", killed, folder / "out.h5", "--force"]
    plain = [["cp", path, folder / "out.h5"], [*command, "verify", folder / "out.h5"]]
    second = [[other, *recover[1:]]] if other else plain
    return list(np.min([(_seconds(recover), _seconds(*second)) for _ in range(3)], axis=0))


def rows(waveforms: Array) -> list[list[str]]:
    waveforms = waveforms.view("i2")
    found = {}
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        few = np.resize(waveforms, (4, 1024))
        for channels in 768, 3072:
            sides = [
                _flush_seconds(Path(place, "x.h5"), channels, few, ours) for ours in (True, False)
            ]
            found[f"`flush_all` of {channels:,} datasets, against `H5Fflush`"] = sides
        for count, length in (200_000, 1024), (50_000, 8192):
            data = np.resize(waveforms, (count, length))
            label = f"`recover` of {count:,} waveforms of {length // 512} kB, against"
            found[f"{label} `cp` and `verify`"] = _recover_seconds(Path(place), data)
            if other := os.environ.get("OTHER_PYTHON"):
                found[f"{label} another release"] = _recover_seconds(Path(place), data, other)
    cells = [[name, f"{a:.3f}", f"{b:.3f}", f"{a / b:.2f}"] for name, (a, b) in found.items()]
    return [["", "Ours, s", "The other, s", "Ratio"], *cells]
