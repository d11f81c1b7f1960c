"""The direct route gives h5py's answers, and really is taken."""

import io
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import fast

CLASSIC = deltarice.DeltaRice(8, 2000)


@pytest.fixture
def data(waveforms):
    return waveforms(100, 2000)


@pytest.fixture
def stored(tmp_path, data):
    def stored(file=(), **keywords):
        with h5py.File(tmp_path / "x.h5", "w", **dict(file)) as opened:
            opened.create_dataset(
                "x", data=data, **{"chunks": (40, 2000), "compression": CLASSIC} | keywords
            )
        return tmp_path / "x.h5"

    return stored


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


def test_appends(tmp_path, data, handled):
    with h5py.File(tmp_path / "x", "w") as file:
        options = {"maxshape": (None, 2000), "chunks": (8, 2000), "compression": CLASSIC}
        dataset, stored = file.create_dataset("x", (0, 2000), "i2", **options), []
        for end in (1, 3, 32, 48, 70, 71, 100):
            start, size = len(dataset), file.id.get_filesize()
            dataset.resize(end, 0)
            fast(dataset)[start:] = data[start:end]
            # The route stores whole chunks at once. HDF5 keeps the others in its cache.
            stored.append(file.id.get_filesize() > size + 4000)
            assert np.array_equal(fast(dataset)[...], data[:end])
        assert np.array_equal(file["x"], data)
    assert stored == handled.writes == [False, False, True, True, True, False, True]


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


def test_reads_of_a_writable_file_and_overwrites_are_left_to_hdf5(stored, data, handled):
    path = stored()
    with h5py.File(path, "r+") as file:
        plain, direct = file["x"], fast(file["x"])
        plain[5] = data[5] = 1
        before = path.read_bytes()
        assert np.array_equal(direct[...], data)
        assert path.read_bytes() == before
        plain[6] = 2
        direct[...] = data + 1
        assert np.array_equal(plain[...], data + 1)
    with h5py.File(path) as file:
        assert np.array_equal(fast(file["x"])[...], data + 1)
    assert (handled.reads, handled.writes) == ([False, True], [False])


def test_a_write_stores_the_new_chunks_and_has_hdf5_replace_the_others(tmp_path, data, handled):
    with h5py.File(tmp_path / "x", "w") as file:
        dataset = file.create_dataset("x", data.shape, "i2", chunks=(10, 2000), **CLASSIC)
        dataset.id.write_direct_chunk((90, 0), data[:10].tobytes(), 1)
    with h5py.File(tmp_path / "x", "r+") as file:
        dataset = fast(file["x"])
        dataset[...] = data
        dataset[99, 0] = data[99, 0]
    with h5py.File(tmp_path / "x") as file:
        assert np.array_equal(file["x"], data)
    assert handled.writes == [True]


def test_a_failed_store_is_raised_with_its_cause_and_can_be_made_again(run, tmp_path):
    code = """if True:
        import errno, resource, signal
        import h5py, numpy as np, pytest, deltarice
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        data = np.arange(40_000, dtype="i2").reshape(4, -1)
        with h5py.File("x", "w") as file:
            storage = {"chunks": (1, 10_000), **deltarice.DeltaRice()}
            plain = file.create_dataset("x", data.shape, "i2", **storage)
            deltarice.fast(plain)[:3] = data[:3]
            resource.setrlimit(resource.RLIMIT_FSIZE, (1, -1))
            with pytest.raises(OSError, match="(?s)/x: cannot store.*too large") as caught:
                deltarice.fast(plain)[3:] = data[3:]
            resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
            plain[3:] = data[3:]
        assert caught.value.errno == errno.EFBIG
        assert np.array_equal(h5py.File("x")["x"], data)
    """
    run(sys.executable, "-c", code, cwd=tmp_path)


