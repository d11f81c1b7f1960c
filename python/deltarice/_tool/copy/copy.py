"""Copies a file object by object, with new storage for some datasets.

Objects and links come first. Attributes and values follow, when every reference has its target.
"""

import ctypes
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO

import h5py
from h5py import h5a, h5d, h5f, h5g, h5i, h5l, h5o, h5p, h5r, h5s, h5t

from ... import _hdf5
from ..._datasets import chunk_origins, origins, pipeline
from ..._hdf5 import DEFAULT, ObjectID
from ..failure import Unfaithful, blame, printable
from ..h5 import values
from ..h5.creation import copy_group_properties, create_like
from ..h5.elsewhere import LINKED_FILE, is_elsewhere, names_in, renamed_creation_list
from ..h5.headers import has_nameless_filter, restore_times
from ..h5.values import USERS_OF_A_SCALE
from ..h5.walk import Link, address, attribute_names, open_dataset
from ..plan.decide import Outcome, Storage, outcome
from ..plan.edits import Edits
from ..plan.legend import DecodedWaveforms
from ..report import Progress, bytes_of, name_of
from ..samples.blocks import read_blocks
from ..samples.damage import samples_of
from ..samples.pipelined import Digest, copy_values
from ..samples.scan import missing_filter
from ..samples.sources import require_sound
from ..system import require_free_space


@dataclass
class Copied:
    warnings: list[str] = field(default_factory=list)
    digests: dict[bytes, Digest] = field(default_factory=dict)
    """Of the values that were decoded and stored anew, by their dataset's path."""
    outcomes: dict[bytes, Outcome] = field(default_factory=dict)
    grown: list[bytes] = field(default_factory=list)
    """The datasets that did not shrink as estimated, and so were copied as they are."""


def copy_file(
    source: h5py.File, links: Sequence[Link], path: Path, edits: Edits, progress: Progress
) -> Copied:
    with open(source.filename, "rb") as raw, create_like(source, path) as target:
        copier = _Copier(source, raw, target, edits, progress)
        copier.run(links)
    restore_times(source, path, copier.copied_headers)
    return copier.copied


def _hdf5_can_copy(dataset: h5py.Dataset) -> bool:
    """H5Ocopy unshares named types, clears references, and breaks variable-length fill values."""
    datatype = dataset.id.get_type()
    if datatype.committed() or values.has_references(datatype):
        return False
    if values.is_self_contained(datatype):
        return True
    # HDF5's copy decodes chunks of variable-length values.
    require_sound(dataset)
    return bool(dataset.id.get_create_plist().fill_value_defined() != h5d.FILL_VALUE_USER_DEFINED)


def _close_everywhere(file: h5py.File, header: int) -> None:
    """Empties a dataset's chunk cache. H5Ocopy filters a cached chunk again, and can then write
    past the end of its buffer.
    """
    for item in h5f.get_obj_ids(file.id, h5f.OBJ_DATASET):
        if address(item) == header:
            while item.valid:
                h5i.dec_ref(item)


def _open_for_writing(file: h5py.File, path: bytes) -> h5py.Dataset:
    dataset = open_dataset(file, path)
    if pipeline(dataset) or dataset.chunks != dataset.maxshape:
        return dataset
    # HDF5 2.0 can lose an only chunk that is unfiltered, unless that passes through the cache.
    dapl = h5p.create(h5p.DATASET_ACCESS)
    dapl.set_chunk_cache(1, 2**32, 1.0)
    dataset.id.close()
    return h5py.Dataset(h5d.open(file.id, path, dapl), readonly=True)


