"""Which transfers the direct route leaves to HDF5, and that those still give the right values."""

import io
import sys

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import fast

CLASSIC = deltarice.DeltaRice(8, 2000)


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


def test_reads_of_a_written_dataset_and_overwrites_are_left_to_hdf5(stored, data, handled):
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
                dataset = file["x"]
                if mode == "r+":
                    dataset.resize(dataset.shape)
                dataset[...], dataset[:0]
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
    assert handled.reads == [True, True]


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


def test_a_skipped_index_gets_h5pys_value_or_error(stored, handled):
    def outcome(dataset, index):
        try:
            return repr(dataset[index])
        except Exception as error:
            return repr(error)

    with h5py.File(stored(compression="gzip")) as file:
        plain, direct = file["x"], fast(file["x"])
        for _ in range(150):
            direct[1, 2]
        tried = len(handled.reads)
        for index in np.s_[(5, 6), (1, 2, None), (100, 0), (1, "a"), ([2, 1], 0), (True, [1, 2])]:
            assert outcome(direct, index) == outcome(plain, index)
        assert outcome(direct.astype("f4"), (5, 6)) == outcome(plain.astype("f4"), (5, 6))
    assert len(handled.reads) == tried


def test_a_first_tap_that_refuses_samples_is_left_to_hdf5(tmp_path, data, handled):
    with h5py.File(tmp_path / "x", "w") as file, deltarice.accelerate():
        file.create_dataset("x", data=data * 2, compression=deltarice.DeltaRice(taps=(2, -2)))
    with h5py.File(tmp_path / "x") as file:
        assert np.array_equal(fast(file["x"])[...], data * 2)
    assert handled.writes == [False]
