"""`make bench-scale`: the command on a large file, on many datasets and on many files."""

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
import numpy as np

import signals

FILE_BYTES = 20_000_000
LARGE_BYTES = 2_000_000_000
COMMAND = [sys.executable, "-m", "deltarice"]

# A child's peak memory starts at its parent's size, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(*command: object, **variables: str) -> tuple[float, float]:
    """Seconds, and the largest process's peak in MB."""
    start = time.perf_counter()
    words = [sys.executable, "-c", _MEASURE, *map(str, command)]
    peak = subprocess.check_output(words, env=os.environ | variables)
    return time.perf_counter() - start, int(peak) * 1.024e-3


def compress(source: Path, *flags: str) -> tuple[float, float]:
    target = source.with_name("out")
    result = measured(*COMMAND, "compress", source, target, *flags, DELTARICE_THREADS="1")
    shutil.rmtree(target)
    return result


def paired(title: str, ours: list[object], peer: list[object], output: Path) -> None:
    """Both commands write `output`. Ours also verifies it."""
    turns = []
    for _ in range(3):
        theirs, _ = measured(*peer)
        output.unlink()
        seconds, peak = measured(*COMMAND, *ours)
        output.unlink()
        turns.append((seconds, theirs / seconds, peak))
    seconds, ratio, peak = map(statistics.median, zip(*turns, strict=True))
    print(f"| {title} | {seconds:.1f} | {ratio:.2f} | {peak:.0f} |", flush=True)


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
    source, output, repeats = place / "large", place / "out", -(-LARGE_BYTES // data.nbytes)
    copy: list[object] = ["sh", "-c", 'cp "$0" "$1" && cmp "$0" "$1"', source, output]
    with h5py.File(source, "w") as file:
        dataset = file.create_dataset("x", (repeats * len(data), data.shape[1]), data.dtype)
        for start in range(0, len(dataset), len(data)):
            dataset[start : start + len(data)] = data
    paired("`compress` 2 GB, beside `cp` and `cmp`", ["compress", source, output], copy, output)
    planned = statistics.median(
        measured(*COMMAND, "compress", source, output, "--dry-run")[0] for _ in range(3)
    )
    print(f"| The same with `--dry-run` | {planned:.2f} | | |")
    with source.open("wb") as raw:
        raw.writelines([data.tobytes()] * repeats)
    words = ["import", source, output, f"--dtype={data.dtype}", f"--length={data.shape[1]}"]
    paired("`import` 2 GB, beside `cp` and `cmp`", words, copy, output)
    measured(*COMMAND, *words)
    imported = output.rename(place / "imported")
    paired("`export` 2 GB, beside `cp` and `cmp`", ["export", imported, output], copy, output)
    source.unlink()
    imported.unlink()


def petabyte(place: Path, data: signals.Array) -> None:
    """Core-hours for 10^15 bytes of samples, from a file of 400 MB on one thread."""
    source, output = place / "source.h5", place / "out"
    samples = np.tile(data, (400_000_000 // data.nbytes, 1))
    gzip = {"chunks": (64, data.shape[1]), "compression": "gzip", "shuffle": True}
    for title, storage in ("Uncompressed", {}), ("Shuffle and gzip", gzip):
        with h5py.File(source, "w") as file:
            file.create_dataset("x", data=samples, **storage)
        words = *COMMAND, "compress", source, output, "--force"
        seconds = statistics.median(measured(*words, DELTARICE_THREADS="1")[0] for _ in range(3))
        rate = samples.nbytes / seconds
        print(f"| {title} | {rate / 1e6:.0f} | {1e15 / rate / 3600:.0f} |")


def many_datasets(place: Path, data: signals.Array) -> None:
    source, output = place / "reads.h5", place / "out"
    with h5py.File(source, "w") as file:
        for index in range(1000):
            read = data.ravel()[449 * index :][:30_000]
            file.create_dataset(f"read_{index}/signal", data=read, compression="gzip")
    repack: list[object] = ["h5repack", "-f", "SHUF", "-f", "GZIP=4", source, output]
    title = "`compress` 1000 gzip datasets of 30,000 samples, beside h5repack with gzip"
    paired(title, ["compress", source, output], repack, output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    parser.add_argument("--place", default="/dev/shm", help="a folder with 5 GB free")
    arguments = parser.parse_args()
    name = signals.REAL[0] if arguments.waveforms else signals.STAND_IN
    data = signals.repeated(signals.load(name, arguments.waveforms), FILE_BYTES)
    print(f"Data: {name}" + ("" if arguments.waveforms else " (the real waveforms were left out)"))
    with tempfile.TemporaryDirectory(dir=arguments.place) as place:
        print("\n| Default threads | Seconds | Speed over the other | Peak MB |\n|---|--:|--:|--:|")
        large_file(Path(place), data)
        many_datasets(Path(place), data)
        print("\n| One thread for each job | Seconds | MB/s | Peak MB |\n|---|--:|--:|--:|")
        many_files(Path(place), data)
        print("\n| Input | MB/s on one core | Core-hours for a petabyte |\n|---|--:|--:|")
        petabyte(Path(place), data)


if __name__ == "__main__":
    main()