class _Copier:
    def __init__(
        self,
        source: h5py.File,
        raw: BinaryIO,
        target: h5py.File,
        edits: Edits,
        progress: Progress,
    ) -> None:
        self.source = source
        self.raw = raw
        self.target = target
        self.edits = edits
        self.progress = progress
        self.paths = {address(h5o.open(source.id, b"/")): b"/"}
        self.named_types: dict[int, ObjectID] = {}
        self.unfilled: set[bytes] = set()
        self.keeps_chunks: set[bytes] = set()
        """The datasets of `unfilled` whose chunks are copied still compressed."""
        self.copied_headers: list[tuple[int, int]] = []
        self.copied = Copied()

    def run(self, links: Sequence[Link]) -> None:
        self.paths |= {link.address or 0: link.path for link in links if link.is_first}
        for link in links:
            with blame(link.path):
                self.create(link)
        for path in self.paths.values():
            with blame(path):
                self.fill(path)

    def create(self, link: Link) -> None:
        lcpl = h5p.create(h5p.LINK_CREATE)
        lcpl.set_char_encoding(link.character_set)
        path = link.path
        target = self.target.id
        if link.kind == h5l.TYPE_SOFT:
            target.links.create_soft(path, link.target, lcpl=lcpl)
        elif isinstance(link.target, tuple):
            name = self.edits.new_name(LINKED_FILE, name_of(link.target[0]))
            target.links.create_external(path, bytes_of(name), link.target[1], lcpl=lcpl)
        elif not link.is_first:
            target.links.create_hard(path, target, link.target, lcpl=lcpl)
        elif isinstance(change := self.edits.changes.get(path), DecodedWaveforms):
            h5o.link(change.write(self.target, self.progress).id, target, path, lcpl=lcpl)
        elif isinstance(item := h5o.open(self.source.id, path), h5g.GroupID):
            gcpl = h5p.create(h5p.GROUP_CREATE)
            copy_group_properties(item, gcpl)
            h5g.create(target, path, lcpl=lcpl, gcpl=gcpl)
        elif isinstance(item, h5t.TypeID):
            h5o.link(self.datatype(item), target, path, lcpl=lcpl)
        else:
            self.create_dataset(h5py.Dataset(item, readonly=True), path, change, lcpl)

    def create_dataset(
        self, dataset: h5py.Dataset, path: bytes, storage: Storage | None, lcpl: ObjectID
    ) -> None:
        datatype = dataset.id.get_type()
        named = names_in(path, dataset) if self.edits.mirror and not storage else []
        is_renamed = any(self.edits.new_name(each.kind, each.name) != each.name for each in named)
        is_unchanged = not (storage or is_renamed or path in self.edits.losses)
        # H5Ocopy adds a filter's missing name without making space for it, which spoils the header.
        if is_unchanged and dataset.chunks and has_nameless_filter(self.raw, address(dataset.id)):
            if values.is_self_contained(datatype) and not datatype.committed():
                self.keeps_chunks.add(path)
            is_unchanged = bool(missing_filter(dataset))
        if is_unchanged and _hdf5_can_copy(dataset):
            # HDF5 copies the chunks as they are, whatever their filters.
            if h5py.version.hdf5_version_tuple < (2,):  # HDF5 1.x crashes on a full disk.
                size = self.target.id.get_filesize()
                require_free_space(Path(self.target.filename), size, dataset.id.get_storage_size())
            header, stored = address(dataset.id), dataset.id.get_storage_size()
            _close_everywhere(self.source, header)
            how = h5p.create(h5p.OBJECT_COPY)
            how.set_copy_object(h5o.COPY_WITHOUT_ATTR_FLAG)
            h5o.copy(self.source.id, path, self.target.id, path, how, lcpl)
            self.copied_headers.append((header, h5o.get_info(self.target.id, path).addr))
            self.progress(stored)
            return
        if is_elsewhere(dataset) and not _hdf5_can_copy(dataset):
            raise Unfaithful("data in other files, of a named or reference type,")
        dcpl = (
            renamed_creation_list(dataset, self.edits.new_name)
            if is_renamed
            else dataset.id.get_create_plist()
        )
        dcpl.set_obj_track_times(False)
        if storage:
            storage.apply(dcpl)
        created = h5d.create(
            self.target.id, None, self.datatype(datatype), dataset.id.get_space(), dcpl
        )
        if storage and storage.filter:
            # It is filled while it has no name, so that closing it gives its space back.
            self.copy_values(dataset, copy := h5py.Dataset(created, readonly=True), path)
            size, _ = self.copied.outcomes[path] = outcome(copy)
            if storage.must_beat is not None and size >= storage.must_beat:
                created.close()
                self.copied.grown.append(path)
                self.copied.digests.pop(path, None)
                self.create_dataset(dataset, path, None, lcpl)
                return
        elif not is_renamed:
            self.unfilled.add(path)
        h5o.link(created, self.target.id, path, lcpl=lcpl)

    def datatype(self, original: ObjectID) -> ObjectID:
        """The type for the copy. A named type is copied when it is first needed."""
        if not original.committed():
            return original
        if address(original) not in self.named_types:
            # The copy stays anonymous until its own link is reached, which keeps its group's order.
            twin = original.copy()
            tcpl = original.get_create_plist()
            _hdf5.call("H5Pset_obj_track_times", tcpl, False)
            _hdf5.call("H5Tcommit_anon", self.target.id, twin, tcpl, DEFAULT)
            self.named_types[address(original)] = twin
            if address(original) not in self.paths and attribute_names(original):
                raise Unfaithful("a named type with attributes and no name")
        return self.named_types[address(original)]

    def fill(self, path: bytes) -> None:
        original = h5o.open(self.source.id, path)
        change = self.edits.changes.get(path)
        is_decoded = isinstance(change, DecodedWaveforms)
        copy = (names := attribute_names(original)) and h5o.open(self.target.id, path)
        for name in names:
            if not (is_decoded and name in DecodedWaveforms.CODEC_ATTRIBUTES):
                with blame(b"attribute " + name):
                    self.copy_attribute(h5a.open(original, name), copy, name)
        if comment := self.source.id.get_comment(path):
            self.target.id.set_comment(path, comment)
        del copy  # A dataset gets its chunk cache when it is first opened.
        if path in self.unfilled:
            self.copy_values(
                h5py.Dataset(original, readonly=True), _open_for_writing(self.target, path), path
            )

    def copy_attribute(self, original: ObjectID, owner: ObjectID, name: bytes) -> None:
        datatype = original.get_type()
        space = original.get_space()
        # h5py has no way to pass on the creation list, which says whether the name is UTF-8.
        acpl = c_int64(_hdf5.call("H5Aget_create_plist", original, result=c_int64))
        try:
            arguments = owner, name, self.datatype(datatype), space, acpl, DEFAULT
            copy = h5a.AttrID(_hdf5.call("H5Acreate2", *arguments, result=c_int64))
        finally:
            _hdf5.call("H5Pclose", acpl)
        values.has_references(datatype)  # This refuses HDF5 1.12's references before a read.
        with values.freeing(values.read_attribute(original, datatype), datatype) as content:
            if name == USERS_OF_A_SCALE:
                values.for_each_reference(content, datatype, partial(self.clear_if_stale, owner))
            values.for_each_reference(content, datatype, self.redirect)
            values.write_attribute(copy, datatype, content)

    def copy_values(self, original: h5py.Dataset, copy: h5py.Dataset, path: bytes) -> None:
        if path in self.keeps_chunks:
            for origin in chunk_origins(original):
                mask, chunk = original.id.read_direct_chunk(origin)
                copy.id.write_direct_chunk(origin, chunk, mask)
                self.progress(len(chunk))
        elif load := self.edits.encoded.pop(path, None):
            encoded = load()
            for origin, chunk in zip(origins(copy.shape, copy.chunks), encoded.chunks, strict=True):
                copy.id.write_direct_chunk(origin, chunk)
            self.copied.digests[path] = encoded.digest
            self.progress(original.size * original.id.get_type().get_size())
        elif original.size and original.id.get_storage_size():
            samples = samples_of(original, self.edits.losses.get(path, ()))
            if not values.is_self_contained(datatype := samples.datatype):
                for block, content in read_blocks(samples, copy.chunks, Path()):
                    with values.freeing(content, datatype):
                        values.for_each_reference(content, datatype, self.redirect)
                        values.write_block(copy, datatype, block, content)
                    self.progress(content.nbytes)
            else:
                self.copied.digests[path] = copy_values(samples, copy, self.progress)
            copy.flush()

    def clear_if_stale(self, scale: ObjectID, place: int, is_region: bool) -> None:
        """Clears a reference to a deleted dataset,
        which HDF5 leaves in a dimension scale's list of users.
        """
        target = c_int64.from_address(place)
        if not is_region and target.value not in (0, -1) and target.value not in self.paths:
            target.value = 0
            self.copied.warnings.append(
                f"{printable(h5i.get_name(scale))}: this dimension scale lists a user that was "
                "deleted, and the output has a null reference in its place"
            )

    def redirect(self, place: int, is_region: bool) -> None:
        """Makes the reference at this place in memory point into the copy."""
        stored = ctypes.string_at(place, 12 if is_region else 8)
        pointer = c_void_p(place)
        if not stored.strip(b"\0") or stored[:8] == b"\xff" * 8:
            return
        kind = h5r.OBJECT
        region = c_int64(-1)
        target = c_int64.from_address(place).value
        if is_region:
            kind = h5r.DATASET_REGION
            found = _hdf5.call(
                "H5Rdereference2", self.source.id, DEFAULT, kind, pointer, result=c_int64
            )
            target = address(h5i.wrap_identifier(found))
            region = h5s.SpaceID(
                _hdf5.call("H5Rget_region", self.source.id, kind, pointer, result=c_int64)
            )
        if target not in self.paths:
            raise Unfaithful("a reference to an object with no name")
        _hdf5.call("H5Rcreate", pointer, self.target.id, self.paths[target], kind, region)
