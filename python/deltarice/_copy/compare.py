"""Reads a finished copy back and compares it with its source."""

from collections.abc import Mapping
from functools import partial

import h5py
from h5py import h5a, h5d, h5o, h5r, h5s, h5t

from .._datasets import chunk_origins
from .._failure import Failure, blame
from . import values
from .blocks import written_blocks
from .copy import Change, Progress, file_links, object_paths, referenced_path, user_block
from .legend import DecodedWaveforms
from .plan import is_elsewhere
from .walk import ObjectID, attribute_names, links


def _require(same: bool, what: str) -> None:
    if not same:
        raise Failure(f"the copy differs in its {what}, so it was discarded")


def _describe_reference(
    file: h5py.File, paths: Mapping[int, bytes], reference: h5py.Reference
) -> object:
    """What a reference means, in a form that is equal between files."""
    if not reference:
        return None
    path = referenced_path(reference, file, paths)
    if not isinstance(reference, h5py.RegionReference):
        return path
    region = h5r.get_region(reference, file.id)
    if region.get_select_type() == h5s.SEL_HYPERSLABS:
        return path, region.get_select_hyper_blocklist().tobytes()
    if region.get_select_type() == h5s.SEL_POINTS:
        return path, region.get_select_elem_pointlist().tobytes()
    return path, region.get_select_type()


def _form(item: ObjectID) -> object:
    """The type and extent of a dataset or an attribute."""
    space, datatype = item.get_space(), item.get_type()
    return datatype, datatype.committed(), space.shape, space.get_simple_extent_dims(True)


def compare_files(
    source: h5py.File, copy: h5py.File, changes: Mapping[bytes, Change], progress: Progress
) -> None:
    expected, found = file_links(source, changes), list(links(copy))
    _require(expected == found, "links")
    _require(user_block(source) == user_block(copy), "user block")
    paths = object_paths(source, expected)
    describers = (
        partial(_describe_reference, source, paths),
        partial(_describe_reference, copy, object_paths(copy, found)),
    )

    def require_values(*pair: values.Values | None) -> None:
        for content, describe in zip(pair, describers, strict=True):
            if content is not None:
                values.replace_references(content, describe)
        _require(values.same_values(*pair), "values")

    def compare_attributes(pair: list[ObjectID], ignored: tuple[bytes, ...]) -> None:
        names = [sorted(set(attribute_names(item)) - set(ignored)) for item in pair]
        _require(names[0] == names[1], "attributes")
        for name in names[0]:
            with blame(b"attribute " + name):
                attributes = [h5a.open(item, name) for item in pair]
                _require(_form(attributes[0]) == _form(attributes[1]), "type or shape")
                require_values(*map(values.read_attribute, attributes))

    def compare_datasets(first: h5py.Dataset, second: h5py.Dataset, is_changed: bool) -> None:
        _require(_form(first.id) == _form(second.id), "type or shape")
        datatype = first.id.get_type()
        if is_elsewhere(first):
            _require(is_elsewhere(second), "layout")
        elif (
            first.chunks
            and not is_changed
            and not datatype.committed()
            and values.is_self_contained(datatype)
        ):
            # These were copied still compressed, perhaps by a filter that is not available.
            for origin in chunk_origins(first):
                chunk = first.id.read_direct_chunk(origin)
                _require(chunk == second.id.read_direct_chunk(origin), "chunks")
                progress(len(chunk[1]))
        else:
            for block in written_blocks(first, second.chunks):
                content = values.read_block(first, block)
                require_values(content, values.read_block(second, block))
                progress(content.nbytes)

    for path in paths.values():
        with blame(path):
            pair = [h5o.open(file.id, path) for file in (source, copy)]
            if isinstance(change := changes.get(path), DecodedWaveforms):
                compare_attributes(pair, change.CODEC_ATTRIBUTES)
                _require(change.matches(h5py.Dataset(pair[1]), progress), "values")
                continue
            compare_attributes(pair, ())
            if isinstance(pair[0], h5d.DatasetID):
                compare_datasets(h5py.Dataset(pair[0]), h5py.Dataset(pair[1]), path in changes)
            elif isinstance(pair[0], h5t.TypeID):
                _require(pair[0] == pair[1], "type")
