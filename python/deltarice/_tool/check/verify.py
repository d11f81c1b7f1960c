"""`verify`: reads all of a file, names what is damaged, and compares the file with its input."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
from h5py import h5o

from ..._datasets import stored_settings
from ..failure import Failure, blame, caught, printable
from ..h5 import values
from ..h5.elsewhere import (
    LINKED_FILE,
    find_file,
    is_elsewhere,
    lies_outside,
    linked_files,
    names_in,
)
from ..h5.input import RECOVER, open_input
from ..h5.mirror import Mirror
from ..h5.walk import attribute_names, links, open_dataset
from ..report import Progress, Report, name_of, progress_bar
from ..samples.blocks import read_blocks
from ..samples.scan import Cause, has_checksum, missing_filter, scan
from ..samples.sources import ThroughHDF5
from ..samples.virtual import SourceCheck
from .later import difference


class _Verifier:
    def __init__(self, report: Report, progress: Progress) -> None:
        self.report = report
        self.progress = progress
        self.sources = SourceCheck()
        self.has_unreadable_chunks = False

    @contextmanager
    def noting(self, name: bytes) -> Iterator[None]:
        """A failure goes into the report, and costs only this object."""
        with caught(Failure) as failures:
            yield
        self.report["unreadable"] += (
            {"name": name_of(name), "cause": str(each)} for each in failures
        )

    def attributes(self, file: h5py.File, path: bytes) -> None:
        with self.noting(path + b": its attributes"):
            item = h5o.open(file.id, path)
            for name in attribute_names(item):
                with self.noting(path + b": attribute " + name):
                    values.try_attribute(item, name)

    def dataset(self, dataset: h5py.Dataset, name: str) -> None:
        report = self.report
        if is_elsewhere(dataset):
            causes = dict.fromkeys(loss.cause for loss in self.sources.losses(dataset))
            report["not_checked"] += ({"dataset": name, "cause": each} for each in causes)
            return
        stored = dataset.id.get_storage_size()
        report["stored_bytes"] += stored
        report["bytes_without_checksum"] += stored * (not has_checksum(dataset))
        if stored and (missing := missing_filter(dataset)):
            report["not_checked"].append({"dataset": name, "cause": missing})
        elif dataset.chunks:
            self.chunks(dataset, name)
        elif dataset.size and stored:
            samples = ThroughHDF5(dataset)
            for _, content in read_blocks(samples, None, Path()):
                values.free(content, samples.datatype)

    def chunks(self, dataset: h5py.Dataset, name: str) -> None:
        report = self.report
        if is_bare := stored_settings(dataset)["format"] == "classic" and not dataset.fletcher32:
            report["without_checksum"].append(name)

        def count(chunks: int) -> None:
            report["chunks"] += chunks
            report["chunks_without_checksum"] += chunks * is_bare
            self.progress(chunks)

        for loss in scan(dataset, count):
            entry = {"dataset": name, "offset": loss.block[0], "cause": loss.cause}
            report["bad_chunks"].append(entry)
            self.has_unreadable_chunks |= loss.kind == Cause.UNREADABLE


def verify(
    path: Path,
    show_progress: bool = False,
    root: Path | None = None,
    mirror: Mirror | None = None,
) -> Report:
    """Verifies one file. `mirror` has the input that it was made from. If `root` is given, the
    file must not depend on anything outside that folder.
    """
    report: Report = {"file": name_of(path), "chunks": 0, "chunks_without_checksum": 0}
    report |= {"bad_chunks": [], "not_checked": [], "without_checksum": [], "warnings": []}
    report |= {"unreadable": [], "stored_bytes": 0, "bytes_without_checksum": 0}
    with (
        blame(path),
        open_input(path) as file,
        progress_bar("decoding", None, show_progress, " chunks") as progress,
    ):
        verifier = _Verifier(report, progress)
        found = links(file, guard=verifier.noting)
        names = []
        for each in b"/", *(link.path for link in found if link.is_first):
            verifier.attributes(file, each)
        for each in (link.path for link in found if link.is_first_to(h5o.TYPE_DATASET)):
            with verifier.noting(each):
                names += names_in(each, dataset := open_dataset(file, each))
                verifier.dataset(dataset, name_of(each))
        holder = path.absolute()
        for named in names + linked_files(found):
            label = f"{printable(named.path)}: {named.label}"
            if lies_outside(named, holder, root or holder.parent):
                report["warnings"].append(f"{label} lies outside the folder")
            elif named.kind == LINKED_FILE and not find_file(named.kind, named.name, holder):
                report["warnings"].append(f"{label} is missing")
    report["warnings"] += verifier.sources.warnings
    report["needs_other_files"] = len(report["warnings"])
    if report["unreadable"] or verifier.has_unreadable_chunks:
        report["warnings"].append(RECOVER)
    if mirror:
        report["against"] = name_of(mirror.source)
        # HDF5 reads both files for the comparison, and cannot be trusted with a damaged chunk.
        report["difference"] = (
            "it was not compared, since it has bad chunks"
            if report["bad_chunks"]
            else difference(mirror, show_progress)
        )
    return report
