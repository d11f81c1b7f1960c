"""The one scan: its verdicts against plain h5py, its typed causes, and how it is stopped."""

import signal
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest

import deltarice
from deltarice._tool.failure import Failure, HDF5Failure, blame
from deltarice._tool.h5 import values
from deltarice._tool.samples.scan import Cause, scan

FILTERS = [
    {},
    {"fletcher32": True},
    {"compression": "gzip", "shuffle": True},
    {"compression": "gzip", "fletcher32": True},
    {"compression": "lzf", "fletcher32": True},
    {**hdf5plugin.Zstd(), "fletcher32": True},
    {**deltarice.DeltaRice(), "fletcher32": True},
    {**deltarice.Adaptive()},
    {**deltarice.Adaptive(), "shuffle": True},
]


@pytest.mark.parametrize("seed", range(3 * len(FILTERS)))
def test_it_lists_the_chunks_that_h5py_cannot_read(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(20, 60, rng.integers(1, 4)).tolist())
    chunks = tuple(rng.integers(4, 20, len(shape)).tolist())
    options = FILTERS[seed % len(FILTERS)]
    with h5py.File(tmp_path / "in", "w", libver=rng.choice(["earliest", "latest"])) as file:
        dataset = file.create_dataset("x", shape, "i2", chunks=chunks, **options)
        written = shape[0] - chunks[0] * (seed % 2)
        dataset[:written] = rng.integers(0, 9, (written, *shape[1:]))
        file.flush()
        infos = [dataset.id.get_chunk_info(at) for at in range(dataset.id.get_num_chunks())]
    content = bytearray((tmp_path / "in").read_bytes())
    for info in infos[:: rng.integers(2, 5)]:
        content[info.byte_offset + info.size - 3] ^= 4
    (tmp_path / "in").write_bytes(content)

    counted, refused = [], []
    with h5py.File(tmp_path / "in") as file:
        found = scan(file["x"], counted.append)
        for info in infos:
            try:
                file["x"][info.chunk_offset]
            except OSError:
                refused.append(info.chunk_offset)
    assert [loss.block[0] for loss in found] == sorted(refused)
    assert bool(refused) == bool(options)
    assert sum(counted) == len(infos)


def test_each_cause_has_its_type(tmp_path):
    with h5py.File(tmp_path / "in", "w", libver="earliest") as file:
        data = np.arange(600, dtype="i2")
        file.create_dataset("x", data=data, chunks=(100,), compression="gzip").flush()
        file["x"].id.write_direct_chunk((100,), b"not gzip")
        file["x"].id.write_direct_chunk((200,), zlib.compress(bytes(10)))
        file.create_dataset("y", data=data, chunks=(100,), fletcher32=True).flush()
        file["y"].id.write_direct_chunk((300,), bytes(200) + b"1234")
        last = file["y"].id.get_chunk_info(5).byte_offset.to_bytes(8, "little")
    content = (tmp_path / "in").read_bytes()
    (tmp_path / "in").write_bytes(content.replace(last, (1 << 40).to_bytes(8, "little")))
    with h5py.File(tmp_path / "in") as file:
        found = [(name, loss.block[0], loss.kind) for name in file for loss in scan(file[name])]
    assert found == [
        ("x", (100,), Cause.UNDECODABLE),
        ("x", (200,), Cause.WRONG_SIZE),
        ("y", (300,), Cause.CHECKSUM),
        ("y", (500,), Cause.UNREADABLE),
    ]


@pytest.fixture
def many_chunks(tmp_path):
    with h5py.File(tmp_path / "in", "w") as file:
        options = {"chunks": (1, 512), "compression": deltarice.DeltaRice()}
        dataset = file.create_dataset("x", (100_000, 512), "i2", **options)
        deltarice.fast(dataset)[:] = np.zeros(dataset.shape, "i2")
    with h5py.File(tmp_path / "in") as file:
        yield file["x"]


def test_hdf5_reads_only_one_good_chunk(many_chunks, monkeypatch):
    blocks, read_block = [], values.read_block
    monkeypatch.setattr(values, "read_block", lambda *a: blocks.append(a[2]) or read_block(*a))
    assert scan(many_chunks) == []
    assert blocks == [((0, 0), (1, 512))]


def test_ctrl_c_stops_it(many_chunks):
    counted = []

    def interrupt(chunks):
        counted.append(chunks)
        if chunks:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        scan(many_chunks, interrupt)
    assert 0 < sum(counted) < len(many_chunks)
    assert scan(many_chunks) == []


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_verify_goes_on_past_a_damaged_header(report, tmp_path, waveforms, libver):
    with h5py.File(tmp_path / "in", "w", libver=libver) as file:
        for name in "a", "b/inner", "c":
            file.create_dataset(name, data=waveforms(9, 900), chunks=(3, 900), fletcher32=True)
        headers = [h5py.h5o.get_info(file[name].id).addr for name in "ab"]
        chunk = file["c"].id.get_chunk_info(1).byte_offset
    content = bytearray((tmp_path / "in").read_bytes())
    for at in *headers, chunk:
        content[at] ^= 0xFF
    (tmp_path / "in").write_bytes(content)
    found = report("verify", "in", status=1)
    assert [each["name"] for each in found["unreadable"]] == ["/a", "/b"]
    assert [(each["dataset"], each["offset"]) for each in found["bad_chunks"]] == [("/c", [3, 0])]


def test_only_h5pys_key_and_type_errors_count_as_failures(raw):
    with h5py.File(raw) as file, pytest.raises(HDF5Failure, match=r"^place: "), blame("place"):
        file["missing"]
    with pytest.raises(KeyError), blame("place"):
        {}["missing"]
    with pytest.raises(TypeError), blame("place"):
        len(1)
    with pytest.raises(Failure, match=r"^outer: inner: "), blame("outer"), blame("inner"):
        int("one")
