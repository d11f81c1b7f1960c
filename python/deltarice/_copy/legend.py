"""Waveforms in LEGEND's own codecs, decoded with legend-lh5io into ordinary datasets."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .. import Adaptive
from .._failure import Failure
from .blocks import fast_chunks
from .plan import Settings, classic_filter

_CODECS = ("radware_sigcompress", "uleb128_zigzag_diff")
_ENCODED = "array_of_encoded_equalsized_arrays"
_DECODED = "array_of_equalsized_arrays"


def require_lh5io() -> None:
    if not importlib.util.find_spec("lh5"):
        raise Failure("--decode-legend needs legend-lh5io: pip install 'deltarice[legend]'")


def _text(group: h5py.Group, name: str) -> str:
    value = group.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def codec_of(group: h5py.Group) -> str | None:
    is_encoded = "encoded_data" in group and _text(group, "codec") in _CODECS
    return _text(group, "codec") if is_encoded else None


def has_equal_lengths(group: h5py.Group) -> bool:
    return _text(group, "datatype").startswith(_ENCODED)


class DecodedWaveforms:
    """The dataset that takes the place of an encoded group."""

    CODEC_ATTRIBUTES = (b"codec", b"codec_shift", b"datatype")
    """They describe the encoded form, and are not copied."""

    def __init__(self, group: h5py.Group, settings: Settings) -> None:
        self.group = group
        self.shape = len(group["encoded_data/cumulative_length"]), int(group["decoded_size"][()])
        self.chunks = fast_chunks(self.shape, 2)

        # The type depends on every value, so this pass decodes them all.
        self.dtype: np.dtype[Any] = np.dtype(np.int32)
        low, high, excerpts = 0, 0, []
        every = max(1, self.shape[0] // self.chunks[0])
        for index, (_, rows) in enumerate(self._blocks()):
            low, high, self.dtype = min(low, rows.min()), max(high, rows.max()), rows.dtype
            excerpts.append(rows[index % every :: every].copy())
        for narrow in ("<i2", "<u2"):
            if np.iinfo(narrow).min <= low and high <= np.iinfo(narrow).max:
                self.dtype = np.dtype(narrow)

        self.filter: Any = Adaptive()
        if excerpts and self.dtype.itemsize == 2 and not settings.adaptive:
            self.filter = classic_filter(np.concatenate(excerpts).astype(self.dtype), settings)[0]

    def _blocks(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        import lh5

        for start in range(0, self.shape[0] if self.shape[1] else 0, self.chunks[0]):
            count = min(self.chunks[0], self.shape[0] - start)
            try:
                rows = lh5.read(self.group.name, self.group.file, start_row=start, n_rows=count).nda
            except Exception as error:  # It raises its own kinds, and failed assertions.
                raise Failure(f"legend-lh5io cannot decode it: {error!r}") from error
            yield slice(start, start + count), rows

    def write(self, file: h5py.File, progress: Callable[[int], object]) -> h5py.Dataset:
        """Writes the dataset, as yet without a name."""
        dataset = file.create_dataset(
            None,
            self.shape,
            self.dtype,
            chunks=self.chunks,
            maxshape=(None, self.shape[1] or None),
            compression=self.filter,
            fletcher32=self.group["encoded_data/flattened_data"].fletcher32,
        )
        dataset.attrs["datatype"] = _text(self.group, "datatype").replace(_ENCODED, _DECODED, 1)
        for where, rows in self._blocks():
            dataset[where] = rows.astype(self.dtype)
            progress(rows.size * self.dtype.itemsize)
        return dataset

    def matches(self, dataset: h5py.Dataset, progress: Callable[[int], object]) -> bool:
        for where, rows in self._blocks():
            if not np.array_equal(dataset[where], rows):
                return False
            progress(rows.size * self.dtype.itemsize)
        return bool(dataset.shape == self.shape)
