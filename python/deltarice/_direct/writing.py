"""Encodes whole chunks in Rust, and has HDF5 store each as it is ready."""

import ctypes
from collections.abc import Sequence
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from typing import Any

from numpy.typing import NDArray

from .. import _hdf5, _native
from .._datasets import Shape
from .storage import Storage, padding

_Store = ctypes.CFUNCTYPE(c_int, ctypes.POINTER(c_size_t), c_void_p, c_size_t)
_write = _native.private("write", c_char_p, c_char_p, _Store)


def write_chunks(
    dataset: _hdf5.ObjectID, storage: Storage, box: Sequence[range], values: NDArray[Any]
) -> None:
    """`box` must be made of whole chunks, but for those at the dataset's edge."""
    errors: list[BaseException] = []

    def store(corner: Any, address: int, size: int) -> int:
        try:
            chunk = (ctypes.c_char * size).from_address(address)
            dataset.write_direct_chunk(tuple(corner[: len(box)]), chunk)
        except BaseException as error:  # Even Ctrl-C must not be lost in the callback.
            errors.append(error)
        return not errors

    if min(values.strides) < 0:
        values = values.copy()
    status = _write(storage.request(dataset.shape, box, values), padding(dataset), _Store(store))
    if errors:
        raise errors.pop()
    _native.check(status)


def whole_chunks(
    box: Sequence[range], shape: Shape, limits: Shape, chunks: Shape
) -> list[range] | None:
    """The largest box of whole chunks within `box`, if there is one."""
    inner = []
    for span, length, limit, chunk in zip(box, shape, limits, chunks, strict=True):
        start, stop = -(-span.start // chunk) * chunk, span.stop // chunk * chunk
        # A short append is better left in HDF5's cache, where the next one will join it.
        if span.stop == length and (length == limit or start < stop):
            stop = length
        inner.append(range(start, stop))
    return inner if all(inner) else None


def rim(box: Sequence[range], inner: Sequence[range]) -> list[list[range]]:
    """Boxes that together hold what `box` has and `inner` lacks."""
    return [
        [*inner[:axis], side, *box[axis + 1 :]]
        for axis, (outer, span) in enumerate(zip(box, inner, strict=True))
        for side in (range(outer.start, span.start), range(span.stop, outer.stop))
        if side
    ]
