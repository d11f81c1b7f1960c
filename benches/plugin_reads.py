"""`make bench-baseline`: reads through the plugin, against an earlier build and Blosc LZ4.

Both builds are loaded into one process, and are registered with HDF5 alternately.
"""

import argparse
import ctypes
import tempfile
import time
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np

import signals
from signals import Array

FILTER_ID, M, TURNS, SAMPLES = 32025, 16, 41, 1 << 23
# A waveform's samples, the waveforms in a chunk, and the segment length if it is not the default.
CASES = [
    (1024, 1),
    (8192, 1),
    (8192, 4),
    (8192, 16),
    (8192, 64),
    (8192, 16, 2048),
    (8192, 64, 2048),
]


def seconds(path: Path, name: str, library: ctypes.CDLL, data: Array, out: Array) -> float:
    h5py.h5z.register_filter(library.H5PLget_plugin_info())
    out[0] = 0
    with h5py.File(path) as file:
        start = time.perf_counter()
        file[name].read_direct(out)
        taken = time.perf_counter() - start
    if not np.array_equal(out, data):
        raise AssertionError("wrong samples")
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs=2, type=Path, help="the earlier library, and this one")
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    arguments = parser.parse_args()
    earlier, ours = (ctypes.CDLL(str(path.resolve())) for path in arguments.libraries)
    earlier.H5PLget_plugin_info.restype = ours.H5PLget_plugin_info.restype = ctypes.c_void_p
    h5py.h5z.register_filter(ours.H5PLget_plugin_info())
    folder = arguments.waveforms
    waveforms = signals.load(signals.REAL[0] if folder else signals.STAND_IN, folder)
    print("| Plugin reads | GB/s | Over the earlier build | Over Blosc LZ4 |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as place:
        for length, rows, *segment in CASES:
            data = np.resize(waveforms, (SAMPLES // length, length))
            with h5py.File(path := Path(place, "x.h5"), "w") as file:
                storage = {"data": data, "chunks": (rows, length)}
                file.create_dataset(
                    "x", **storage, compression=FILTER_ID, compression_opts=(M, *segment)
                )
                file.create_dataset("blosc", **storage, **hdf5plugin.Blosc("lz4"))
            out, sides = np.empty_like(data), [("x", ours), ("x", earlier), ("blosc", ours)]
            turns = np.array(
                [[seconds(path, *side, data, out) for side in sides] for _ in range(TURNS)]
            )
            _, *ratios = np.median(turns / turns[:, :1], axis=0)
            label = f"{rows} of {length // 512} kB" + "".join(f", `l` = {each}" for each in segment)
            speed = data.nbytes / np.median(turns[:, 0]) / 1e9
            print(f"| {label} | {speed:.2f} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
