"""One waveform to a chunk, which the direct route reads many at a time."""

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import fast

ONE_TO_A_CHUNK = [
    {"compression": deltarice.DeltaRice(8)},
    {"compression": deltarice.DeltaRice(8), "fletcher32": True},
    {"compression": deltarice.Adaptive()},
]


@pytest.mark.skipif(
    h5py.version.hdf5_version_tuple < (1, 14), reason="it cannot list a dataset's chunks"
)
@pytest.mark.parametrize("filters", ONE_TO_A_CHUNK)
def test_neighbouring_small_chunks_are_fetched_together(tmp_path, waveforms, handled, filters):
    def reads():
        with open("/proc/self/io") as counts:
            return int(dict(line.split(": ") for line in counts)["syscr"])

    data = waveforms(4000, 1024)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=data, chunks=(1, 1024), **filters)
    with h5py.File(tmp_path / "x.h5") as file:
        before = reads()
        assert np.array_equal(fast(file["x"])[...], data)
        assert reads() - before < len(data) / 4
    assert handled.reads == [True]


@pytest.mark.parametrize("filters", ONE_TO_A_CHUNK)
def test_a_damaged_chunk_among_small_ones_is_named(tmp_path, waveforms, filters):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", data=waveforms(300, 1024), chunks=(1, 1024), **filters)
        chunk = dataset.id.get_chunk_info_by_coord((177, 0))
    with open(tmp_path / "x.h5", "r+b") as raw:
        raw.seek(chunk.byte_offset + chunk.size // 2)
        raw.write(bytes(16))
    with h5py.File(tmp_path / "x.h5") as file, pytest.raises(OSError, match=r"\(177, 0\)"):
        fast(file["x"])[...]


def test_a_small_chunk_gets_segments_of_one_length(tmp_path):
    data = np.zeros((125, 256), "i2")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=data, chunks=data.shape, compression=deltarice.DeltaRice(16))
        assert file["x"].id.get_create_plist().get_filter(0)[2] == (16, 1280)
