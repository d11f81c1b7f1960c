"""What is on the disk between an appender's calls, and between its calls of fsync."""

import os
import resource
import shutil
import signal
import sys
import textwrap
from itertools import pairwise

import h5py
import hdf5plugin
import numpy as np
import pytest

import deltarice
from deltarice import Appender, _hdf5

SNAPSHOTS = r"""
#include <stdio.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
int fsync(int file) {
    static int count;
    char name[16];
    struct stat status;
    off_t start = 0;
    if (fstat(file, &status) || !S_ISREG(status.st_mode)) return 0;
    sprintf(name, "%d.synced", count++);
    FILE *copy = fopen(name, "w");
    sendfile(fileno(copy), file, &start, status.st_size);
    return fclose(copy);
}
"""

FILTERS = {
    "classic": dict(deltarice.DeltaRice()),
    "adaptive": dict(deltarice.Adaptive()),
    "checksum": {"fletcher32": True},
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True, "fillvalue": 3},
    "skipped": {"compression": "lzf"},
    "bitshuffle": dict(hdf5plugin.Bitshuffle()),
}
any_filter = pytest.mark.parametrize("filters", FILTERS)
ROWS = np.random.default_rng(0).integers(1, 2**15, (40, 300), "i2")


def start_a_run(path, filters, rows):
    with h5py.File(path, "w", libver="latest") as file:
        shapes = {"maxshape": (None, 300), "chunks": (16, 200)}
        file.create_dataset("x", data=rows, **shapes, **FILTERS[filters])


def extents(dataset):
    chunks = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    return [slice(chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in chunks]


@any_filter
@pytest.mark.parametrize("calls", ["append(rows[15:16])", "append(rows[15:])"])
def test_a_power_cut_while_a_chunk_is_resumed(run, tmp_path, filters, calls):
    """Between two syncs the old chunks stay as they are, and the header of either state gives right
    rows with the chunk index of the other.
    """
    rows = np.resize(ROWS, (400, 300))
    np.save(tmp_path / "rows.npy", rows)
    start_a_run(tmp_path / "x.h5", filters, rows[:15])
    (tmp_path / "spy.c").write_text(SNAPSHOTS)
    run("cc", "-shared", "-fPIC", "spy.c", "-o", "spy.so", cwd=tmp_path)
    script = f"""
        import h5py, hdf5plugin, numpy as np, deltarice
        rows = np.load("rows.npy")
        with h5py.File("x.h5", "r+", libver="latest") as file:
            file.swmr_mode = True
            appender = deltarice.Appender(file["x"])
            appender.flush(sync=True)
            appender.{calls}
            deltarice.close_all([appender], sync=True)
        """
    spy = tmp_path / "spy.so"
    run(sys.executable, "-c", textwrap.dedent(script), cwd=tmp_path, LD_PRELOAD=spy)
    states = sorted(tmp_path.glob("*.synced"), key=lambda path: int(path.stem))
    lengths = []
    for old, new in pairwise(states):
        with h5py.File(old, swmr=True) as before, h5py.File(new, swmr=True) as after:
            lengths.append(len(after["x"]))
            assert np.array_equal(after["x"], rows[: lengths[-1]])
            is_in_place = filters == "skipped"
            for span in [] if is_in_place else extents(before["x"]):
                assert old.read_bytes()[span] == new.read_bytes()[span]
            if len(before["x"]) < 16 <= lengths[-1]:
                for offset in (0, 0), (0, 200):
                    chunks = [file["x"].id.read_direct_chunk(offset) for file in (before, after)]
                    assert chunks[0] == chunks[1]
    assert lengths[0] == 15 < lengths[-1]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@any_filter
def test_a_full_disk_while_a_chunk_is_resumed(tmp_path, filters):
    start_a_run(tmp_path / "closed.h5", filters, ROWS[:5])
    path = tmp_path / "x.h5"
    for free in range(0, 30_000, 2_500):
        for gives_up in False, True:
            shutil.copy(tmp_path / "closed.h5", path)
            if not (child := os.fork()):
                try:
                    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
                    file = h5py.File(path, "r+", libver="latest")
                    file.swmr_mode = True
                    appender = Appender(file["x"])
                    appender.append(ROWS[5:12])
                    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + free, -1))
                    try:
                        appender.close()
                    except OSError:
                        assert np.array_equal(file["x"], ROWS[:5])
                        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
                        file["x"].flush() if gives_up else appender.close()
                    os._exit(0)
                finally:
                    os._exit(1)
            assert os.waitpid(child, 0)[1] == 0
            with h5py.File(path, swmr=True) as file:
                assert len(file["x"]) == 12 or (gives_up and len(file["x"]) == 5)
                assert np.array_equal(file["x"], ROWS[: len(file["x"])])


def small_cache(file):
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 8192
    file.id.set_mdc_config(config)


@pytest.mark.parametrize(
    ("libver", "limit"), [("earliest", 4), ("latest", 4), ("latest", None)], ids=str
)
def test_a_kill_between_calls_keeps_the_flushed_rows(tmp_path, libver, limit):
    """No byte that the last flush left may change before the next."""
    rows = np.arange(4 * 4000, dtype="i2").reshape(-1, 4)
    path = tmp_path / "x.h5"
    with h5py.File(path, "w", libver=libver) as file:
        small_cache(file)
        shapes = {"maxshape": (None, limit), "chunks": (1, 4)}
        dataset = file.create_dataset("x", (0, 4), "i2", **shapes, **deltarice.Adaptive())
        with Appender(dataset) as appender:
            appender.append(rows[:120])
            assert appender.flush() == 120
            flushed = np.fromfile(path, "u1")
            is_used = flushed != 0  # New chunks may fill the gaps.
            for start in range(120, len(rows), 388):
                appender.append(rows[start : start + 388])
                assert (np.fromfile(path, "u1", len(flushed)) == flushed)[is_used].all()
        assert _hdf5.get("H5Oare_mdc_flushes_disabled", dataset.id) == (0,)


def test_memory_is_bounded_without_a_flush(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", (0,), "i2", maxshape=(None,), chunks=(1,))
        with Appender(dataset) as appender:
            for _ in range(150):
                appender.append(np.ones(1000, "i2"))
                assert file.id.get_mdc_size()[2] < 2.2 * 2**20


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize(("channels", "rows"), [(1, 40_000), (300, 17)])
def test_the_cache_grows_to_fit_what_is_held_back(tmp_path, libver, channels, rows):
    """In a cache that is too full, HDF5 searches all the entries each time that it adds one."""
    with h5py.File(tmp_path / "x.h5", "w", libver=libver) as file:
        small_cache(file)
        shapes = {"shape": (0,), "maxshape": (None,), "chunks": (1,)}
        datasets = [file.create_dataset(str(at), dtype="i2", **shapes) for at in range(channels)]
        appenders = list(map(Appender, datasets))
        for appender in appenders:
            appender.append(np.ones(rows, "i2"))
        size, _, used, _ = file.id.get_mdc_size()
        assert 150_000 < used < size + 70_000
        assert size <= 2 * used
