"""Tries one dataset's reads and writes on the direct route. A false result leaves them to h5py."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .._datasets import Shape
from .._hdf5 import LOCK, ObjectID
from .selection import WHOLE_ARRAY, SpaceSelection, parse
from .transfer import (
    Backoff,
    classify,
    count_elements,
    explain,
    lacks_descriptors,
    raise_if_damaged,
    raise_if_virtual,
    transfer,
)

# Asking whether a dataset is virtual takes about as long as this many checks of the descriptors.
_CHECKS_BEFORE_ASKING = 6

_OTHER_INDEX = "the index is empty, or is one that only h5py handles"
_OTHER_TYPE = "only h5py converts between these types"


def fall_back(dataset: h5py.Dataset, reason: str) -> bool:
    """Returns False, which leaves a transfer to h5py."""
    with LOCK:
        explain(dataset.id, reason)
    return False


def memory_type(dtype: np.dtype[Any]) -> ObjectID | None:
    """The type that h5py would give HDF5 for an array, if it would not convert the array too."""
    try:
        return None if dtype.hasobject or dtype.subdtype else h5py.h5t.py_create(dtype)
    except (TypeError, ValueError):
        return None


class Route:
    """The route's state for one `h5py.Dataset` object.
    It holds nothing that could keep the file open.
    """

    __slots__ = (
        "_backoff",
        "_fallback_types",
        "_longest_slice",
        "_rows",
        "_skips",
        "_type",
        "dtype",
        "has_reader",
    )

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._type = memory_type(dtype)
        self._backoff = Backoff()
        # The backoff's count is kept here, since a field of ctypes is slow beside a cached read.
        self._skips = 0
        # The indexes that fell back lately: their types, and the most rows of a slice.
        self._fallback_types: set[type] = set()
        self._longest_slice = 0
        self._rows = 0
        # Whether h5py's reader of plain numbers suits the dataset. It is known after a fallback.
        self.has_reader = False

    def skips(self, index: Any) -> bool:
        """Whether to leave this index to h5py at once, because similar indexes fell back lately."""
        kind = type(index)
        if not self._skips or kind not in self._fallback_types or (kind is tuple and not index):
            return False
        if kind is slice:
            try:
                start, stop, step = index.indices(self._rows)
            except (TypeError, ValueError):
                return False
            if stop - start > self._longest_slice * step:
                return False
        self._skips -= 1
        return True

    def _try_transfer(
        self,
        dataset: h5py.Dataset,
        index: object,
        in_file: SpaceSelection,
        array: NDArray[Any],
        in_array: SpaceSelection = WHOLE_ARRAY,
        is_write: bool = False,
        is_new: bool = False,
    ) -> bool:
        datatype = self._type if array.dtype is self.dtype else memory_type(array.dtype)
        if datatype is None:
            return fall_back(dataset, _OTHER_TYPE)
        backoff = self._backoff
        is_handled = transfer(
            dataset.id,
            in_file,
            array,
            datatype,
            in_array,
            is_write=is_write,
            is_new=is_new,
            backoff=backoff,
        )
        self._skips = backoff.skips
        if is_handled:
            return True
        # A loop over a virtual dataset's rows does not return to the route at each new chunk.
        backoff.consecutive_fallbacks += 2 * dataset._deltarice_may_be_virtual
        if not self._skips:
            self._fallback_types.clear()
            self._longest_slice = 0
        elif index is not Ellipsis:
            shape, per_axis = in_file
            self._fallback_types.add(type(index))
            self._rows = shape[0]
            self.has_reader = getattr(dataset, "_fast_read_ok", False)
            if type(index) is slice:
                self._longest_slice = max(self._longest_slice, len(per_axis[0]))
        return False

    def get(self, dataset: h5py.Dataset, index: object, dtype: Any) -> Any:
        """The value of `dataset.astype(dtype)[index]`, or None."""
        dtype = self.dtype if dtype is None else dtype
        with LOCK:
            if not (parsed := _parse_in(dataset, index)):
                return fall_back(dataset, _OTHER_INDEX) or None
            if not isinstance(dtype, np.dtype) or dtype.subdtype or dtype.hasobject:
                return fall_back(dataset, _OTHER_TYPE) or None
            in_file, shape = parsed
            out = np.empty(shape, dtype)
            if not self._try_transfer(dataset, index, in_file, out, is_new=True):
                return None
        return out if shape else out[()]

    def move(
        self, dataset: h5py.Dataset, index: object, array: Any, part: object, is_write: bool = False
    ) -> bool:
        """Reads `dataset[index]` into `array[part]`, or writes it from there."""
        with LOCK:
            in_file = _parse_in(dataset, index)
            in_array = parse(part, array.shape)
            if not (in_file and in_array):
                return fall_back(dataset, _OTHER_INDEX)
            if in_file[1] != in_array[1]:
                return fall_back(dataset, "the shapes differ, so h5py broadcasts or refuses")
            return self._try_transfer(dataset, index, in_file[0], array, in_array[0], is_write)


def _parse_in(dataset: h5py.Dataset, index: object) -> tuple[SpaceSelection, Shape] | None:
    return parse(index, dataset.shape) if dataset.id.valid else None


def name_damage(dataset: h5py.Dataset, index: object) -> None:
    """After h5py has failed to read `index`, raises an error with the chunk's place if it can."""
    with LOCK:
        if parsed := _parse_in(dataset, index):
            raise_if_damaged(dataset.id, parsed[0])


class SmallDatasets:
    """Counts small datasets. Setting up the route takes longer than h5py needs to read all of a
    small dataset. That adds up in a program that reads many,
    so `accelerate` then leaves them to h5py.
    """

    _MOST_ELEMENTS = 1 << 16
    _MOST_TRIED = 64
    seen = 0

    @classmethod
    def skips(cls, dataset: ObjectID) -> bool:
        if count_elements(dataset) > cls._MOST_ELEMENTS:
            return False
        cls.seen += 1
        if cls.seen == cls._MOST_TRIED + 1:
            explain(dataset, "h5py is faster for many small datasets, so it gets all further ones")
        return cls.seen > cls._MOST_TRIED


def route_of(dataset: h5py.Dataset) -> Route | None:
    """The dataset's `Route`, or None if the route cannot handle the dataset.

    It also gives the dataset the attribute `_deltarice_may_be_virtual`.
    """
    if "_deltarice_route" in dataset.__dict__:
        return dataset._deltarice_route  # type: ignore[no-any-return]
    route, may_be_virtual = None, True
    with LOCK:
        try:
            if not (type(dataset) is h5py.Dataset and SmallDatasets.skips(dataset.id)):
                is_tried, may_be_virtual = classify(dataset.id)
                route = Route(dataset.dtype) if is_tried else None
        except (TypeError, ValueError):  # NumPy has no such type.
            pass
    dataset._deltarice_may_be_virtual = may_be_virtual
    dataset._deltarice_route = route
    return route


def check_sources(dataset: h5py.Dataset) -> None:
    """After h5py has read a dataset that may be virtual, fails if HDF5 may have missed sources."""
    if status := lacks_descriptors():
        raise_if_virtual(dataset.id, status)
    dataset._deltarice_checks = checks = getattr(dataset, "_deltarice_checks", 0) + 1
    if checks == _CHECKS_BEFORE_ASKING:
        dataset._deltarice_may_be_virtual = dataset.is_virtual
