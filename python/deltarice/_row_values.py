"""Which values an appender takes for a dataset's type."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def _holds_every_value(wide: np.dtype[Any], narrow: np.dtype[Any]) -> bool:
    if wide.names and narrow.names:
        return wide.names == narrow.names and all(
            wide[name].shape == narrow[name].shape
            and _holds_every_value(wide[name].base, narrow[name].base)
            for name in wide.names
        )
    # NumPy regards casting a 64-bit integer to a float as safe, although it rounds.
    if narrow.kind in "iu" and wide.kind in "fc" and np.finfo(wide).nmant < 8 * narrow.itemsize:
        return False
    return np.can_cast(narrow, wide)


def converted(rows: ArrayLike, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Converts rows to the dataset's type, or refuses them. An array is judged by its dtype, so
    that a mistake shows at the first event. Python numbers have no dtype, and are judged by their
    values. Python floats are rounded, since most decimal fractions are inexact in any type.
    """
    if isinstance(rows, np.ma.MaskedArray):
        raise TypeError("a masked array would lose its mask")
    if hasattr(rows, "dtype"):
        given = np.asarray(rows)
        if not _holds_every_value(dtype, given.dtype):
            raise TypeError(
                f"the dataset's type, {dtype}, cannot hold every value of {given.dtype}"
            )
        return given.astype(dtype, order="C", copy=False)
    refusal = f"the dataset's type, {dtype}, cannot hold these values"
    try:
        with np.errstate(all="ignore"):
            array = np.array(rows, dtype)
    except OverflowError as error:
        raise ValueError(refusal) from error
    if array.size and not _is_kept(array.tolist(), rows):
        raise ValueError(refusal)
    return array


def _is_kept(stored: Any, given: Any, may_round: bool = True) -> bool:
    """Compares as Python objects, because NumPy rounds an integer to compare it with a float."""
    may_round = may_round and not hasattr(given, "dtype")
    stored, given = (each.tolist() if hasattr(each, "tolist") else each for each in (stored, given))
    if (
        type(given) is list
        and type(stored) is list
        and (types := {*map(type, given)}) <= {int, float}
    ):
        # The usual rows, which need not be taken one value at a time.
        is_rounded = may_round and types == {float} == {*map(type, stored[:1])}
        if stored == given or (is_rounded and math.inf not in map(abs, stored)):
            return True
    if isinstance(stored, list | tuple):
        return (
            isinstance(given, Collection)
            and len(stored) == len(given)
            and all(_is_kept(*pair, may_round) for pair in zip(stored, given, strict=True))
        )
    if may_round and isinstance(given, float | complex) and isinstance(stored, float | complex):
        parts = (stored.real, given.real), (stored.imag, given.imag)
        return all(math.isinf(kept) == math.isinf(part) for kept, part in parts)
    return bool(stored == given or (stored != stored and given != given))
