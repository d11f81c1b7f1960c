"""Checks the sources of virtual and external datasets.

HDF5 gives fill values, and no error, for a source that it cannot open or that ends too soon. So
this finds and reads each source by itself.
"""

import errno
import itertools
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
from h5py import h5s

from ..._datasets import Block, Shape, overlap
from ..._hdf5 import ObjectID
from ..failure import Failure, caught, printable
from ..h5.elsewhere import (
    EXTERNAL_FILE,
    VIRTUAL_SOURCE,
    Mapping,
    external_parts,
    find_file,
    in_series,
    mappings,
)
from ..report import bytes_of
from ..system import allow_most_open_files
from .scan import Loss, missing_filter, scan

# For HDF5's own opening of a source, the output, and a scratch file.
_SPARE_DESCRIPTORS = 8
# How many members of a series are looked for after the first that is missing.
_LONGEST_GAP = 1000
_Axis = tuple[int, int, int, int]
"""A hyperslab along one axis: its start, stride, count and block."""


def _axes(space: ObjectID) -> list[_Axis] | None:
    if space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        return list(zip(*space.get_regular_hyperslab(), strict=True))
    return None


def _bounds(space: ObjectID, shape: Shape) -> Block:
    """The box around a selection. Along an unlimited axis it ends where `shape` does."""
    if space.get_select_type() == h5s.SEL_ALL:
        return (0,) * len(shape), shape
    first, last = space.get_select_bounds()
    stop = [
        length if end >= h5s.UNLIMITED - 1 else end + 1
        for end, length in zip(last, shape, strict=True)
    ]
    return first, tuple(max(0, end - start) for start, end in zip(first, stop, strict=True))


def _count_within(space: ObjectID, shape: Shape) -> int:
    """How many of the selected elements a dataset of this shape has. It may count too few."""
    if space.get_select_type() == h5s.SEL_ALL:
        return math.prod(shape)
    if len(space.get_select_bounds()[0]) != len(shape):
        return 0
    if (axes := _axes(space)) is None:
        is_within = all(map(int.__lt__, space.get_select_bounds()[1], shape))
        return int(space.get_select_npoints()) * is_within

    def along(axis: _Axis, length: int) -> int:
        start, stride, count, block = axis
        whole, rest = divmod(max(0, length - start), stride if count > 1 else max(length, block))
        return min(whole * block + min(rest, block), count * block)

    return math.prod(map(along, axes, shape))


def _members(mapping: Mapping, shape: Shape) -> Iterator[Mapping]:
    names = mapping.file, mapping.dataset
    axes = _axes(mapping.target) or []
    is_series = mapping.is_series
    for number in itertools.count():
        target = mapping.target
        if is_series:
            start, stride, count, block = map(list, zip(*axes, strict=True))
            axis = count.index(h5s.UNLIMITED)
            start[axis] += number * stride[axis]
            count[axis] = 1
            if number and start[axis] >= shape[axis]:
                return
            target = target.copy()
            target.select_hyperslab(*map(tuple, (start, count, stride, block)))
        file, dataset = (in_series(name, number) for name in names)
        yield Mapping(target, file, dataset, mapping.source)
        if not is_series:
            return


@contextmanager
def _source(file: str, dataset: str, holder: Path) -> Iterator[object]:
    """The object that a mapping names, or None if it cannot be opened."""
    path = holder if file == "." else find_file(VIRTUAL_SOURCE, file, holder)
    with ExitStack() as stack:
        found = None
        with caught():
            found = path and stack.enter_context(h5py.File(path)).get(bytes_of(dataset))
        yield found


def _hidden_member(mapping: Mapping, holder: Path, shape: Shape) -> str | None:
    """Finds a member of a series that HDF5 never reads,
    because it stops at the first missing member.
    """

    def exists(number: int) -> bool:
        file, dataset = (in_series(name, number) for name in names)
        with _source(file, dataset, holder) as source:
            return source is not None

    names = mapping.file, mapping.dataset
    count = sum(1 for _ in _members(mapping, shape)) if exists(0) else 0
    later = next(filter(exists, range(count + 1, count + _LONGEST_GAP)), None)
    if later is None:
        return None
    name = names[in_series(names[0], 0) == in_series(names[0], 1)]
    gap, hidden = (printable(in_series(name, number)) for number in (count, later))
    return f"its virtual source {gap} is missing, so HDF5 hides {hidden} and all that follow"


def _translated(lost: Block, source: Block, target: Block) -> Block | None:
    """Where a part of `source` lies in `target`, if the boxes differ only in axes of length 1."""
    moving = [[axis for axis, size in enumerate(box[1]) if size > 1] for box in (source, target)]
    if [source[1][axis] for axis in moving[0]] != [target[1][axis] for axis in moving[1]]:
        return None
    origin, shape = map(list, target)
    for old, new in zip(*moving, strict=True):
        origin[new] += lost[0][old] - source[0][old]
        shape[new] = lost[1][old]
    return tuple(origin), tuple(shape)


