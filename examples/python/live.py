"""An acquisition program, and a reader that follows it from another process.

live.py write FILE    a dataset for each channel, a time stamp for each event, a flush each second
live.py read FILE     checks each event as it comes; it also follows examples/c/acquisition.c
"""

import sys
import time
from contextlib import ExitStack

import h5py
import numpy as np
from numpy.typing import NDArray

import deltarice

CHANNELS, LENGTH, SECONDS = 4, 4000, 20
NAMES = [*(f"channel{channel}" for channel in range(CHANNELS)), "time"]


def digitise(event: int) -> NDArray[np.int16]:
    """Stands in for the digitiser. The reader can work out what it should see."""
    places = np.arange(CHANNELS * LENGTH, dtype=np.uint32).reshape(CHANNELS, LENGTH)
    noise = (event + places) ** 2 * np.uint32(2654435761) >> 28
    return np.array(2000 + 500 * (places % LENGTH > LENGTH // 2) + noise, np.int16)


def write(path: str) -> None:
    with h5py.File(path, "x", libver=("v110", "v110")) as file, ExitStack() as stack:
        # Waveforms get a chunk each, so that every flush makes them all safe.
        # m = 8 suits this noise. Take yours from `deltarice.tune`.
        storage = {"chunks": (1, LENGTH), "fletcher32": True, **deltarice.DeltaRice(m=8)}
        for name in NAMES[:-1]:
            file.create_dataset(name, (0, LENGTH), np.int16, maxshape=(None, LENGTH), **storage)
        file.create_dataset("time", (0,), np.int64, maxshape=(None,), chunks=(1024,))
        file.swmr_mode = True
        appenders = [stack.enter_context(deltarice.Appender(file[name])) for name in NAMES]

        event = 0
        start = last_flush = time.monotonic()
        while time.monotonic() < start + SECONDS:
            time.sleep(0.002)
            for appender, row in zip(appenders, [*digitise(event), time.time_ns()], strict=True):
                appender.append(row)
            event += 1
            if time.monotonic() >= last_flush + 1:
                print(f"safe {min(deltarice.flush_all(appenders, sync=True))}", flush=True)
                last_flush = time.monotonic()
        deltarice.close_all(appenders, sync=True)


def read(path: str, patience: float = 3.0) -> None:
    """Follows the file until nothing new has come for `patience` seconds."""
    with h5py.File(path, "r", swmr=True) as file:
        *channels, times = datasets = [file[name] for name in NAMES]
        seen = 0
        last_news = time.monotonic()
        while time.monotonic() < last_news + patience:
            time.sleep(0.05)
            for dataset in datasets:
                dataset.refresh()
            # An event is whole once every dataset has its row.
            whole = min(map(len, datasets))
            for event in range(seen, whole):
                np.testing.assert_array_equal([each[event] for each in channels], digitise(event))
            if whole > seen:
                print(f"read {whole} events, the last at {times[whole - 1]} ns", flush=True)
                seen, last_news = whole, time.monotonic()


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("write", "read"):
        sys.exit(__doc__)
    (write if sys.argv[1] == "write" else read)(sys.argv[2])
