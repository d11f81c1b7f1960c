"""`inspect`: what each dataset of this filter stores, and whether its `m` suits it."""

import math
from pathlib import Path

import h5py

from .. import FILTER_ID, DeltaRice, cost, tune
from .._atomic import open_input
from .._copy.walk import dataset_paths, open_dataset
from .._datasets import is_sparse, pipeline
from .._failure import HDF5_ERRORS, blame, cause_of, printable
from .._filters import classic_fields
from .._sampling import sample
from .report import Report, name_of, percent, settings_text, size_text, table

# One step of m from the best costs a few percent, which is not worth a rewrite.
_BADLY_OFF = 1.10


def stored_settings(dataset: h5py.Dataset) -> Report:
    options = dict(pipeline(dataset)).get(FILTER_ID)
    if options is None:
        return {"format": None}
    common = {"options": options, "chunks": dataset.chunks, "fletcher32": dataset.fletcher32}
    m, length, taps = classic_fields(options)
    if m == 0:
        return {"format": "adaptive", **common}
    return {"format": "classic", "m": m, "length": length, "taps": taps, **common}


def _warning(dataset: h5py.Dataset, entry: Report) -> str | None:
    # After another filter, such as shuffle, this one does not see the samples.
    sees_samples = pipeline(dataset)[0][0] == FILTER_ID and not dataset.dtype.hasobject
    if entry["format"] != "classic" or not entry["stored_bytes"] or not sees_samples:
        return None
    try:
        rows = sample(dataset)
    except HDF5_ERRORS as error:
        return f"it cannot be read ({cause_of(error)}): run `deltarice verify`"
    try:
        best = tune(rows, start=entry["taps"], step=0).filter
        now, then = cost(rows, DeltaRice(entry["m"], taps=entry["taps"])), cost(rows, best)
    except ValueError as error:
        return f"its m cannot be judged: {cause_of(error)}"
    if now <= _BADLY_OFF * then:
        return None
    return f"m={entry['m']} is badly off: m={best.m} would take {1 - then / now:.0%} less space"


def inspect(path: Path) -> Report:
    entries = []
    with blame(path), open_input(path) as file:
        names = dataset_paths(file)
        for name in names:
            with blame(name):
                dataset = open_dataset(file, name)
                if not (settings := stored_settings(dataset))["format"]:
                    continue
                written = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
                raw = (written if is_sparse(dataset) else dataset.size) * dataset.dtype.itemsize
                stored = dataset.id.get_storage_size()
                entry = {"name": name_of(name), "shape": dataset.shape, "dtype": str(dataset.dtype)}
                entry |= settings | {"raw_bytes": raw, "stored_bytes": stored}
                entry["ratio"] = raw / stored if stored else None
                entries.append(entry | {"warning": _warning(dataset, entry)})
    return {"file": name_of(path), "datasets": entries, "other_datasets": len(names) - len(entries)}


def inspection_text(report: Report) -> list[str]:
    rows = [("dataset", "shape", "type", "chunks", "stored", "size", "ratio", "options")]
    for entry in report["datasets"]:
        shape, chunks = ("x".join(map(str, entry[key])) for key in ("shape", "chunks"))
        stored = entry["stored_bytes"]
        sizes = size_text(stored), percent(stored, entry["raw_bytes"]), f"{entry['ratio'] or 0:.2f}"
        options = settings_text(entry) + (" fletcher32" if entry["fletcher32"] else "")
        rows.append((entry["name"], shape, entry["dtype"], chunks, *sizes, options))
    warned = [entry for entry in report["datasets"] if entry["warning"]]
    return [
        *(table(rows, "<<<<>>><") if report["datasets"] else []),
        f"Datasets with filter {FILTER_ID}: {len(rows) - 1}; without: {report['other_datasets']}",
        *(f"warning: {printable(entry['name'])}: {entry['warning']}" for entry in warned),
    ]
