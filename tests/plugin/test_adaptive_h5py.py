"""The adaptive format through HDF5, and the frozen files of every release."""

import hashlib
import runpy
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

decode = runpy.run_path(Path(__file__).with_name("adaptive_decoder.py"))["decode"]

NUMBERS = [
    order + code for order in "<>" for code in ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
]
KINDS = {
    "plain",
    "constant",
    "level",
    "delta",
    "linear",
    "shift",
    "flat",
    "lorenzo",
    "constant block",
}
# These files are never written again. A new format version adds a file.
FROZEN = {
    "original.h5": "4918660549572164",
    "classic.jsonl": "2c1be59abaca9953",
    "classic-v1.h5": "1a1346e399361a84",
    "adaptive-v1.h5": "35c037d9e3476d47",
    "adaptive-v2.h5": "fec678b182b86afc",
    "adaptive-v2-rounding.h5": "718d3cbfa527e160",
    "adaptive-v3.h5": "e50ab5acabf38db6",
}


@pytest.fixture
def create(tmp_path):
    with h5py.File(tmp_path / "test.h5", "w", rdcc_nbytes=0) as file:
        yield lambda data, options=(0,), **keywords: file.create_dataset(
            None,
            data=data,
            compression=32025,
            compression_opts=options,
            **{"chunks": data.shape} | keywords,
        )


def only_chunk(dataset):
    mask, chunk = dataset.id.read_direct_chunk((0,) * dataset.ndim)
    assert mask == 0
    return chunk


@pytest.mark.parametrize("name", FROZEN)
def test_the_frozen_files_are_unchanged(root, name):
    assert (
        hashlib.sha256((root / "tests/data" / name).read_bytes()).hexdigest()[:16] == FROZEN[name]
    )


@pytest.mark.parametrize("name", [name for name in FROZEN if "-v" in name])
def test_the_frozen_files_read(root, name):
    with h5py.File(root / "tests/data" / name) as file:
        assert len(file) >= 6
        for dataset in file.values():
            assert hashlib.sha256(dataset[...].tobytes()).hexdigest() == dataset.attrs["sha256"]


def test_the_specification_reads_every_kind_of_stream_in_every_type(root):
    seen = {}
    with h5py.File(root / "tests/data/adaptive-v1.h5") as file:
        for dataset in file.values():
            data = decode(only_chunk(dataset), seen.setdefault(dataset.dtype.str, set()))
            if dataset.fletcher32:
                data = data[:-4]
            assert hashlib.sha256(data).hexdigest() == dataset.attrs["sha256"]
    for dtype in ["i1", "u1", *NUMBERS]:
        assert seen[np.dtype(dtype).str] == KINDS, dtype


@pytest.mark.parametrize("dtype", NUMBERS)
def test_set_local_supplies_type_and_shape(create, stored, waveforms, dtype):
    data = waveforms(5, 3000).astype(dtype)
    dataset = create(data)
    code = data.itemsize.bit_length() - 1 + 4 * (dtype[0] == ">") + 8 * (dtype[1] == "f")
    assert stored(dataset) == (0, 3000, 1, code, data.nbytes, data.nbytes)
    assert dataset[...].tobytes() == decode(only_chunk(dataset), set()) == data.tobytes()
    assert len(only_chunk(dataset)) < 0.8 * data.size
    assert stored(create(np.zeros((3, 7), "u1"), stored(dataset))) == (0, 7, 1, 0, 21, 21)


@pytest.mark.parametrize("dtype", ["u1", "?", "f2", "g", "c8", "c16", "S3", "V7", "u1,f4", "i2,i4"])
@pytest.mark.parametrize("keywords", [{}, {"shuffle": True, "fletcher32": True}])
def test_any_other_type_is_lossless(create, dtype, keywords):
    counters = np.arange(31 * 33 * np.dtype(dtype).itemsize) // 50 % 2
    data = counters.astype("u1").view(dtype).reshape(31, 33)
    assert create(data, chunks=(7, 33), **keywords)[...].tobytes() == data.tobytes()


def test_bad_options_are_refused_at_creation(create):
    with pytest.raises(ValueError, match=r"deltarice: the options \[0, 5, 2, 1, 1\] are not"):
        create(np.zeros(9), (0, 5, 2, 1, 1))


def test_a_later_version_is_refused_by_name(create, capfd):
    dataset = create(np.arange(100))
    chunk = only_chunk(dataset)
    dataset.id.write_direct_chunk((0,), chunk[:4] + b"\x09" + chunk[5:])
    with pytest.raises(OSError, match="read"):
        dataset[...]
    assert "unknown adaptive format version 9" in capfd.readouterr().err


@pytest.mark.parametrize("size", [1016, 1032, 8 << 20])
def test_a_valid_chunk_of_the_wrong_size_is_refused(create, capfd, size):
    header = struct.pack("<IBBHII", 0, 1, 3, 65535, size, 1)
    block = struct.pack("<II", 9, zlib.crc32(bytes(size))) + b"\2" + bytes(8)
    dataset = create(np.arange(128))
    dataset.id.write_direct_chunk((0,), header + struct.pack("<I", zlib.crc32(header)) + block)
    with pytest.raises(OSError, match="read"):
        dataset[...]
    assert (
        f"decodes to {size} bytes, where the dataset's options allow 1024" in capfd.readouterr().err
    )


@pytest.mark.parametrize(
    ("setter", "arguments"),
    [("fletcher32", ()), ("shuffle", ()), ("deflate", (0,)), ("scaleoffset", (2, 0))],
)
def test_the_stored_size_allows_for_earlier_filters(create, waveforms, setter, arguments):
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    getattr(dcpl, f"set_{setter}")(*arguments)
    data = waveforms(8, 500)
    dataset = create(data, dcpl=dcpl)
    assert dataset.id.get_create_plist().get_filter(1)[0] == 32025
    assert only_chunk(dataset)
    assert np.array_equal(dataset, data)
