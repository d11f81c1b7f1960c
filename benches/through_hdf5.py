"""`make bench`: prints the tables of docs/performance.md, and draws the README's chart.

Given both folders of real data it rewrites both. Otherwise it prints, and draws in target/.
"""

import argparse
import datetime
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

import access
import analysis
import appending
import chart
import contiguous
import crash
import fields
import modes
import patterns
import signals
import sizes
from speed import BYTES, OTHERS, Timings, in_new_process, measure

ROOT = Path(__file__).resolve().parents[1]
CPU_INFO = Path("/proc/cpuinfo").read_text()
LESSER_KERNELS = ["avx2"] * ("avx512_vbmi2" in CPU_INFO)
FASTEST = "AVX-512" if LESSER_KERNELS else "AVX2" if "avx2" in CPU_INFO else "no AVX2"


def table(title: str, rows: Sequence[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    lines.insert(1, "|---|" + "--:|" * (len(rows[0]) - 1))
    return "\n".join([f"### {title}", "", *lines, ""])


def speeds(timings: Timings) -> str:
    return "{:.0f} / {:.0f}".format(*timings.median())


def ratios(timings: Timings, other: Timings) -> str:
    return "{:.2f} / {:.2f}".format(*timings.over(other))


def all_filters(name: str, folder: str, rows: int, picture: Path) -> str:
    ours = ["deltarice, direct", "deltarice, plugin", "deltarice adaptive, direct"]
    # A quarter of the usual data, because some of these are slow.
    results = measure(name, folder, rows, [*ours, *OTHERS], BYTES // 4)
    title = f"{name}, chunks of {rows} waveforms"
    chart.draw(results, f"Through h5py on tmpfs: {title}", picture)
    body = [
        (filter, f"{found.size:.1%}", speeds(found), ratios(found, results["no filter"]))
        for filter, found in results.items()
    ]
    return table(f"Other filters: {title}", [("Filter", "Size", "MB/s", "Over no filter"), *body])


def by_layout(name: str, folder: str) -> str:
    cases: list[tuple[str, str, dict[str, str]]] = [
        ("classic", "deltarice", {}),
        ("adaptive", "deltarice adaptive", {}),
        ("one thread", "deltarice", {"DELTARICE_THREADS": "1"}),
    ]
    cases += [
        (f"{kernel} kernel", "deltarice", {"DELTARICE_KERNEL": kernel})
        for kernel in [*LESSER_KERNELS, "portable"]
    ]
    body = []
    for label, filter, variables in cases:
        filters = ["no filter", f"{filter}, direct", f"{filter}, plugin"]
        filters += ["b2h5py Blosc2 LZ4"] * (label == "classic")
        base, direct, plugin, *peer = measure(name, folder, 160, filters, BYTES, variables).values()
        cpu = "{:.2f} / {:.2f}".format(*direct.cpu_over(base))
        others = ratios(plugin, base), ratios(peer[0], base) if peer else ""
        body.append((label, speeds(direct), ratios(direct, base), cpu, *others))
    head = "Chunks of 160 waveforms", "Direct, MB/s", "Direct", "Its CPU time", "Plugin", "b2h5py"
    return table(f"Over chunks with no filter: {name}", [head, *body])


def field_speeds(folder: str, waveforms: signals.Array) -> str:
    """On one thread, as pcodec has. Otherwise only chunks of several blocks would get more."""
    one = {"DELTARICE_THREADS": "1"}
    rows = in_new_process(one, fields.speed_rows, folder, waveforms)
    for kernel in LESSER_KERNELS:
        head, *body = in_new_process(
            one | {"DELTARICE_KERNEL": kernel}, fields.speed_rows, folder, waveforms
        )
        more = [[f"{title}, {kernel}" for title in head], *body]
        rows = [row + cells[2:] for row, cells in zip(rows, more, strict=True)]
    return table("Other fields: encode / decode on one thread", rows)


def sections(folder: str, others: str, picture: Path) -> Iterator[str]:
    name = signals.REAL[0] if folder else signals.STAND_IN
    cpu = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", CPU_INFO, re.MULTILINE))
    yield (
        f"{datetime.date.today()}, {cpu.get('model name')} (family {cpu.get('cpu family')}), "
        f"{len(os.sched_getaffinity(0))} cores with {FASTEST}, h5py {h5py.__version__}, "
        f"HDF5 {h5py.version.hdf5_version}. Pairs are write / read.\n"
    )
    yield table(f"Over a contiguous dataset, with GB/s: {name}", contiguous.rows(name, folder))
    yield by_layout(name, folder)
    yield table("Small transfers: the route's CPU time over h5py's", patterns.rows())
    waveforms = signals.load(name, folder)
    yield table("Reading shuffle and gzip under `accelerate()`", patterns.gzip_rows(waveforms))
    yield table("Live acquisition", appending.rows(waveforms))
    yield table("Many channels, and recovery", crash.rows(waveforms))
    yield table("Analysis under `accelerate()`", analysis.rows(waveforms))
    yield table("Reading live and writable files", modes.read_rows(waveforms))
    yield table("Threads on an idle and on a busy machine", modes.thread_rows(waveforms))
    yield table("Parts of a file, and a cold disk", access.rows(waveforms, ROOT / "target"))
    # Larger chunks would hold repeats of the 60 waveforms, which flatter Zstd.
    yield all_filters(name, folder, 32, picture)
    yield table("Size of waveforms, each set as one chunk", sizes.rows(folder))
    if others:
        yield table("Other fields: size in % of raw", fields.size_rows(others))
        yield field_speeds(others, waveforms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--waveforms", default="", help="the folder of LEGEND's .npy files")
    parser.add_argument("--signals", default="", help="a folder of .npy files from other fields")
    arguments = parser.parse_args()
    folder, others = arguments.waveforms, arguments.signals
    is_whole = bool(folder and others)
    if not others:
        print("Other fields' data was left out: give its folder as SIGNALS.\n")
    if not folder:
        print("The real waveforms were left out: give their folder as WAVEFORMS.\n")
    done = []
    for section in sections(
        folder, others, ROOT / ("docs" if is_whole else "target") / "size-speed.png"
    ):
        print(section, flush=True)
        done.append(section)
    if is_whole:
        page, marker = ROOT / "docs/performance.md", "<!-- make bench -->"
        before, _, after = page.read_text().split(marker)
        page.write_text("\n".join([before + marker, *done, marker + after]))


if __name__ == "__main__":
    main()
