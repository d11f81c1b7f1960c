"""Small, repeated transfers, which suit HDF5's chunk cache: the route's CPU time over h5py's."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import deltarice
from speed import TMPFS

TURNS = 7
DATA = np.random.default_rng(0).integers(-8, 9, (2000, 1000)).cumsum(1).astype("i2")
PLACES = np.random.default_rng(1).integers(0, 1999, 3000).tolist()


def _columns(dataset: Any) -> None:
    for column in range(200):
        dataset[:, column]


def _add_to_columns(dataset: Any) -> None:
    for column in range(200):
        dataset[:, column] += 1


def _append(dataset: Any) -> None:
    for row in DATA[:1000]:
        dataset.resize(len(dataset) + 1, 0)
        dataset[-1] = row
        dataset[-20:]


# Each with the file's mode, and the keywords that create its dataset.
ROWS = {"data": DATA, "chunks": (100, 1000)}
PATTERNS: dict[str, tuple[Callable[[Any], object], str, dict[str, Any]]] = {
    "`ds[:, j]` in a loop": (_columns, "r", ROWS),
    "`ds[:, j] += 1` in a loop": (_add_to_columns, "r+", ROWS),
    "`for row in ds`, automatic chunks": (lambda ds: [None for _ in ds], "r", {"data": DATA}),
    "Random rows": (lambda ds: [ds[at][0] for at in PLACES], "r", ROWS),
    "Random windows of a series": (
        lambda ds: [ds[1000 * at : 1000 * at + 1500][0] for at in PLACES],
        "r",
        {"data": DATA.ravel(), "chunks": (100_000,)},
    ),
    "Append a row, then read the last 20": (_append, "r+", ROWS | {"maxshape": (None, 1000)}),
}


def _ratio(path: Path, name: str, filter: object) -> float:
    pattern, mode, keywords = PATTERNS[name]

    def cpu(wrap: Callable[[h5py.Dataset], Any]) -> float:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", compression=filter, **keywords)
        start = time.process_time()
        with h5py.File(path, mode, rdcc_nbytes=8 << 20) as file:
            pattern(wrap(file["x"]))
        return time.process_time() - start

    plain, direct = np.min([[cpu(lambda ds: ds), cpu(deltarice.fast)] for _ in range(TURNS)], 0)
    return float(direct / plain)


def rows() -> list[list[str]]:
    filters = deltarice.DeltaRice(), deltarice.Adaptive()
    with tempfile.TemporaryDirectory(dir=TMPFS) as place:
        path = Path(place, "x.h5")
        body = [
            [name, *(f"{_ratio(path, name, each):.2f}" for each in filters)] for name in PATTERNS
        ]
    return [["Pattern", "Classic", "Adaptive"], *body]
