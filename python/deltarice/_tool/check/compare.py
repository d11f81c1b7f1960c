"""Compares two files, object by object."""

import ctypes
import hashlib
import math
import os
import tempfile
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from h5py import h5a, h5d, h5l, h5o, h5s, h5t

from ... import FILTER_ID, _hdf5
from ..._datasets import Block, Shape, chunk_origins, creation_list, filters_of
from ..._hdf5 import ObjectID
from ..failure import blame, caught, require
from ..h5 import values
from ..h5.creation import trailing_bytes
from ..h5.elsewhere import (
    EXTERNAL_FILE,
    LINKED_FILE,
    VIRTUAL_SOURCE,
    find_file,
    in_series,
    is_elsewhere,
)
from ..h5.mirror import Mirror
from ..h5.values import Values
from ..plan.decide import Storage
from ..plan.edits import Edits
from ..plan.legend import DecodedWaveforms
from ..report import Progress, name_of
from ..samples.blocks import read_blocks
from ..samples.damage import Salvaged
from ..samples.pipelined import Digest, read_back
from ..samples.scan import Loss, stored_digest
from ..samples.sources import DatasetSamples, Samples, ThroughHDF5
from . import meaning
from .inventory import Inventory, attributes

T = TypeVar("T")
Pair = Sequence[ObjectID]
SameNames = Callable[[str, str, str], bool]
"""Judges a kind of file's name in the source, and its name in the copy."""


def _file_properties(file: h5py.File) -> object:
    fcpl = file.id.get_create_plist()
    with open(file.filename, "rb") as raw:
        user_block = raw.read(fcpl.get_userblock())
        raw.seek(-trailing_bytes(file), os.SEEK_END)
        trailer = hashlib.sha256()
        while block := raw.read(1 << 20):
            trailer.update(block)
    trees = _hdf5.get("H5Pget_sym_k", fcpl, 2), _hdf5.get("H5Pget_istore_k", fcpl)
    space = fcpl.get_file_space_strategy(), fcpl.get_file_space_page_size()
    return (
        user_block,
        trailer.digest(),
        fcpl.get_sizes(),
        trees,
        space,
        _hdf5.get("H5Pget_shared_mesg_nindexes", fcpl),
    )


def _selection(space: ObjectID) -> object:
    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        return space.get_select_type()
    if space.is_regular_hyperslab():
        return space.get_regular_hyperslab()
    return space.get_select_hyper_blocklist().tobytes()


def _mappings(dcpl: ObjectID) -> list[tuple[str, str, object]]:
    """The other files of a virtual or external dataset: each file's kind and name,
    and the part used.
    """
    found: list[tuple[str, str, object]] = []
    for name, *span in map(dcpl.get_external, range(dcpl.get_external_count())):
        found.append((EXTERNAL_FILE, name_of(name), span))
    for at in range(dcpl.get_virtual_count() if dcpl.get_layout() == h5d.VIRTUAL else 0):
        target = _selection(dcpl.get_virtual_vspace(at))
        source = target != h5s.SEL_NONE and _selection(dcpl.get_virtual_srcspace(at))
        part = dcpl.get_virtual_dsetname(at), target, source
        found.append((VIRTUAL_SOURCE, dcpl.get_virtual_filename(at), part))
    return found


def _leads_alike(mirror: Mirror | None, kind: str, old: str, new: str) -> bool:
    """Whether `new` is `old`, or leads to the file that `old` leads to, or to that file's copy."""
    if old == new or not mirror:
        return old == new
    if kind == VIRTUAL_SOURCE:
        old, new = in_series(old, 0), in_series(new, 0)
    before = find_file(kind, old, mirror.source) or mirror.source.parent / old
    after = Path(os.path.normpath(mirror.target.parent.resolve() / new))
    return after == mirror.twin(before) or after.resolve() == before.resolve()


def _is_same_link(old: Any, new: Any, same_names: SameNames) -> bool:
    if not (old and new and old[:2] == new[:2] and old[0] == h5l.TYPE_EXTERNAL):
        return bool(old == new)
    (old_file, old_path), (new_file, new_path) = old[2], new[2]
    return bool(old_path == new_path) and same_names(
        LINKED_FILE, name_of(old_file), name_of(new_file)
    )