def test_refresh_after_another_program_has_changed_the_file(run, stored, data, handled):
    path = stored()
    change = f"import h5py, deltarice\nwith h5py.File({str(path)!r}, 'r+') as f: f['x'][3] = 0"
    with h5py.File(path, locking=False, rdcc_nbytes=0) as file:
        dataset = fast(file["x"])
        assert np.array_equal(dataset[::3], data[::3])
        run(sys.executable, "-c", change)
        dataset.refresh()
        data[3] = 0
        assert np.array_equal(dataset[::3], data[::3])
    assert handled.reads == [True, False]


def test_explain_gives_each_reason_once_for_each_dataset(run, stored):
    code = f"""if True:
        import h5py, deltarice
        deltarice.accelerate()
        for mode in "r", "r+", "r+":
            with h5py.File({str(path := stored())!r}, mode) as file:
                file["x"][...], file["x"][:0]
    """
    reasons = "the index is empty, or is one that only h5py handles", "the file is open for writing"
    lines = run(sys.executable, "-c", code, DELTARICE_EXPLAIN=1).stderr.splitlines()
    for line, reason in zip(lines, reasons, strict=True):
        assert line.startswith(f"deltarice: {path}: /x: left to HDF5: {reason}")
    assert run(sys.executable, "-c", code).stderr == ""


@pytest.mark.parametrize("axis", [0, 1])
def test_a_loop_fetches_a_file_object_once(stored, data, handled, axis):
    class Counted(io.BytesIO):
        fetched = 0

        def readinto(self, buffer):
            self.fetched += len(buffer)
            return super().readinto(buffer)

    source = Counted(stored().read_bytes())
    with h5py.File(source) as file:
        dataset = fast(file["x"])
        for at in range(100):
            assert np.array_equal(dataset[:, at] if axis else dataset[at], data.take(at, axis))
    assert source.fetched < 1.2 * len(source.getvalue())
    assert set(handled.reads) == {False}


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


def test_filter_masks_and_unwritten_chunks(stored, data, handled):
    path = stored(maxshape=(None, 2000), fillvalue=-1)
    with h5py.File(path, "r+") as file:
        file["x"].resize(200, 0)
        file["x"].id.write_direct_chunk((40, 0), data[:40].tobytes(), 1)
    for mode in ("r", "r+"):
        with h5py.File(path, mode) as file:
            for index in (..., 0, 41, 199):
                assert np.array_equal(fast(file["x"])[index], file["x"][index])
    with h5py.File(path, "r+") as file:
        dataset = file["x"]
        assert np.array_equal(dataset[40:80], data[:40])
        fast(dataset)[40:80] = data[40:80]
        assert np.array_equal(dataset[:100], data)
        assert np.array_equal(fast(dataset)[:100], data)
    assert (handled.reads[:4], handled.writes) == ([False, True, False, False], [False])


def test_a_file_that_grows_under_swmr(run, stored, data, handled):
    path = stored({"libver": "v110"}, maxshape=(None, 2000))
    append = f"""if True:
        import h5py, deltarice
        with h5py.File({str(path)!r}, "r+", libver="v110", locking=False) as file:
            dataset = deltarice.fast(file["x"])
            file.swmr_mode = True
            dataset.resize(200, 0)
            dataset[100:] = file["x"][:100]
    """
    with h5py.File(path, swmr=True, locking=False) as file:
        dataset = fast(file["x"])
        assert np.array_equal(dataset[...], data)
        assert run(sys.executable, "-c", append, DELTARICE_EXPLAIN=1).stderr == ""
        dataset.refresh()
        assert np.array_equal(dataset[100:], data)
    assert handled.reads == []


def test_a_file_rewritten_between_two_openings(stored, data, handled):
    for _ in range(2):
        with h5py.File(stored()) as file:
            assert np.array_equal(fast(file["x"])[7], data[7])
        data[:40] = data[:40][::-1]
    assert handled.reads == [True, True]


def flip(path, chunk, at):
    with open(path, "r+b") as raw:
        place = raw.read().index(chunk) + at
        raw.seek(place)
        raw.write(bytes([chunk[at] ^ 1]))


