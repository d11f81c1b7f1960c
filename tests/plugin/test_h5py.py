import os
import shutil

import h5py
import numpy as np
import pytest

AUTOMATIC = -32025


def create(file, options, name="x", **keywords):
    options = tuple(value % 2**32 for value in options)
    return file.create_dataset(name, compression=32025, compression_opts=options, **keywords)


@pytest.fixture
def file(tmp_path):
    # With no chunk cache, every read and write goes through the filter.
    with h5py.File(tmp_path / "test.h5", "w", rdcc_nbytes=0) as file:
        yield file


def assert_filtered(dataset, expected):
    assert dataset[...].tobytes() == expected.tobytes()
    chunks = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    assert {chunk.filter_mask for chunk in chunks} == {0}


def test_the_hdf5_under_test_is_the_intended_one():
    assert h5py.version.hdf5_version.startswith(os.environ.get("EXPECTED_HDF5", ("1.", "2.")))


def test_the_originals_file_reads_and_is_written_again_byte_for_byte(root, tmp_path):
    path = shutil.copy(root / "tests/data/original.h5", tmp_path)
    with h5py.File(path, "r+", rdcc_nbytes=0) as file:
        assert len(file["compressed"]) == 7
        for name, dataset in file["compressed"].items():
            expected, origin = file["expected"][name][...], (0,) * dataset.ndim
            assert_filtered(dataset, expected)
            original = dataset.id.read_direct_chunk(origin)
            dataset[...] = 0
            assert dataset.id.read_direct_chunk(origin) != original
            dataset[...] = expected
            assert dataset.id.read_direct_chunk(origin) == original


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("fletcher32", [False, True])
@pytest.mark.parametrize("options", [(), (16,), (8, -1), (8, 700), (8, 999, 4, 1, -1, 1, -1)])
def test_pipelines_with_edge_chunks(file, waveforms, options, shuffle, fletcher32):
    data = waveforms(70, 2500)
    keywords = {"chunks": (33, 2000), "shuffle": shuffle, "fletcher32": fletcher32}
    assert_filtered(create(file, options, data=data, **keywords), data)


def test_fletcher32_before_the_filter(file, waveforms):
    data, dcpl = waveforms(40, 2000), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_chunk(data.shape)
    dcpl.set_fletcher32()
    dcpl.set_filter(32025)
    assert_filtered(file.create_dataset("x", data=data, dcpl=dcpl), data)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "u2", "i4", "f2", "f8", "c8", "S3", "u1,f4"])
def test_any_datatype_as_16_bit_words(file, dtype):
    raw = np.random.default_rng(0).bytes(30 * 101 * np.dtype(dtype).itemsize)
    data = np.frombuffer(raw, dtype).reshape(30, 101)
    assert_filtered(create(file, (), data=data, chunks=(4, 101)), data)


def test_variable_length_strings_which_skip_set_local(file):
    words = np.array(["one", "two", "three"] * 9, dtype=h5py.string_dtype())
    assert list(create(file, (8,), data=words, chunks=(10,)).asstr()) == list(words)


