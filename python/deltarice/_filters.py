"""Values for h5py's `compression=`, and their form as HDF5's unsigned `cd_values`."""

import operator
from collections.abc import Iterable

import h5py

from . import _native
from ._native import Options

FILTER_ID = 32025
"""The number that The HDF Group registered for this filter."""

_AUTOMATIC = -32025
_DELTA = (1, -1)


def integer(name: str, value: int, low: int = -(2**31), high: int = 2**31 - 1) -> int:
    """Checks an integer argument, so that ctypes cannot silently truncate or wrap it."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"deltarice: {name} must be an integer, not {value!r}") from None
    if not low <= value <= high:
        raise ValueError(
            f"deltarice: {name} = {value} is not allowed: it must be from {low} to {high}"
        )
    return value


def signed(options: Options) -> Options:
    return tuple((value + 2**31) % 2**32 - 2**31 for value in options)


class DeltaRice(h5py.filters.FilterRefBase):
    """The classic format, which the original filter can read too.

    `m` is the Rice parameter, a power of two from 1 to 32768. `length` is the number of samples in
    a segment: -1 for the whole chunk, or None to let the filter choose. `taps` is the prefilter.
    """

    filter_id = FILTER_ID

    def __init__(self, m: int = 8, length: int | None = None, taps: Iterable[int] = _DELTA) -> None:
        m = integer("m", m, 1, 32768)
        length = _AUTOMATIC if length is None else integer("length", length, -1)
        taps = tuple(integer("a tap", tap) for tap in taps)
        values: Options = (m, length, len(taps), *taps)
        if taps == _DELTA:
            values = (m,) if length == _AUTOMATIC else (m, length)
        self.filter_options: Options = tuple(value % 2**32 for value in values)
        _native.check_classic(self.filter_options)

    @property
    def m(self) -> int:
        return self.filter_options[0]

    @property
    def length(self) -> int | None:
        length = (*signed(self.filter_options), _AUTOMATIC)[1]
        return None if length == _AUTOMATIC else length

    @property
    def taps(self) -> tuple[int, ...]:
        return signed(self.filter_options[3:]) or _DELTA

    def __repr__(self) -> str:
        return f"DeltaRice(m={self.m}, length={self.length}, taps={self.taps})"


class Adaptive(h5py.filters.FilterRefBase):
    """The adaptive format: no tuning, any type, and a checksum. The original cannot read it."""

    filter_id = FILTER_ID
    # 0 selects the format. The plugin replaces the other three options with the dataset's row
    # length and type. They are given so that, even if it cannot, the original filter fails cleanly.
    filter_options: Options = (0, 1, 1, 0)

    def __repr__(self) -> str:
        return "Adaptive()"


def classic_fields(options: Options) -> tuple[int, int, tuple[int, ...]]:
    """`m`, `l` and the taps of stored options, with the format's defaults for those left out."""
    m, length, count, *taps = signed(options) + (8, -1, 2, *_DELTA)[min(len(options), 3) :]
    return m, length, _DELTA if len(options) < 3 else tuple(taps[:count])


def decoding_options(filter: DeltaRice | Adaptive) -> Options:
    """With no chunk shape to choose a length from, the decoder must find it in the chunk."""
    return (*filter.filter_options, _AUTOMATIC % 2**32)[: max(2, len(filter.filter_options))]
