"""Live acquisition under SWMR: `live.py write FILE` in one process, `live.py read FILE` in another.

The writer appends whole chunks, so HDF5 never rewrites one that a reader may be reading.
"""

import sys
import time

import h5py
import numpy as np
from numpy.typing import NDArray

import deltarice

ROWS, SAMPLES, BATCHES = 64, 4000, 500


def acquire(batch: int) -> NDArray[np.int16]:
    """Stands in for the digitiser. The reader can work out what it should see."""
    return np.random.default_rng(batch).normal(9000, 5, (ROWS, SAMPLES)).astype(np.int16)


def write(path: str) -> None:
    with h5py.File(path, "x", libver=("v110", "v110")) as file:
        dataset = file.create_dataset(
            "waveforms",
            (0, SAMPLES),
            np.int16,
            maxshape=(None, SAMPLES),
            chunks=(ROWS, SAMPLES),
            compression=deltarice.DeltaRice(m=8),
            fletcher32=True,
        )
        file.swmr_mode = True
        for batch in range(BATCHES):
            waveforms = acquire(batch)
            dataset.resize((batch + 1) * ROWS, axis=0)
            dataset[-ROWS:] = waveforms
            dataset.flush()
            print(f"flushed {len(dataset)}", flush=True)
            time.sleep(0.02)


def read(path: str, patience: float = 2.0) -> None:
    """Follows the file until nothing new has come for `patience` seconds."""
    with h5py.File(path, "r", swmr=True) as file:
        dataset, seen, last_news = file["waveforms"], 0, time.monotonic()
        while time.monotonic() - last_news < patience:
            time.sleep(0.01)
            dataset.refresh()
            while seen < len(dataset):
                np.testing.assert_array_equal(dataset[seen : seen + ROWS], acquire(seen // ROWS))
                seen, last_news = seen + ROWS, time.monotonic()
                print(f"read {seen}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("write", "read"):
        sys.exit(__doc__)
    (write if sys.argv[1] == "write" else read)(sys.argv[2])
