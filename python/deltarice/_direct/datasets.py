"""`fast` and `accelerate`: h5py's own methods, with the direct route tried first."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from .._filters import FILTER_ID
from .route import route_of

Method = Callable[..., Any]


def _getitem(original: Method) -> Method:
    def getitem(self: h5py.Dataset, args: object, new_dtype: Any = None) -> Any:
        route = route_of(self) if new_dtype is None else None
        value = route.get(self, args) if route else None
        return original(self, args, new_dtype) if value is None else value

    return getitem


def _setitem(original: Method) -> Method:
    def setitem(self: h5py.Dataset, args: object, val: object) -> None:
        if not ((route := route_of(self)) and route.set(self, args, val)):
            original(self, args, val)

    return setitem


def _view(array: Any, index: object) -> Any:
    """`array[index]` if h5py would take both, and that is a view with no backward step."""
    parts = index if type(index) is tuple else (index,)
    if not isinstance(array, np.ndarray) or not array.flags.c_contiguous:
        return None
    if index is None:
        return np.asarray(array)
    if not all(part is Ellipsis or type(part) in (int, slice) for part in parts):
        return None
    try:
        view = np.asarray(array)[parts]
    except (IndexError, TypeError, ValueError):
        return None
    is_forward = all((part.step or 1) > 0 for part in parts if type(part) is slice)
    return view if is_forward and isinstance(view, np.ndarray) else None


def _read_direct(original: Method) -> Method:
    def read_direct(
        self: h5py.Dataset, dest: Any, source_sel: Any = None, dest_sel: Any = None
    ) -> None:
        route, out = route_of(self), _view(dest, dest_sel)
        if route and out is not None and out.dtype == route.dtype and out.flags.writeable:
            selected = route.select(self, ... if source_sel is None else source_sel)
            if selected and selected[2] == out.shape and route.read(self, *selected[:2], out):
                return
        original(self, dest, source_sel, dest_sel)

    return read_direct


def _write_direct(original: Method) -> Method:
    def write_direct(
        self: h5py.Dataset, source: Any, source_sel: Any = None, dest_sel: Any = None
    ) -> None:
        route, index = route_of(self), ... if dest_sel is None else dest_sel
        if not (route and route.set(self, index, _view(source, source_sel))):
            original(self, source, source_sel, dest_sel)

    return write_direct


def _array(original: Method) -> Method:
    def array(self: h5py.Dataset, dtype: Any = None, **keywords: Any) -> Any:
        # h5py's own would reach `read_direct` too, but with its lock held.
        route = route_of(self) if keywords.get("copy") is not False else None
        value = route.get(self, ...) if route and (dtype is None or dtype == route.dtype) else None
        return original(self, dtype, **keywords) if value is None else value

    return array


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
            or type(data) not in (np.ndarray, np.memmap)
            or data.dtype.hasobject
            or not (data.ndim and data.size)
            or not (shape is None or (type(shape) is tuple and shape == data.shape))
            or not (
                dtype is None or (isinstance(dtype, np.dtype | str | type) and dtype == data.dtype)
            )
        ):
            return original(self, name, shape, dtype, data, **kwds)
        dataset = original(self, name, data.shape, data.dtype if dtype is None else dtype, **kwds)
        if not ((route := route_of(dataset)) and route.set(dataset, ..., data)):
            dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(data))
        return dataset

    return create_dataset


_WRAPPERS: dict[tuple[type, str], Callable[[Method], Method]] = {
    (h5py.Dataset, "__getitem__"): _getitem,
    (h5py.Dataset, "__setitem__"): _setitem,
    (h5py.Dataset, "__array__"): _array,
    (h5py.Dataset, "read_direct"): _read_direct,
    (h5py.Dataset, "write_direct"): _write_direct,
    (h5py.Group, "create_dataset"): _create_dataset,
}


def _wrapped(owner: type, name: str) -> Method:
    original = getattr(owner, name)
    return functools.wraps(original)(_WRAPPERS[owner, name](original))


class FastDataset(h5py.Dataset):
    """What `fast` returns."""

    __getitem__ = _wrapped(h5py.Dataset, "__getitem__")
    __setitem__ = _wrapped(h5py.Dataset, "__setitem__")
    __array__ = _wrapped(h5py.Dataset, "__array__")
    read_direct = _wrapped(h5py.Dataset, "read_direct")
    write_direct = _wrapped(h5py.Dataset, "write_direct")


def fast(dataset: h5py.Dataset) -> h5py.Dataset:
    """The same dataset, read and written past HDF5's filter pipeline wherever that is possible."""
    if not isinstance(dataset, h5py.Dataset):
        raise TypeError(f"deltarice: fast takes an h5py.Dataset, not {dataset!r}")
    return FastDataset(dataset.id, readonly=dataset._readonly)


class Acceleration:
    """What `accelerate` returns. h5py is restored when the last of them ends."""

    _lock = threading.Lock()
    _count = 0
    _originals: dict[tuple[type, str], Method] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self._is_on = True
        with self._lock:
            Acceleration._count += 1
            for owner, name in _WRAPPERS if self._count == 1 else ():
                self._originals[owner, name] = getattr(owner, name)
                setattr(owner, name, _wrapped(owner, name))

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            Acceleration._count -= self._is_on
            self._is_on = False
            while self._originals and not self._count:
                (owner, name), original = self._originals.popitem()
                setattr(owner, name, original)


def accelerate() -> Acceleration:
    """Makes every dataset in this process `fast`: for good, or until the end of a `with` block."""
    return Acceleration()
