"""`import`: opens the input, writes its parts, and reads them back."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from ..atomic import atomic_output, check_target
from ..failure import blame, printable, require
from ..h5 import creation
from ..h5.input import open_input
from ..plan.decide import Settings
from ..report import Progress, Report, bytes_of, name_of, progress_bar
from ..samples.pipelined import Digest
from ..samples.sources import ThroughHDF5
from . import raw, store
from .parts import Part, loose_bytes
from .rebuild import single_file
from .recognise import STDIN, Input, Opener
from .sources import BLOCK_BYTES, RunningDigest, Stream, size_of


def _labelled(part: Part, origin: dict[str, str]) -> Part:
    """Adds the attributes that say where samples came from. Headers and loose bytes get none."""
    return replace(part, attributes=part.attributes and origin | part.attributes)


def _write_parts(
    file: h5py.File, found: Input, origin: dict[str, str], settings: Settings, progress: Progress
) -> dict[str, Digest | None]:
    digests = {}
    whole = None if found.source is None else RunningDigest(found.source)
    for part in found.parts():
        with blame(f"/{part.name}"):
            dataset = store.create(file, _labelled(part, origin), settings)
            own = RunningDigest(part.samples.source) if part.is_member else None
            part.samples.digest = own or (whole if part.samples.source is found.source else None)
            digests[part.name] = store.write(dataset, part, progress)
            if own:
                dataset.attrs["source_sha256"] = own.finish()
    if whole:
        file.attrs["source_sha256"] = whole.finish()
    return digests


def _check_parts(
    file: h5py.File, found: Input, digests: dict[str, Digest | None], progress: Progress
) -> list[str]:
    """Returns the datasets' names."""
    names = []
    size = 0
    for part in found.parts():
        with blame(f"/{part.name}"):
            store.check(file[bytes_of(part.name)], part, digests[part.name], progress)
        names.append(part.name)
        size += part.bytes
    if found.source is not None:
        header = file.attrs["npy_header"].nbytes if found.kind == "npy" else 0
        require(header + size == size_of(found.source), "size")
    return names


def _write_stream(
    file: h5py.File,
    stream: Stream,
    layout: raw.Layout,
    origin: dict[str, str],
    settings: Settings,
    progress: Progress,
) -> int:
    """Appends records as they arrive, with settings chosen from the first.
    Returns their size in bytes.
    """
    digest = hashlib.sha256()
    size = 0
    record = layout.record_bytes
    # The first piece is read twice: once here, to choose from, and once to be written.
    first = stream.peek(layout.offset + max(1, 2 * BLOCK_BYTES // record) * record)
    tolerant = replace(layout, keep_tail=True)
    growing = {
        part.name: store.create(file, _labelled(part, origin), settings, can_grow=True)
        for part in raw.records(first, tolerant)
        if part.name in (raw.WAVEFORMS, "headers")
    }
    rows = growing[raw.WAVEFORMS].chunks[0]
    piece_bytes = max(1, BLOCK_BYTES // (rows * record)) * rows * record
    del first

    def pieces() -> Iterator[tuple[bytes, raw.Layout]]:
        yield stream.read(layout.offset + piece_bytes), tolerant
        while piece := stream.read(piece_bytes):
            yield piece, replace(tolerant, offset=0)

    for piece, within in pieces():
        digest.update(piece)
        size += len(piece)
        parts = (
            raw.records(piece, within)
            if len(piece) >= record
            else loose_bytes("tail", piece, 0, len(piece))
        )
        for part in parts:
            if part.name in growing:
                dataset = growing[part.name]
                first_row = len(growing[part.name])
                dataset.resize(first_row + part.samples.shape[0], 0)
                store.write(dataset, part, progress, first_row)
            else:
                store.write(store.create(file, part, settings), part, progress)
    layout.count_records(size)
    file.attrs["source_sha256"] = digest.hexdigest()
    return size


def _check_stream(file: h5py.File, progress: Progress) -> list[str]:
    """A stream cannot be read again, so this compares the exported bytes with its digest."""
    digest = hashlib.sha256()
    for block in single_file(file, ThroughHDF5, Path(file.filename).parent):
        digest.update(block.data)
        progress(len(block))
    require(digest.hexdigest() == file.attrs["source_sha256"], "values")
    return sorted(file, reverse=True)


def _size_on_disk(path: Path) -> int:
    return sum(
        file.stat().st_size
        for file in (path.rglob("*") if path.is_dir() else [path])
        if file.is_file()
    )


def import_file(path: Path, target: Path, layout: raw.Layout, settings: Settings) -> Report:
    is_pipe = path == STDIN or path.is_fifo() or path.is_char_device()
    # A pipe cannot be read again, so a truncated last record is kept and not refused.
    forgiving = replace(layout, keep_tail=True) if is_pipe else layout
    with blame(path), ExitStack() as stack:
        on_disk, source = (None, None) if is_pipe else (_size_on_disk(path), path)
        check_target(source, target, settings.force)
        found = Opener(forgiving, target, stack, settings.allow_outside).open(path)
        partial = stack.enter_context(atomic_output(source, target, settings.force))
        total = None if found.source is None else size_of(found.source)
        origin = {
            "source": printable(path.name if is_pipe else path.resolve().name),
            "source_format": found.kind,
        }
        with (
            creation.create_plain(partial) as file,
            progress_bar("writing", total, True) as progress,
        ):
            for name, value in (origin | found.attributes).items():
                file.attrs[bytes_of(name)] = value
            if found.stream:
                total = _write_stream(file, found.stream, forgiving, origin, settings, progress)
            else:
                digests = _write_parts(file, found, origin, settings, progress)
        with (
            open_input(partial, cache_bytes=0) as file,
            progress_bar("verifying", total, True) as progress,
        ):
            for name, value in found.attributes.items():
                require(file.attrs[bytes_of(name)] == value, "attributes")
            names = (
                _check_stream(file, progress)
                if found.stream
                else _check_parts(file, found, digests, progress)
            )
            entries = [store.entry(file[bytes_of(name)], name, settings) for name in names]
        warnings = found.warnings()
        if found.kind == "raw" and "tail" in names and not layout.keep_tail:
            warnings.append(
                "the pipe closed in the middle of a record, whose bytes are in /tail: check the "
                "layout"
            )
        return {
            "file": name_of(path),
            "output": name_of(target),
            "bytes_before": sum(entry["bytes_before"] for entry in entries)
            if on_disk is None
            else on_disk,
            "bytes_after": partial.stat().st_size,
            "datasets": entries,
            "warnings": warnings,
            "shared_fragments": found.shared_fragments,
        }
