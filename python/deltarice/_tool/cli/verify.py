"""`verify`: decodes every chunk of a file, names the bad ones, and compares it with its input."""

from pathlib import Path

import h5py
from h5py import h5o

from ..._datasets import chunk_origins, stored_settings
from ..copy.check.later import difference
from ..copy.damage import chunk_fault
from ..copy.elsewhere import LINKED_FILE, Mirror, find_file, lies_outside, named_files
from ..copy.unfilter import Unfilter, unavailable
from ..copy.virtual import SourceCheck
from ..copy.walk import links, open_dataset
from ..failure import blame, printable
from ..input import open_input
from ..report import Progress, Report, name_of, progress_bar
from .report import problem_lines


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


def verify(
    path: Path,
    show_progress: bool = False,
    root: Path | None = None,
    original: Path | None = None,
    mirror: Mirror | None = None,
) -> Report:
    """`root` is a folder around `path` that should stand alone. `original` is its input."""
    report: Report = {"file": name_of(path), "chunks": 0, "chunks_without_checksum": 0}
    report |= {"bad_chunks": [], "not_checked": [], "without_checksum": [], "warnings": []}
    sources = SourceCheck()
    with (
        blame(path),
        open_input(path) as file,
        progress_bar("decoding", None, show_progress, " chunks") as progress,
    ):
        found = list(links(file))
        for link in found:
            if link.is_first and link.object_type == h5o.TYPE_DATASET:
                with blame(link.path):
                    dataset = open_dataset(file, link.path)
                    name = name_of(link.path)
                    if dataset.chunks:
                        _check_chunks(dataset, name, report, progress)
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


def verification_text(report: Report) -> list[str]:
    lines = [
        *problem_lines(report),
        f"Chunks read: {report['chunks']}; bad: {len(report['bad_chunks'])}",
    ]
    if count := len(report["without_checksum"]):
        lines.append(
            f"Classic datasets without fletcher32, where a flipped bit can go unseen: {count}, "
            f"with {report['chunks_without_checksum']} chunks"
        )
    if "against" in report and not problem_lines(report):
        lines.append(f"It holds all that {printable(report['against'])} does")
    return lines
