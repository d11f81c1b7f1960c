"""Parses the indexes that the direct route handles. All others, even invalid ones, go to h5py."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._datasets import Shape

AxisSelection = range | NDArray[np.intp]
"""Ascending coordinates along one axis."""

SpaceSelection = tuple[Sequence[int], Sequence[AxisSelection]]
"""The shape of an array, and what is selected along each of its axes."""

WHOLE_ARRAY: SpaceSelection = ((), ())
"""Stands for an array that is just the selected elements."""


def _listed(index: Any, length: int) -> NDArray[np.intp] | None:
    try:
        listed = np.asarray(index)
    except ValueError:
        return None
    if listed.dtype == bool:
        is_mask = isinstance(index, np.ndarray) and listed.shape == (length,)
        return np.flatnonzero(listed) if is_mask else None
    if listed.ndim != 1 or listed.dtype.kind not in "iu" or not listed.size:
        return None
    if listed[0] < 0 or listed[-1] >= length or not (listed[1:] > listed[:-1]).all():
        return None
    return listed.astype(np.intp)  # A copy, which no other thread can change.


def parse(index: object, shape: Shape) -> tuple[SpaceSelection, Shape] | None:
    """What an index selects and the shape of the result, if that is not empty."""
    parts = list(index) if type(index) is tuple else [index]
    is_lone_axis = len(shape) == 1 and len(parts) > 1
    gap = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[gap : gap + 1] = [slice(None)] * (len(shape) - len(parts) + (gap < len(parts)))
    if len(parts) != len(shape) or not shape:
        return None
    per_axis: list[AxisSelection] = []
    result = []
    has_list = False
    for part, length in zip(parts, shape, strict=True):
        selected: AxisSelection | None = None
        if type(part) is slice:
            try:
                selected = range(length)[part]
            except (TypeError, ValueError):
                return None
            if not 0 < selected.step < 2**62:
                return None
        # NumPy counts a `timedelta64` as an integer, and h5py does not.
        elif type(part) is int or (isinstance(part, np.integer) and part.dtype.kind != "m"):
            if not -length <= (at := int(part)) < length:
                return None
            per_axis.append(range(at % length, at % length + 1))
            continue
        elif type(part) in (list, np.ndarray) and not has_list:
            selected = _listed(part, length)
            has_list = True
            if is_lone_axis and getattr(part, "dtype", None) == np.bool_:
                return None  # h5py refuses a 1-D dataset's mask beside an ellipsis.
        if selected is None or not len(selected):
            return None
        per_axis.append(selected)
        result.append(len(selected))
    return (shape, per_axis), tuple(result)
