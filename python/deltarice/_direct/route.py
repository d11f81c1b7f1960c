"""One dataset's direct route, behind h5py's indexing. A false result leaves the work to h5py."""

import weakref
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from h5py import h5f, h5g, h5i
from numpy.typing import NDArray

from .. import _hdf5
from .._datasets import Shape
from .reading import Reader, is_frozen
from .selection import Pick, parse
from .storage import Storage, plain_dtype
from .writing import rim, whole_chunks, write_chunks

# Routes outlive h5py's objects, since `file["x"][row]` makes a new one every time.
_MOST_ROUTES = 256
_MOST_KEPT_BYTES = 32 << 20

_by_address: dict[object, "Route | None"] = {}
_by_object: dict[int, "Route | None"] = {}

_h5py_getitem, _h5py_setitem = h5py.Dataset.__getitem__, h5py.Dataset.__setitem__


class Route:
    def __init__(self, dataset: h5py.Dataset, storage: Storage, dtype: np.dtype[Any]) -> None:
        self.storage, self.dtype = storage, dtype
        self.reader = Reader(dataset.id, storage)
        self.frozen_shape: Shape | None = dataset.id.shape if is_frozen(dataset.id) else None
        self.is_cached = storage.chunk_bytes <= dataset.id.get_access_plist().get_chunk_cache()[1]
        self.last_chunk: object = None

    def select(
        self, dataset: h5py.Dataset, index: object
    ) -> tuple[Shape, list[Pick], Shape] | None:
        """The dataset's shape, the picks, and the shape of the result."""
        shape = self.frozen_shape or dataset.id.shape
        parsed = parse(index, shape)
        return parsed and (shape, *parsed)

    def read(
        self, dataset: h5py.Dataset, shape: Shape, picks: list[Pick], out: NDArray[Any]
    ) -> bool:
        """`out` has the result's shape, with or without its axes of length 1."""
        return self.reader.read(dataset.id, shape, picks, _with_all_axes(out, picks))

    def get(self, dataset: h5py.Dataset, index: object) -> Any:
        """The value of `dataset[index]`, or None."""
        if not (selected := self.select(dataset, index)):
            return None
        shape, picks, result = selected
        # h5py decodes a chunk once for a run of small reads from it, if its cache can hold it.
        chunk = self._only_chunk(picks) if self.is_cached else None
        if chunk and chunk == self.last_chunk:
            try:
                return _h5py_getitem(dataset, index)
            except OSError:
                pass
        out = np.empty(tuple(map(len, picks)), self.dtype)
        if not self.reader.read(dataset.id, shape, picks, out):
            return None
        self.last_chunk = chunk
        return out.reshape(result)[()]

    def _only_chunk(self, picks: list[Pick]) -> list[int] | None:
        ends = [
            [
                int(pick[end]) // chunk
                for pick, chunk in zip(picks, self.storage.chunks, strict=True)
            ]
            for end in (0, -1)
        ]
        return ends[0] if ends[0] == ends[1] else None

    def set(self, dataset: h5py.Dataset, index: object, values: object) -> bool:
        if self.frozen_shape or not self.storage.takes_any_samples:
            return False
        if type(values) not in (np.ndarray, np.memmap) or not (
            selected := self.select(dataset, index)
        ):
            return False
        array = np.asarray(values)
        shape, picks, result = selected
        box = [
            pick for pick in picks if isinstance(pick, range) and (pick.step == 1 or len(pick) == 1)
        ]
        if len(box) < len(picks) or array.dtype != self.dtype or array.shape != result:
            return False
        box = [range(span.start, span.start + len(span)) for span in box]
        limits = dataset.id.get_space().get_simple_extent_dims(True)
        if not (inner := whole_chunks(box, shape, limits, self.storage.chunks)):
            return False

        def within(part: Sequence[range]) -> NDArray[Any]:
            pairs = zip(part, box, strict=True)
            return _with_all_axes(array, box)[
                tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
            ]

        write_chunks(dataset.id, self.storage, inner, within(inner))
        for part in rim(box, inner):
            _h5py_setitem(
                dataset, tuple(slice(span.start, span.stop) for span in part), within(part)
            )
        return True


def _with_all_axes(array: NDArray[Any], picks: Sequence[Pick]) -> NDArray[Any]:
    """Never a copy, since only axes of length 1 come and go."""
    return array.reshape(tuple(map(len, picks)))


def _make(dataset: h5py.Dataset) -> Route | None:
    file = h5i.get_file_id(dataset.id)
    # Under SWMR only h5py knows what it has seen so far. Under MPI all ranks must take part.
    if file.get_intent() & h5f.ACC_SWMR_READ or not (storage := Storage.of(dataset.id)):
        return None
    if h5py.get_config().mpi and file.get_access_plist().get_driver() == h5py.h5fd.MPIO:
        return None
    dtype = plain_dtype(dataset)
    return None if dtype is None else Route(dataset, storage, dtype)


def _shared(dataset: h5py.Dataset) -> Route | None:
    if not is_frozen(dataset.id):
        return _make(dataset)
    # HDF5 gives a file a new number each time that it is opened.
    status = h5g.get_objinfo(dataset.id)
    key = status.fileno, status.objno
    route = _by_address.pop(key) if key in _by_address else _make(dataset)
    kept = sum(other.reader.kept_bytes for other in _by_address.values() if other)
    if len(_by_address) >= _MOST_ROUTES or kept > _MOST_KEPT_BYTES:
        _by_address.clear()
    _by_address[key] = route
    return route


def route_of(dataset: h5py.Dataset) -> Route | None:
    """None if the dataset is not one that the route serves."""
    key = id(identifier := dataset.id)
    try:
        return _by_object[key] if identifier.id else None
    except KeyError:
        pass
    with _hdf5.LOCK:
        if not identifier.valid:
            return None
        route = _shared(dataset) if identifier.get_create_plist().get_nfilters() else None
        weakref.finalize(identifier, _by_object.pop, key, None).atexit = False
        _by_object[key] = route
    return route
