"""`tune`: candidates for each waveform dataset, and the settings to paste."""

import shlex
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5t
from numpy.typing import NDArray

from ... import FILTER_ID, Adaptive, DeltaRice, _native, cost
from ... import tune as find_best
from ..._datasets import Shape
from ..atomic import atomic_output
from ..failure import Failure, blame, printable, require_extra
from ..h5.input import open_input
from ..h5.walk import dataset_paths, open_dataset, select
from ..plan.chunking import fastest_axis
from ..plan.decide import Settings, obstacle, shapes_to_try
from ..plan.estimate import CLEARLY_SMALLER, Trial, Wishes
from ..report import Report, name_of
from ..samples.scan import missing_filter
from ..samples.sources import DatasetSamples, written_bytes
from .report import table


def _paste(name: str, dataset: h5py.Dataset, filter: DeltaRice | Adaptive, chunks: Shape) -> Report:
    options = _native.stored_options(filter.filter_options, dataset.id.get_type(), chunks)
    listed = ", ".join(f"{value}u" if value >= 2**31 else str(value) for value in options)
    layout = f"{name}:CHUNK={'x'.join(map(str, chunks))}"
    user_filter = f"{name}:UD={FILTER_ID},0,{len(options)},{','.join(map(str, options))}"
    h5repack = ["h5repack", "-l", layout, "-f", user_filter]
    for_h5py = f"chunks={chunks}, compression=deltarice.{filter!r}"
    for_c = f"deltarice_set_filter(dcpl, (const unsigned[]){{{listed}}}, {len(options)});"
    if isinstance(filter, DeltaRice):  # The adaptive format has a checksum of its own.
        h5repack += "-f", f"{name}:FLET"
        for_h5py += ", fletcher32=True"
        for_c += " H5Pset_fletcher32(dcpl);"
    return {"h5py": for_h5py, "c": for_c, "h5repack": shlex.join([*h5repack, "IN", "OUT"])}


def _numbers(dataset: h5py.Dataset, rows: NDArray[Any]) -> NDArray[Any]:
    """A sample as numbers that can be drawn. Records and the like become their bytes."""
    is_number = dataset.id.get_type().get_class() in (h5t.INTEGER, h5t.FLOAT)
    is_plain = (
        is_number and rows.itemsize in (1, 2, 4, 8) and dataset.dtype.itemsize == rows.itemsize
    )
    return np.ascontiguousarray(rows).view(dataset.dtype if is_plain else np.uint8)


def _entry(name: str, dataset: h5py.Dataset) -> tuple[Report, NDArray[Any]]:
    """The report on a dataset, and the sample that it rests on."""
    trial = Trial(DatasetSamples(dataset))
    shapes, _ = shapes_to_try(dataset, trial, Settings(), named=False)
    # The classic format codes 16-bit words, so it cannot take every chunk of odd-sized elements.
    has_words = trial.element_bytes % 2 == 0
    adaptive = trial.best(shapes, Wishes(adaptive=True))
    chunks = trial.best(shapes, Wishes()).chunks if has_words and len(shapes) > 1 else shapes[0]
    rows = _numbers(dataset, trial.rows(chunks))
    if rows[0].nbytes % 2:
        rows = np.pad(rows, ((0, 0), (0, 1)), "edge")
    best = find_best(rows)
    adaptive_bits = 16 * adaptive.bytes / written_bytes(trial.samples, adaptive.chunks)
    is_classic = has_words and adaptive_bits > CLEARLY_SMALLER * best.bits_per_sample
    chunks = chunks if is_classic else adaptive.chunks
    return {
        "name": name,
        "format": "classic" if is_classic else "adaptive",
        "chunks": chunks,
        "time_axis": fastest_axis(shapes[-1]),
        "m": best.m,
        "taps": best.taps,
        "bits_per_sample": best.bits_per_sample,
        "candidates": [
            {"m": found.m, "taps": found.taps, "bits_per_sample": found.bits_per_sample}
            for found in sorted((best, *best.alternatives), key=lambda found: len(found.taps))
        ],
        "default_bits_per_sample": cost(rows, DeltaRice()) / (rows.nbytes / 2),
        "adaptive_bits_per_sample": adaptive_bits,
        "settings": _paste(name, dataset, best.filter if is_classic else Adaptive(), chunks),
    }, rows


def tune(path: Path, pattern: str | None, picture: Path | None, force: bool) -> Report:
    with blame(path), open_input(path) as file:
        paths = dataset_paths(file)
        named = select(file, [pattern], paths) if pattern else set()
        drawn: list[tuple[Report, NDArray[Any]]] = []
        entries = []
        reason = missing = None
        for name in sorted(named or paths, key=lambda name: (-(file[name].size or 0), name)):
            with blame(name):
                dataset = open_dataset(file, name)
                if reason := obstacle(dataset, adaptive=bool(named), named=bool(named)):
                    missing = missing or missing_filter(dataset)
                    continue
                entry, rows = _entry(name_of(name), dataset)
                entries.append(entry)
                if len(drawn) < 4:
                    drawn.append((entries[-1], rows))
        if not entries:
            raise Failure(
                f"cannot tune {printable(pattern)}: {reason}"
                if pattern
                else f"a dataset cannot be read: {missing}"
                if missing
                else "it has no 16-bit waveform datasets"
            )
        if picture:
            require_extra("plot", "matplotlib", "--plot")
            from .plot import draw

            with atomic_output(path, picture, force, keeps_time=False) as partial:
                draw(drawn, partial, picture.suffix.removeprefix(".") or "png")
    return {"file": name_of(path), "datasets": entries, "plot": picture and name_of(picture)}


def _axis_note(entry: Report) -> str:
    axis = entry["time_axis"]
    chunks = entry["chunks"]
    note = f": time runs along axis {axis}" if axis < len(chunks) - 1 else ""
    return note + (", so a chunk holds one channel" if note and chunks[-1] == 1 else "")


def tuning_text(report: Report) -> list[str]:
    lines = []
    for entry in report["datasets"]:
        rows = [("1,-1", 8, entry["default_bits_per_sample"], "the default")]
        for found in entry["candidates"]:
            is_chosen = entry["format"] == "classic" and found["taps"] == entry["taps"]
            note = "<- chosen" if is_chosen else ""
            rows.append(
                (",".join(map(str, found["taps"])), found["m"], found["bits_per_sample"], note)
            )
        saving = 1 - entry["adaptive_bits_per_sample"] / entry["bits_per_sample"]
        note = f"--adaptive would {'save' if saving >= 0 else 'add'} {abs(saving):.1%}"
        note += " <- chosen" * (entry["format"] == "adaptive")
        rows.append(("adaptive", 0, entry["adaptive_bits_per_sample"], note))
        cells = [(taps, m, f"{bits:.3f}", f"{bits / 16:.1%}", note) for taps, m, bits, note in rows]
        lines += [
            printable(entry["name"]) + _axis_note(entry),
            *table([("taps", "m", "bits/sample", "size", ""), *cells], "<>>><"),
            "",
        ]
        lines += table([(host + ":", text) for host, text in entry["settings"].items()], "<<")
        lines.append("")
    return [*lines, f"Drew {printable(report['plot'])}"] if report["plot"] else lines[:-1]
