"""Reads of writable files and by SWMR readers: the values, and that no read changes the file."""

import ctypes
import signal
import sys
from contextlib import nullcontext
from subprocess import PIPE, Popen

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import _hdf5, fast

CLASSIC = deltarice.DeltaRice(8, 2000)
EACH_FILTER = pytest.mark.parametrize(
    "filter", [CLASSIC, deltarice.Adaptive(), "gzip"], ids=["classic", "adaptive", "gzip"]
)
# It holds two chunks of ten rows, so a whole read is never left to HDF5 for the cache's sake.
SMALL_CACHE = {"rdcc_nbytes": 100_000}


@pytest.fixture
def path(stored):
    """The dataset can also be reached by three kinds of link, and through a virtual dataset."""
    path = stored({"libver": "v110"}, chunks=(10, 2000), maxshape=(None, 2000))
    with h5py.File(path, "r+") as file:
        add_links(file)
    return path


def add_links(file):
    file["hard"], file["soft"] = file["x"], h5py.SoftLink("/x")
    file["external"] = h5py.ExternalLink("x.h5", "/x")
    layout = h5py.VirtualLayout((5, 2000), "i2")
    layout[...] = h5py.VirtualSource(".", "x", (5, 2000))[:5]
    file.create_virtual_dataset("virtual", layout)


def history(path, seed, is_on, filter, data):
    """Yields what each step of a seeded program read, or None, with the file's bytes after it."""
    rng, opened = np.random.default_rng(seed), []
    with h5py.File(path, "w", libver="v110") as file:
        storage = {"chunks": (10, 2000), "maxshape": (None, 2000), "fletcher32": True}
        file.create_dataset("x", data=data, compression=filter, **storage)
        add_links(file)
    with (
        deltarice.accelerate() if is_on else nullcontext(),
        h5py.File(path, "r+", rdcc_nbytes=[0, 30_000, 100_000, 1 << 20][seed % 4]) as file,
    ):
        for _ in range(60):
            found, kind = None, rng.integers(14) if opened else 0
            dataset = opened[rng.integers(len(opened))] if opened else None
            row = rng.integers(len(dataset)) if opened else 0
            # The writes are low-level or partial, so HDF5 makes them on both sides.
            if kind == 0:
                opened.append(file[rng.choice(["x", "hard", "soft", "external"])])
            elif kind == 1:
                opened.pop(rng.integers(len(opened)))
            elif kind == 2:
                opened.clear()
            elif kind == 3:
                dataset[row] = rng.integers(3000, size=2000)
            elif kind == 4:
                dataset.resize(rng.integers(30, len(dataset) + 2) + 1, 0)
            elif kind == 5:
                dataset.refresh() if rng.random() < 0.5 else file.flush()
            elif kind == 6:
                file["virtual"][row % 5] = rng.integers(3000, size=2000)
            else:
                mask = rng.random(len(dataset)) < 0.3
                found = dataset[[..., row, np.s_[row::3, 5:900], mask][rng.integers(4)]]
            del dataset
            yield found, path.read_bytes()


@EACH_FILTER
@pytest.mark.parametrize("seed", range(12))
def test_seeded_programs_read_what_h5py_reads_and_no_read_writes(
    tmp_path, data, handled, filter, seed
):
    expected = [found for found, _ in history(tmp_path / "x.h5", seed, False, filter, data)]
    before, reads = None, 0
    steps = history(tmp_path / "x.h5", seed, True, filter, data)
    for (found, after), wanted in zip(steps, expected, strict=True):
        assert np.array_equal(found, wanted)
        # HDF5's own read may evict a dirty chunk.
        if handled.reads[reads:] == [True]:
            assert after == before
        before, reads = after, len(handled.reads)
    assert True in handled.reads or seed % 4 == 3


@EACH_FILTER
def test_adding_a_column_leaves_the_waveforms_on_the_route(stored, data, handled, filter):
    path = stored(chunks=(10, 2000), compression=filter)
    with deltarice.accelerate(), h5py.File(path, "a", **SMALL_CACHE) as file:
        first = file["x"]
        file["energy"] = first[...].max(1)
        file["energy"][3] = 0
        for dataset in first, file["x"], file[first.ref], fast(first):
            assert np.array_equal(dataset[::3], data[::3])
    assert handled.reads == [True] * 5


def append(file):
    appender = deltarice.Appender(file["x"])
    appender.append(np.zeros((13, 2000), "i2"))
    appender.close()


def write_low_level(file):
    dataset = file["x"]
    dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ones(dataset.shape, "i2"))


