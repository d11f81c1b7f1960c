"""Data for the benchmarks: LEGEND's public test waveforms, or synthetic pulses."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

REAL = ["hpge_l200", "hpge_teststand", "sipm_l200", "sipm_commissioning"]
STAND_IN = "synthetic pulses"


def synthetic() -> Array:
    rows, samples = 60, 8192
    rng, since = np.random.default_rng(0), np.maximum(np.arange(samples) - samples // 2, 0)
    shape = np.exp(-since / 1250) - np.exp(-since / 10)
    return np.stack(
        [rng.normal(500 + rng.uniform(0, 3000) * shape, 8).astype(np.int16) for _ in range(rows)]
    )


def load(name: str, folder: str) -> Array:
    return synthetic() if name == STAND_IN else np.load(Path(folder, f"{name}.npy"))


def repeated(data: Array, least_bytes: int, chunk_rows: int = 1) -> Array:
    """`data` again and again, to a whole number of chunks."""
    rows = -(-least_bytes // (data[0].nbytes * chunk_rows)) * chunk_rows
    return np.resize(data, (rows, data.shape[1]))
