"""The direct route gives h5py's answers, and really is taken."""

import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import fast

CLASSIC = deltarice.DeltaRice(8, 2000)


def outcome(action, *arguments):
    try:
        value = action(*arguments)
    except Exception as error:
        return type(error)
    return type(value), value.dtype, value.shape, value.tobytes()


def random_index(rng, shape, simple=False):
    def part(length):
        start, stop = sorted(rng.integers(-1, length + 2, 2).tolist())
        kinds = [
            slice(None),
            slice(None),
            slice(max(start, 0), stop),
            slice(stop // 2, None),
            int(rng.integers(-length, length)),
        ]
        # h5py's time grows with the square of a list's length.
        mask = rng.random(length) < min(rng.choice([0.02, 0.5]), 500 / length)
        others = [
            slice(start, stop, int(rng.integers(1, 9))),
            mask,
            np.flatnonzero(mask),
            np.flatnonzero(mask).tolist(),
        ]
        odd = [
            ...,
            None,
            length,
            [1, 0],
            [0, 0],
            [-1],
            slice(None, None, -1),
            True,
            0.5,
            np.uint8(0),
            np.timedelta64(0, "ns"),
            "a",
            slice(0, 0),
        ]
        choices = kinds if simple else odd if rng.random() < 0.05 else kinds + others
        return choices[rng.integers(len(choices))]

    parts = [part(length) for length in shape[: rng.integers(1, len(shape) + 1)]]
    if rng.random() < 0.2:
        parts.insert(rng.integers(len(parts) + 1), ...)
    # For some types h5py 3.11 refuses a lone mask of rows, which later versions and the route take.
    if h5py.version.version_tuple < (3, 16) and len(parts) == 1 and np.ndim(parts[0]):
        parts.append(...)
    return parts[0] if len(parts) == 1 else tuple(parts)


def random_dataset(rng, file, name):
    rank = rng.integers(1, 5)
    most = int(rng.choice([300, 60_000, 3_000_000], p=[0.3, 0.62, 0.08]) ** (1 / rank))
    shape = tuple(rng.integers(1, 2 * most, rank).tolist())
    chunks = tuple(
        int(rng.choice([length, rng.integers(-(-length // 6), length + 1)])) for length in shape
    )
    dtype = np.dtype(
        rng.choice(["i2", "i2", "u2", ">i2", "u1", "i4", "f4", ">f8", "c8", "?", "i2,f4"])
    )
    filters = [deltarice.Adaptive()]
    if dtype.itemsize % 2 == 0:
        length = rng.choice([None, -1, int(rng.integers(20, 3000))])
        filters += [deltarice.DeltaRice(4, length), deltarice.DeltaRice(16, length, (1, -2, 1))]
    options = {
        "chunks": chunks,
        "compression": filters[rng.integers(len(filters))],
        "fletcher32": rng.random() < 0.4,
        "fillvalue": np.array(rng.integers(2)).astype(dtype),
        "maxshape": tuple(None if rng.random() < 0.2 else length for length in shape),
    }
    return [file.create_dataset(f"{name} {twin}", shape, dtype, **options) for twin in "ab"]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_random_datasets_and_selections_against_h5py(tmp_path, handled, seed):
    rng = np.random.default_rng(seed)
    # With a chunk cache, many transfers are left to HDF5, and the two routes mix.
    cache = {"rdcc_nbytes": [0, 0, 1 << 20][seed % 3]}
    with h5py.File(tmp_path / "x", "w", libver=rng.choice(["earliest", "v110"]), **cache) as file:
        for name in range(12):
            mixed, plain = random_dataset(rng, file, name)
            for turn in range(8):
                # Only new chunks are written directly, so some datasets start with a whole write.
                is_whole = turn == 2 or (turn == 0 and name % 4 == 0)
                index = ... if is_whole else random_index(rng, plain.shape, simple=True)
                if isinstance(outcome(plain.__getitem__, index), type):
                    continue
                values = rng.integers(0, 30, np.shape(plain[index])[::-1]).astype(plain.dtype).T
                (fast(mixed) if turn % 3 or is_whole else mixed)[index] = plain[index] = values
                index = random_index(rng, plain.shape)
                for dataset in (fast(mixed), mixed):
                    assert outcome(dataset.__getitem__, index) == outcome(
                        plain.__getitem__, index
                    ), index
    with h5py.File(tmp_path / "x", **cache) as file:
        for name in range(12):
            direct, plain = fast(file[f"{name} a"]), file[f"{name} b"]
            for index in [..., *(random_index(rng, plain.shape) for _ in range(25))]:
                assert outcome(direct.__getitem__, index) == outcome(plain.__getitem__, index), (
                    index
                )
                if plain.dtype.kind in "iu":
                    dtype = rng.choice(
                        ["f4", "f8", ">f4", "i4", "u4", "i8", ">i2", "<i2", ">u2", "i1"]
                    )
                    reads = (each.astype(dtype).__getitem__ for each in (direct, plain))
                    assert len({outcome(read, index) for read in reads}) == 1, (index, dtype)
            for chunk_offset in deltarice._datasets.origins(plain.shape, plain.chunks):
                assert direct.id.read_direct_chunk(chunk_offset) == plain.id.read_direct_chunk(
                    chunk_offset
                )
    assert handled.reads.count(True) > (10 if cache["rdcc_nbytes"] else 100)
    assert True in handled.writes


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_random_gzip_datasets_and_selections_against_h5py(tmp_path, handled, seed):
    rng = np.random.default_rng(seed)
    start = {"libver": rng.choice(["earliest", "v110"]), "userblock_size": 512 * (seed % 4 == 3)}
    with h5py.File(tmp_path / "x", "w", **start) as file:
        for name in range(12):
            like = random_dataset(rng, file, f"like {name}")[0]
            dtype = np.dtype(rng.choice([like.dtype, like.dtype, "S5", "V37", "f2", "u1,>i8,3f4"]))
            dtype = dtype if like.size < 200_000 else np.dtype("u1")
            values = rng.integers(0, 2, like.size * dtype.itemsize, "u1").view(dtype)
            storage = {"compression": int(rng.integers(2)), "shuffle": rng.random() < 0.7}
            storage |= {key: getattr(like, key) for key in ("chunks", "maxshape", "fletcher32")}
            file.create_dataset(str(name), data=values.reshape(like.shape), **storage)
    with h5py.File(tmp_path / "x", rdcc_nbytes=[0, 0, 1 << 16][seed % 3]) as file:
        for name in range(12):
            direct, plain = fast(file[str(name)]), file[str(name)]
            for index in [..., *(random_index(rng, plain.shape) for _ in range(20))]:
                assert outcome(direct.__getitem__, index) == outcome(plain.__getitem__, index)
                if plain.dtype.kind in "iu":
                    dtype = rng.choice(["f4", "f8", "i4", "i8", ">i2", "<i2", "i1"])
                    first, second = (each.astype(dtype).__getitem__ for each in (direct, plain))
                    assert outcome(first, index) == outcome(second, index), index
    assert handled.reads.count(True) > (20 if seed % 3 == 2 else 100)


@pytest.mark.parametrize("filter", [deltarice.DeltaRice(), deltarice.Adaptive()], ids=repr)
@pytest.mark.parametrize("fletcher32", [False, True])
def test_large_chunks(tmp_path, waveforms, handled, filter, fletcher32):
    data, rng = waveforms(5000, 2001), np.random.default_rng(0)
    with h5py.File(tmp_path / "x", "w") as file, deltarice.accelerate():
        file.create_dataset(
            "x", data=data, chunks=(1100, 2001), compression=filter, fletcher32=fletcher32
        )
    with h5py.File(tmp_path / "x", rdcc_nbytes=0) as file:
        assert np.array_equal(file["x"], data)
        for index in [
            ...,
            7,
            1107,
            7,
            4999,
            rng.random(5000) < 0.03,
            np.s_[900:4000:3, 5:1000],
            np.s_[:, 9],
        ]:
            assert np.array_equal(fast(file["x"])[index], data[index])
    assert (handled.writes, handled.reads) == ([True], [True] * 8)


def test_the_other_methods(stored, data, handled):
    path, buffer = stored(maxshape=(None, 2000)), np.zeros((120, 3000), "i2")
    with h5py.File(path, rdcc_nbytes=0) as file:
        dataset = fast(file["x"])
        assert isinstance(dataset, h5py.Dataset)
        assert np.array_equal(np.asarray(dataset), data)
        dataset.read_direct(buffer, np.s_[10:90], np.s_[5:85, 500:2500])
        assert np.array_equal(buffer[5:85, 500:2500], data[10:90])
        assert buffer.sum() == data[10:90].sum()
        assert np.array_equal(np.asarray(dataset, "f4"), dataset.astype("f4")[...])
    with h5py.File(path, "r+") as file:
        dataset = fast(file["x"])
        dataset.resize(220, 0)
        dataset.write_direct(buffer, np.s_[:100, :2000], np.s_[120:])
        assert np.array_equal(file["x"][120:], buffer[:100, :2000])
        dataset[...] = np.full((220, 2000), 1e9)
        assert (file["x"][...] == 32767).all()
    assert (handled.reads, handled.writes) == ([True] * 4, [True, False])
    for dead in (lambda: dataset[0], lambda: np.asarray(dataset)):
        with pytest.raises((RuntimeError, ValueError, OSError)):
            dead()


def test_accelerate_patches_and_restores(run, stored, data, handled):
    original = dict(vars(h5py.Dataset))
    with h5py.File(stored()) as file:
        with deltarice.accelerate():
            with deltarice.accelerate():
                pass
            assert np.array_equal(file["x"][3:], data[3:])
        file["x"][3:]
    assert (handled.reads, dict(vars(h5py.Dataset))) == ([True], original)
    code = "import h5py; a = h5py.Dataset.__getitem__; import deltarice; "
    code += "assert h5py.Dataset.__getitem__ is a"
    run(
        sys.executable,
        "-c",
        code + "; deltarice.accelerate(); assert h5py.Dataset.__getitem__ is not a",
    )


@pytest.mark.parametrize("filter", [deltarice.DeltaRice(4, taps=(1, -2, 1)), deltarice.Adaptive()])
def test_create_dataset_like_keeps_the_filter(stored, data, handled, filter):
    with (
        h5py.File(stored(compression=filter, fletcher32=True), "r+") as file,
        deltarice.accelerate(),
    ):
        like = file.create_dataset_like("like", file["x"], data=data)
        assert deltarice._datasets.pipeline(like) == deltarice._datasets.pipeline(file["x"])
        assert file.create_dataset_like("other", like, compression="gzip").compression == "gzip"
    assert handled.writes == [True]


@pytest.mark.parametrize(
    ("creating", "opening"),
    [
        ({"userblock_size": 1024}, {}),
        ({}, {"driver": "core"}),
        ({}, {"driver": "stdio"}),
        ({"fs_strategy": "page"}, {"page_buf_size": 1 << 20}),
    ],
)
def test_user_blocks_and_drivers(stored, data, handled, creating, opening):
    path = stored(creating)
    for source, keywords in (path, opening), (io.BytesIO(path.read_bytes()), {}):
        with h5py.File(source, **keywords) as file:
            assert np.array_equal(fast(file["x"])[...], data)
    assert handled.reads == [True, True]


def test_a_file_rewritten_between_two_openings(stored, data, handled):
    for _ in range(2):
        with h5py.File(stored()) as file:
            assert np.array_equal(fast(file["x"])[7], data[7])
        data[:40] = data[:40][::-1]
    assert handled.reads == [True, True]


@pytest.mark.parametrize("source", ["<i2", "<u2", ">i2", ">u2"])
def test_every_16_bit_value_converts_as_in_hdf5(tmp_path, handled, source):
    every = np.arange(1 << 16).astype(source).reshape(64, -1)
    swapped = every.dtype.newbyteorder()
    with h5py.File(tmp_path / "x", "w", rdcc_nbytes=0) as file:
        plain = file.create_dataset("x", every.shape, source, chunks=(7, 999), compression=CLASSIC)
        fast(plain)[...] = every.astype(swapped)
    with h5py.File(tmp_path / "x", rdcc_nbytes=0) as file:
        plain = file["x"]
        assert plain[...].tobytes() == every.tobytes()
        for dtype in "f4", "f8", "i4", "i8", swapped:
            for index in ..., np.s_[3:50:2, 5::3]:
                assert outcome(fast(plain).astype(dtype).__getitem__, index) == outcome(
                    plain.astype(dtype).__getitem__, index
                )
    assert (handled.writes, handled.reads) == ([True], [True] * 10)


@pytest.mark.parametrize("how", ["name", "names", "subset", "write_direct", "nested"])
def test_writing_some_fields_keeps_the_others(tmp_path, handled, how):
    dtype = np.dtype([("a", "f4"), ("b", "i4"), ("c", [("d", "i2"), ("e", "i2")])])
    with h5py.File(tmp_path / "x", "w") as file, deltarice.accelerate():
        dataset = file.create_dataset(
            "x", data=np.ones(99, dtype), chunks=(33,), compression=CLASSIC
        )
        table, expected = dataset[...], np.ones(99, dtype)
        table["a"], table["b"], expected["b"] = 5, 7, 7
        if how == "name":
            dataset["b"] = table
        elif how == "names":
            dataset[:, "b", "c"] = table
        elif how == "subset":
            dataset[...] = table[["b"]]
        elif how == "write_direct":
            dataset.write_direct(table[["b"]])
        else:
            dataset[...] = table.view(
                {
                    "names": ["b", "c"],
                    "formats": ["i4", [("d", "i2")]],
                    "offsets": [4, 8],
                    "itemsize": 12,
                }
            )
        assert np.array_equal(dataset[...], expected)
    assert handled.writes[0]


def test_results_own_their_memory_and_views_become_arrays(stored, data, handled):
    with h5py.File(path := stored(), "r+") as file:
        file["plain"] = data
    with h5py.File(path, rdcc_nbytes=0) as file, deltarice.accelerate():
        assert all(file["x"][index].flags.owndata for index in (..., 3, np.s_[:, 5], [1, 4]))
        for dataset in file["x"], file["plain"]:
            assert np.array_equal(np.asarray(dataset.astype("f4")), data)
    assert handled.reads == [True] * 5


@pytest.mark.slow
def test_accelerate_changes_no_outcome_of_h5pys_own_tests(tmp_path):
    """Some of them fail in plain h5py too, which cannot read the booleans of PyTables 3.12."""
    (tmp_path / "accelerated.py").write_text("import deltarice\ndeltarice.accelerate()\n")
    names = "dataset", "dataset_getitem", "dataset_swmr", "slicing", "dtype", "selections"
    modules = [f"h5py.tests.test_{name}" for name in names]

    def outcomes(*options):
        command = [sys.executable, "-m", "pytest", "-v", *options, "--pyargs", *modules]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
        found = re.findall(r"::(.+) (PASSED|FAILED|ERROR)\b", done.stdout)
        assert sum(result == "PASSED" for _, result in found) > 300, done.stdout + done.stderr
        return done.returncode, found

    assert outcomes("-p", "accelerated") == outcomes()


def test_threads_share_a_dataset(stored, data, handled):
    with (
        h5py.File(stored(fletcher32=True)) as file,
        ThreadPoolExecutor(8) as pool,
        deltarice.accelerate(),
    ):
        rows = list(pool.map(lambda row: file["x"][row % 100], range(0, 7000, 7)))
    assert np.array_equal(rows, data[np.arange(0, 7000, 7) % 100])
    assert True in handled.reads
