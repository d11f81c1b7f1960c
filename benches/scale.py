"""`make bench-scale`: the command on large files, and on many chunks, datasets and files."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

import deltarice
import signals

FILE_BYTES = 20_000_000
LARGE_BYTES = 1_000_000_000
SMALL_CHUNKS = 200_000
DATASETS = 2000

# A child's peak memory starts at its parent's size, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_FAST_READ = "import deltarice, h5py, sys; deltarice.fast(h5py.File(sys.argv[1])['x'])[:]"


@dataclass(frozen=True)
class Job:
    title: str
    words: Sequence[object]
    """What follows `python`."""
    bytes: int
    h5repack: Sequence[object] = ()
    """The arguments with which h5repack does the same, though without checking its output."""


def measured(*command: object, **variables: str) -> tuple[float, float]:
    """Seconds, and the largest process's peak in MB."""
    words = [sys.executable, "-c", _MEASURE, *map(str, command)]
    seconds, peak = subprocess.check_output(words, env=os.environ | variables).split()
    return float(seconds), int(peak) * 1.024e-3


def command(*words: object) -> list[object]:
    return ["-m", "deltarice", *words]


def write_large(path: Path, data: signals.Array, **storage: object) -> int:
    """Returns the samples' size. Each chunk is compressed only once, and stored many times."""
    rows = len(data) // 64 * 64
    shape = LARGE_BYTES // data[0].nbytes // rows * rows, data.shape[1]
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", shape, data.dtype, **storage)
        dataset[:rows] = data[:rows]
        for start in range(rows, shape[0], 64):
            if storage:
                chunk = dataset.id.read_direct_chunk((start % rows, 0))[1]
                dataset.id.write_direct_chunk((start, 0), chunk)
            else:
                dataset[start : start + 64] = data[start % rows :][:64]
        return int(dataset.nbytes)


def gzip_storage(data: signals.Array) -> dict[str, object]:
    return {"chunks": (64, data.shape[1]), "compression": "gzip", "shuffle": True}


