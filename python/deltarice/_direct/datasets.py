"""`fast` and `accelerate`: h5py's own methods, with the direct route tried first."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from .._datasets import pipeline
from .._filters import FILTER_ID
from .._hdf5 import LOCK
from .._patching import set_attribute
from .low_level import wrap_read
from .route import Route, SmallDatasets, check_sources, fall_back, name_damage, route_of
from .transfer import lacks_descriptors
from .watching import watch, wrap_open, wrap_write

Method = Callable[..., Any]

_OTHER_ARRAY = "the values are not a plain NumPy array in C order"


def _is_array(value: object) -> bool:
    """Subclasses are left to h5py: a masked array, say, holds more than its buffer."""
    return type(value) in (np.ndarray, np.memmap)


def _keeping_other_fields(dataset: h5py.Dataset, index: object, values: Any) -> Any:
    """Pads the records of `values` to another size, if they lack some of the dataset's fields.

    HDF5 assumes that records of the dataset's own size replace every field. When they fill a chunk
    that is not in its cache, it zeroes the fields that they lack. The route never puts a chunk in
    that cache, so it would make that loss more likely.
    """
    if not (isinstance(values, np.ndarray) and values.dtype.names):
        return values
    has_names = any(isinstance(part, str) for part in (index if type(index) is tuple else (index,)))
    given = values.dtype
    stored = dataset.dtype
    if given.itemsize != stored.itemsize or (given == stored and not has_names):
        return values
    formats = [given[name] for name in values.dtype.names]
    size = 1 + max(stored.itemsize, sum(format.itemsize for format in formats))
    return values.astype({"names": given.names, "formats": formats, "itemsize": size}, order="C")


def _getitem(original: Method) -> Method:
    def getitem(self: h5py.Dataset, args: object, new_dtype: Any = None) -> Any:
        # Even one more call shows beside a read from HDF5's cache.
        route: Any = self.__dict__.get("_deltarice_route", False)
        if route is False:
            route = route_of(self)
        is_skipped, value = route and route.skips(args), None
        if route and not is_skipped:
            value = route.get(self, args, new_dtype)
            if value is not None:
                return value
        try:
            # h5py's own method starts with this. Skipping the method repays the time spent above.
            if is_skipped and route.has_reader and new_dtype is None:
                try:
                    with LOCK:
                        value = self._fast_reader.read(args if type(args) is tuple else (args,))
                except (TypeError, ValueError, IndexError):
                    pass  # h5py has other ways to read the index, or else its own error.
            if value is None:
                value = original(self, args, new_dtype)
        except OSError:
            if route:
                name_damage(self, args)
            raise
        if self._deltarice_may_be_virtual and (not route or lacks_descriptors()):
            check_sources(self)
        return value

    return getitem


def _setitem(original: Method) -> Method:
    def setitem(self: h5py.Dataset, args: object, val: Any) -> None:
        route = route_of(self)
        if route and not route.skips(args):
            if not (_is_array(val) and val.ndim):
                fall_back(self, _OTHER_ARRAY)
            # h5py would make the same copy.
            elif route.move(self, args, val := np.ascontiguousarray(val), ..., is_write=True):
                return
        original(self, args, _keeping_other_fields(self, args, val) if route else val)

    return setitem


def _moved(
    route: Route, dataset: h5py.Dataset, index: object, array: Any, part: object, is_write: bool
) -> bool:
    """`Route.move` for `read_direct` and `write_direct`, to which None means everything."""
    if route.skips(index):
        return False
    if not (_is_array(array) and array.flags.c_contiguous and (is_write or array.flags.writeable)):
        return fall_back(dataset, _OTHER_ARRAY)
    parts = part if type(part) is tuple else (part,)
    if any(isinstance(each, list | np.ndarray) for each in parts):
        return fall_back(dataset, "the array's own index has a list")
    index, part = (... if each is None else each for each in (index, part))
    return route.move(dataset, index, array, part, is_write)


def _read_direct(original: Method) -> Method:
    def read_direct(
        self: h5py.Dataset, dest: Any, source_sel: Any = None, dest_sel: Any = None
    ) -> None:
        route = route_of(self)
        if route and _moved(route, self, source_sel, dest, dest_sel, is_write=False):
            return
        try:
            original(self, dest, source_sel, dest_sel)
        except OSError:
            if route:
                name_damage(self, ... if source_sel is None else source_sel)
            raise
        if self._deltarice_may_be_virtual:
            check_sources(self)

    return read_direct


def _write_direct(original: Method) -> Method:
    def write_direct(
        self: h5py.Dataset, source: Any, source_sel: Any = None, dest_sel: Any = None
    ) -> None:
        route = route_of(self)
        if route and _moved(route, self, dest_sel, source, source_sel, is_write=True):
            return
        if route and _is_array(source) and source.flags.c_contiguous:
            source = _keeping_other_fields(self, None, source)
        original(self, source, source_sel, dest_sel)

    return write_direct


def _create_dataset(original: Method) -> Method:
    def create_dataset(
        self: h5py.Group,
        name: Any,
        shape: Any = None,
        dtype: Any = None,
        data: Any = None,
        **kwds: Any,
    ) -> Any:
        compression = kwds.get("compression")
        if (
            getattr(compression, "filter_id", compression) != FILTER_ID
            or not _is_array(data)
            or data.dtype.hasobject
            or not (data.ndim and data.size)
            or not (shape is None or (type(shape) is tuple and shape == data.shape))
            or not (
                dtype is None or (isinstance(dtype, np.dtype | str | type) and dtype == data.dtype)
            )
        ):
            return original(self, name, shape, dtype, data, **kwds)
        data, dtype = np.ascontiguousarray(data), data.dtype if dtype is None else dtype
        with LOCK:
            dataset = original(self, name, data.shape, dtype, **kwds)
            try:
                route = route_of(dataset)
                if not (route and route.move(dataset, ..., data, ..., is_write=True)):
                    dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, data)
            except BaseException:
                # h5py names a dataset only once its data is written.
                with suppress(Exception):
                    del self[name]
                raise
        return dataset

    return create_dataset


def _create_dataset_like(original: Method) -> Method:
    def create_dataset_like(self: h5py.Group, name: Any, other: Any, **kwupdate: Any) -> Any:
        # h5py copies only the filters that it knows.
        if isinstance(other, h5py.Dataset) and not {"compression", "dcpl"} & kwupdate.keys():
            options = dict(pipeline(other)).get(FILTER_ID)
            if options is not None:
                kwupdate = {"compression": FILTER_ID, "compression_opts": options} | kwupdate
        return original(self, name, other, **kwupdate)

    return create_dataset_like


_WRAPPERS: dict[tuple[object, str], Callable[[Method], Method]] = {
    (h5py.Dataset, "__getitem__"): _getitem,
    (h5py.Dataset, "__setitem__"): _setitem,
    (h5py.Dataset, "read_direct"): _read_direct,
    (h5py.Dataset, "write_direct"): _write_direct,
    (h5py.Group, "create_dataset"): _create_dataset,
    (h5py.Group, "create_dataset_like"): _create_dataset_like,
    (h5py.h5d.DatasetID, "read"): wrap_read,
    # `write_direct_chunk` is not here, since it leaves nothing in the chunk cache.
    (h5py.h5d.DatasetID, "write"): wrap_write,
    (h5py.h5d.DatasetID, "set_extent"): wrap_write,
    (h5py.h5d.DatasetID, "extend"): wrap_write,
    (h5py.h5d, "open"): wrap_open,
    (h5py.h5o, "open"): wrap_open,
    (h5py.h5r, "dereference"): wrap_open,
}


def _wrapped(owner: object, name: str) -> Method:
    original = getattr(owner, name)
    return functools.wraps(original)(_WRAPPERS[owner, name](original))


class FastDataset(h5py.Dataset):
    """What `fast` returns. `np.asarray` reaches the route through `read_direct`."""

    __getitem__ = _wrapped(h5py.Dataset, "__getitem__")
    __setitem__ = _wrapped(h5py.Dataset, "__setitem__")
    read_direct = _wrapped(h5py.Dataset, "read_direct")
    write_direct = _wrapped(h5py.Dataset, "write_direct")


def fast(dataset: h5py.Dataset) -> h5py.Dataset:
    """The same dataset, read and written past HDF5's filter pipeline wherever that is possible."""
    if not isinstance(dataset, h5py.Dataset):
        raise TypeError(f"deltarice: fast takes an h5py.Dataset, not {dataset!r}")
    return FastDataset(dataset.id, readonly=dataset._readonly)


class Acceleration:
    """What `accelerate` returns. h5py is restored when the last of them ends."""

    _count = 0
    _originals: dict[tuple[object, str], Method] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self._is_on = True
        with LOCK:
            Acceleration._count += 1
            SmallDatasets.seen = 0
            for owner, name in _WRAPPERS if self._count == 1 else ():
                self._originals[owner, name] = getattr(owner, name)
                set_attribute(owner, name, _wrapped(owner, name))
            if self._count == 1:
                watch(True)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_error: object) -> None:
        with LOCK:
            Acceleration._count -= self._is_on
            self._is_on = False
            if not self._count:
                watch(False)
            while self._originals and not self._count:
                (owner, name), original = self._originals.popitem()
                set_attribute(owner, name, original)


def accelerate() -> Acceleration:
    """Makes every dataset in this process `fast`: for good, or until the end of a `with` block."""
    return Acceleration()