CHANGES = {
    **{
        name: lambda file, name=name: file[name].__setitem__(3, 7)
        for name in ("x", "hard", "soft", "external", "virtual")
    },
    "array": lambda file: file["x"].__setitem__(np.s_[:15], np.ones((15, 2000), "i2")),
    "write_direct": lambda file: file["x"].write_direct(np.ones(2000, "i2"), dest_sel=3),
    "resize": lambda file: file["x"].resize(95, 0),
    "low level": write_low_level,
    "appender": append,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_ends_direct_reads_until_the_dataset_is_opened_anew(path, handled, change):
    with deltarice.accelerate(), h5py.File(path, "r+", **SMALL_CACHE) as file:
        dataset = file["x"]
        dataset[...]
        change(file)
        expected = dataset[...]
        assert np.array_equal(file["hard"][...], expected)
        del dataset
        assert np.array_equal(file["x"][...], expected)
    assert handled.reads == [True, False, False, True]


def test_a_write_by_the_route_counts_too(path, data, handled):
    with h5py.File(path, "r+") as file:
        file["x"].resize(125, 0)
    with deltarice.accelerate(), h5py.File(path, "r+", **SMALL_CACHE) as file:
        dataset = file["x"]
        dataset[100:] = data[:25]
        assert np.array_equal(dataset[90:], np.r_[data[90:], data[:25]])
    assert (handled.writes, handled.reads) == ([True], [False])


@pytest.mark.parametrize("name", ["x", "external", "virtual"])
def test_a_chunk_that_was_dirty_before_accelerate_stays_unwritten(path, data, handled, name):
    with h5py.File(path, "r+") as file:
        earlier = file[name]
        earlier[3] = data[3] = 7
        before = path.read_bytes()
        with deltarice.accelerate():
            dataset = file["x"]
            if name != "virtual":  # Closing that one flushes its sources.
                del earlier
            assert np.array_equal(dataset[...], data)
        assert path.read_bytes() == before
    assert handled.reads == [False]


def test_an_open_appender_counts_as_a_writer(path, data, handled):
    with deltarice.accelerate(), h5py.File(path, "r+", **SMALL_CACHE) as file:
        with deltarice.Appender(file["x"]):
            assert np.array_equal(file["x"][...], data)
        assert np.array_equal(file["x"][...], data)
    assert handled.reads == [False, True]


def test_writes_between_two_accelerations_are_not_missed(path, data, handled):
    with h5py.File(path, "r+") as file:
        with deltarice.accelerate():
            dataset = file["x"]
        dataset[3] = data[3] = 7
        assert np.array_equal(fast(dataset)[...], data)
        with deltarice.accelerate():
            assert np.array_equal(dataset[...], data)
    assert handled.reads == [False, False]


@EACH_FILTER
def test_the_values_are_right_after_a_write_that_was_missed(stored, data, handled, filter):
    path = stored(chunks=(10, 2000), compression=filter)
    with deltarice.accelerate(), h5py.File(path, "r+", **SMALL_CACHE) as file:
        dataset = file["x"]
        dataset[...]
        other = data[::-1] // 3
        everything, address = [_hdf5.DEFAULT] * 3, ctypes.c_void_p(other.ctypes.data)
        _hdf5.call("H5Dwrite", dataset.id, h5py.h5t.NATIVE_INT16, *everything, address)
        assert np.array_equal(dataset[...], other)
    assert handled.reads == [True, True]


@pytest.mark.parametrize(
    ("cache", "is_handled"),
    [({"rdcc_nslots": 0}, True), ({"rdcc_nbytes": 39_999}, True), ({"rdcc_nbytes": 40_000}, False)],
)
def test_a_cache_that_holds_no_chunk_needs_no_tracking(path, data, handled, cache, is_handled):
    with h5py.File(path, "r+", **cache) as file:
        dataset = file["x"]
        dataset[3] = data[3] = 7
        assert np.array_equal(fast(dataset)[...], data)
    assert handled.reads == [is_handled]


def test_a_cache_that_swmr_switches_on_is_noticed(path, data):
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(0, 0, 0.75)
    with h5py.File(path, "r+", libver="v110") as file:
        plain = h5py.Dataset(h5py.h5d.open(file.id, b"x", access))
        direct = fast(plain)
        direct[...]
        file.swmr_mode = True
        plain[3] = data[3] = 7
        before = path.read_bytes()
        assert np.array_equal(direct[...], data)
        assert path.read_bytes() == before


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no such timer")
def test_a_signal_handlers_write_is_not_written_out_by_the_read(run, tmp_path):
    code = """if True:
        import os, signal, h5py, numpy as np, deltarice
        data = np.tile(np.random.default_rng(0).integers(1, 99, (50, 2000), "i2"), (800, 1))
        deltarice.accelerate()
        with h5py.File("x.h5", "w") as file:
            file.create_dataset("x", data=data, chunks=(50, 2000), **deltarice.DeltaRice())
        size, out = os.path.getsize("x.h5"), np.zeros_like(data)
        data[-1] = np.arange(2000) * 1001

        def handler(*_):
            if out[0, 0] and not out[-2, -1] and signal.setitimer(signal.ITIMER_REAL, 0)[1]:
                dataset[-1] = data[-1]

        with h5py.File("x.h5", "r+", rdcc_nbytes=1 << 30, rdcc_nslots=10_007) as file:
            dataset = file["x"]
            signal.signal(signal.SIGALRM, handler)
            signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
            dataset.read_direct(out)
            print(np.array_equal(out, data), os.path.getsize("x.h5") == size)
    """
    done = run(sys.executable, "-c", code, cwd=tmp_path, DELTARICE_THREADS=1)
    assert done.stdout == "True True\n"


WRITER = """if True:
    import sys, h5py, numpy as np, deltarice
    data, rng = np.load("data.npy"), np.random.default_rng(0)
    with h5py.File("x.h5", "r+", libver="v110") as file:
        dataset = file["x"]
        file.swmr_mode = True
        print(0, flush=True)
        sys.stdin.readline()
        appender = deltarice.Appender(dataset) if sys.argv[1] == "appender" else None
        end = 0
        while end < len(data):
            start, end = end, min(end + rng.integers(1, 40), len(data))
            if appender:
                appender.append(data[start:end])
                print(appender.flush(), flush=True)
            else:  # This replaces the last chunk again and again.
                dataset.resize(end, 0)
                dataset[start:end] = data[start:end]
                dataset.flush()
                print(end, flush=True)
"""


@EACH_FILTER
@pytest.mark.parametrize("how", ["appender", "plain"])
def test_a_monitor_beside_a_running_writer(tmp_path, waveforms, handled, filter, how):
    np.save(tmp_path / "data.npy", data := waveforms(1200, 500))
    with h5py.File(path := tmp_path / "x.h5", "w", libver="v110") as file:
        storage = {"chunks": (6, 500), "maxshape": (None, 500), "fletcher32": True}
        file.create_dataset("x", (0, 500), "i2", compression=filter, **storage)
    words, rng = [sys.executable, "-c", WRITER, how], np.random.default_rng(1)
    with Popen(words, cwd=tmp_path, stdin=PIPE, stdout=PIPE, text=True) as writer:
        writer.stdout.readline()
        with h5py.File(path, swmr=True, rdcc_nbytes=30_000) as file:
            plain = file["x"]
            direct = fast(plain)
            writer.stdin.close()
            for safe in map(int, writer.stdout):
                plain.refresh()
                direct.refresh()
                first = rng.integers(safe + 1)
                for index in np.s_[:safe], np.s_[first:safe:3, 7:]:
                    assert np.array_equal(plain[index], data[index])
                    assert np.array_equal(direct[index], data[index])
    assert (writer.returncode, safe) == (0, len(data))
    assert handled.reads.count(True) > len(handled.reads) / 2


def test_a_monitor_gets_a_replaced_chunk_that_it_has_cached(run, stored, data, handled):
    """The cached copy is small, and the index that HDF5 has had to read again names a large one."""
    with h5py.File(path := stored(), "w", libver="v110") as file:
        storage = {"chunks": (1, 2000), "maxshape": (None, 2000), **CLASSIC}
        file.create_dataset("x", data=np.zeros((3000, 2000), "i2"), **storage)
    replace = f"""if True:
        import h5py, numpy as np, deltarice
        with h5py.File({str(path)!r}, "r+", libver="v110", locking=False) as file:
            file.swmr_mode = True
            file["x"][2000] = np.arange(2000) * 12345
    """
    with h5py.File(path, swmr=True, locking=False) as file:
        config = file.id.get_mdc_config()
        config.set_initial_size = 1
        config.initial_size = config.min_size = config.max_size = 1024
        file.id.set_mdc_config(config)
        plain = file["x"]
        assert not plain[2000].any()
        run(sys.executable, "-c", replace)
        plain[:2000:20]
        found = fast(plain)[1999:2001]
        assert np.array_equal(found, plain[1999:2001])
        assert found[1].any()
    assert handled.reads == [False]


def test_a_monitors_sliding_window_stays_on_the_route(run, path, data, handled):
    grow = f"""if True:
        import h5py, deltarice
        with h5py.File({str(path)!r}, "r+", libver="v110", locking=False) as file:
            file.swmr_mode = True
            with deltarice.Appender(file["x"]) as appender:
                appender.append(file["x"][:10])
    """
    with h5py.File(path, swmr=True, locking=False) as file:
        dataset = fast(file["x"])
        dataset[-50:]
        run(sys.executable, "-c", grow)
        dataset.refresh()
        assert np.array_equal(dataset[-50:], np.r_[data[60:], data[:10]])
    assert handled.reads == [True, True]


@pytest.mark.parametrize("mode", [{"swmr": True}, {}], ids=["swmr", "read-only"])
def test_a_refresh_of_a_dataset_that_is_open_twice_gives_what_h5py_gives(path, data, mode):
    def outcome(wrap):
        with h5py.File(path, **mode) as file:
            dataset = wrap(file["x"])
            file["x"].refresh()
            try:
                return np.array_equal(dataset[...], data)
            except OSError:
                return None

    assert outcome(fast) in (True, outcome(lambda dataset: dataset))
