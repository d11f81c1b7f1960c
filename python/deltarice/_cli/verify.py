"""`verify`: decodes every chunk of a file, and names each bad one."""

import math
from pathlib import Path

import h5py
import numpy as np
from h5py import h5z

from .. import FILTER_ID, _native
from .._atomic import open_input
from .._copy.blocks import clipped
from .._copy.values import is_self_contained, read_block
from .._copy.walk import dataset_paths, open_dataset
from .._datasets import Shape, chunk_origins, pipeline
from .._failure import HDF5_ERRORS, blame, cause_of, printable
from .inspect import stored_settings
from .report import Report, name_of, progress_bar

_CHECKSUM_BYTES = 4


def _is_readable_edge(dataset: h5py.Dataset, origin: Shape) -> bool:
    """A dataset may store its edge chunks unfiltered, which neither the mask nor h5py tells."""
    _, extent = block = clipped(origin, dataset.chunks, dataset.shape)
    if extent == dataset.chunks:
        return False
    try:
        read_block(dataset, block)
    except HDF5_ERRORS:
        return False
    return True


def _check_directly(dataset: h5py.Dataset, origin: Shape) -> bool:
    """Decodes a chunk here if that is possible, because h5py drops a filter's message.

    Returns whether that checked everything.
    """
    mask, chunk = dataset.id.read_direct_chunk(origin)
    applied = [entry for bit, entry in enumerate(pipeline(dataset)) if not mask >> bit & 1]
    numbers = [number for number, _ in applied]
    if FILTER_ID not in numbers:
        return False
    place = numbers.index(FILTER_ID)
    before, after = numbers[:place], numbers[place + 1 :]
    if set(after) - {h5z.FILTER_FLETCHER32}:
        return False
    end = max(0, len(chunk) - _CHECKSUM_BYTES * len(after))
    try:
        size = _native.decode(applied[place][1], np.frombuffer(chunk, np.uint8, end)).size
    except HDF5_ERRORS:
        if _is_readable_edge(dataset, origin):
            return True
        raise

    datatype = dataset.id.get_type()
    if is_self_contained(datatype) and set(before) <= {h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32}:
        size -= _CHECKSUM_BYTES * before.count(h5z.FILTER_FLETCHER32)
        if size != (expected := math.prod(dataset.chunks) * datatype.get_size()):
            raise ValueError(f"it decodes to {size} bytes, and a chunk has {expected}")
    return len(numbers) == 1


def _fault(dataset: h5py.Dataset, origin: Shape) -> str | None:
    try:
        is_checked = _check_directly(dataset, origin)
    except HDF5_ERRORS as error:
        return cause_of(error)
    try:
        if not is_checked:
            read_block(dataset, clipped(origin, dataset.chunks, dataset.shape))
    except HDF5_ERRORS as error:
        numbers = {number for number, _ in pipeline(dataset)}
        if missing := sorted(number for number in numbers if not h5z.filter_avail(number)):
            return f"its filter {missing[0]} is not available"
        if dataset.fletcher32 and numbers <= {FILTER_ID, h5z.FILTER_FLETCHER32, h5z.FILTER_SHUFFLE}:
            return "it fails its fletcher32 checksum"
        return cause_of(error)
    return None


def verify(path: Path, show_progress: bool = False) -> Report:
    report: Report = {"file": name_of(path), "chunks": 0, "bad_chunks": [], "without_checksum": []}
    with (
        blame(path),
        open_input(path) as file,
        progress_bar("decoding", None, show_progress, " chunks") as bar,
    ):
        for name in dataset_paths(file):
            with blame(name):
                dataset = open_dataset(file, name)
                if stored_settings(dataset)["format"] == "classic" and not dataset.fletcher32:
                    report["without_checksum"].append(name_of(name))
                for origin in chunk_origins(dataset) if dataset.chunks else ():
                    report["chunks"] += 1
                    if cause := _fault(dataset, origin):
                        report["bad_chunks"].append(
                            {"dataset": name_of(name), "offset": origin, "cause": cause}
                        )
                    bar.update()
    return report


def bad_chunk_lines(report: Report) -> list[str]:
    return [
        printable(f"{report['file']}: {bad['dataset']}: chunk at {bad['offset']}: {bad['cause']}")
        for bad in report.get("bad_chunks", [])
    ]


def verification_text(report: Report) -> list[str]:
    bad = len(report["bad_chunks"])
    lines = [*bad_chunk_lines(report), f"Chunks read: {report['chunks']}; bad: {bad}"]
    if count := len(report["without_checksum"]):
        lines.append(
            f"Classic datasets without fletcher32, where a flipped bit can go unseen: {count}"
        )
    return lines