@pytest.mark.parametrize("keywords", [{"fletcher32": True}, {"compression": deltarice.Adaptive()}])
@pytest.mark.parametrize("visited", [False, True])
def test_no_unchecked_sample_comes_from_a_checksummed_chunk(
    stored, data, handled, keywords, visited
):
    path = stored(**keywords)
    with h5py.File(path, locking=False, rdcc_nbytes=0) as file:
        dataset = fast(file["x"])
        if visited:
            dataset[...], dataset[41]
        # As a failing disk would, which changes no time.
        times = path.stat().st_atime_ns, path.stat().st_mtime_ns
        flip(path, dataset.id.read_direct_chunk((40, 0))[1], 500)
        os.utime(path, ns=times)
        for index in (40, ...):
            with pytest.raises(OSError, match=r"deltarice: /x: chunk at \(40, 0\): damaged chunk"):
                dataset[index]
        assert np.array_equal(dataset[80:], data[80:])
    assert handled.reads == [True] * (1 + 2 * visited)
    with (
        h5py.File(path, "r+") as file,
        pytest.raises(OSError, match=r"/x: chunk at \(40, 0\): dam"),
    ):
        fast(file["x"])[...]


def test_a_chunk_of_the_wrong_size_is_named(stored, data):
    with h5py.File(path := stored(), "r+") as file:
        file["x"].id.write_direct_chunk((80, 0), deltarice.encode(data[:2], CLASSIC))
    with (
        h5py.File(path) as file,
        pytest.raises(OSError, match=r"\(80, 0\): .* decodes to 8000 bytes"),
    ):
        fast(file["x"])[80]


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


@pytest.mark.parametrize("filter", [CLASSIC, deltarice.Adaptive()], ids=repr)
def test_loops_that_suit_hdf5s_cache_are_left_to_hdf5(stored, data, handled, filter):
    with h5py.File(stored(compression=filter)) as file:
        dataset = fast(file["x"])
        assert np.array_equal([dataset[:, column] for column in range(2000)], data.T)
        assert handled.reads.count(True) == (filter is CLASSIC)
        assert 1 < len(handled.reads) < 30


def test_a_loop_over_rows_is_seldom_tried_though_each_new_chunk_is_handled(tmp_path, handled):
    rows = np.arange(4000 * 50, dtype="i2").reshape(4000, 50)
    with h5py.File(tmp_path / "x", "w") as file:
        file.create_dataset("x", data=rows, chunks=(100, 50), compression=deltarice.DeltaRice())
    with h5py.File(tmp_path / "x") as file:
        dataset = fast(file["x"])
        assert np.array_equal(list(dataset), rows)
        assert True in handled.reads
        assert len(handled.reads) < 50


@pytest.mark.slow
def test_h5pys_own_tests_pass_under_accelerate(run, tmp_path):
    (tmp_path / "accelerated.py").write_text("import deltarice\ndeltarice.accelerate()\n")
    names = "dataset", "dataset_getitem", "dataset_swmr", "slicing", "dtype", "selections"
    modules = [f"h5py.tests.test_{name}" for name in names]
    words = "-m", "pytest", "-p", "no:cacheprovider", "-p", "accelerated", "--pyargs", *modules
    done = run(sys.executable, *words, cwd=tmp_path)
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) > 300


def test_threads_share_a_dataset(stored, data, handled):
    with (
        h5py.File(stored(fletcher32=True)) as file,
        ThreadPoolExecutor(8) as pool,
        deltarice.accelerate(),
    ):
        rows = list(pool.map(lambda row: file["x"][row % 100], range(0, 7000, 7)))
    assert np.array_equal(rows, data[np.arange(0, 7000, 7) % 100])
    assert True in handled.reads


def test_a_first_tap_that_refuses_samples_is_left_to_hdf5(tmp_path, data, handled):
    with h5py.File(tmp_path / "x", "w") as file, deltarice.accelerate():
        file.create_dataset("x", data=data * 2, compression=deltarice.DeltaRice(taps=(2, -2)))
    with h5py.File(tmp_path / "x") as file:
        assert np.array_equal(fast(file["x"])[...], data * 2)
    assert handled.writes == [False]
