"""Compares a copy with its source for `verify --against`, without the plan that made the copy."""

import filecmp
from contextlib import ExitStack
from pathlib import Path

import h5py
from h5py import h5o

from ... import FILTER_ID, Adaptive
from ..._datasets import pipeline
from ..failure import Failure, blame, caught, printable
from ..h5.elsewhere import (
    EXTERNAL_FILE,
    LINKED_FILE,
    VIRTUAL_SOURCE,
    Mirror,
    find_file,
    named_files,
)
from ..h5.input import open_input
from ..h5.walk import links, open_dataset
from ..plan import legend
from ..plan.decide import Settings, Storage
from ..plan.edits import Change, Edits
from ..report import Progress, progress_bar
from ..samples.virtual import SourceCheck, files_behind
from .compare import compare_files, compare_values
from .outside import compare_external, other_files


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
    """Refuses a copy that still reads from `original`, which the user may be about to delete."""

    def is_in_input(found: Path) -> bool:
        return found.resolve().is_relative_to(original.resolve())

    names = named_files(copy, links(copy))
    for named in names:
        found = find_file(named.kind, named.first_name, path)
        label = f"{printable(named.path)}: its {named.kind} {printable(named.name)}"
        if found and is_in_input(found):
            raise Failure(f"{label} is in the input, which the output still needs")
    seen: set[tuple[str, str]] = set()
    for name in dict.fromkeys(named.path for named in names):
        with caught():  # A link that leads nowhere needs no file.
            for found in filter(is_in_input, files_behind(copy[name], seen)):
                raise Failure(
                    f"{printable(name)}: it reads {printable(found)} in the input, which the "
                    "output still needs"
                )


def _compare(
    paths: tuple[Path, Path], mirror: Mirror | None, progress: Progress, seen: set[Path]
) -> None:
    """Compares two files, and then all that they read from other files."""
    seen.add(paths[1].resolve())
    with open_input(paths[0]) as source, open_input(paths[1]) as copy:
        if not filecmp.cmp(*paths, shallow=False):
            compare_files(source, copy, Edits(_changes(source, copy), mirror=mirror), progress)
        names = [named_files(file, links(file), repeats=True) for file in (source, copy)]
        compared = set()
        # The files' structures are equal, so each name in one has its counterpart in the other.
        in_order = (sorted(each, key=lambda named: named.path) for each in names)
        for old, new in dict.fromkeys(zip(*in_order, strict=True)):
            with blame(new.path):
                if new.path in compared or not (others := other_files(old, new, paths, mirror)):
                    continue
                if new.kind == EXTERNAL_FILE:
                    compare_external(open_dataset(copy, new.path), new.name, *others)
                elif new.kind == LINKED_FILE and others[1].resolve() not in seen:
                    with blame(others[1]):
                        _compare(others, None, progress, seen)
                elif new.kind == VIRTUAL_SOURCE:
                    compared.add(new.path)
                    with ExitStack() as held:
                        # With the sources held open, HDF5 cannot run out of descriptors.
                        for file in source, copy:
                            SourceCheck(held).losses(open_dataset(file, new.path))
                        compare_values(source, copy, new.path, progress)


def difference(
    source_path: Path, path: Path, mirror: Mirror | None, show_progress: bool
) -> str | None:
    """Why `path` cannot stand in for `source_path`."""
    original = mirror.source_root if mirror else source_path
    if path.resolve().is_relative_to(original.resolve()):
        return "it is its input, or a link to that"
    with blame(source_path):
        open_input(source_path).close()
    try:
        with blame(), progress_bar("comparing", None, show_progress) as progress:
            with open_input(path) as copy:
                _require_independence(copy, path.absolute(), original)
            _compare((source_path, path), mirror, progress, set())
    except Failure as failure:
        return ": ".join([*failure.places, failure.cause])
    return None
