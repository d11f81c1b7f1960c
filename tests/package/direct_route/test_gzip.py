"""The direct route reads gzip as HDF5 does, however the chunks were written."""

import io
import itertools
import sys
import zlib

import h5py
import numpy as np
import pytest

from deltarice import fast

GZIP = {"compression": "gzip", "shuffle": True}
DEFLATE, SHUFFLE, FLETCHER32, LZF = 1, 2, 3, 32000


def uncached(path, **keywords):
    return h5py.File(path, rdcc_nbytes=0, **keywords)


def shuffled(values):
    return np.ascontiguousarray(values).view("u1").reshape(-1, values.itemsize).T.tobytes()


def with_filters(file, numbers, data, chunks):
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_chunk(chunks)
    for number in numbers:
        dcpl.set_filter(number, h5py.h5z.FLAG_OPTIONAL, (4,) * (number == DEFLATE))
    return file.create_dataset("x", data=data, dcpl=dcpl)


def replace(path, offset, chunk, mask=0):
    with h5py.File(path, "r+") as file:
        file["x"].id.write_direct_chunk(offset, chunk, mask)


@pytest.mark.parametrize("dtype", ["u1", "i2", "V3", "f4", "f8", "c16", "i2,f8,?"])
def test_every_order_of_the_filters(tmp_path, handled, dtype):
    data = (
        np.random.default_rng(0).integers(0, 2, 1001 * np.dtype(dtype).itemsize, "u1").view(dtype)
    )
    others = [SHUFFLE], [FLETCHER32], [SHUFFLE, FLETCHER32], []
    orders = [order for each in others for order in itertools.permutations([DEFLATE, *each])]
    for order in orders:
        with h5py.File(tmp_path / "x", "w") as file:
            with_filters(file, order, data, (301,))
        with uncached(tmp_path / "x") as file:
            dcpl = file["x"].id.get_create_plist()
            assert tuple(dcpl.get_filter(at)[0] for at in range(len(order))) == order
            assert fast(file["x"])[...].tobytes() == data.tobytes(), order
    assert handled.reads == [True] * len(orders)


@pytest.mark.parametrize("numbers", [(SHUFFLE,), (DEFLATE, DEFLATE), (DEFLATE, LZF)])
def test_other_pipelines_are_left_to_hdf5(tmp_path, data, handled, numbers):
    with h5py.File(tmp_path / "x", "w") as file:
        with_filters(file, numbers, data, (40, 2000))
    with uncached(tmp_path / "x") as file:
        assert np.array_equal(fast(file["x"])[...], data)
    assert handled.reads == []


def test_a_level_that_hdf5_refuses_is_refused(stored, handled):
    path = stored(compression="gzip", compression_opts=7)
    content = path.read_bytes()
    path.write_bytes(content.replace(b"deflate\0\7", b"deflate\0\12"))
    with (
        uncached(path) as file,
        pytest.raises(OSError, match=r"filter returned failure|aggression"),
    ):
        fast(file["x"])[...]
    assert handled.reads == []


def test_writes_and_the_reads_that_follow_are_left_to_hdf5(tmp_path, data, handled):
    for name, wrap in ("plain", lambda dataset: dataset), ("fast", fast):
        with h5py.File(tmp_path / name, "w") as file:
            dataset = wrap(file.create_dataset("x", data.shape, "i2", chunks=(10, 2000), **GZIP))
            dataset[...] = data
            assert np.array_equal(dataset[...], data)
    assert (tmp_path / "fast").read_bytes() == (tmp_path / "plain").read_bytes()
    assert not any(handled.reads + handled.writes)


def test_streams_that_hdf5_accepts(stored, data, handled):
    path = stored(compression="gzip", chunks=(20, 2000))
    small_window = zlib.compressobj(9, wbits=9)
    replace(path, (0, 0), zlib.compress(data[:20].tobytes()) + b"more bytes")
    replace(path, (20, 0), small_window.compress(data[20:40].tobytes()) + small_window.flush())
    replace(path, (40, 0), zlib.compress(data[40:60].tobytes(), 0))
    with uncached(path) as file:
        assert np.array_equal(file["x"], data)
        assert np.array_equal(fast(file["x"])[...], data)
        assert np.array_equal(fast(file["x"])[:, 5], data[:, 5])
    assert handled.reads == [True, True]


def test_the_checksum_of_old_versions(stored, data, handled):
    path = stored(fletcher32=True, **GZIP)
    with h5py.File(path) as file:
        chunk = file["x"].id.read_direct_chunk((0, 0))[1]
    replace(path, (0, 0), chunk[:-4] + np.frombuffer(chunk[-4:], "u2").byteswap().tobytes())
    with uncached(path) as file:
        assert np.array_equal(file["x"], data)
        assert np.array_equal(fast(file["x"])[...], data)
    assert handled.reads == [True]


