"""Data for the benchmarks: LEGEND's public test waveforms, and synthetic signals."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

REAL = ["hpge_l200", "hpge_teststand", "sipm_l200", "sipm_commissioning"]
# The chunk shapes that these experiments published. Their signals here are made up.
SYNTHETIC = {
    "synthetic Nab": (2000, 7000),
    "synthetic nEDM": (32, 81920),
    "synthetic NOPTREX": (32, 500000),
}
STAND_IN = "synthetic pulses"


def synthetic(name: str) -> Array:
    rows, samples = SYNTHETIC.get(name, (60, 8192))
    rng, time = np.random.default_rng(0), np.arange(samples)
    if "nEDM" in name:
        shape = np.sin(time / 90) * np.exp(-time / samples)
    elif "NOPTREX" in name:
        shape = np.exp(-3 * time / samples) + 0.002 * np.sin(np.pi / 2 * time)
    else:
        since = np.maximum(time - samples // 2, 0)
        shape = np.exp(-since / 1250) - np.exp(-since / 10)
    return np.stack(
        [rng.normal(500 + rng.uniform(0, 3000) * shape, 8).astype(np.int16) for _ in range(rows)]
    )


def load(name: str, folder: str) -> Array:
    return synthetic(name) if name.startswith("synthetic") else np.load(Path(folder, f"{name}.npy"))


def repeated(data: Array, least_bytes: int, chunk_rows: int = 1) -> Array:
    """`data` again and again, to a whole number of chunks."""
    rows = -(-least_bytes // (data[0].nbytes * chunk_rows)) * chunk_rows
    return np.resize(data, (rows, data.shape[1]))
