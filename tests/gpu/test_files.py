"""The GPU example on files that h5py writes and reads."""

import h5py
import numpy as np
import pytest

from deltarice import Adaptive, DeltaRice


@pytest.fixture
def gpu(run, root, tmp_path):
    program = root / "examples/gpu/target/debug/deltarice-gpu"
    return lambda *words, **keywords: run(program, *words, cwd=tmp_path, **keywords)


@pytest.fixture
def create(tmp_path):
    def create(data, damage=None, **keywords):
        with h5py.File(tmp_path / "in.h5", "w", rdcc_nbytes=0) as file:
            dataset = file.create_dataset("x", data=data, **keywords)
            if damage:
                dataset.id.write_direct_chunk(
                    (0, 0), damage(dataset.id.read_direct_chunk((0, 0))[1])
                )
            return [dataset.id.get_chunk_info(index).filter_mask for index in range(2)]

    return create


def assert_heights(gpu, data):
    output = gpu("read", "in.h5", "x").stdout
    assert output.startswith("Device: ")
    assert "MB/s" in output
    assert (
        f"{len(data)} waveforms, mean pulse height {np.ptp(data.astype(int), axis=1).mean():.3f}"
        in output
    )


@pytest.mark.parametrize("dtype", ["i2", "u2"])
@pytest.mark.parametrize("fletcher32", [False, True])
def test_file_to_device(gpu, create, waveforms, dtype, fletcher32):
    data = (waveforms(70, 2500) + 23000).astype(dtype)
    create(data, chunks=(32, 2000), compression=DeltaRice(taps=(1, -2, 1)), fletcher32=fletcher32)
    assert_heights(gpu, data)


def test_fletcher32_before_the_filter(gpu, create, waveforms):
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_chunk((32, 2000))
    dcpl.set_fletcher32()
    dcpl.set_filter(32025)
    create(waveforms(64, 2000), dcpl=dcpl)
    assert_heights(gpu, waveforms(64, 2000))


def test_unwritten_chunks_and_an_unlimited_second_axis(gpu, tmp_path, waveforms):
    with h5py.File(tmp_path / "in.h5", "w", libver=("v110", "v110")) as file:
        keywords = {"chunks": (10, 1000), "maxshape": (40, None), "compression": DeltaRice()}
        file.create_dataset("x", (40, 2000), "i2", **keywords)[20:] = waveforms(20, 2000)
    assert_heights(gpu, waveforms(20, 2000))


def test_the_filter_mask_is_honoured(gpu, create, waveforms):
    data = waveforms(64, 2000)
    data[40, 5] = 20000
    assert create(
        data, chunks=(32, 2000), compression=DeltaRice(taps=(2, -2)), fletcher32=True
    ) == [0, 1]
    assert_heights(gpu, data)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"compression": Adaptive()}, "adaptive format"),
        ({"compression": None}, "not compressed with filter 32025"),
        ({"shuffle": True}, "Shuffle"),
        ({"damage": lambda chunk: chunk[:-8]}, "chunk at (0, 0): the chunk is damaged"),
        ({"damage": lambda chunk: chunk[:20] + bytes(8) + chunk[28:]}, "segment 0 is damaged"),
        ({"damage": lambda chunk: chunk[:-4] + b"1234", "fletcher32": True}, "fletcher32"),
    ],
)
def test_what_cannot_be_read_is_named(gpu, create, waveforms, keywords, message):
    create(waveforms(64, 2000), **{"chunks": (32, 2000), "compression": DeltaRice()} | keywords)
    assert message in gpu("read", "in.h5", "x", status=1).stderr


def test_no_device(gpu, tmp_path):
    assert "no OpenCL device" in gpu("write", "out.h5", status=1, OCL_ICD_VENDORS=tmp_path).stderr


def test_device_to_file(gpu, tmp_path):
    assert "reads it back identical" in gpu("write", "a.h5").stdout
    gpu("write", "b.h5", 16, 1000, 4, 1, -1, 1, -1)
    with h5py.File(tmp_path / "a.h5") as first, h5py.File(tmp_path / "b.h5") as second:
        data = first["waveforms"][...]
        assert np.array_equal(data, second["waveforms"])
    assert data[:, :2000].mean() == pytest.approx(9012, abs=0.1)
    assert "exists" in gpu("write", "a.h5", status=1).stderr
