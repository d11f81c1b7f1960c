"""`make bench-scale`: the command on many files and on one large one, and the optimiser's time."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py

import deltarice
import signals

FILE_BYTES = 20_000_000
LARGE_BYTES = 5_000_000_000

# A child's peak memory starts at its parent's size, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def compress(source: Path, *flags: str) -> tuple[float, float]:
    """Seconds, and the largest process's peak in MB. The command verifies what it writes."""
    target = source.with_name("out") / source.name
    target.parent.mkdir()
    command = [sys.executable, "-m", "deltarice", "compress", str(source), str(target), *flags]
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", _MEASURE, *command], env=os.environ | {"DELTARICE_THREADS": "1"}
    )
    seconds = time.perf_counter() - start
    shutil.rmtree(target.parent)
    return seconds, int(peak) * 1.024e-3


def many_files(place: Path, data: signals.Array) -> None:
    with h5py.File(place / "one.h5", "w") as file:
        file["waveforms"] = data
    for count in (20, 200):
        (place / str(count)).mkdir()
        for index in range(count):
            os.link(place / "one.h5", place / str(count) / f"{index}.h5")
    cases = [(20, 1), (200, 1), (200, 2)]
    turns = [
        [compress(place / str(count), f"--jobs={jobs}") for count, jobs in cases] for _ in range(3)
    ]
    for at, (count, jobs) in enumerate(cases):
        seconds, peak = map(statistics.median, zip(*(turn[at] for turn in turns), strict=True))
        rate = count * data.nbytes / 1e6 / seconds
        print(f"| {count} files, --jobs {jobs} | {seconds:.1f} | {rate:.0f} | {peak:.0f} |")
    growth = statistics.median(many[0] / few[0] for few, many, _ in turns)
    speed_up = statistics.median(one[0] / two[0] for _, one, two in turns)
    print(f"\nTime, 200 files over 20: {growth:.1f}. Speed, two jobs over one: {speed_up:.2f}.")


def large_file(place: Path, data: signals.Array) -> None:
    repeats = -(-LARGE_BYTES // data.nbytes)
    with h5py.File(place / "large.h5", "w") as file:
        dataset = file.create_dataset("x", (repeats * len(data), data.shape[1]), data.dtype)
        for start in range(0, len(dataset), len(data)):
            dataset[start : start + len(data)] = data
        began = time.perf_counter()
        deltarice.tune(dataset)
        tuning = time.perf_counter() - began
    seconds, peak = compress(place / "large.h5")
    rate = repeats * data.nbytes / 1e6 / seconds
    print(f"| one file of 5 GB | {seconds:.1f} | {rate:.0f} | {peak:.0f} |")
    print(f"| `tune` on it | {tuning:.2f} | | |")
    (place / "large.h5").unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    parser.add_argument("--place", default="/dev/shm", help="a folder with 8 GB free")
    arguments = parser.parse_args()
    name = signals.REAL[0] if arguments.waveforms else signals.STAND_IN
    data = signals.repeated(signals.load(name, arguments.waveforms), FILE_BYTES)
    print(f"Data: {name}" + ("" if arguments.waveforms else " (the real waveforms were left out)"))
    print("\n| One thread for each job | Seconds | MB/s | Peak MB |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory(dir=arguments.place) as place:
        large_file(Path(place), data)
        many_files(Path(place), data)


if __name__ == "__main__":
    main()
