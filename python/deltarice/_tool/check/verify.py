"""`verify`: reads all of a file, names what is damaged, and compares the file with its input."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
from h5py import h5o

from ..._datasets import chunk_origins, stored_settings
from ..failure import HDF5_ERRORS, blame, cause_of, printable
from ..h5 import values
from ..h5.elsewhere import LINKED_FILE, Mirror, find_file, is_elsewhere, lies_outside, named_files
from ..h5.input import open_input
from ..h5.walk import attribute_names, links, open_dataset
from ..report import Progress, Report, name_of, progress_bar
from ..samples.blocks import read_blocks
from ..samples.damage import chunk_fault
from ..samples.sources import ThroughHDF5
from ..samples.unfilter import Unfilter, unavailable
from ..samples.virtual import SourceCheck
from .later import difference


def _check_chunks(dataset: h5py.Dataset, name: str, report: Report, progress: Progress) -> None:
    unfilter = Unfilter(dataset)
    if (missing := unfilter.missing_filter()) and dataset.id.get_storage_size():
        report["not_checked"].append({"dataset": name, "cause": unavailable(missing)})
        return
    is_bare = stored_settings(dataset)["format"] == "classic" and not dataset.fletcher32
    if is_bare:
        report["without_checksum"].append(name)
    for origin in chunk_origins(dataset):
        report["chunks"] += 1
        report["chunks_without_checksum"] += is_bare
        if cause := chunk_fault(dataset, unfilter, origin):
            report["bad_chunks"].append({"dataset": name, "offset": origin, "cause": cause})
        progress(1)


def _read_values(dataset: h5py.Dataset, scratch: Path) -> None:
    """Reads all the values of a dataset that has no chunks."""
    if dataset.size and dataset.id.get_storage_size():
        samples = ThroughHDF5(dataset)
        for _, content in read_blocks(samples, None, scratch):
            with values.freeing(content, samples.datatype):
                pass


@contextmanager
def _noting_failure(name: str, report: Report) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except HDF5_ERRORS as error:
        report["unreadable"].append({"name": name, "cause": cause_of(error)})


def _read_attributes(file: h5py.File, path: bytes, report: Report) -> None:
    with _noting_failure(f"{name_of(path)}: its attributes", report):
        item = h5o.open(file.id, path)
        for name in attribute_names(item):
            with _noting_failure(f"{name_of(path)}: attribute {name_of(name)}", report):
                values.try_attribute(item, name)


def verify(
    path: Path,
    show_progress: bool = False,
    root: Path | None = None,
    original: Path | None = None,
    mirror: Mirror | None = None,
) -> Report:
    """Verifies one file. `original` is the input that it was made from. If `root` is given, the
    file must not depend on anything outside that folder.
    """
    report: Report = {"file": name_of(path), "chunks": 0, "chunks_without_checksum": 0}
    report |= {"bad_chunks": [], "not_checked": [], "without_checksum": [], "warnings": []}
    report |= {"unreadable": [], "stored_bytes": 0, "bytes_without_checksum": 0}
    sources = SourceCheck()
    with (
        blame(path),
        open_input(path) as file,
        progress_bar("decoding", None, show_progress, " chunks") as progress,
    ):
        found = list(links(file))
        for each in b"/", *(link.path for link in found if link.is_first):
            _read_attributes(file, each, report)
        for link in found:
            if link.is_first and link.object_type == h5o.TYPE_DATASET:
                with blame(link.path):
                    dataset = open_dataset(file, link.path)
                    name = name_of(link.path)
                    stored = 0 if is_elsewhere(dataset) else dataset.id.get_storage_size()
                    report["stored_bytes"] += stored
                    if not (dataset.chunks and Unfilter(dataset).has_checksum()):
                        report["bytes_without_checksum"] += stored
                    if dataset.chunks:
                        _check_chunks(dataset, name, report, progress)
                    elif not is_elsewhere(dataset):
                        with _noting_failure(name, report):
                            _read_values(dataset, path.parent)
                    else:
                        causes = dict.fromkeys(loss.cause for loss in sources.losses(dataset))
                        report["not_checked"] += (
                            {"dataset": name, "cause": each} for each in causes
                        )
        holder = path.absolute()
        for named in named_files(file, found):
            label = f"{printable(named.path)}: its {named.kind} {printable(named.name)}"
            if lies_outside(named, holder, root or holder.parent):
                report["warnings"].append(f"{label} lies outside the folder")
            elif named.kind == LINKED_FILE and not find_file(named.kind, named.name, holder):
                report["warnings"].append(f"{label} is missing")
    report["warnings"] += sources.warnings
    report["needs_other_files"] = len(report["warnings"])
    if original:
        report["against"] = name_of(original)
        # HDF5 reads both files for the comparison, and cannot be trusted with a damaged chunk.
        report["difference"] = (
            "it was not compared, since it has bad chunks"
            if report["bad_chunks"]
            else difference(original, path, mirror, show_progress)
        )
    return report