def jobs(place: Path, data: signals.Array) -> Iterator[Job]:
    """Each job's input lasts until the next is asked for. Its output is `place`/out."""
    source, small, output = place / "in", place / "small", place / "out"
    filter = deltarice.tune(data).filter
    to_ours = ["-f", f"UD=32025,0,1,{filter.m}", "-f", "FLET", source, output]

    size = write_large(source, data, **gzip_storage(data))
    yield Job(
        "`compress`, 1 GB in shuffle and gzip", command("compress", source, output), size, to_ours
    )
    measured(sys.executable, *command("compress", source, small, "--force"))
    yield Job("`verify --against` that input", command("verify", small, "--against", source), size)
    yield Job("A whole read of that input through `fast`", ["-c", _FAST_READ, source], size)

    size = write_large(source, data)
    chunked = ["-l", f"CHUNK=64x{data.shape[1]}", *to_ours]
    yield Job("`compress`, 1 GB contiguous", command("compress", source, output), size, chunked)
    yield Job(
        "`decompress` it again",
        command("decompress", small, output),
        size,
        ["-f", "NONE", small, output],
    )

    with source.open("wb") as raw:
        size = sum(raw.write(data.data) for _ in range(LARGE_BYTES // data.nbytes))
    layout = f"--dtype={data.dtype}", f"--length={data.shape[1]}"
    yield Job("`import`, 1 GB raw", command("import", source, output, *layout), size)
    measured(sys.executable, *command("import", source, small, *layout, "--force"))
    yield Job("`export` it again", command("export", small, output), size)

    rows = np.resize(data, (SMALL_CHUNKS, 1024))
    with h5py.File(source, "w", libver=("v110", "v110")) as file:
        storage = {"chunks": (1, 1024), "maxshape": (None, 1024), "fletcher32": True}
        dataset = file.create_dataset("x", rows.shape, rows.dtype, compression=filter, **storage)
        deltarice.fast(dataset)[:] = rows
    yield Job("`verify`, 200,000 chunks of 2 kB", command("verify", source), rows.nbytes)
    words = command("compress", source, output, "--chunks=512")
    yield Job(
        "`compress --chunks 512` of that file",
        words,
        rows.nbytes,
        ["-l", "CHUNK=512x1024", source, output],
    )

    with h5py.File(source, "w") as file:
        for index in range(DATASETS):
            read = data.ravel()[449 * index :][:30_000]
            file.create_dataset(f"read_{index}/signal", data=read, compression="gzip")
    title = "`compress`, 2,000 gzip datasets of 30,000 samples"
    yield Job(title, command("compress", source, output), DATASETS * read.nbytes, to_ours)


def single_files(place: Path, data: signals.Array, other: str, only: str, runs: int) -> None:
    print(
        "\n| Default threads | Seconds | MB/s | Peak MB | Speed over h5repack |"
        + " Over the other |" * bool(other)
    )
    print("|---|--:|--:|--:|--:|" + "--:|" * bool(other))

    def run(*words: object) -> tuple[float, float]:
        result = measured(*words, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH * (words[0] == "h5repack"))
        (place / "out").unlink(missing_ok=True)
        return result

    for job in (job for job in jobs(place, data) if only in job.title):
        peers = [
            ["h5repack", *job.h5repack] * bool(job.h5repack),
            [other, *job.words] * bool(other),
        ]
        turns = []
        for _ in range(runs):
            seconds, peak = run(sys.executable, *job.words)
            turns.append(
                [seconds, peak, *(run(*peer)[0] / seconds if peer else 0 for peer in peers)]
            )
        seconds, peak, *ratios = map(statistics.median, zip(*turns, strict=True))
        cells = [f"{seconds:.2f}", f"{job.bytes / 1e6 / seconds:.0f}", f"{peak:.0f}"]
        cells += (f"{ratio:.2f}" * bool(ratio) for ratio in ratios[: 1 + bool(other)])
        print(f"| {job.title} | {' | '.join(cells)} |", flush=True)


def many_files(place: Path, data: signals.Array, runs: int) -> None:
    print("\n| One thread for each job | Seconds | MB/s | Peak MB |\n|---|--:|--:|--:|")
    with h5py.File(place / "one.h5", "w") as file:
        file["waveforms"] = data
    for count, workers in (20, 1), (200, 1), (200, 2):
        (folder := place / f"{count}-{workers}").mkdir()
        for index in range(count):
            os.link(place / "one.h5", folder / f"{index}.h5")
        words = command("compress", folder, place / "out", f"--jobs={workers}")
        turns = []
        for _ in range(runs):
            turns.append(measured(sys.executable, *words, DELTARICE_THREADS="1"))
            shutil.rmtree(place / "out")
        seconds, peak = map(statistics.median, zip(*turns, strict=True))
        rate = count * data.nbytes / 1e6 / seconds
        print(f"| {count} files, --jobs {workers} | {seconds:.1f} | {rate:.0f} | {peak:.0f} |")


def petabyte(place: Path, data: signals.Array, runs: int) -> None:
    """Core-hours for 10^15 bytes of samples, from a file of 1 GB on one thread."""
    print("\n| Input | MB/s on one core | Core-hours for a petabyte |\n|---|--:|--:|")
    words = sys.executable, *command("compress", place / "in", place / "out", "--force")
    for title, storage in ("Uncompressed", {}), ("Shuffle and gzip", gzip_storage(data)):
        size = write_large(place / "in", data, **storage)
        rate = size / statistics.median(
            measured(*words, DELTARICE_THREADS="1")[0] for _ in range(runs)
        )
        print(f"| {title} | {rate / 1e6:.0f} | {1e15 / rate / 3600:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    parser.add_argument("--place", default="/dev/shm", help="a folder with 4 GB free")
    parser.add_argument("--other", default="", help="a Python with another release, to compare")
    parser.add_argument("--only", default="", help="a part of the titles of the jobs to run")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    name = signals.REAL[0] if arguments.waveforms else signals.STAND_IN
    data = signals.repeated(signals.load(name, arguments.waveforms), FILE_BYTES)
    print(f"Data: {name}" + ("" if arguments.waveforms else " (the real waveforms were left out)"))
    with tempfile.TemporaryDirectory(dir=arguments.place) as place:
        single_files(Path(place), data, arguments.other, arguments.only, arguments.runs)
        if not arguments.only:
            many_files(Path(place), data, arguments.runs)
            petabyte(Path(place), data, arguments.runs)


if __name__ == "__main__":
    main()