class _Check:
    def __init__(
        self, inventories: Sequence[Inventory], same_names: SameNames, progress: Progress
    ) -> None:
        self.inventories = inventories
        self.same_names = same_names
        self.progress = progress
        folder = Path(inventories[1].file.filename).parent
        self.scratch = folder if os.access(folder, os.W_OK) else Path(tempfile.gettempdir())

    def forms(self, pair: Pair, is_virtual: bool = False) -> Pair:
        """Compares the types and extents of datasets or attributes, and gives the types."""
        types = [item.get_type() for item in pair]
        forms = []
        for item, datatype, inventory in zip(pair, types, self.inventories, strict=True):
            space = item.get_space()
            name = datatype.committed() and inventory.path_of(datatype)
            shape, limits = space.shape, space.get_simple_extent_dims(True)
            if (
                is_virtual and shape
            ):  # Along an unlimited axis, the sources at hand give the length.
                shape = [
                    limit == h5s.UNLIMITED or each
                    for each, limit in zip(shape, limits, strict=True)
                ]
            forms.append((name, shape, limits))
        require(types[0] == types[1] and forms[0] == forms[1], "type or shape")
        return types

    def readers(self, types: Pair) -> list[meaning.Reader | None]:
        return list(map(meaning.reader, types, self.inventories))

    def values(self, contents: Sequence[Values], types: Pair, what: str = "values") -> None:
        first, second = self.readers(types)
        if not first or not second:
            require(values.same_bytes(*contents), what)
            return
        rows = [
            content.reshape(-1).view(np.uint8).reshape(-1, content.itemsize) for content in contents
        ]
        with values.freeing(contents[0], types[0]), values.freeing(contents[1], types[1]):
            require(first(rows[0]) == second(rows[1]), what)

    def attributes(self, pair: Pair, ignored: Sequence[bytes] = ()) -> None:
        found = [attributes(item) for item in pair]
        names = [[name for name in each if name not in ignored] for each in found]
        require(
            sorted(names[0]) == sorted(names[1]) if ignored else names[0] == names[1], "attributes"
        )
        for name in names[0]:
            with blame(b"attribute " + name):
                both = [each[name] for each in found]
                require(h5a.get_info(both[0]).cset == h5a.get_info(both[1]).cset, "name's encoding")
                types = self.forms(both)
                contents = list(map(values.read_attribute, both, types))
                if name == values.USERS_OF_A_SCALE:
                    meaning.clear_deleted_users(contents[0], types[0], self.inventories[0])
                self.values(contents, types)

    def fill_values(self, plists: Pair, types: Pair) -> None:
        states = [(dcpl.fill_value_defined(), dcpl.get_fill_time()) for dcpl in plists]
        require(states[0] == states[1], "fill value")
        if states[0][0] == h5d.FILL_VALUE_USER_DEFINED and not values.has_references(types[0]):
            fills = [np.zeros(1, values.raw_dtype(datatype)) for datatype in types]
            for dcpl, datatype, fill in zip(plists, types, fills, strict=True):
                _hdf5.call("H5Pget_fill_value", dcpl, datatype, ctypes.c_void_p(fill.ctypes.data))
            self.values(fills, types, "fill value")

    def datasets(
        self, pair: Pair, storage: Storage | None, losses: Sequence[Loss], digest: Digest | None
    ) -> None:
        first, second = (h5py.Dataset(item, readonly=True) for item in pair)
        plists = [creation_list(first), creation_list(second)]
        types = self.forms(pair, plists[0].get_layout() == h5d.VIRTUAL)
        self.fill_values(plists, types)
        filters = list(map(filters_of, plists))
        numbers = [[number for number, _ in each] for each in filters]
        if storage:
            require(
                second.chunks == storage.chunks
                and (FILTER_ID in numbers[1]) == bool(storage.filter),
                "storage",
            )
            had, has = (h5py.h5z.FILTER_FLETCHER32 in each for each in numbers)
            require(has or not (had or storage.checksum), "checksum")
        else:
            layouts = [dcpl.get_layout() for dcpl in plists]
            require(
                layouts[0] == layouts[1]
                and first.chunks == second.chunks
                and numbers[0] == numbers[1],
                "storage",
            )
            old, new = map(_mappings, plists)
            require(len(old) == len(new), "storage")
            for (kind, old_name, old_part), (_, new_name, new_part) in zip(old, new, strict=True):
                is_twin = self.same_names(kind, old_name, new_name)
                require(is_twin and old_part == new_part, f"{kind}s")
            if layouts[0] == h5d.VIRTUAL or plists[0].get_external_count():
                return
        if not first.size or not first.id.get_storage_size():
            require(
                not first.size or not second.id.get_storage_size() or not second.chunks, "chunks"
            )
            if first.size and second.id.get_storage_size():  # It must hold the fill value.
                self.decoded_values(first, second, losses)
        elif (
            not (storage or losses)
            and first.chunks
            and filters[0] == filters[1]
            and not self.readers(types)[0]
            and not types[0].committed()
        ):
            self.stored_chunks(first, second)
        else:
            self.decoded_values(first, second, losses, digest)

    def written(
        self, first: h5py.Dataset, second: h5py.Dataset, lost: Container[Shape] = ()
    ) -> list[Shape] | None:
        """If only some chunks were written, checks that both files have the same,
        and returns their offsets.
        """
        if not first.chunks:
            return None
        count = first.id.get_num_chunks()
        if count >= math.prod(
            -(-length // chunk) for length, chunk in zip(first.shape, first.chunks, strict=True)
        ):
            return None
        chunk_offsets = sorted(set(chunk_origins(second)))
        require(
            len(chunk_offsets) == count == second.id.get_num_chunks()
            and first.chunks == second.chunks,
            "chunks",
        )
        with caught() as failures:
            stored_digest(first, [each for each in chunk_offsets if each not in lost])
        require(not failures, "chunks")
        return chunk_offsets

    def stored_chunks(self, first: h5py.Dataset, second: h5py.Dataset) -> None:
        """Compares chunks byte for byte.
        They were copied still compressed, and their filter may be missing.
        """
        require(first.id.get_num_chunks() == second.id.get_num_chunks(), "chunks")
        edges = [
            _hdf5.get("H5Pget_chunk_opts", each.id.get_create_plist()) for each in (first, second)
        ]
        require(edges[0] == edges[1], "storage")
        offsets = self.written(first, second)
        require(stored_digest(first, offsets) == stored_digest(second, offsets), "chunks")
        self.progress(first.id.get_storage_size())

    def compared_blocks(
        self, first: h5py.Dataset, copy: ThroughHDF5, losses: Sequence[Loss]
    ) -> Iterator[tuple[Block, Values]]:
        source: Samples = (
            Salvaged(ThroughHDF5(first), first, losses) if losses else DatasetSamples(first)
        )
        types = (source.datatype, copy.datatype)
        is_plain = not self.readers(types)[0]
        buffer = np.zeros(0, values.raw_dtype(source.datatype))
        # The copier read the source in the copy's chunks,
        # so the check reads the copy in the source's.
        for block, content in read_blocks(copy, first.chunks, self.scratch):
            if not is_plain or buffer.size < content.size:
                buffer = np.zeros(content.size, buffer.dtype)
            self.values(
                [source.read(block, buffer[: content.size].reshape(content.shape)), content], types
            )
            yield block, content

    def decoded_values(
        self,
        first: h5py.Dataset,
        second: h5py.Dataset,
        losses: Sequence[Loss],
        digest: Digest | None = None,
    ) -> None:
        """With the `digest` of the values that were copied, `first` need not be read again."""
        copy = ThroughHDF5(second)
        copy.chunk_offsets = self.written(first, second, {loss.block[0] for loss in losses}) or ()
        compared = 0
        for _, content in (
            read_back(second, digest, copy.chunk_offsets)
            if digest and not losses
            else self.compared_blocks(first, copy, losses)
        ):
            self.progress(content.nbytes)
            compared += content.size
        expected = first.size
        if copy.chunk_offsets:
            inside = np.minimum(first.chunks, np.subtract(first.shape, copy.chunk_offsets))
            expected = inside.prod(axis=1).sum()
        require(compared == expected, "values")


def any_names(*_: str) -> bool:
    """For a caller that follows the names of other files itself."""
    return True


def compare_datasets(first: h5py.Dataset, second: h5py.Dataset, progress: Progress) -> None:
    """Compares the values of two datasets, however they are stored, or else their mappings."""
    # Only named types and references need the list of a file's objects, which is slow to make.
    datatype = first.id.get_type()
    is_listed = datatype.committed() or not values.is_self_contained(datatype)
    inventories = [Inventory(each.file, is_listed=is_listed) for each in (first, second)]
    check = _Check(inventories, any_names, progress)
    if is_elsewhere(first) or is_elsewhere(second):
        check.datasets((first.id, second.id), None, (), None)
    elif check.forms((first.id, second.id)) and first.size:
        check.decoded_values(first, second, ())


def compare_files(
    source: h5py.File,
    copy: h5py.File,
    edits: Edits,
    progress: Progress,
    digests: Mapping[bytes, Digest] | None = None,
    same_names: SameNames | None = None,
) -> None:
    same_names = same_names or partial(_leads_alike, edits.mirror)

    def by_address(by_path: Mapping[bytes, T]) -> dict[int, T]:
        return {h5o.get_info(source.id, path).addr: each for path, each in by_path.items()}

    changed, lost = by_address(edits.changes), by_address(edits.losses)
    hashed = by_address(digests or {})
    closed = {
        address for address, change in changed.items() if isinstance(change, DecodedWaveforms)
    }
    expected = Inventory(source, closed)
    found = Inventory(copy)
    for path in expected.links | found.links:
        with blame(path):
            require(
                _is_same_link(expected.links.get(path), found.links.get(path), same_names), "link"
            )
    require(_file_properties(source) == _file_properties(copy), "user block or creation properties")

    check = _Check((expected, found), same_names, progress)
    for address, path in expected.paths.items():
        with blame(path):
            pair = [h5o.open(file.id, path) for file in (source, copy)]
            change = changed.get(address)
            require(source.id.get_comment(path) == copy.id.get_comment(path), "comment")
            if isinstance(change, DecodedWaveforms):
                check.attributes(pair, change.CODEC_ATTRIBUTES)
                require(change.matches(h5py.Dataset(pair[1]), progress), "values")
                continue
            require(type(pair[0]) is type(pair[1]), "kind")
            check.attributes(pair)
            if isinstance(pair[0], h5d.DatasetID):
                check.datasets(pair, change, lost.get(address, ()), hashed.get(address))
            elif isinstance(pair[0], h5t.TypeID):
                require(pair[0] == pair[1], "type")
            else:
                require(expected.order(path) == found.order(path), "order of links")
