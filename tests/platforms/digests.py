"""Opens the frozen files, then prints digests of what it writes: the same on every system."""

import hashlib
import json
import sys
from pathlib import Path

import h5py
import numpy as np

import deltarice
from deltarice._direct.transfer import box, transfer

frozen, inputs = map(Path, sys.argv[1:])


def digest(data):
    return hashlib.sha256(data).hexdigest()


for name in ("classic-v1.h5", "adaptive-v1.h5", "adaptive-v2.h5", "adaptive-v3.h5"):
    with h5py.File(frozen / name) as file:
        for dataset in file.values():
            for way in (dataset, deltarice.fast(dataset)):
                assert digest(way[...].tobytes()) == dataset.attrs["sha256"], dataset.name
with h5py.File(frozen / "original.h5") as file:
    for name, dataset in file["compressed"].items():
        assert np.array_equal(dataset, file["expected"][name])

digests = {}
with h5py.File(inputs) as source, h5py.File("digests.h5", "w") as file:
    for name, dataset in source.items():
        data = dataset[...]
        filters = [deltarice.Adaptive()]
        if data.itemsize == 2:
            filters += [deltarice.DeltaRice(), deltarice.tune(data).filter]
        for filter in filters:
            options = {
                "data": data,
                "chunks": data.shape,
                "compression": filter,
                "fletcher32": True,
            }
            piped = file.create_dataset(None, **options)
            with deltarice.accelerate():
                direct = file.create_dataset(f"{name} {len(digests)}", **options)
            file.flush()
            chunks = [each.id.read_direct_chunk((0,) * data.ndim)[1] for each in (piped, direct)]
            assert chunks[0] == chunks[1]
            assert piped[...].tobytes() == data.tobytes()
            digests[direct.name] = digest(chunks[0])

with h5py.File("digests.h5") as file:
    for dataset in file.values():
        direct = deltarice.fast(dataset)
        assert direct[-1].tobytes() == dataset[-1].tobytes()
        if dataset.ndim > 1:
            assert direct[1:].tobytes() == dataset[1:].tobytes()
        whole, out = box(dataset.shape, (0,) * dataset.ndim, dataset.shape), dataset[...]
        assert transfer(dataset.id, whole, out, dataset.id.get_type())
        assert out.tobytes() == dataset[...].tobytes()
print(json.dumps(digests))