def test_appending_to_a_reopened_file(tmp_path, waveforms):
    data = waveforms(90, 3000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        create(file, (8,), data=data[:50], chunks=(32, 3000), maxshape=(None, 3000))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["x"].resize(90, axis=0)
        file["x"][50:] = data[50:]
    with h5py.File(tmp_path / "a.h5") as file:
        assert_filtered(file["x"], data)


@pytest.mark.parametrize(
    ("chunks", "dtype", "given", "expected"),
    [
        ((2000, 7000), "i2", (), (8, 7000)),
        ((64, 4096), "i4", (16,), (16, 8192)),
        ((4, 16, 4096, 1), "i2", (), (8, 4096)),
        ((1000, 100), "i2", (), (8, 2000)),
        ((1 << 20,), "i2", (), (8, 1 << 15)),
        ((64, 4096), "i2", (8, 77), (8, 77)),
        ((64, 4096), "i2", (8, -1), (8, 2**32 - 1)),
        ((64, 4096), "i2", (8, AUTOMATIC, 1, 1), (8, 4096, 1, 1)),
        ((64, 4096), "i2", (8, 64, 1, 1, *range(20)), (8, 64, 1, 1)),
    ],
)
def test_the_stored_length(file, stored, chunks, dtype, given, expected):
    assert stored(create(file, given, shape=chunks, chunks=chunks, dtype=dtype)) == expected
    assert stored(create(file, expected, "again", shape=(6,), dtype="i8")) == expected


@pytest.mark.parametrize("shape", [(4096, 16), (300, 500), (4, 8192), (2, 81920), (1, 500009)])
def test_the_chosen_length_costs_under_one_percent(file, shape):
    data = (9000 + np.random.default_rng(1).integers(0, 2, shape)).astype("i2")
    chosen = create(file, (1,), "chosen", data=data, chunks=shape).id.get_storage_size()
    whole = create(file, (1, -1), "whole", data=data, chunks=shape).id.get_storage_size()
    assert chosen < 1.01 * whole


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((10,), "m = 10 is not allowed: m must be a power of two from 1 to 32768"),
        ((65536,), "m = 65536 is not allowed"),
        ((8, 0), "l = 0 is not allowed: l must be from 1"),
        ((8, 64, 0), "n = 0 is not allowed"),
        ((8, 64, 3, 1), "n = 3 is not allowed"),
        ((8, 64, 2, 0, 1), "a first tap of 0 is not allowed"),
        ((8, 64, 14, *[1] * 14), "n = 14 is not allowed: a dataset can have 1 to 13 taps"),
    ],
)
def test_bad_options_are_refused_at_creation(file, options, message):
    with pytest.raises(ValueError, match=f"deltarice: {message}"):
        create(file, options, shape=(64,), dtype="i2")
    assert "x" not in file


def test_a_chunk_of_odd_bytes_is_refused_at_creation(file):
    with pytest.raises(ValueError, match="deltarice: a chunk of 33 bytes"):
        create(file, (), shape=(99,), chunks=(33,), dtype="u1")


def test_m_of_1_with_large_residuals(file):
    data = np.random.default_rng(0).integers(-32768, 32768, 9000).astype("i2")
    assert_filtered(create(file, (1,), data=data), data)


def test_a_large_chunk_that_grows(file):
    data = np.random.default_rng(0).integers(-32768, 32768, 12_000_000, "i2")
    dataset = create(file, (8,), data=data, chunks=data.shape)
    assert_filtered(dataset, data)
    assert dataset.id.get_storage_size() > 1.5 * data.nbytes


def test_a_lead_that_would_lose_samples_leaves_the_chunk_raw(file, waveforms, capfd):
    data = waveforms(2, 1000) + np.int16([[0], [11000]])
    dataset = create(file, (8, 1000, 2, 2, -2), data=data, chunks=(1, 1000))
    assert (dataset[...] == data).all()
    assert [dataset.id.get_chunk_info(index).filter_mask for index in (0, 1)] == [0, 1]
    assert "deltarice: sample 0 is" in capfd.readouterr().err


def test_overwriting_between_raw_and_coded_at_equal_size(file):
    # Sixteen 12-bit codes and two counts are 32 bytes, as are sixteen samples.
    dataset = create(file, (2048, -1, 1, 2), shape=(16,), chunks=(16,), dtype="i2")
    for value in (20000, 5, 20000):
        dataset[...] = np.full(16, value)
        assert list(dataset[...]) == [value] * 16


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda chunk: chunk[:-400], "runs past the end"),
        (lambda chunk: chunk[:-1], "whole 32-bit words"),
        (lambda chunk: chunk + bytes(4), "follow the last segment"),
        (lambda chunk: b"\xff\xff\xff\x7f" + chunk[4:], "claims 2147483647 samples"),
        (lambda chunk: bytes([chunk[0] - 1]) + chunk[1:], "segment 39"),
        (lambda chunk: chunk[:100] + bytes(8) + chunk[108:], "segment 0 holds an invalid code"),
        (lambda chunk: bytes(4), "holds no samples"),
    ],
)
def test_a_damaged_chunk_is_an_error(file, waveforms, capfd, damage, message):
    dataset = create(file, (8, 2500), data=waveforms(40, 2500, noise=3), chunks=(40, 2500))
    dataset.id.write_direct_chunk((0, 0), damage(dataset.id.read_direct_chunk((0, 0))[1]))
    with pytest.raises(OSError, match="read"):
        dataset[...]
    assert message in capfd.readouterr().err
