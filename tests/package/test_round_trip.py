"""One round trip through h5py on each route, in each format. `make quick` runs only this."""

import itertools

import h5py
import numpy as np
import pytest

import deltarice

ROUTES = {"plugin": lambda dataset: dataset, "direct": deltarice.fast}


@pytest.mark.parametrize("format", [deltarice.DeltaRice(), deltarice.Adaptive()], ids=repr)
@pytest.mark.parametrize(("writer", "reader"), list(itertools.product(ROUTES, ROUTES)))
def test_each_route_reads_what_each_writes(tmp_path, waveforms, handled, format, writer, reader):
    data = waveforms(300, 3000)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", data.shape, data.dtype, chunks=(64, 3000), **format)
        ROUTES[writer](dataset)[...] = data
    with h5py.File(tmp_path / "x.h5") as file:
        assert file["x"].id.get_storage_size() < data.nbytes / 2
        assert np.array_equal(ROUTES[reader](file["x"])[...], data)
    assert handled.writes == [True] * (writer == "direct")
    assert handled.reads == [True] * (reader == "direct")
