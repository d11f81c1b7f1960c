"""Events appended one at a time: an appender with a waveform to a chunk, against no filter.

The unfiltered dataset is resized and written in chunks of 64. The runs are interleaved on tmpfs,
and the fastest of each kind are compared.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import deltarice
from contiguous import build
from signals import Array
from speed import TMPFS

TURNS = 7
HEAD = ["Events a second", "Over no filter", "Slowest `append`, µs", "The same, no filter"]
# The samples of a waveform, the channels, and the events of all the channels.
IN_C = [(1024, 1, 50_000), (8192, 1, 10_000), (1024, 1000, 128_000)]


def _in_python(path: Path, data: Array, filter: deltarice.DeltaRice | None) -> tuple[float, float]:
    """The seconds for an event, and those of the slowest."""
    length = data.shape[1]
    with h5py.File(path, "w", libver=("v110", "v110")) as file:
        storage = {"maxshape": (None, length), "chunks": (1 if filter else 64, length)}
        dataset = file.create_dataset("x", (0, length), data.dtype, compression=filter, **storage)
        times = [time.perf_counter()]
        if filter:
            with deltarice.Appender(dataset) as appender:
                for waveform in data:
                    appender.append(waveform)
                    times.append(time.perf_counter())
        else:
            for row, waveform in enumerate(data):
                dataset.resize(row + 1, axis=0)
                dataset[row] = waveform
                times.append(time.perf_counter())
        file.flush()
        seconds = time.perf_counter() - times[0]
        if not np.array_equal(dataset, data):
            raise AssertionError("wrong samples")
    path.unlink()
    return seconds / len(data), np.diff(times).max()


def _row(label: str, turns: Array) -> list[str]:
    (base, base_slowest), (ours, slowest) = np.min(turns, axis=0)
    cells = f"{1 / ours:,.0f}", f"{base / ours:.2f}", f"{1e6 * slowest:,.0f}"
    return [label, *cells, f"{1e6 * base_slowest:,.0f}"]


def rows(waveforms: Array) -> list[list[str]]:
    filter = deltarice.tune(waveforms, start=(1, -1), step=0).filter
    table = [["Waveforms", *HEAD]]
    with tempfile.TemporaryDirectory(dir=TMPFS) as place, tempfile.TemporaryDirectory() as built:
        path, samples, program = (
            Path(place, "x.h5"),
            Path(place, "samples"),
            build("appending", Path(built)),
        )
        waveforms.tofile(samples)
        data = np.resize(waveforms, (4000, 8192))
        turns = [[_in_python(path, data, side) for side in (None, filter)] for _ in range(TURNS)]
        table.append(_row("Python, 16 kB", np.array(turns)))
        for length, channels, events in IN_C:
            words = program, samples, length, filter.m, channels, events, TURNS, path
            found = np.array(subprocess.check_output(list(map(str, words))).split(), float)
            label = f"C, {length // 512} kB" + f", {channels:,} channels" * (channels > 1)
            table.append(_row(label, found.reshape(TURNS, 2, 2)))
    return table
