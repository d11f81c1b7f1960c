"""Which of h5py's reads `accelerate()` takes over."""

import h5py
import numpy as np
import pytest

import deltarice
from deltarice._direct import low_level

OURS = dict(deltarice.DeltaRice())


def test_low_level_reads_take_the_route_only_under_accelerate(tmp_path, waveforms, monkeypatch):
    data, outcomes, read_spaces = waveforms(200, 1000), [], low_level.read_spaces
    monkeypatch.setattr(
        low_level, "read_spaces", lambda *a: outcomes.append(read_spaces(*a)) or outcomes[-1]
    )
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("x", data=data, chunks=(1, 1000), **OURS)
    before, everything = dict(vars(h5py.h5d.DatasetID)), (h5py.h5s.ALL, h5py.h5s.ALL)
    with h5py.File(tmp_path / "a") as file:
        earlier = file["x"].id
        with deltarice.accelerate():
            for dataset in earlier, h5py.h5d.open(file.id, b"x"), h5py.h5o.open(file.id, b"x"):
                space, out = dataset.get_space(), np.zeros((50, 1000), "f4")
                space.select_hyperslab((20, 0), out.shape)
                dataset.read(h5py.h5s.create_simple(out.shape), space, out)
                assert np.array_equal(out, data[20:70])
            earlier.read(*everything, out := np.zeros(data.shape, "i1"))
            assert (out == 127).all()
            with pytest.raises(TypeError):
                earlier.read(*everything, np.zeros((200, 2000), "i2")[:, ::2])
        earlier.read(*everything, np.zeros_like(data))
    assert outcomes == [True, True, True, False]
    assert dict(vars(h5py.h5d.DatasetID)) == before


def test_many_small_datasets_are_left_to_h5py(tmp_path, handled, waveforms):
    with h5py.File(tmp_path / "a", "w") as file:
        for at in range(100):
            file.create_dataset(str(at), data=np.full(100, at, "i2"), **OURS)
        file.create_dataset("large", data=waveforms(100, 1000), **OURS)
    with deltarice.accelerate(), h5py.File(tmp_path / "a") as file:
        assert [file[str(at)][:][0] for at in range(100)] == list(range(100))
        assert len(handled.reads) == 64
        file["large"][:]
        assert handled.reads[64:] == [True]
