"""`make bench`: prints the tables of docs/performance.md, and draws the README's chart.

With the real waveforms it rewrites both. Without, it leaves the docs alone and draws in target/.
"""

import argparse
import datetime
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

import chart
import signals
import sizes
from speed import OTHERS, Timings, measure

ROOT = Path(__file__).resolve().parents[1]
CPU_INFO = Path("/proc/cpuinfo").read_text()
KERNEL_FLAGS = {"avx512": "avx512_vbmi2", "avx2": "avx2", "portable": ""}


def table(title: str, rows: Sequence[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    lines.insert(1, "|---|" + "--:|" * (len(rows[0]) - 1))
    return "\n".join([f"### {title}", "", *lines, ""])


def speeds(timings: Timings) -> str:
    return "{:.0f} / {:.0f}".format(*timings.median())


def ratios(timings: Timings, other: Timings) -> str:
    return "{:.2f} / {:.2f}".format(*timings.over(other))


def all_filters(name: str, folder: str, rows: int, picture: Path | None = None) -> str:
    results = measure(name, folder, rows, ["deltarice", "deltarice adaptive", *OTHERS])
    title = f"{name}, chunks of {rows} waveforms"
    if picture:
        chart.draw(results, f"Through h5py on tmpfs: {title}", picture)
    body = [
        (filter, f"{found.size:.1%}", speeds(found), ratios(found, results["no filter"]))
        for filter, found in results.items()
    ]
    return table(title, [("Filter", "Size", "MB/s", "Over no filter"), *body])


def by_chunk_size(names: list[str], folder: str) -> str:
    body = []
    for name in names:
        for rows in (32, 160, 2000):
            ours, *others = measure(
                name, folder, rows, ["deltarice", "no filter", "Blosc LZ4"]
            ).values()
            body.append((name, rows, speeds(ours), *(ratios(ours, other) for other in others)))
    return table(
        "Default threads",
        [("Data", "Waveforms in a chunk", "MB/s", "Over no filter", "Over Blosc LZ4"), *body],
    )


def over_szip(name: str, folder: str) -> str:
    cases = [
        (
            f"{kernel}, one thread",
            160,
            "deltarice",
            {"DELTARICE_KERNEL": kernel, "DELTARICE_THREADS": "1"},
        )
        for kernel, flag in KERNEL_FLAGS.items()
        if flag in CPU_INFO
    ]
    cases += [("small chunks", rows, "deltarice", {}) for rows in (1, 2, 4)]
    cases += [("`l = -1`", rows, "deltarice, l = -1", {}) for rows in (1, 160)]
    body = []
    for label, rows, filter, variables in cases:
        ours, szip = measure(name, folder, rows, [filter, "szip"], **variables).values()
        body.append((label, rows, speeds(ours), ratios(ours, szip)))
    return table(
        f"Kernels and few segments, {name}",
        [("Case", "Waveforms in a chunk", "MB/s", "Over szip"), *body],
    )


def sections(folder: str) -> Iterator[str]:
    names = signals.REAL if folder else [signals.STAND_IN]
    cpu = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", CPU_INFO, re.MULTILINE))
    yield (
        f"{datetime.date.today()}, {cpu.get('model name')} (family {cpu.get('cpu family')}), "
        f"{len(os.sched_getaffinity(0))} cores, h5py {h5py.__version__}, "
        f"HDF5 {h5py.version.hdf5_version}. Pairs are write / read.\n"
    )
    # Larger chunks would hold repeats of the 60 waveforms, which flatter Zstd.
    yield all_filters(
        names[0], folder, 32, ROOT / ("docs" if folder else "target") / "size-speed.png"
    )
    yield by_chunk_size(names, folder)
    yield over_szip(names[0], folder)
    for name, (rows, _) in signals.SYNTHETIC.items():
        yield all_filters(name, folder, rows)
    yield table("Size, each set as one chunk", sizes.rows(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    folder = parser.parse_args().waveforms
    if not folder:
        print("The real waveforms were left out: give their folder as WAVEFORMS.\n")
    done = []
    for section in sections(folder):
        print(section, flush=True)
        done.append(section)
    if folder:
        page, marker = ROOT / "docs/performance.md", "<!-- make bench -->"
        before, _, after = page.read_text().split(marker)
        page.write_text("\n".join([before + marker, *done, marker + after]))


if __name__ == "__main__":
    main()
