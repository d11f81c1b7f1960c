import json
import pickle
import sys

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import Adaptive, DeltaRice


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "test.h5", "w", rdcc_nbytes=0) as file:
        yield file


def test_the_originals_vectors(root):
    vectors = [
        json.loads(line) for line in (root / "tests/data/classic.jsonl").read_text().splitlines()
    ]
    assert len(vectors) == 38
    for vector in vectors:
        given = np.uint32(vector["cd_values"]).astype(np.int32).tolist()
        m, length, count, *taps = (
            given + [8, -1, 2, 1, -1][len(given) :] if len(given) < 3 else given
        )
        filter, samples = DeltaRice(m, length, taps[:count]), np.int16(vector["samples"])
        assert deltarice.encode(samples, filter).hex() == vector["chunk_hex"]
        assert deltarice.cost(samples, filter) == 4 * len(vector["chunk_hex"])
        assert np.array_equal(deltarice.decode(bytes.fromhex(vector["chunk_hex"]), filter), samples)


@pytest.mark.parametrize(
    ("filter", "stored"),
    [
        (DeltaRice(), (8, 3000)),
        (DeltaRice(64, -1), (64, 2**32 - 1)),
        (DeltaRice(np.int64(16), taps=np.array([1, -2, 1])), (16, 3000, 3, 1, 2**32 - 2, 1)),
        (Adaptive(), (0, 3000, 1, 1, 240000, 240000)),
    ],
)
def test_filters_and_direct_chunks(file, waveforms, filter, stored):
    data = waveforms(80, 3000, dtype="uint16")
    dataset = file.create_dataset("x", data=data, chunks=(40, 3000), compression=filter)
    assert dataset.id.get_create_plist().get_filter(0)[2] == stored
    assert np.array_equal(file.create_dataset("y", data=data, **filter), data)
    assert pickle.loads(pickle.dumps(filter)) == filter

    chunk = dataset.id.read_direct_chunk((0, 0))[1]
    assert deltarice.encode(data[:40], filter) == deltarice.encode(data[:40], dataset) == chunk
    assert np.array_equal(deltarice.decode(chunk, dataset), data[:40])
    assert np.array_equal(deltarice.decode(chunk, filter, dtype="u2"), data[:40].ravel())
    dataset.id.write_direct_chunk((40, 0), chunk)
    assert np.array_equal(dataset[40:], data[:40])


@pytest.mark.parametrize("filter", [DeltaRice(), Adaptive()])
def test_strided_unaligned_and_empty_input(waveforms, filter):
    data = waveforms(50, 4000)
    unaligned = np.frombuffer(b"x" + data.tobytes(), "i2", offset=1)
    for view in (data[::2, ::-3], data.T, unaligned, data[:0], data[0, 0], data.astype(">f8")):
        chunk = deltarice.encode(view, filter)
        assert np.array_equal(
            deltarice.decode(chunk, filter, dtype=view.dtype, shape=view.shape), view
        )


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"m": 10}, ValueError, "m = 10"),
        ({"m": 0}, ValueError, "m = 0"),
        ({"m": 2**32 + 8}, ValueError, "m = 4294967304"),
        ({"m": 8.5}, TypeError, "m must be an integer"),
        ({"length": 0}, ValueError, "l = 0"),
        ({"length": 2**32 + 5}, ValueError, "length = 4294967301"),
        ({"taps": ()}, ValueError, "n = 0"),
        ({"taps": (0, 1)}, ValueError, "a first tap of 0"),
        ({"taps": (1, 2**31)}, ValueError, "a tap = 2147483648"),
        ({"taps": (1,) * 14}, ValueError, "n = 14"),
    ],
)
def test_bad_options(keywords, error, message):
    with pytest.raises(error, match=f"^deltarice: {message}"):
        DeltaRice(**keywords)


