"""Compares a copy with its source for `verify --against`, without the plan that made the copy."""

import filecmp
from functools import partial
from pathlib import Path

import h5py
from h5py import h5o

from ... import FILTER_ID, Adaptive
from ..._datasets import pipeline
from ..failure import Failure, blame, caught
from ..h5.elsewhere import is_elsewhere
from ..h5.input import open_input
from ..h5.mirror import Mirror
from ..h5.walk import links, open_dataset
from ..plan import legend
from ..plan.decide import Settings, Storage
from ..plan.edits import Change, Edits
from ..report import Progress, progress_bar
from .compare import any_names, compare_files
from .outside import Outside, require_outside


def _changes(source: h5py.File, copy: h5py.File) -> dict[bytes, Change]:
    """A dataset that has this filter, or other storage in the copy, counts as changed.
    So it is decoded.
    """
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
            is_alike = (old.chunks, pipeline(old)) == (new.chunks, pipeline(new))
            if was_ours or is_ours or not (is_alike or is_elsewhere(old) or is_elsewhere(new)):
                # The comparison asks only whether there is a filter, and not which.
                changes[link.path] = Storage(Adaptive() if is_ours else None, new.chunks)
    return changes


def _compare(progress: Progress, source_path: Path, path: Path) -> None:
    if not source_path.samefile(path) and not filecmp.cmp(source_path, path, shallow=False):
        with open_input(source_path) as source, open_input(path) as copy:
            compare_files(source, copy, Edits(_changes(source, copy)), progress, None, any_names)


def difference(mirror: Mirror, show_progress: bool = False) -> str | None:
    """Why the mirror's target cannot stand in for its source."""
    if mirror.target.resolve().is_relative_to(mirror.source_root.resolve()):
        return "it is its input, or a link to that"
    with blame(mirror.source):
        open_input(mirror.source).close()
    with caught(Failure) as failures, progress_bar("comparing", None, show_progress) as progress:
        require_outside(mirror.real_target, mirror.source_root, "it is reached through")
        _compare(progress, mirror.source, mirror.target)
        Outside(mirror, partial(_compare, progress), progress).compare()
    return next((": ".join([*each.places, each.cause]) for each in failures), None)
