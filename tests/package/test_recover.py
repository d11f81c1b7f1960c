import itertools
import os
import signal
import time
from multiprocessing.sharedctypes import RawValue

import h5py
import numpy as np
import pytest

import deltarice
from deltarice._tool.recover.run import recover

from .damaged_files import power_cut

CHECKED = {"fletcher32": True, **deltarice.DeltaRice()}
ROWS = np.random.default_rng(0).integers(1, 30, (50_000, 24), "i2")
# Each dataset's rows in a chunk, its limit and its filters.
KINDS = {
    "classic": (1, None, CHECKED),
    "deep/adaptive": (3, None, dict(deltarice.Adaptive())),
    "deep/gzip": (50, None, {"compression": "gzip"}),
    "plain": (64, None, {}),
    "limited": (2, len(ROWS), CHECKED),
}
CRASHES = int(os.environ.get("CRASHES", "6"))


def start(path, kinds=KINDS, libver="latest", swmr=True, **options):
    file = h5py.File(path, "w", libver=libver, **options)
    file.attrs["run"] = "seven"
    file["settings"] = np.arange(5)
    file.create_dataset("names", data=["a", "bc"], maxshape=(None,))
    file["alias"] = h5py.SoftLink("/settings")
    for name, (rows, limit, filters) in kinds.items():
        shape = {"shape": (0, 24), "maxshape": (limit, 24), "chunks": (rows, 24)}
        file.create_dataset(name, dtype="i2", **shape, **filters).attrs["gain"] = 2.5
    if swmr:
        file.swmr_mode = True
    return file, [deltarice.Appender(file[name]) for name in kinds]


def feed(appenders, first, last):
    for appender in appenders:
        appender.append(ROWS[first:last])
    return deltarice.flush_all(appenders)


def check(tmp_path, safe, kinds=KINDS, **how):
    found = recover(tmp_path / "crashed.h5", tmp_path / "out.h5", True, how.get("salvage", False))
    entries = {entry["name"][1:]: entry for entry in found["datasets"]}
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file.attrs["run"], file["alias"][4], file["names"][1]) == ("seven", 4, b"bc")
        for (name, (_, _, filters)), rows in zip(kinds.items(), safe, strict=True):
            kept = file[name][...]
            assert rows <= len(kept) == entries[name]["rows_kept"], name
            assert entries[name]["checksum"] == bool(filters)
            vouched = len(kept) if filters else rows
            assert np.array_equal(kept[:vouched], ROWS[:vouched]), name
            assert file[name].attrs["gain"] == 2.5
    return found


