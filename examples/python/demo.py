"""`make demo`: writes waveforms through the plugin, reads them back, and prints size and speed.

With a file as argument (HDF5 or .npy), it uses that file's waveforms and leaves the file alone.
"""

import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (lets h5py read files that other plugins compressed)
import numpy as np
from numpy.typing import NDArray

MOST_BYTES = 64 << 20
CHUNK_BYTES = 2 << 20


def generated() -> NDArray[np.uint16]:
    """Decaying steps of random height on a noisy baseline, like a germanium detector's."""
    rng = np.random.default_rng(0)
    since = np.arange(8192) - 3000
    pulse = np.where(since > 0, np.exp(-since / 9000) - np.exp(-abs(since) / 20), 0)
    heights = rng.uniform(0, 5000, (2048, 1))
    return (rng.normal(15000, 6, (2048, 8192)) + heights * pulse).astype(np.uint16)


def first_rows(source: Any) -> NDArray[Any]:
    return np.asarray(source[: max(1, MOST_BYTES // (2 * math.prod(source.shape[1:])))])


def load(path: str) -> dict[str, NDArray[Any]]:
    def is_waveforms(item: Any) -> bool:
        dtype = getattr(item, "dtype", np.dtype(bool))
        return dtype.kind in "iu" and dtype.itemsize == 2 and (getattr(item, "size", 0) or 0) > 1000

    if path.endswith(".npy"):
        array = np.load(path, mmap_mode="r")
        return {Path(path).name: first_rows(array)} if is_waveforms(array) else {}
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        names = [name for name in names if is_waveforms(file[name])]
        largest = sorted(names, key=lambda name: -file[name].size)[:5]
        return {name: first_rows(file[name]) for name in largest}


def round_trip(path: Path, data: NDArray[Any], m: int | None) -> tuple[int, float, float]:
    """The stored size, and the seconds to write and to read."""
    rows = min(len(data), max(1, CHUNK_BYTES // data[:1].nbytes))
    rows = math.ceil(len(data) / math.ceil(len(data) / rows))
    options = {"compression": 32025, "compression_opts": (m,), "fletcher32": True} if m else {}
    path.unlink(missing_ok=True)
    start = time.perf_counter()
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=data, chunks=(rows, *data.shape[1:]), **options)
    written = time.perf_counter()
    with h5py.File(path) as file:
        read_back, size = file["x"][...], file["x"].id.get_storage_size()
    end = time.perf_counter()
    if not np.array_equal(read_back, data):
        sys.exit("the data read back differs from the data written")
    return size, written - start, end - written


def report(name: str, data: NDArray[Any], path: Path) -> None:
    best = min((1 << k for k in range(12)), key=lambda m: round_trip(path, data, m)[0])
    print(f"\n{name}: {' x '.join(map(str, data.shape))} {data.dtype}, {data.nbytes / 1e6:.1f} MB")
    print(f"{'':20}{'size':>8}{'write MB/s':>12}{'read MB/s':>12}")
    for label, m in [("no filter", None), (f"deltarice, m = {best}", best)]:
        size, write, read = np.median([round_trip(path, data, m) for _ in range(5)], axis=0)
        speeds = "".join(f"{data.nbytes / seconds / 1e6:12.0f}" for seconds in (write, read))
        print(f"{label:20}{size / data.nbytes:8.1%}{speeds}")


def main() -> None:
    path = sys.argv[1] if len(sys.argv) > 1 else ""
    try:
        datasets = load(path) if path else {"generated waveforms": generated()}
    except (OSError, ValueError) as error:
        sys.exit(f"cannot read {path}: {error}")
    if not datasets:
        sys.exit(f"{path} has no 16-bit integer dataset of more than 1000 samples")
    with tempfile.TemporaryDirectory() as folder:
        for name, data in datasets.items():
            report(name, data, Path(folder, "demo.h5"))
    print("\nEverything read back identical.")


if __name__ == "__main__":
    main()