class SourceCheck:
    """With `held`, the sources stay open until that is closed. HDF5 then shares their descriptors,
    so that it cannot run out of them while it reads.
    """

    def __init__(self, held: ExitStack | None = None) -> None:
        self.warnings: list[str] = []
        self._held = held
        self._files: dict[Path, h5py.File] = {}
        self._within: list[tuple[str, str]] = []
        self._damage: dict[tuple[str, str], list[Loss]] = {}

    def losses(self, dataset: h5py.Dataset) -> list[Loss]:
        """The elements that a virtual or external dataset cannot give, each with the cause."""
        with ExitStack() as spare:
            if self._held:
                allow_most_open_files()
                for _ in range(_SPARE_DESCRIPTORS):
                    spare.enter_context(open(os.devnull, "rb"))
            return self._of_sources(dataset)

    def _of_sources(self, dataset: h5py.Dataset) -> list[Loss]:
        dcpl = dataset.id.get_create_plist()
        holder = Path(dataset.file.filename).absolute()
        shape = dataset.shape or ()
        for name, offset, used in external_parts(dataset):
            path = find_file(EXTERNAL_FILE, name, holder)
            if used and (not path or path.stat().st_size < offset + used):
                cause = (
                    f"its external file {printable(name)} is {'too short' if path else 'missing'}"
                )
                return [Loss(((0,) * len(shape), shape), cause)]
        for series in (each for each in mappings(dcpl) if each.is_series):
            if warning := _hidden_member(series, holder, shape):
                self.warnings.append(f"{printable(dataset.name)}: {warning}")
        return [
            loss
            for mapping in mappings(dcpl)
            if mapping.target.get_select_type() != h5s.SEL_NONE
            for member in _members(mapping, shape)
            for loss in self._of_mapping(member, holder, shape)
        ]

    def _of_mapping(self, mapping: Mapping, holder: Path, shape: Shape) -> list[Loss]:
        target = _bounds(mapping.target, shape)

        def lost(cause: str, block: Block | None = None) -> list[Loss]:
            return [Loss(block or target, f"its virtual source {printable(mapping.file)} {cause}")]

        path = holder if mapping.file == "." else find_file(VIRTUAL_SOURCE, mapping.file, holder)
        if not path:
            return lost("is missing")
        with ExitStack() as stack:
            with caught() as failures:
                source = self._open(path, stack).get(bytes_of(mapping.dataset))
            for failure in failures:
                if failure.errno == errno.EMFILE:
                    raise Failure(
                        "it has more sources than this process may have open: raise `ulimit -n`"
                    )
                return lost(f"cannot be opened: {failure}")
            if not isinstance(source, h5py.Dataset) or source.shape is None:
                return lost(f"has no dataset {printable(mapping.dataset)}")
            if self._held:  # It may lie in yet another file, behind an external link.
                self._open(Path(source.file.filename), stack)
            needed = _count_within(mapping.target, shape)
            found = _count_within(mapping.source, source.shape)
            is_whole = mapping.source.get_select_type() == h5s.SEL_ALL
            if found < needed or (is_whole and needed and found > needed):
                return lost(
                    f"is too {'short' if found < needed else 'long'}: its shape is {source.shape}"
                )
            region = _bounds(mapping.source, source.shape)
            is_box = math.prod(region[1]) == math.prod(target[1]) == needed
            return [
                loss
                for inner in self._of_region(source, region)
                if (common := overlap(inner.block, region))
                for loss in lost(
                    f"cannot be read: {inner.cause}",
                    _translated(common, region, target) if is_box else None,
                )
            ]

    def _open(self, path: Path, stack: ExitStack) -> h5py.File:
        if not self._held:
            return stack.enter_context(h5py.File(path))
        if (path := path.resolve()) not in self._files:
            self._files[path] = self._held.enter_context(h5py.File(path))
        return self._files[path]

    def _of_region(self, source: h5py.Dataset, region: Block) -> list[Loss]:
        key = os.path.realpath(source.file.filename), source.name
        if key in self._within:
            return [Loss(region, "it is a source of itself")]
        # Many mappings may share a source, which is checked whole and only once.
        if key not in self._damage:
            self._within.append(key)
            self._damage[key] = self._of_sources(source) + [
                Loss(loss.block, str(loss.failure())) for loss in scan(source)
            ]
            self._within.pop()
        missing = missing_filter(source)
        return [Loss(region, missing)] if missing else self._damage[key]