def test_bad_input(file):
    data = np.arange(100, dtype="i2")
    plain = file.create_dataset("x", data=data, chunks=(50,), compression=DeltaRice())
    shuffled = file.create_dataset("y", data=data, compression=DeltaRice(), shuffle=True)
    for call, message in [
        (lambda: deltarice.decode(deltarice.encode(data)[:-4]), "damaged chunk"),
        (lambda: deltarice.decode(deltarice.encode(data), shape=(7,)), "holds 200 bytes"),
        (lambda: deltarice.encode(np.zeros(3, "u1")), "a chunk of 3 bytes"),
        (lambda: deltarice.encode(data, plain), r"is \(50,\) of int16"),
        (lambda: deltarice.encode(data, shuffled), "32025 alone"),
        (lambda: deltarice.tune(data[:0]), "no samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="Python objects"):
        deltarice.encode(np.array([None, 1]))


def test_tuning_an_array(file, waveforms):
    data = waveforms(100, 3000, noise=40)
    best = deltarice.tune(data)
    assert (best.m, best.taps, best.filter) == (64, (1, -1), DeltaRice(64))
    dataset = file.create_dataset("x", data=data, chunks=data.shape, compression=best.filter)
    assert best.bits_per_sample == 8 * dataset.id.get_storage_size() / data.size
    assert deltarice.tune(data, start=(1, -2, 1), step=0).taps == (1, -2, 1)
    assert deltarice.tune(data, start=(1, 0), step=1).taps == (1, -1)
    assert deltarice.tune(data, length=500).filter.length == 500


@pytest.mark.parametrize("shape", [(3000, 3000), (9_000_000,), (3, 3_000_000), (30, 100, 3000)])
def test_tuning_samples_a_large_dataset_throughout(file, waveforms, shape):
    data = waveforms(3000, 3000, noise=40)
    data[:750] = 9000
    data = data.reshape(shape)
    dataset = file.create_dataset("x", data=data, compression=DeltaRice())
    for best in (deltarice.tune(dataset), deltarice.tune(data)):
        assert best.m in (32, 64)
        assert best.bits_per_sample == pytest.approx(
            deltarice.cost(data, best.filter) / data.size, rel=0.02
        )


def test_tuning_a_sparse_dataset_reads_what_was_written(file, waveforms):
    dataset = file.create_dataset("x", (10**9, 3000), "i2", chunks=(10, 3000))
    dataset[5000:5100] = waveforms(100, 3000, noise=40)
    assert deltarice.tune(dataset).m == 64


@pytest.mark.parametrize(
    "imports",
    [
        "import deltaRice",
        "import deltaRice.h5",
        "from deltaRice.h5 import H5FILTER; import deltaRice",
    ],
)
def test_programs_written_for_the_original(run, tmp_path, imports):
    program = f"""{imports}
import h5py
deltaRice.h5.register_h5_filter()
with h5py.File("x.h5", "w") as file:
    options = dict(compression=deltaRice.h5.H5FILTER, compression_opts=(8, 10), fletcher32=True)
    print(file.create_dataset("x", data=range(20), dtype="i2", **options)[19])
"""
    assert run(sys.executable, "-c", program, cwd=tmp_path).stdout == "19\n"


def test_the_example(run, root, tmp_path):
    done = run(sys.executable, root / "examples/python/package.py", tmp_path / "x.h5")
    assert done.stdout.endswith("identical\n")


@pytest.mark.parametrize("dtype", ["c8", "c16", "i8,i4,i4", "u1,f4", "?", "f2", "g", "S6", ">f8"])
@pytest.mark.parametrize("filter", [deltarice.Adaptive(), deltarice.DeltaRice()], ids=repr)
def test_encode_gives_the_bytes_that_hdf5_stores_for_any_type(tmp_path, filter, dtype):
    data = np.arange(20000).astype(dtype).reshape(20, 1000)
    with h5py.File(tmp_path / "x", "w") as file:
        stored = file.create_dataset("x", data=data, chunks=data.shape, compression=filter)
        assert deltarice.encode(data, filter) == stored.id.read_direct_chunk((0, 0))[1]


@pytest.mark.parametrize("comes_first", [False, True])
@pytest.mark.parametrize("filter", [deltarice.Adaptive(), deltarice.DeltaRice()], ids=repr)
def test_encode_and_decode_with_fletcher32(tmp_path, waveforms, filter, comes_first):
    data, dcpl = waveforms(9, 3001), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if comes_first:
        dcpl.set_fletcher32()
    with h5py.File(tmp_path / "x", "w") as file:
        options = {"chunks": data.shape, "compression": filter, "fletcher32": not comes_first}
        dataset = file.create_dataset("x", data=data, dcpl=dcpl, **options)
        chunk = dataset.id.read_direct_chunk((0, 0))[1]
        assert deltarice.encode(data, dataset) == chunk
        assert np.array_equal(deltarice.decode(chunk, dataset), data)
        with pytest.raises(ValueError, match="damaged"):
            deltarice.decode(chunk[:999] + bytes([chunk[999] ^ 1]) + chunk[1000:], dataset)


def test_a_chunk_of_another_size_is_refused_before_it_is_decoded(monkeypatch):
    chunk = deltarice.encode(np.zeros(1000, "i8"), Adaptive())
    code_into = deltarice._native.code_into

    def only_sizes(way, options, data, buffer, checksums):
        assert buffer is None
        return code_into(way, options, data, buffer, checksums)

    monkeypatch.setattr(deltarice._native, "code_into", only_sizes)
    with h5py.File("x", "w", driver="core", backing_store=False) as file:
        dataset = file.create_dataset("x", (100,), "i8", chunks=(100,), compression=Adaptive())
        for filter, known in [
            (dataset, {}),
            (Adaptive(), {"shape": (100,)}),
            (Adaptive(), {"shape": (-1, 7)}),
            (Adaptive(), {"dtype": "S3"}),
        ]:
            with pytest.raises(ValueError, match="the chunk holds 8000 bytes, which is not"):
                deltarice.decode(chunk, filter, **known)


def test_pickles_of_release_0_2_0():
    stored = (
        "80025d7100286364656c7461726963652e5f74756e696e670a54756e696e670a7101298171027d7103285806"
        "00000066696c74657271046364656c7461726963652e5f66696c746572730a44656c7461526963650a710529"
        "8171067d7107580e00000066696c7465725f6f7074696f6e7371084b048571097362580f000000626974735f"
        "7065725f73616d706c65710a47400c000000000000580c000000616c7465726e617469766573710b29756263"
        "64656c7461726963652e5f66696c746572730a41646170746976650a710c2981710d652e"
    )
    tuning = pickle.loads(bytes.fromhex(stored))
    assert (tuning[0].m, tuning[0].bits_per_sample, repr(tuning[1])) == (4, 3.5, "Adaptive()")
