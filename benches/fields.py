"""Adaptive on other fields' data: its size and speed beside those of general codecs."""

import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np
from pcodec import ChunkConfig, standalone

import deltarice
from deltarice import _native
from signals import Array

CHUNK_BYTES = 1 << 20
TURNS = 41

FILTERS: dict[str, dict[str, Any]] = {
    "gzip": {"compression": "gzip", "compression_opts": 4, "shuffle": True},
    "szip": {"compression": "szip", "compression_opts": ("nn", 32)},
    "Blosc2": dict(hdf5plugin.Blosc2("zstd", 5)),
}


def chunks_of(data: Array) -> list[Array]:
    """Whole rows, in equal chunks of about 1 MiB."""
    count = min(len(data), max(1, round(data.nbytes / CHUNK_BYTES)))
    return [np.ascontiguousarray(part) for part in np.array_split(data, count)]


def _columns(chunk: Array) -> list[Array]:
    return [chunk[name].copy() for name in chunk.dtype.names or ()] or [chunk.ravel()]


def _filtered(chunks: list[Array], options: dict[str, Any]) -> int | None:
    if chunks[0].dtype.names and options["compression"] == "szip":
        return None
    with h5py.File.in_memory(rdcc_nbytes=0) as file:
        stored = [file.create_dataset(None, data=c, chunks=c.shape, **options) for c in chunks]
        return sum(dataset.id.get_storage_size() for dataset in stored)


def _flac(data: Array) -> int | None:
    """Each channel alone, without the file's header."""
    if data.dtype.kind not in "iu" or data.itemsize > 4:
        return None
    is_by_time = data.ndim == 2 and data.shape[1] < min(len(data), 400)
    sign = "signed" if data.dtype.kind == "i" else "unsigned"
    command = (
        f"flac -8 --silent --stdout --force-raw-format --endian=little --sign={sign} --no-padding "
        f"--no-seektable --channels=1 --bps={8 * data.itemsize} --sample-rate=44100 -"
    )

    def size(samples: Array) -> int:
        done = subprocess.run(
            command.split(), input=samples.tobytes(), capture_output=True, check=True
        )
        return len(done.stdout)

    header = size(data.ravel()[:0])
    return sum(size(channel) - header for channel in (data.T if is_by_time else [data]))


class Coded:
    """A set in the adaptive format, coded into kept buffers so that only the codec is timed."""

    def __init__(self, data: Array) -> None:
        chunks = chunks_of(data)
        self.bytes = data.nbytes
        self.options = [_native.stored_options((0,), c.dtype, c.shape) for c in chunks]
        self.raw = [chunk.reshape(-1).view(np.uint8) for chunk in chunks]
        self.stored = [
            np.frombuffer(deltarice.encode(c, deltarice.Adaptive()), np.uint8) for c in chunks
        ]
        self.buffer = np.ones(2 * max(map(len, self.raw)), np.uint8)
        for raw, stored in zip(self.raw, self.stored, strict=True):
            if (
                deltarice.decode(stored, deltarice.Adaptive(), dtype="u1").tobytes()
                != raw.tobytes()
            ):
                raise AssertionError("wrong samples from the adaptive format")

    def run(self, way: str) -> None:
        for options, data in zip(
            self.options, self.raw if way == "encode" else self.stored, strict=True
        ):
            _native.code_into(way, options, data, self.buffer)


def _seconds(actions: list[Callable[[], object]]) -> Array:
    turns = []
    for _ in range(TURNS):
        marks = [time.perf_counter()]
        for action in actions:
            action()
            marks.append(time.perf_counter())
        turns.append(np.diff(marks))
    return np.array(turns)


def _pcodec(data: Array) -> tuple[list[Array], list[bytes]]:
    columns = [column for chunk in chunks_of(data) for column in _columns(chunk)]
    config = ChunkConfig(enable_8_bit=True)
    return columns, [standalone.simple_compress(column, config) for column in columns]


def _sets(folder: str) -> Iterator[tuple[str, Array]]:
    return ((path.stem, np.load(path)) for path in sorted(Path(folder).glob("*.npy")))


def _speeds(base: Coded, data: Array) -> list[str]:
    ours, (columns, packed) = Coded(data), _pcodec(data)
    actions: list[Callable[[], object]] = [
        partial(each.run, way) for each in (ours, base) for way in ("encode", "decode")
    ]
    buffers = [np.ones_like(column) for column in columns]
    actions.append(lambda: list(map(standalone.simple_decompress_into, packed, buffers)))
    speeds = np.array([ours.bytes] * 2 + [base.bytes] * 2 + [ours.bytes]) / _seconds(actions) / 1e9
    return [
        "{:.2f} / {:.2f}".format(*np.median(speeds[:, :2], axis=0)),
        "{:.2f} / {:.2f}".format(*np.median(speeds[:, :2] / speeds[:, 2:4], axis=0)),
        f"{np.median(speeds[:, 1] / speeds[:, 4]):.2f}",
    ]


def speed_rows(folder: str, waveforms: Array) -> list[list[str]]:
    """A row for each .npy file. Speeds are also given over those on the int16 `waveforms`."""
    base, head = Coded(waveforms), ["Set", "GB/s", "Over int16", "Decoding over pcodec"]
    return [head, *([name, *_speeds(base, data)] for name, data in _sets(folder))]


def size_rows(folder: str) -> list[list[str]]:
    table, ratios = [], []
    for name, data in _sets(folder):
        sizes = [_filtered(chunks_of(data), options) for options in FILTERS.values()]
        sizes += [sum(map(len, _pcodec(data)[1])), _flac(data)]
        size = sum(map(len, Coded(data).stored))
        ratios.append(size / min(filter(None, sizes)))
        cells = [f"{100 * each / data.nbytes:.1f}" if each else "" for each in (size, *sizes)]
        kind = "records" if data.dtype.names else str(data.dtype)
        table.append([name, kind, *cells, f"{ratios[-1]:.2f}"])
    head = ["Set", "Type", "adaptive", *FILTERS, "pcodec", "FLAC", "Over the best"]
    mean = f"{np.exp(np.mean(np.log(ratios))):.2f}"
    return [head, *table, ["geometric mean", *[""] * 7, mean]]
