"""Offers one dataset's reads and writes to the direct route. A false result leaves them to h5py."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .._datasets import Shape
from .._hdf5 import LOCK, ObjectID
from .selection import WHOLE_ARRAY, SpaceSelection, parse
from .transfer import can_serve, explain, raise_if_damaged, transfer

# Offering a transfer takes longer than h5py needs to serve it from its cache. So after a run of
# small ones that were all declined, ever more of the same kind go to h5py without an offer:
# (run // 2) ** 4 of them, which is at most 256.
_LONGEST_RUN = 9
_SMALL_BYTES = 1 << 20

_OTHER_INDEX = "the index is empty, or is one that only h5py handles"
_OTHER_TYPE = "only h5py converts between these types"


def decline(dataset: h5py.Dataset, reason: str) -> bool:
    """Returns False, which leaves a transfer to h5py."""
    with LOCK:
        explain(dataset.id, reason)
    return False


def _memory_type(dtype: np.dtype[Any]) -> ObjectID | None:
    """The type that h5py would give HDF5 for an array, if it would not convert the array too."""
    try:
        return None if dtype.hasobject or dtype.subdtype else h5py.h5t.py_create(dtype)
    except (TypeError, ValueError):
        return None


class Route:
    """Belongs to one `h5py.Dataset` object, and holds nothing that could keep its file open."""

    __slots__ = ("_declined", "_kinds", "_rows", "_skips", "_small_rows", "_type", "dtype")

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype, self._type = dtype, _memory_type(dtype)
        self._declined = self._skips = self._rows = self._small_rows = 0
        self._kinds: set[type] = set()

    def skips(self, index: Any) -> bool:
        """Whether to leave this index to h5py at once, because others like it were declined."""
        kind = type(index)
        if not self._skips or kind not in self._kinds or (kind is tuple and not index):
            return False
        if kind is slice:
            try:
                start, stop, _ = index.indices(self._rows)
            except (TypeError, ValueError):
                return False
            if stop - start > self._small_rows:
                return False
        self._skips -= 1
        return True

    def _offer(
        self,
        dataset: h5py.Dataset,
        index: object,
        selections: tuple[SpaceSelection, SpaceSelection],
        array: NDArray[Any],
        is_write: bool = False,
    ) -> bool:
        datatype = self._type if array.dtype is self.dtype else _memory_type(array.dtype)
        if datatype is None:
            return decline(dataset, _OTHER_TYPE)
        is_served = transfer(
            dataset.id, selections[0], array, datatype, selections[1], is_write=is_write
        )
        if array.nbytes > _SMALL_BYTES:
            self._declined = self._skips = 0
            self._kinds.clear()
        elif is_served:
            # A loop over rows is served once in each chunk, which says little of the next rows.
            self._declined, self._skips = max(self._declined - 1, 0), 0
        elif index is not Ellipsis:
            self._declined = min(self._declined + 1, _LONGEST_RUN)
            self._skips = (self._declined // 2) ** 4
            self._kinds.add(type(index))
            self._rows = selections[0][0][0]
            self._small_rows = _SMALL_BYTES * len(selections[0][1][0]) // array.nbytes
        return is_served

    def get(self, dataset: h5py.Dataset, index: object, dtype: Any) -> Any:
        """The value of `dataset.astype(dtype)[index]`, or None."""
        dtype = self.dtype if dtype is None else dtype
        with LOCK:
            if not (parsed := _parse_in(dataset, index)):
                return decline(dataset, _OTHER_INDEX) or None
            if not isinstance(dtype, np.dtype) or dtype.subdtype or dtype.hasobject:
                return decline(dataset, _OTHER_TYPE) or None
            in_file, shape = parsed
            out = np.empty(shape, dtype)
            if not self._offer(dataset, index, (in_file, WHOLE_ARRAY), out):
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
                return decline(dataset, _OTHER_INDEX)
            if in_file[1] != in_array[1]:
                return decline(dataset, "the shapes differ, so h5py broadcasts or refuses")
            return self._offer(dataset, index, (in_file[0], in_array[0]), array, is_write)


def _parse_in(dataset: h5py.Dataset, index: object) -> tuple[SpaceSelection, Shape] | None:
    return parse(index, dataset.shape) if dataset.id.valid else None


def name_damage(dataset: h5py.Dataset, index: object) -> None:
    """After h5py has failed to read `index`, raises an error with the chunk's place if it can."""
    with LOCK:
        if parsed := _parse_in(dataset, index):
            raise_if_damaged(dataset.id, parsed[0])


def route_of(dataset: h5py.Dataset) -> Route | None:
    """None if the dataset is not one that the route serves."""
    try:
        return dataset._deltarice_route  # type: ignore[no-any-return]
    except AttributeError:
        pass
    with LOCK:
        try:
            route = Route(dataset.dtype) if can_serve(dataset.id) else None
        except (TypeError, ValueError):  # NumPy has no such type.
            route = None
    dataset._deltarice_route = route
    return route
