"""Writes small files with each kind of structure, from which the recovery target starts."""

import itertools
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

FOLDER = Path(__file__).parent / "corpus" / "recovery"
DATA = np.arange(140, dtype="u1").reshape(70, 2)


def crowded(file: h5py.File) -> None:
    group = file.create_group("g", track_order=True)
    for number in range(10):
        group[str(number)] = file[str(number)] = group
        group.attrs[str(number)] = number
    file["soft"] = h5py.SoftLink("/g")


def chunked(**options: object) -> Callable[[h5py.File], object]:
    return lambda file: file.create_dataset("x", data=DATA, **{"chunks": (1, 2), **options})


KINDS: list[Callable[[h5py.File], object]] = [
    crowded,
    lambda file: file.create_dataset("x", data=DATA, fillvalue=3).attrs.create("a", "text"),
    lambda file: file.create_dataset("x", data=["a", "b", "c"], chunks=(2,), compression="gzip"),
    chunked(),
    chunked(chunks=DATA.shape, fletcher32=True),
    chunked(maxshape=(None, 2), track_times=True),
    chunked(maxshape=(None, 3), fletcher32=True),
    chunked(maxshape=(None, None), chunks=(1, 1)),
]

FOLDER.mkdir(parents=True, exist_ok=True)
for number, (libver, fill) in enumerate(itertools.product(["earliest", "latest"], KINDS)):
    closed = FOLDER / f"closed-{number}"
    with h5py.File(closed, "w", libver=libver) as file:
        fill(file)
        file.flush()
        (FOLDER / f"killed-{number}").write_bytes(content := closed.read_bytes())
    (FOLDER / f"cut-{number}").write_bytes(content[: len(content) * 3 // 4])
