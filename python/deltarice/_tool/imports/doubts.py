"""Looks in a sample of raw data for signs that `--channels` or `--length` is wrong.

A wrong count gives plausible rubbish and a poor ratio. A right one must draw no warning, so each
test asks both that the given count explains nothing, and that another explains much.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .parts import mapped
from .raw import Layout
from .sources import Source, size_of

_SAMPLES = 1 << 20
_MOST_CHANNELS = 2048
_PLACES = 1024
_SHORTEST_RECORD, _FEWEST_RECORDS = 16, 8

Floats = NDArray[np.floating[Any]]


def _bits(residuals: Floats, unit: float) -> Floats:
    """About what each column's residuals take to code."""
    return np.log2(1 + np.abs(residuals) / unit).mean(axis=0)  # type: ignore[no-any-return]


def _better_channels(values: Floats, given: int, unit: float) -> int | None:
    """Looks for a better channel count: the distance at which samples differ least."""
    most = min(len(values) // 16, _MOST_CHANNELS)
    if given >= most - 1:
        return None
    places = np.random.default_rng(0).integers(0, len(values) - 2 * most - 2, _PLACES)
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * most + 2)[places]
    bits = _bits(windows[:, : most + 2] - windows[:, :1], unit)
    bits[0] = np.inf
    # How much better each distance is than those beside it. A smooth signal has no such dips.
    dips = np.pad(np.minimum(bits[:-2], bits[2:]) - bits[1:-1], 1)
    lags = 2 + np.flatnonzero((dips[2:] > 0.5) & (bits[2:] < bits[2:].min() + 0.3))
    # A tone repeats too, but its slope predicts it from the given channel's own samples.
    first, second, third = (windows[:, at * given] for at in range(3))
    own = min(bits[given], float(_bits(third - 2 * second + first, unit)) - 0.8)
    if not len(lags) or bits[lags[0]] > own - 1.2:
        return None
    return (
        None
        if given > 1
        and lags[0] % given == 0
        and dips[given] > 0.5
        and dips[given] > dips[lags[0]] / 2
        else int(lags[0])
    )


def _better_period(values: Floats, given: int, unit: float) -> int | None:
    """Looks for a better record length, from the jumps between one record and the next."""
    differences = np.abs(np.diff(values))
    before = np.full(
        len(differences), max(unit, 1.5 * float(np.median(differences[::61]))), differences.dtype
    )
    for age in range(1, 5):
        np.maximum(before[age:], differences[:-age], out=before[age:])
    is_jump = differences > 3 * before
    jumps = np.flatnonzero(is_jump)[:4096]
    most = len(values) // _FEWEST_RECORDS
    if len(jumps) < _FEWEST_RECORDS or most <= _SHORTEST_RECORD:
        return None
    distances = np.concatenate(
        [jumps[skip:] - jumps[:-skip] for skip in range(1, min(len(jumps), 200))]
    )
    counts = np.bincount(distances[distances <= most], minlength=most + 1)
    # Of the records that there would be at each distance, the share that start and end with a jump.
    shares = counts * np.arange(most + 1) / (jumps[-1] - jumps[0])
    period = _SHORTEST_RECORD + int(
        np.argmax(counts[_SHORTEST_RECORD:] >= 0.8 * counts[_SHORTEST_RECORD:].max())
    )
    stands_out = (
        counts[period] >= 6 + 8 * counts[period // 2 : 2 * period].mean() and shares[period] > 0.2
    )
    fits = given % period == 0 or (
        given <= most and counts[given] > 0.25 * counts[period] * min(1, period / given)
    )
    return period if stands_out and not fits else None


def doubt(source: Source, layout: Layout) -> str | None:
    """A warning, if the data suggests another layout."""
    dtype = layout.dtype
    width = layout.width
    if dtype is None or not width or dtype.kind not in "iuf" or layout.header % dtype.itemsize:
        return None
    count = min(_SAMPLES, (size_of(source) - layout.offset) // dtype.itemsize)
    if count < 1024:
        return None
    with np.errstate(all="ignore"):
        values = np.nan_to_num(mapped(source, dtype, layout.offset, count).astype(float)).clip(
            -1e30, 1e30
        )
    values = (values - np.median(values[::61])).astype(np.float32)
    sizes = np.abs(np.diff(values[:8192]))
    unit = (
        1.0 if dtype.kind != "f" or not sizes.any() else float(np.quantile(sizes[sizes > 0], 0.01))
    )
    header = layout.header // dtype.itemsize
    if (
        layout.length
        and (period := _better_period(values, width + header, unit))
        and period > header
    ):
        channels = _better_channels(values, 1, unit)
        if channels != period:
            return (
                f"the data jumps every {period * dtype.itemsize} bytes, and not every "
                f"{layout.record_bytes}: "
                f"try --length {period - header}, less any header that a record has"
            )
    if not header and (channels := _better_channels(values, layout.channels or 1, unit)) not in (
        None,
        width,
    ):
        return f"the data is far smoother as {channels} channels: try --channels {channels}"
    return None
