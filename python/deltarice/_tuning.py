"""Finds the best options for the classic format."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._codec import raw_bytes
from ._direct.datasets import fast
from ._filters import DeltaRice, classic_fields, integer
from ._native import Options
from ._sampling import sample


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`. `filter` is ready for `compression=`."""

    filter: DeltaRice
    bits_per_sample: float
    alternatives: tuple["Tuning", ...] = field(default=(), repr=False)
    """The best filters with other numbers of taps."""

    @property
    def m(self) -> int:
        return self.filter.m

    @property
    def taps(self) -> tuple[int, ...]:
        return self.filter.taps


def prepare(array: NDArray[Any], filter: DeltaRice) -> tuple[Options, NDArray[np.int16]]:
    """The options for `array` as one chunk, and its bytes as the 16-bit words the filter sees."""
    options = _native.stored_options(filter.filter_options, array.dtype, array.shape)
    return options, np.require(raw_bytes(array).view("<i2"), np.int16, "A")


def cost(array: ArrayLike, filter: DeltaRice) -> int:
    """The exact size in bits of `array` as one chunk."""
    return _native.cost(*prepare(np.asarray(array), filter))


def tune(
    data: ArrayLike | h5py.Dataset,
    *,
    length: int | None = None,
    start: Iterable[int] | None = None,
    step: int = 1,
) -> Tuning:
    """Finds `m` and the taps for an array or a dataset, from an even sample if it is large.

    No guess is needed. With `start`, it runs the published search from those taps instead, changing
    each by at most `step` in a move; `step=0` keeps the taps and finds only `m`.
    """
    source: Any = fast(data) if isinstance(data, h5py.Dataset) else np.asarray(data)
    if not source.size:
        raise ValueError("deltarice: there are no samples to tune on")
    first = DeltaRice(length=length) if start is None else DeltaRice(length=length, taps=start)
    options, samples = prepare(sample(source), first)
    if start is None:
        found = _native.tune(samples, classic_fields(options)[1])
    else:
        found = [_native.search(options, integer("step", step, 0), samples)]

    tunings = []
    for options, bits in found:
        m, _, taps = classic_fields(options)
        tunings.append(Tuning(DeltaRice(m, length, taps), bits))
    return replace(tunings[0], alternatives=tuple(tunings[1:]))
