"""Sizes with each set as one chunk, beside other codecs. Each result is decoded and compared."""

import subprocess
from collections.abc import Callable

import h5py
import lgdo
import numpy as np
from lh5 import compression
from pcodec import ChunkConfig, standalone

import deltarice
import signals
from signals import Array
from speed import OTHERS

Codec = Callable[[Array], tuple[int, Array] | None]
"""Gives the size and the decoded data, or None if it does not take the type."""


def _hdf5(data: Array, **options: object) -> tuple[int, Array]:
    with h5py.File.in_memory(rdcc_nbytes=0) as file:
        dataset = file.create_dataset("x", data=data, chunks=data.shape, **options)
        return dataset.id.get_storage_size(), dataset[...]


def _pcodec(data: Array) -> tuple[int, Array]:
    packed = standalone.simple_compress(data.ravel(), ChunkConfig())
    return len(packed), standalone.simple_decompress(packed)


def _flac(data: Array) -> tuple[int, Array] | None:
    if data.dtype != np.uint16:
        return None
    raw = "flac --silent --stdout --force-raw-format --endian=little --sign=unsigned"
    encode = f"{raw} -8 --no-padding --no-seektable --channels=1 --bps=16 --sample-rate=44100 -"
    packed = subprocess.run(encode.split(), input=data.tobytes(), capture_output=True, check=True)
    plain = subprocess.run(
        f"{raw} -d -".split(), input=packed.stdout, capture_output=True, check=True
    )
    return len(packed.stdout), np.frombuffer(plain.stdout, data.dtype)


def _legend(data: Array, codec: object, widest: int) -> tuple[int, Array] | None:
    if data.dtype.kind == "f" or data.itemsize > widest:
        return None
    packed = compression.encode(lgdo.ArrayOfEqualSizedArrays(nda=data), codec)
    return len(packed.encoded_data.flattened_data), compression.decode(packed).nda


CODECS: dict[str, Codec] = {
    "adaptive": lambda data: _hdf5(data, **deltarice.Adaptive()),
    "classic, tuned": lambda data: _hdf5(data, **deltarice.tune(data).filter),
    "`flac -8`": _flac,
    "pcodec": _pcodec,
    "szip": lambda data: _hdf5(data, **OTHERS["szip"]),
    "gzip": lambda data: _hdf5(data, **OTHERS["gzip"]),
    "radware": lambda data: _legend(data, compression.RadwareSigcompress(-32768), 2),
    "ULEB128": lambda data: _legend(data, compression.ULEB128ZigZagDiff(), 4),
}


def _percent(name: str, data: Array) -> str:
    if (result := CODECS[name](data)) is None:
        return ""
    if not np.array_equal(result[1].ravel(), data.ravel()):
        raise AssertionError(f"wrong samples from {name}")
    return f"{100 * result[0] / data.nbytes:.2f}"


def rows(folder: str) -> list[list[str]]:
    names = [*signals.REAL, "hpge_presummed_int32"] if folder else []
    sets = {name: signals.load(name, folder) for name in names}
    x, y = np.meshgrid(0.01 * np.arange(660), 0.01 * np.arange(657))
    field = 2 + np.sin(x) + np.cos(y)
    sets["synthetic field, float32"] = field.astype(np.float32)
    sets["synthetic field, uint16"] = (16000 * field).astype(np.uint16)
    table = [[name, *(_percent(codec, data) for codec in CODECS)] for name, data in sets.items()]
    extremes = {
        "random bytes": np.random.default_rng(0).integers(0, 256, (64, 8192), np.uint8),
        "constant": np.full((60, 8192), 7, np.uint16),
    }
    for name, data in extremes.items():
        table.append([name, _percent("adaptive", data), *[""] * (len(CODECS) - 1)])
    return [["% of raw", *CODECS], *table]
