"""`compress` and `decompress` for one file: plan, copy, compare, rename."""

import math
from pathlib import Path
from typing import Any

import h5py

from .._atomic import atomic_output, open_input
from .._cli.inspect import stored_settings
from .._cli.report import Report, name_of, progress_bar
from .._datasets import is_sparse
from .._failure import blame
from . import legend
from .compare import compare_files
from .copy import Change, copy_file
from .plan import Settings, decide
from .walk import dataset_paths, links, open_dataset, select


def _stored_bytes(item: Any) -> int:
    if isinstance(item, h5py.Dataset):
        return int(item.id.get_storage_size())
    return sum(map(_stored_bytes, item.values()))


def _work(item: Any, change: Change | None) -> int:
    """About the bytes that copying an item reports, as does comparing it."""
    if isinstance(change, legend.DecodedWaveforms):
        return math.prod(change.shape) * change.dtype.itemsize
    if change is None or item.shape is None:
        return _stored_bytes(item)
    count = item.id.get_num_chunks() * math.prod(item.chunks) if is_sparse(item) else item.size
    return int(count * item.id.get_type().get_size())


def _items(file: h5py.File) -> list[bytes]:
    """The datasets, with each of LEGEND's encoded groups standing for those inside it."""
    paths, encoded = [], set()
    for link in links(file, enters=lambda path: path not in encoded):
        item = file[link.path] if link.is_first else None
        if isinstance(item, h5py.Group) and legend.codec_of(item):
            encoded.add(link.path)
        if isinstance(item, h5py.Dataset) or link.path in encoded:
            paths.append(link.path)
    return paths


def _decide(item: Any, settings: Settings, named: bool) -> Change | str:
    if isinstance(item, h5py.Dataset):
        return decide(item, settings, named)
    codec = f"in LEGEND's {legend.codec_of(item)} codec"
    if not legend.has_equal_lengths(item):
        return f"{codec}, with waveforms of unequal length"
    if settings.datasets and not named:
        return codec
    if settings.decode_legend:
        return legend.DecodedWaveforms(item, settings)
    return f"{codec}; --decode-legend converts it"


def convert(
    source_path: Path, target: Path, settings: Settings, show_progress: bool = False
) -> Report:
    with (
        blame(source_path),
        open_input(source_path) as source,
        atomic_output(source_path, target, settings.force) as partial,
    ):
        paths = dataset_paths(source) if settings.decompress else _items(source)
        named = select(source, settings.datasets, paths)
        entries: dict[bytes, Report] = {}
        changes: dict[bytes, Change] = {}
        work = 0
        for path in paths:
            with blame(path):
                item = source[path]
                decision = _decide(item, settings, path in named)
                size = _stored_bytes(item)
                entries[path] = {"name": name_of(path), "bytes_before": size, "bytes_after": size}
                if isinstance(decision, str):
                    entries[path]["left_alone"] = decision
                else:
                    changes[path] = decision
                work += _work(item, changes.get(path))

        with progress_bar("writing", work, show_progress) as bar:
            copy_file(source, partial, changes, bar.update)
        with open_input(partial) as copy, progress_bar("verifying", work, show_progress) as bar:
            compare_files(source, copy, changes, bar.update)
            for path in changes:
                dataset = open_dataset(copy, path)
                entries[path] |= {"bytes_after": _stored_bytes(dataset), **stored_settings(dataset)}
        return {
            "file": name_of(source_path),
            "output": name_of(target),
            "bytes_before": source_path.stat().st_size,
            "bytes_after": partial.stat().st_size,
            "datasets": list(entries.values()),
        }