@pytest.mark.parametrize("is_object", [False, True])
@pytest.mark.parametrize("mask", [1, 2, 3])
def test_skipped_filters_and_unwritten_chunks(stored, data, handled, mask, is_object):
    path = stored(chunks=(20, 2000), maxshape=(None, 2000), fillvalue=-1, **GZIP)
    chunk = data[:20].tobytes() if mask & 1 else shuffled(data[:20])
    replace(path, (40, 0), chunk if mask & 2 else zlib.compress(chunk), mask)
    with h5py.File(path, "r+") as file:
        file["x"].resize(200, 0)
        file["x"][180:] = 3
    with uncached(io.BytesIO(path.read_bytes()) if is_object else path) as file:
        assert np.array_equal(file["x"][40:60], data[:20])
        for index in np.s_[:40, :100, 60:, 60:100]:
            assert np.array_equal(fast(file["x"])[index], file["x"][index])
    assert handled.reads == [True, False, False, True]


def outcome(dataset, index):
    try:
        return dataset[index].tobytes()
    except OSError:
        return None


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("samples", [19 * 1500 + 500, 20 * 1500, 40 * 1500 + 7, 999 * 1500])
def test_a_chunk_of_another_size_that_holds_its_values(stored, data, handled, samples, shuffle):
    path = stored(chunks=(40, 1500), compression="gzip", shuffle=shuffle)
    values = np.resize(np.pad(data[80:, 1500:], [(0, 0), (0, 1000)]), samples)
    replace(path, (80, 1500), zlib.compress(shuffled(values) if shuffle else values.tobytes()))
    with uncached(path) as file:
        plain, direct = file["x"], fast(file["x"])
        assert outcome(plain, ...) == data.tobytes() or h5py.version.hdf5_version_tuple >= (2, 1)
        for index in np.s_[..., 70::3, 99, [5, 81, 98]]:
            for columns in np.s_[:, 1999, 3::7]:
                assert outcome(direct, (index, columns)) == outcome(plain, (index, columns))
        assert outcome(direct.astype("f8"), ...) == outcome(plain.astype("f8"), ...)
    assert False not in handled.reads


@pytest.mark.parametrize(("row", "samples"), [(80, 20 * 2000 - 1), (40, 20 * 2000), (0, 0)])
def test_a_chunk_that_lacks_some_of_its_values_is_named(stored, data, row, samples):
    replace(path := stored(compression="gzip"), (row, 0), zlib.compress(bytes(2 * samples)))
    error = rf"/x: chunk at \({row}, 0\): damaged chunk: it decodes to {2 * samples} bytes"
    with uncached(path) as file, pytest.raises(OSError, match=error):
        fast(file["x"])[...]


@pytest.mark.parametrize("keywords", [{}, {"shuffle": True}, {"fletcher32": True}], ids=str)
def test_damage_is_an_error_exactly_where_it_is_hdf5s(tmp_path, data, handled, keywords):
    rng, path, count = np.random.default_rng(0), tmp_path / "x", 400
    rows = np.resize(data, (count, 300))
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", data=rows, chunks=(1, 300), compression=6, **keywords)
        copy = file.create_dataset_like("damaged", dataset)
        for row in range(count):
            chunk = bytearray(dataset.id.read_direct_chunk((row, 0))[1])
            at = rng.integers(len(chunk)) if row % 3 else rng.integers(-9, 9)
            if row % 5:
                chunk[at] ^= 1 << rng.integers(8)
            else:
                chunk = chunk[: max(5, at % len(chunk))] + bytes(row % 2 * 20)
            copy.id.write_direct_chunk((row, 0), bytes(chunk))
    with uncached(path) as file:
        expected = [outcome(file["damaged"], row) for row in range(count)]
        assert [outcome(fast(file["damaged"]), row) for row in range(count)] == expected
    assert expected.count(None) > count * 0.9
    assert handled.reads == [True] * (count - expected.count(None))


@pytest.mark.parametrize("index", [..., 41], ids=["direct", "through the cache"])
def test_a_damaged_chunk_is_named(stored, data, index):
    replace(path := stored(**GZIP), (40, 0), zlib.compress(shuffled(data[40:80]))[:-9])
    error = r"deltarice: /x: chunk at \(40, 0\): damaged chunk: its gzip stream is cut short"
    with h5py.File(path, rdcc_nbytes=200_000) as file, pytest.raises(OSError, match=error):
        fast(file["x"])[index]


def test_what_hdf5s_cache_may_serve_again_is_left_to_it(run, tmp_path, data):
    with h5py.File(tmp_path / "x", "w") as file:
        for name in range(30):
            file.create_dataset(str(name), data=data, chunks=(40, 2000), **GZIP)
    code = """if True:
        import h5py, deltarice
        deltarice.accelerate()
        with h5py.File("x", rdcc_nbytes=1 << 20) as file:
            file["0"][...], file["1"][80:], file["2"][5], file["3"][:50]
            twice = file["4"]
            twice[...], twice[...]
            for name in range(5, 30):
                file[str(name)][...]
    """
    lines = run(sys.executable, "-c", code, cwd=tmp_path, DELTARICE_EXPLAIN=1).stderr.splitlines()
    assert [line.split(": ")[2] for line in lines] == [f"/{name}" for name in range(2, 21)]
    assert all("chunk cache is faster" in line for line in lines)
