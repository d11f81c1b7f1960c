"""`inspect`: what each dataset of this filter stores, and whether anything wastes space."""

import math
from pathlib import Path

import h5py
from h5py import h5z

from ... import FILTER_ID, DeltaRice, cost, tune
from ..._datasets import is_sparse, pipeline, stored_settings
from ..failure import Failure, blame, caught, one_line, printable
from ..h5.input import open_input
from ..h5.values import Values, has_sequences, is_self_contained, is_variable, parts
from ..h5.walk import dataset_paths, links, open_dataset
from ..plan import unused_space
from ..plan.estimate import Trial
from ..report import Report, name_of
from ..samples.scan import missing_filter
from ..samples.sources import DatasetSamples
from .report import percent, settings_text, size_text, table

_NAMES = {
    h5z.FILTER_DEFLATE: "gzip",
    h5z.FILTER_SHUFFLE: "shuffle",
    h5z.FILTER_FLETCHER32: "fletcher32",
    h5z.FILTER_SZIP: "szip",
    h5z.FILTER_NBIT: "n-bit",
    h5z.FILTER_SCALEOFFSET: "scale-offset",
    h5z.FILTER_LZF: "lzf",
    FILTER_ID: "deltarice",
}
_SPOILERS = ("shuffle", "n-bit", "scale-offset")

# An m that is off by a factor of two costs a few percent, which is not worth a rewrite.
_GROWN = 1.02
_BADLY_OFF = 1.10


def _type_name(dataset: h5py.Dataset) -> str:
    try:
        return str(dataset.dtype)
    except (TypeError, ValueError):  # NumPy has no such type: a time column, say.
        return f"{dataset.id.get_type().get_size()}-byte values"


def _sample(dataset: h5py.Dataset) -> Values | None:
    is_readable = is_self_contained(dataset.id.get_type()) and not missing_filter(dataset)
    if not (is_readable and dataset.size and dataset.id.get_storage_size()):
        return None
    return Trial(DatasetSamples(dataset)).rows(dataset.chunks)


def _warning(entry: Report, rows: Values | None) -> str | None:
    earlier = entry["pipeline"][: entry["pipeline"].index("deltarice")]
    is_bytes = rows is not None and rows.itemsize == 1
    for name in earlier:
        if name in _SPOILERS and not (name == "shuffle" and is_bytes):
            return (
                f"{name} comes before this filter and hides the samples from it: "
                "`deltarice compress` stores the dataset without it"
            )
    if entry["format"] != "classic" or rows is None or set(earlier) - {"fletcher32"}:
        return None
    if entry["stored_bytes"] > _GROWN * entry["raw_bytes"] and rows.itemsize > 2:
        return "the classic format makes it larger: `deltarice compress --adaptive` suits this type"
    try:
        best = tune(rows, start=entry["taps"], step=0).filter
        now = cost(rows, DeltaRice(entry["m"], taps=entry["taps"]))
        then = cost(rows, best)
    except ValueError as error:
        return f"its m cannot be judged: {one_line(error)}"
    if now <= _BADLY_OFF * then:
        return None
    return f"m={entry['m']} is badly off: m={best.m} would take {1 - then / now:.0%} less space"


def inspect(path: Path) -> Report:
    entries = []
    unreadable = []
    with blame(path), open_input(path) as file:
        names = dataset_paths(file)
        size = path.stat().st_size
        unused = unused_space.unused_bytes(file, links(file))
        outside_chunks = [
            name_of(name) for name in names if has_sequences(open_dataset(file, name).id.get_type())
        ]
        for name in names:
            with blame(name):
                dataset = open_dataset(file, name)
                if not (settings := stored_settings(dataset))["format"]:
                    continue
                written = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
                raw = (
                    written if is_sparse(dataset) else dataset.size
                ) * dataset.id.get_type().get_size()
                stored = dataset.id.get_storage_size()
                entry = {
                    "name": name_of(name),
                    "shape": dataset.shape,
                    "dtype": _type_name(dataset),
                }
                entry |= settings | {"raw_bytes": raw, "stored_bytes": stored}
                is_in_chunks = not any(map(is_variable, parts(dataset.id.get_type())))
                entry["ratio"] = raw / stored if stored and is_in_chunks else None
                entry["pipeline"] = [
                    _NAMES.get(number, f"filter {number}") for number, _ in pipeline(dataset)
                ]
                with caught(Failure) as failures:
                    entry["warning"] = (
                        _warning(entry, _sample(dataset))
                        if is_in_chunks
                        else unused_space.OUTSIDE_CHUNKS
                    )
                for failure in failures:
                    entry["warning"] = f"it cannot be read ({failure}): run `deltarice verify`"
                    unreadable.append(entry["name"])
                entries.append(entry)
    others = len(names) - len(entries)
    listed = {entry["name"] for entry in entries}
    warnings = [
        f"{printable(name)}: {unused_space.OUTSIDE_CHUNKS}"
        for name in outside_chunks
        if name not in listed
    ]
    if unused and unused_space.is_much(unused, size):
        warnings.append(
            f"about {size_text(unused)} of the file ({percent(unused, size)}) is unused: "
            "`deltarice compress` reclaims that space"
        )
    return {
        "file": name_of(path),
        "file_bytes": size,
        "unused_bytes": unused,
        "warnings": warnings,
        "datasets": entries,
        "other_datasets": others,
        "unreadable": unreadable,
    }


def inspection_text(report: Report) -> list[str]:
    rows: list[tuple[str, ...]] = [
        ("dataset", "shape", "type", "chunks", "stored", "size", "ratio", "options", "pipeline")
    ]
    for entry in report["datasets"]:
        shape, chunks = ("x".join(map(str, entry[key])) for key in ("shape", "chunks"))
        stored = entry["stored_bytes"]
        sizes = [size_text(stored), "-", "-"]
        if entry["ratio"]:
            sizes[1:] = percent(stored, entry["raw_bytes"]), f"{entry['ratio']:.2f}"
        options = settings_text(entry), " > ".join(entry["pipeline"])
        rows.append((entry["name"], shape, entry["dtype"], chunks, *sizes, *options))
    warned = [entry for entry in report["datasets"] if entry["warning"]]
    return [
        *(table(rows, "<<<<>>><<") if report["datasets"] else []),
        f"Datasets with filter {FILTER_ID}: {len(rows) - 1}; without: {report['other_datasets']}",
        f"The file takes {size_text(report['file_bytes'])}",
        *(f"warning: {printable(entry['name'])}: {entry['warning']}" for entry in warned),
        *(f"warning: {warning}" for warning in report["warnings"]),
    ]
