"""Copies a file object by object, with new storage for some datasets.

Objects and links come first. Attributes and values follow, when every reference has its target.
"""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import h5py
from h5py import h5a, h5d, h5f, h5g, h5l, h5o, h5p, h5r, h5t

from .._datasets import pipeline
from .._failure import Failure, blame
from . import values
from .blocks import written_blocks
from .legend import DecodedWaveforms
from .plan import Storage, is_elsewhere
from .walk import Link, ObjectID, address, attribute_names, links, open_dataset

Change = Storage | DecodedWaveforms
Progress = Callable[[int], object]


def _copy_ordering(source: ObjectID, plist: ObjectID) -> None:
    """A group's own creation list holds addresses in its file, so it cannot be used again."""
    original = source.get_create_plist()
    plist.set_link_creation_order(original.get_link_creation_order())
    plist.set_attr_creation_order(original.get_attr_creation_order())
    plist.set_obj_track_times(False)


def user_block(file: h5py.File) -> bytes:
    with open(file.filename, "rb") as raw:
        return raw.read(file.userblock_size)


@contextmanager
def _create_like(source: h5py.File, path: Path) -> Iterator[h5py.File]:
    fcpl, fapl = h5p.create(h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    fcpl.set_userblock(source.userblock_size)
    _copy_ordering(h5g.open(source.id, b"/"), fcpl)
    # The oldest format that holds large attributes, unless the input needs a newer reader anyway.
    is_recent = source.id.get_create_plist().get_version()[0] >= 3
    fapl.set_libver_bounds(h5f.LIBVER_V110 if is_recent else h5f.LIBVER_V18, h5f.LIBVER_LATEST)
    # With nothing held back, a full disk fails the write and not some later close.
    fapl.set_cache(0, 1, 0, 1.0)
    fapl.set_sieve_buf_size(0)
    with h5py.File(h5f.create(bytes(path), h5f.ACC_TRUNC, fcpl=fcpl, fapl=fapl)) as file:
        yield file
    with path.open("r+b") as raw:
        raw.write(user_block(source))


def copy_file(
    source: h5py.File, path: Path, changes: Mapping[bytes, Change], progress: Progress
) -> None:
    with _create_like(source, path) as target:
        _Copier(source, target, changes, progress).run()


def file_links(file: h5py.File, changes: Mapping[bytes, Change]) -> list[Link]:
    """The links to copy: none from inside a group that becomes a dataset."""
    return list(links(file, enters=lambda path: path not in changes))


def object_paths(file: h5py.File, found: list[Link]) -> dict[int, bytes]:
    paths = [b"/", *(link.path for link in found if link.is_first)]
    return {h5o.get_info(file.id, path).addr: path for path in paths}


def referenced_path(
    reference: h5py.Reference, file: h5py.File, paths: Mapping[int, bytes]
) -> bytes:
    path = paths.get(address(h5r.dereference(reference, file.id)))
    if path is None:
        raise Failure("a reference to an object with no name cannot be copied faithfully")
    return path


def _hdf5_can_copy(dataset: h5py.Dataset) -> bool:
    """H5Ocopy unshares named types, clears references, and breaks variable-length fill values."""
    datatype = dataset.id.get_type()
    if datatype.committed() or values.has_references(datatype):
        return False
    has_fill = dataset.id.get_create_plist().fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED
    return not has_fill or values.is_self_contained(datatype)


def _open_for_writing(file: h5py.File, path: bytes) -> h5py.Dataset:
    dataset = open_dataset(file, path)
    if dataset.chunks != dataset.maxshape or pipeline(dataset):
        return dataset
    # HDF5 2.0 can lose an only chunk that is unfiltered, unless that passes through the cache.
    dapl = h5p.create(h5p.DATASET_ACCESS)
    dapl.set_chunk_cache(1, 2**32, 1.0)
    dataset.id.close()
    return h5py.Dataset(h5d.open(file.id, path, dapl))


class _Copier:
    def __init__(
        self,
        source: h5py.File,
        target: h5py.File,
        changes: Mapping[bytes, Change],
        progress: Progress,
    ) -> None:
        self.source, self.target, self.changes, self.progress = source, target, changes, progress
        self.links = file_links(source, changes)
        self.paths = object_paths(source, self.links)
        self.named_types: dict[int, ObjectID] = {}
        self.unfilled: set[bytes] = set()

    def run(self) -> None:
        for link in self.links:
            with blame(link.path):
                self.create(link)
        for path in self.paths.values():
            with blame(path):
                self.fill(path)

    def create(self, link: Link) -> None:
        lcpl = h5p.create(h5p.LINK_CREATE)
        lcpl.set_char_encoding(link.character_set)
        path, target = link.path, self.target.id
        if link.kind == h5l.TYPE_SOFT:
            target.links.create_soft(path, link.target, lcpl=lcpl)
        elif isinstance(link.target, tuple):
            target.links.create_external(path, *link.target, lcpl=lcpl)
        elif not link.is_first:
            target.links.create_hard(path, target, link.target, lcpl=lcpl)
        elif isinstance(change := self.changes.get(path), DecodedWaveforms):
            h5o.link(change.write(self.target, self.progress).id, target, path, lcpl=lcpl)
        elif isinstance(item := h5o.open(self.source.id, path), h5g.GroupID):
            gcpl = h5p.create(h5p.GROUP_CREATE)
            _copy_ordering(item, gcpl)
            h5g.create(target, path, lcpl=lcpl, gcpl=gcpl)
        elif isinstance(item, h5t.TypeID):
            h5o.link(self.datatype(item), target, path, lcpl=lcpl)
        else:
            self.create_dataset(h5py.Dataset(item), path, change, lcpl)

    def create_dataset(
        self, dataset: h5py.Dataset, path: bytes, storage: Storage | None, lcpl: ObjectID
    ) -> None:
        datatype = dataset.id.get_type()
        if storage is None and _hdf5_can_copy(dataset):
            # HDF5 copies the chunks as they are, whatever their filters.
            how = h5p.create(h5p.OBJECT_COPY)
            how.set_copy_object(h5o.COPY_WITHOUT_ATTR_FLAG)
            h5o.copy(self.source.id, path, self.target.id, path, how, lcpl)
            self.progress(dataset.id.get_storage_size())
            return
        if is_elsewhere(dataset):
            raise Failure(
                "data in other files, of a named or reference type, cannot be copied faithfully"
            )
        dcpl = dataset.id.get_create_plist()
        if storage:
            storage.apply(dcpl)
        created = h5d.create(
            self.target.id, None, self.datatype(datatype), dataset.id.get_space(), dcpl
        )
        h5o.link(created, self.target.id, path, lcpl=lcpl)
        self.unfilled.add(path)

    def datatype(self, original: ObjectID) -> ObjectID:
        """The type for the copy: a named type's twin, made when it is first needed."""
        if not original.committed():
            return original
        if address(original) not in self.named_types:
            # Its own link comes in its turn, which keeps the order of its group.
            twin, temporary = original.copy(), secrets.token_hex(16).encode()
            twin.commit(self.target.id, temporary)
            self.target.id.unlink(temporary)
            self.named_types[address(original)] = twin
            if address(original) not in self.paths and h5a.get_num_attrs(original):
                raise Failure(
                    "a named type with attributes and no name cannot be copied faithfully"
                )
        return self.named_types[address(original)]

    def fill(self, path: bytes) -> None:
        original, copy = h5o.open(self.source.id, path), h5o.open(self.target.id, path)
        change = self.changes.get(path)
        for name in attribute_names(original):
            if not (isinstance(change, DecodedWaveforms) and name in change.CODEC_ATTRIBUTES):
                with blame(b"attribute " + name):
                    self.copy_attribute(h5a.open(original, name), copy, name)
        if comment := self.source.id.get_comment(path):
            self.target.id.set_comment(path, comment)
        if path in self.unfilled:
            copy.close()
            self.copy_values(h5py.Dataset(original), _open_for_writing(self.target, path))

    def copy_attribute(self, original: ObjectID, owner: ObjectID, name: bytes) -> None:
        copy = h5a.create(owner, name, self.datatype(original.get_type()), original.get_space())
        if (content := values.read_attribute(original)) is not None:
            values.replace_references(content, self.reference)
            values.write_attribute(copy, content)

    def copy_values(self, original: h5py.Dataset, copy: h5py.Dataset) -> None:
        for block in written_blocks(original, copy.chunks):
            content = values.read_block(original, block)
            values.replace_references(content, self.reference)
            values.write_block(copy, block, content)
            self.progress(content.nbytes)
        copy.flush()

    def reference(self, original: h5py.Reference) -> h5py.Reference:
        if not original:
            return original
        path = referenced_path(original, self.source, self.paths)
        if isinstance(original, h5py.RegionReference):
            region = h5r.get_region(original, self.source.id)
            return h5r.create(self.target.id, path, h5r.DATASET_REGION, region)
        return h5r.create(self.target.id, path, h5r.OBJECT)
