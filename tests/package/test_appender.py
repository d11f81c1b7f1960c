import copy
import errno
import gc
import os
import resource
import signal
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import Appender

CLASSIC = {"compression": deltarice.DeltaRice(8)}
FILTERS = {
    "classic": CLASSIC,
    "checksum": CLASSIC | {"fletcher32": True},
    "adaptive": {"compression": deltarice.Adaptive()},
    "none": {},
    "gzip": {"compression": "gzip"},
}
any_filter = pytest.mark.parametrize("filters", FILTERS.values(), ids=FILTERS)


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w", libver=("v110", "v110")) as file:
        yield file


def growing(file, chunks, row=None, dtype="i2", name="x", **keywords):
    row = chunks[1:] if row is None else row
    return file.create_dataset(
        name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks, **keywords
    )


@any_filter
@pytest.mark.parametrize(
    ("row", "chunks"),
    [
        ((), (100,)),
        ((50,), (1, 50)),
        ((50,), (7, 16)),
        ((5, 6, 4), (3, 2, 4, 4)),
        ((3, 8), (2, 3, 6)),
    ],
)
def test_it_stores_the_chunks_that_hdf5_would(file, filters, row, chunks):
    rng = np.random.default_rng(1)
    data = rng.integers(0, 40, (1501 if row == () else 101, *row)).astype(">i2")
    dataset = growing(file, chunks, row, ">i2", fillvalue=9, **filters)
    cuts = [0, *sorted(rng.integers(0, len(data), 12)), len(data)]
    for run in range(0, 13, 4):
        with Appender(dataset) as appender:
            for start, end in zip(cuts[run : run + 4], cuts[run + 1 : run + 5], strict=False):
                appender.append(data[start] if end == start + 1 else data[start:end])
                whole = end - end % chunks[0] if filters else end
                assert appender.flush() == len(dataset) == max(whole, cuts[run])
    assert np.array_equal(dataset, data)
    expected = file.create_dataset("y", data=data, chunks=chunks, fillvalue=9, **filters)
    file.flush()
    for place in expected.iter_chunks():
        chunk_offset = tuple(part.start for part in place)
        assert dataset.id.read_direct_chunk(chunk_offset) == expected.id.read_direct_chunk(
            chunk_offset
        )


@pytest.mark.parametrize("rows", [1, 64])
def test_flushing_after_every_event_costs_no_space(file, tmp_path, waveforms, rows):
    data = waveforms(300, 8192)
    with Appender(growing(file, (rows, 8192), **CLASSIC)) as appender:
        file.swmr_mode = True
        for waveform in data:
            appender.append(waveform)
            appender.flush()
    with h5py.File(tmp_path / "once.h5", "w") as once:
        once.create_dataset("x", data=data, chunks=(rows, 8192), **CLASSIC)
    assert os.path.getsize(file.filename) < 1.05 * os.path.getsize(tmp_path / "once.h5")


def test_it_starts_no_thread(run, tmp_path):
    script = """
        import os, h5py, numpy as np, deltarice
        threads = os.listdir("/proc/self/task")
        with h5py.File("x.h5", "w") as file:
            shapes = dict(shape=(0, 9999), maxshape=(None, 9999), chunks=(200, 9999))
            dataset = file.create_dataset("x", dtype="i2", compression=32025, **shapes)
            with deltarice.Appender(dataset) as appender:
                appender.append(np.ones((1000, 9999), "i2"))
        assert os.listdir("/proc/self/task") == threads
        """
    # HDF5's pipeline would have the filter share such chunks among threads.
    run(sys.executable, "-c", textwrap.dedent(script), cwd=tmp_path, DELTARICE_THREADS=4)