@pytest.mark.parametrize("options", [{}, {"userblock_size": 1024}, {"libver": ("v110", "v110")}])
@pytest.mark.parametrize(
    ("most", "cuts"), [(1500, 4), pytest.param(len(ROWS), CRASHES // 3 + 1, marks=pytest.mark.slow)]
)
def test_synced_rows_survive_a_power_cut(tmp_path, options, most, cuts):
    rng = np.random.default_rng(len(str(options)))
    file, appenders = start(live := tmp_path / "live.h5", **options)
    with file:
        for first, last in itertools.pairwise([0, *sorted(rng.integers(1, most, cuts + 1))]):
            synced, safe = live.read_bytes(), deltarice.flush_all(appenders)
            feed(appenders, first, last)
            (tmp_path / "crashed.h5").write_bytes(
                crashed := power_cut(synced, live.read_bytes(), rng)
            )
            assert check(tmp_path, safe)["swmr"]
            assert (tmp_path / "crashed.h5").read_bytes() == crashed
        deltarice.close_all(appenders)


@pytest.mark.slow
def test_flushed_rows_survive_a_kill(tmp_path):
    rng = np.random.default_rng(0)
    for goal in rng.integers(1, len(ROWS) - 5000, CRASHES):
        safe = RawValue("q", 0)
        if not (child := os.fork()):
            try:
                _, appenders = start(tmp_path / "crashed.h5")
                for first in range(0, len(ROWS), 150):
                    safe.value = min(feed(appenders, first, first + 150))
                time.sleep(60)
            finally:
                os._exit(1)
        while safe.value < goal:
            assert os.waitpid(child, os.WNOHANG) == (0, 0)
        time.sleep(rng.uniform(0, 0.003))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        check(tmp_path, [safe.value] * len(KINDS))


@pytest.mark.parametrize("rows", [1, 10])
@pytest.mark.parametrize("old_half", [0, 1])
def test_a_length_that_lies_in_two_sectors(tmp_path, rows, old_half):
    """From 250 rows to 515, a torn length reads 3 or 762."""
    kinds, live = {"x": (rows, None, CHECKED)}, tmp_path / "live.h5"
    for padding in range(1, 513):
        with h5py.File(live, "w", libver="latest") as file:
            file.create_group("padding").attrs["a"] = 1
            dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            dcpl.set_layout(h5py.h5d.COMPACT)
            file.create_dataset("compact", (300 + padding,), "u1", dcpl=dcpl)
            dataset = file.create_dataset(
                "x", (0, 24), "i2", maxshape=(None, 24), chunks=(rows, 24), **kinds["x"][2]
            )
            file.swmr_mode = True
            with deltarice.Appender(dataset) as appender:
                feed([appender], 0, 250)
                synced = live.read_bytes()
                feed([appender], 250, 515)
        edge = synced.index(np.array([250, 24], "<u8").tobytes()) + 1
        if edge % 512 == 0:
            break
    else:
        pytest.fail("no padding puts the length across two sectors")
    mixed, sector = bytearray(live.read_bytes()), edge - 512 * old_half
    mixed[sector : sector + 512] = synced[sector : sector + 512]
    (tmp_path / "crashed.h5").write_bytes(mixed)
    recover(tmp_path / "crashed.h5", tmp_path / "out.h5", False, False)
    with h5py.File(tmp_path / "out.h5") as file:
        # The old sector may also hold the index's last entries. A last chunk is kept whole.
        assert 500 <= len(file["x"]) < 515 + rows
        assert np.array_equal(file["x"][:515], ROWS[: min(515, len(file["x"]))])


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize(
    ("shape", "limits", "chunks"),
    [
        ((9, 70, 5), (9, None, 8), (2, 3, 2)),
        ((70, 9), (None, 20), (4, 4)),
        ((70, 9), (None, None), (4, 4)),
        ((3000, 4), (9000, 6), (1, 2)),
        ((20, 9), (20, 9), (20, 9)),
        pytest.param((140_000,), (None,), (1,), marks=pytest.mark.slow),
    ],
)
def test_a_sound_file_comes_through_whole(tmp_path, libver, shape, limits, chunks):
    data = np.arange(np.prod(shape), dtype="i4").reshape(shape)
    with h5py.File(tmp_path / "in.h5", "w", libver=libver) as file:
        for name, filters in ("plain", {}), ("lzf", {"compression": "lzf", "fletcher32": True}):
            file.create_dataset(name, data=data, maxshape=limits, chunks=chunks, **filters)
        file.attrs["first"] = file["plain"].ref
    found = recover(tmp_path / "in.h5", tmp_path / "out.h5", False, False)
    assert not any(entry["rows_dropped"] for entry in found["datasets"])
    assert (found["complete"], found["warnings"]) == (True, [])
    assert (tmp_path / "out.h5").read_bytes() == (tmp_path / "in.h5").read_bytes()
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file[file.attrs["first"]], data)
        assert np.array_equal(file["lzf"], data)
        assert file["lzf"].maxshape == limits


@pytest.mark.parametrize("swmr", [False, True])
def test_the_file_of_a_live_writer_is_refused(cli, tmp_path, swmr):
    file, appenders = start(tmp_path / "in.h5", swmr=swmr)
    with file:
        feed(appenders, 0, 10)
        assert "still has it open" in cli("recover", "in.h5", "out.h5", status=1).stderr
        deltarice.close_all(appenders)
    assert os.listdir(tmp_path) == ["in.h5"]


def test_other_files_are_refused(cli, tmp_path):
    (tmp_path / "text").write_text("no HDF5 here" * 100)
    assert "not an HDF5 file" in cli("recover", "text", "out.h5", status=1).stderr
    assert os.listdir(tmp_path) == ["text"]
