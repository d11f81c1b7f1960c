"""Waveforms in LEGEND's own codecs, decoded with legend-lh5io into ordinary datasets."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ... import Adaptive, encode, fast
from ..failure import Failure, require_extra
from ..report import Progress
from ..samples.blocks import BLOCK_BYTES
from ..samples.sources import require_sound
from .chunking import row_chunks
from .decide import Settings, required_chunks

_CODECS = ("radware_sigcompress", "uleb128_zigzag_diff")
_ENCODED = "array_of_encoded_equalsized_arrays"
_DECODED = "array_of_equalsized_arrays"


def require_lh5io() -> None:
    require_extra("legend", "lh5", "--decode-legend")


def _text(group: h5py.Group, name: str) -> str:
    value = group.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def codec_of(group: h5py.Group) -> str | None:
    is_encoded = "encoded_data" in group and _text(group, "codec") in _CODECS
    return _text(group, "codec") if is_encoded else None


def is_encoded(file: h5py.File, path: bytes) -> bool:
    return bool(h5py.h5a.exists(file.id, b"codec", obj_name=path) and codec_of(file[path]))


def has_equal_lengths(group: h5py.Group) -> bool:
    return _text(group, "datatype").startswith(_ENCODED)


class DecodedWaveforms:
    """The dataset that takes the place of an encoded group."""

    CODEC_ATTRIBUTES = (b"codec", b"codec_shift", b"datatype")
    """Attributes that describe the encoded form, and so are not copied."""

    def __init__(self, group: h5py.Group, settings: Settings) -> None:
        self.group = group
        for part in ("encoded_data/flattened_data", "encoded_data/cumulative_length"):
            require_sound(group[part])
        self.shape = len(group["encoded_data/cumulative_length"]), int(group["decoded_size"][()])
        # The type is never narrower than the decoder's, whatever the values: legend-lh5io reads
        # later files into the first file's array, and clips what does not fit.
        is_empty = 0 in self.shape
        self.dtype: np.dtype[Any] = np.dtype(np.int32) if is_empty else self._read(0, 1).dtype
        self.chunks = row_chunks(self.shape, self.dtype.itemsize)
        if isinstance(settings.chunks, tuple) and len(settings.chunks) <= 2:
            limits = None, self.shape[1]
            self.chunks = required_chunks(settings.chunks, self.shape, limits, self.dtype.itemsize)
        self.checksum = settings.checksum or group["encoded_data/flattened_data"].fletcher32

    def _read(self, start: int, count: int) -> NDArray[Any]:
        import lh5

        try:
            return np.asarray(
                lh5.read(self.group.name, self.group.file, start_row=start, n_rows=count).nda
            )
        except Exception as error:  # legend-lh5io raises its own kinds, and asserts.
            raise Failure(f"legend-lh5io cannot decode it: {error!r}") from error

    def _blocks(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        rows_at_once = self.chunks[0] * max(
            1, BLOCK_BYTES // (self.chunks[0] * max(1, self.shape[1]) * self.dtype.itemsize)
        )
        for start in range(0, self.shape[0] if self.shape[1] else 0, rows_at_once):
            count = min(rows_at_once, self.shape[0] - start)
            yield slice(start, start + count), self._read(start, count)

    def expected_bytes(self) -> float:
        """The expected compressed size, estimated from the first chunk."""
        if 0 in self.shape:
            return 0
        rows = self._read(0, min(self.shape[0], self.chunks[0]))
        return len(encode(rows, Adaptive())) * self.shape[0] / len(rows)

    def write(self, file: h5py.File, progress: Progress) -> h5py.Dataset:
        """Writes the dataset as an anonymous one. The caller links it."""
        dataset = file.create_dataset(
            None,
            self.shape,
            self.dtype,
            chunks=self.chunks,
            maxshape=(None, self.shape[1] or None),
            compression=Adaptive(),
            fletcher32=self.checksum,
            track_times=False,
        )
        dataset.attrs["datatype"] = _text(self.group, "datatype").replace(_ENCODED, _DECODED, 1)
        for where, rows in self._blocks():
            fast(dataset)[where] = rows
            progress(rows.size * self.dtype.itemsize)
        return dataset

    def matches(self, dataset: h5py.Dataset, progress: Progress) -> bool:
        for where, rows in self._blocks():
            if dataset.dtype != rows.dtype or not np.array_equal(dataset[where], rows):
                return False
            progress(rows.size * self.dtype.itemsize)
        return bool(dataset.shape == self.shape)
