"""Repeats the comparison at a later time, when only the two files can say what was changed."""

import filecmp
from contextlib import suppress
from pathlib import Path

import h5py
from h5py import h5o

from .... import FILTER_ID, Adaptive
from ...._datasets import pipeline
from ...failure import Failure, blame, printable
from ...input import open_input
from ...report import progress_bar
from .. import legend
from ..edits import Change, Edits
from ..elsewhere import Mirror, find_file, named_files
from ..plan import Settings, Storage
from ..virtual import files_behind
from ..walk import links, open_dataset
from .compare import DISCARDED, compare_files


def _changes(source: h5py.File, copy: h5py.File) -> dict[bytes, Change]:
    """Each dataset that has this filter in either file counts as changed, so that it is decoded."""
    datasets = {link.path for link in links(copy) if link.object_type == h5o.TYPE_DATASET}
    changes: dict[bytes, Change] = {}
    for link in links(source):
        if not link.is_first or link.path not in datasets:
            continue
        if link.object_type == h5o.TYPE_GROUP and legend.is_encoded(source, link.path):
            legend.require_lh5io()
            changes[link.path] = legend.DecodedWaveforms(source[link.path], Settings())
        elif link.object_type == h5o.TYPE_DATASET:
            old, new = (open_dataset(file, link.path) for file in (source, copy))
            was_ours, is_ours = (FILTER_ID in dict(pipeline(each)) for each in (old, new))
            if was_ours or is_ours:
                # The comparison asks only whether there is a filter, and not which.
                changes[link.path] = Storage(Adaptive() if is_ours else None, new.chunks)
    return changes


def _require_independence(copy: h5py.File, path: Path, original: Path) -> None:
    """`original` is the file or the folder that is about to be deleted."""

    def is_in_input(found: Path) -> bool:
        return found.resolve().is_relative_to(original.resolve())

    names = named_files(copy, list(links(copy)))
    for named in names:
        found = find_file(named.kind, named.first_name, path)
        label = f"{printable(named.path)}: its {named.kind} {printable(named.name)}"
        if found and is_in_input(found):
            raise Failure(f"{label} is in the input, which the output still needs")
    seen: set[tuple[str, str]] = set()
    for name in dict.fromkeys(named.path for named in names):
        with suppress(KeyError, OSError):  # A link that leads nowhere needs no file.
            for found in filter(is_in_input, files_behind(copy[name], seen)):
                raise Failure(
                    f"{printable(name)}: it reads {printable(found)} in the input, which the "
                    "output still needs"
                )


def difference(
    source_path: Path, path: Path, mirror: Mirror | None, show_progress: bool
) -> str | None:
    """Why `path` cannot stand in for `source_path`."""
    original = mirror.source_root if mirror else source_path
    if path.resolve().is_relative_to(original.resolve()):
        return "it is its input, or a link to that"
    with blame(source_path):
        source = open_input(source_path)
    try:
        with source, blame(""), open_input(path) as copy:
            _require_independence(copy, path.absolute(), original)
            if not filecmp.cmp(source_path, path, shallow=False):
                with progress_bar("comparing", None, show_progress) as progress:
                    edits = Edits(_changes(source, copy), mirror=mirror)
                    compare_files(source, copy, edits, progress)
    except Failure as failure:
        return str(failure).removeprefix(": ").removesuffix(DISCARDED)
    return None
