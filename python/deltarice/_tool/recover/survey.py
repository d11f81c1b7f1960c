"""Walks a crashed file, and decides what its clean copy will hold."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field

import h5py
from h5py import h5d, h5g, h5l, h5o

from ..._hdf5 import ObjectID
from ..failure import Failure, blame, caught
from ..h5 import values
from ..h5.walk import attribute_names
from ..plan.edits import Edits
from ..report import Progress, Report, name_of
from ..samples.scan import Loss
from .chunks import Chunks, Stored, has_readable_index
from .image import Header, Image, Patches


@dataclass
class Transplant:
    """A dataset that is copied with no chunks, and then gets its good ones."""

    chunks: Chunks
    runs: list[range] | None = None
    """The rows that are kept, if only whole rows are."""

    def stored(self) -> Iterator[Stored]:
        starts = [run.start for run in self.runs or ()]
        for each in self.chunks.stored():
            row = each[0][self.chunks.axis or 0]
            is_kept = self.runs is None or (starts and row in self.runs[bisect(starts, row) - 1])
            if is_kept and each[0] not in self.chunks.faults:
                yield each


@dataclass
class Survey:
    image: Image
    salvage: bool
    has_crashed: bool
    """Whether the writer crashed. If not, HDF5's checksums are trusted, and datasets keep their
    lengths.
    """
    progress: Progress
    patches: Patches = field(default_factory=dict)
    """The patches that let HDF5 open the datasets."""
    detaching: Patches = field(default_factory=dict)
    """The patches that also hide the chunks of `transplants`."""
    transplants: dict[bytes, Transplant] = field(default_factory=dict)
    unreadable: dict[bytes, int] = field(default_factory=dict)
    """The links to objects that HDF5 cannot read, with their addresses."""
    edits: Edits = field(default_factory=Edits)
    datasets: list[Report] = field(default_factory=list)
    lost: list[Report] = field(default_factory=list)
    lost_objects: list[Report] = field(default_factory=list)

    def run(self, file: h5py.File) -> None:
        root = h5g.open(file.id, b"/")
        self._check_attributes(b"/", root)
        seen = {h5o.get_info(root).addr}
        pending = _hard_links(b"", root)
        while pending:
            path, address = pending.pop()
            if address in self.unreadable.values():
                self.unreadable[path] = address
            if address in seen:
                continue
            seen.add(address)
            with caught(Failure) as failures:
                header = self.image.header(address)
                self.patches.update(header.patches if self.has_crashed else {})
                item = h5o.open(file.id, path)
                inner = _hard_links(path, item) if isinstance(item, h5g.GroupID) else []
                self._check_attributes(path, item)
                self._require_within_file(item)
            if failures:
                self.unreadable[path] = address
                self.lost_objects.append({"name": name_of(path), "cause": str(failures[0])})
                continue
            pending += inner
            if isinstance(item, h5d.DatasetID):
                with blame(path):
                    self._add_dataset(path, address, h5py.Dataset(item, readonly=True), header)

    def _check_attributes(self, path: bytes, item: ObjectID) -> None:
        for name in attribute_names(item):
            with caught() as failures:
                values.try_attribute(item, name)
            for failure in failures:
                self.edits.lost_attributes.setdefault(path, []).append(name)
                place = f"{name_of(path)}: attribute {name_of(name)}"
                self.lost_objects.append({"name": place, "cause": str(failure)})

    def _require_within_file(self, item: ObjectID) -> None:
        offset = item.get_offset() if isinstance(item, h5d.DatasetID) else None
        if offset and offset + item.get_storage_size() > self.image.size:
            raise OSError("its values lie past the end of the file")

    def _add_dataset(
        self, path: bytes, address: int, dataset: h5py.Dataset, header: Header
    ) -> None:
        entry: Report = {"name": name_of(path), "rows_kept": (dataset.shape or (1,))[0]}
        entry |= {"rows_dropped": 0, "cause": None, "good_rows_behind": 0, "checksum": False}
        self.datasets.append(entry)
        if not dataset.chunks:
            return
        is_indexed = has_readable_index(dataset)
        if is_indexed and not self.has_crashed:
            return
        # Other chunks point into the file's heap, and mean nothing in another file.
        can_transplant = values.is_self_contained(dataset.id.get_type())
        chunks = Chunks(
            dataset, self.image, header if self.has_crashed and can_transplant else None
        )
        chunks.check(self.progress)
        entry["checksum"] = chunks.has_checksum
        transplant = Transplant(chunks)
        if not can_transplant and is_indexed:
            if losses := chunks.losses():
                self.edits.losses[path] = losses
            self.lost += [loss.entry(entry["name"]) for loss in losses]
            return
        if not can_transplant:
            transplant.runs = []
            losses = [
                Loss(chunks.rows(0, chunks.shape[chunks.axis or 0]), "its chunk index is damaged")
            ]
        elif self.has_crashed and (chunks.axis is not None or (header.array and not is_indexed)):
            transplant.runs, losses = self._choose_rows(chunks, entry)
        elif not (losses := chunks.losses()) and is_indexed:
            return
        self.lost += [loss.entry(entry["name"]) for loss in losses]
        self.transplants[path] = transplant
        self.detaching |= self.image.header(address, detach=True).patches

    def _choose_rows(self, chunks: Chunks, entry: Report) -> tuple[list[range], list[Loss]]:
        """The rows to keep, and the gaps between them."""
        runs = chunks.good_runs()
        length = chunks.shape[chunks.axis or 0]
        if chunks.is_length_torn:
            length = runs[-1].stop if runs else 0
        first = runs[0] if runs and runs[0].start == 0 else range(0)
        entry["good_rows_behind"] = sum(map(len, runs)) - len(first)
        # A dataset that cannot grow cannot get its rows back, so it keeps its shape.
        if chunks.axis is not None:
            runs = runs if self.salvage else [first]
            chunks.resize(runs[-1].stop if runs else 0)
        entry["rows_kept"] = sum(map(len, runs))
        entry["rows_dropped"] = length - entry["rows_kept"]
        entry["cause"] = chunks.cause_at(first.stop) if entry["rows_dropped"] else None
        starts = [*(run.start for run in runs), chunks.shape[chunks.axis or 0]]
        gaps = zip([0, *(run.stop for run in runs)], starts, strict=True)
        return runs, [
            Loss(chunks.rows(*gap), chunks.cause_at(gap[0])) for gap in gaps if gap[0] < gap[1]
        ]


def _hard_links(path: bytes, group: ObjectID) -> list[tuple[bytes, int]]:
    """A group's hard links with their addresses, in reverse order. The objects' headers are not
    read.
    """
    found: list[tuple[bytes, int]] = []

    def note(name: bytes, info: h5l.LinkInfo) -> None:
        if info.type == h5l.TYPE_HARD:
            found.append((path + b"/" + name, info.u))

    group.links.iterate(note, info=True)
    return found[::-1]