@pytest.mark.parametrize(
    ("dtype", "taken", "refused"),
    [
        (
            "i2",
            [np.int8(3), np.uint8(3), 3, 3.0, [1, 2], range(3), []],
            [np.uint16(3), np.int32(3), np.float32(3), 40000, 1.5, [1, 2**70], "3", None],
        ),
        ("u8", [2**64 - 1, np.uint32(1), [2**63 + 1, 1]], [-1, np.int64(1), np.nan]),
        ("f8", [0.1, np.nan, np.int32(5), 2**53], [np.int64(5), 2**53 + 1, 1j]),
        (
            "f4",
            [0.5, 1.1, [0.1, 2], 1e-60, -np.inf, np.nan, np.int16(5)],
            [1e39, [1, -1e39], 2**24 + 1, np.float64(0.5), [np.float64(0.1)], np.ones(2)],
        ),
        ("f2", [0.1], [1e5, np.ma.masked_array([np.float16(1)])]),
        ("c8", [0.1, 0.1j], [complex(np.inf, 1e39), np.complex128(1)]),
        (
            "u8,f4",
            [(1, 0.1), [(1, 2), (3, 4)], np.ones(2, "u1,f2")],
            [(-1, 0), (1, 1e39), (1.5, 0), np.ones(2, "u8,f8")],
        ),
        ("S3", [b"abc", np.array([b"ab"])], [b"abcd", np.array([b"abcd"])]),
    ],
)
def test_a_type_that_would_lose_values_is_refused(file, dtype, taken, refused):
    dataset = growing(file, (4,), dtype=dtype)
    with Appender(dataset) as appender:
        for value in refused:
            with pytest.raises((TypeError, ValueError)):
                appender.append(value)
        for value in taken:
            appender.append(value)
    expected = np.concatenate([np.array(value, dtype).ravel() for value in taken])
    assert dataset[...].tobytes() == expected.astype(dtype).tobytes()


def test_a_wrong_shape_is_refused(file):
    dataset = growing(file, (2, 4), **CLASSIC)
    data = np.arange(24, dtype="i2").reshape(4, 6)
    with Appender(dataset) as appender:
        for shape in (), (8,), (4, 2), (1, 1, 4), (0,):
            with pytest.raises(ValueError, match="is not that of a row"):
                appender.append(np.zeros(shape, "i2"))
        appender.append(data.T)
    assert np.array_equal(dataset, data.T)
    with pytest.raises(ValueError, match="is closed"):
        appender.flush()
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(appender)


def test_a_dataset_that_it_cannot_take_is_refused(file):
    for dataset, cause in [
        (file.create_dataset("scalar", data=1), "cannot grow"),
        (file.create_dataset("fixed", (4,), "i2", chunks=(2,)), "cannot grow"),
        (growing(file, (4,), dtype=h5py.string_dtype()), "variable lengths"),
        (file.create_dataset("no", (0, 0), "i2", maxshape=(None, None)), "rows are empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Appender(dataset)
    path = file.filename
    file.close()
    with h5py.File(path) as file, pytest.raises(ValueError, match="read-only"):
        Appender(file["no"])


def test_two_appenders_do_not_overwrite_each_other(file):
    dataset = growing(file, (1,), **CLASSIC)
    with Appender(dataset) as first:
        second = Appender(dataset)
        first.append(1)
        second.append(2)
    with pytest.raises(ValueError, match="something else has resized"):
        second.close()
    assert dataset[...].tolist() == [1]
    dataset.resize((0,))
    second.close()


@any_filter
@pytest.mark.parametrize("earlier", [0, 13])
def test_a_full_disk_drops_and_doubles_nothing(file, waveforms, filters, earlier):
    data, dataset = waveforms(300, 1000), growing(file, (4, 1000), **filters)
    with Appender(dataset) as appender:
        appender.append(data[:earlier])
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Appender(dataset) as appender:
        appender.append(data[earlier:20])
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(file.filename), limits[1]))
        try:
            for call in appender.flush, lambda: appender.append(data[20:]), appender.close:
                with pytest.raises(OSError) as raised:  # noqa: PT011
                    call()
                assert raised.value.errno == errno.EFBIG
                # An unfiltered chunk is completed in place, which needs no free space.
                assert np.array_equal(dataset, data[: earlier if filters or not earlier else 16])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert appender.flush() == 20
        appender.append(data[20:])
    path = file.filename
    file.close()
    with h5py.File(path) as file:
        assert np.array_equal(file["x"], data)


def test_a_dropped_appender_stores_its_rows(file):
    Appender(growing(file, (4,), **CLASSIC)).append([1, 2, 3])
    gc.collect()
    assert file["x"][...].tolist() == [1, 2, 3]


def test_threads_share_an_appender(file):
    dataset = growing(file, (3, 100), **CLASSIC)
    with Appender(dataset) as appender, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda at: appender.append(np.full(100, at, "i2")), range(2000)))
    assert np.array_equal(np.sort(dataset, 0), np.arange(2000).repeat(100).reshape(-1, 100))


def test_ctrl_c_leaves_whole_rows_and_the_lock_free(file):
    dataset = growing(file, (3, 100), **CLASSIC)
    done = 0
    with Appender(dataset) as appender, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            appender.append(np.full(100, done % 1000, "i2"))
            done += 1
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(lambda: dataset[:, 7]).result(10)
    assert len(found) in (done, done + 1)
    assert np.array_equal(found, np.arange(len(found)) % 1000)
