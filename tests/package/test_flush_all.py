import errno
import sys
import textwrap

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import Appender, close_all, flush_all

CLASSIC = {"fletcher32": True, **deltarice.DeltaRice()}

# Prints each fsync, and what each write to a file holds. FAIL_SYNC makes that fsync fail.
SPY = r"""
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
int fsync(int file) {
    static int calls;
    struct stat status;
    fstat(file, &status);
    if (S_ISDIR(status.st_mode)) dprintf(1, "folder:%lu\n", status.st_ino);
    else dprintf(1, "fsync\n");
    if (getenv("FAIL_SYNC") && atoi(getenv("FAIL_SYNC")) == ++calls) { errno = EIO; return -1; }
    return syscall(SYS_fsync, file);
}
ssize_t pwrite64(int file, const void *data, size_t size, off_t at) {
    int is_metadata = !memcmp(data, "EA", 2) || !memcmp(data, "OHDR", 4) || !at;
    dprintf(1, is_metadata ? "metadata\n" : "chunk\n");
    return syscall(SYS_pwrite64, file, data, size, at);
}
ssize_t pwrite(int file, const void *data, size_t size, off_t at) {
    return pwrite64(file, data, size, at);
}
"""


def growing(file, name, rows=1, **storage):
    return file.create_dataset(
        name, (0, 500), "i2", maxshape=(None, 500), chunks=(rows, 500), **storage
    )


@pytest.fixture
def spied(run, tmp_path):
    """Runs a script on three appenders of one file. Returns its lines, without repeats."""
    (tmp_path / "spy.c").write_text(SPY)
    run("cc", "-shared", "-fPIC", "spy.c", "-o", "spy.so", cwd=tmp_path)
    start = """
        import h5py, numpy as np, deltarice
        file = h5py.File("x.h5", "w", libver="latest")
        shape = dict(shape=(0, 50), dtype="i2", maxshape=(None, 50), chunks=(2, 50))
        ours = deltarice.DeltaRice()
        datasets = [file.create_dataset(name, **shape, **ours) for name in "abc"]
        file.swmr_mode = True
        appenders = list(map(deltarice.Appender, datasets))
        for appender in appenders:
            appender.append(np.ones((3, 50), "i2"))
    """

    def spied(script, **variables):
        script = textwrap.dedent(start) + textwrap.dedent(script)
        script = script.replace("START", "print('start')") + "\nprint('end')"
        spy = tmp_path / "spy.so"
        done = run(sys.executable, "-uc", script, cwd=tmp_path, LD_PRELOAD=spy, **variables)
        lines = done.stdout.splitlines()
        lines = lines[lines.index("start") + 1 : lines.index("end")]
        return [line for line, last in zip(lines, ["", *lines], strict=False) if line != last]

    return spied


def test_chunks_reach_the_disk_before_their_index_and_a_file_is_flushed_once(spied, tmp_path):
    assert spied("START; deltarice.flush_all(appenders)") == ["chunk", "metadata"]
    in_order = ["chunk", "fsync", "metadata", "fsync", f"folder:{tmp_path.stat().st_ino}"]
    assert spied("START; deltarice.flush_all(appenders, sync=True)") == in_order
    assert spied("START; deltarice.close_all(appenders, sync=True)") == in_order
    assert spied("START; appenders[0].flush(sync=True)") == in_order


def test_the_folder_is_synced_once_wherever_the_program_has_gone(spied, tmp_path):
    script = """
        import os
        os.chdir("/")
        START
        for appender in appenders:
            appender.flush(sync=True)
        deltarice.close_all(appenders)
        deltarice.Appender(datasets[0]).flush(sync=True)
    """
    assert [line for line in spied(script) if ":" in line] == [f"folder:{tmp_path.stat().st_ino}"]


def test_resumed_chunks_reach_the_disk_before_their_entries_and_those_before_the_length(spied):
    script = """
        deltarice.close_all(appenders)
        appenders = list(map(deltarice.Appender, datasets))
        for appender in appenders:
            appender.append(np.ones(50, "i2"))
        START; deltarice.flush_all(appenders)
    """
    assert spied(script) == ["chunk", "fsync", "metadata", "fsync", "metadata"]


def test_a_failed_fsync_is_remembered_in_every_language(spied):
    script = """
        import contextlib, ctypes as c
        library = c.CDLL(deltarice.PLUGIN_PATH + "/libdeltarice.so")
        deltarice.close_all(appenders)
        appender, handle = deltarice.Appender(datasets[0]), c.c_void_p()
        identifiers = c.c_int64(datasets[1].id.id), c.c_int64(h5py.h5t.STD_I16LE.id)
        library.deltarice_appender_open(*identifiers, c.byref(handle))
        START
        print("status", library.deltarice_appender_flush_all(c.byref(handle), 1, 1, None))
        print("status", library.deltarice_appender_close(handle))
        appender.append(np.ones(50, "i2"))
        try:
            appender.flush(sync=True)
        except OSError as error:
            print("error", "earlier fsync" in str(error))
        appender.close()
        print("rows", len(datasets[0]))
    """
    lines = [line for line in spied(script, FAIL_SYNC=1) if line not in ("chunk", "metadata")]
    assert lines == ["fsync", "status -6", "status 0", "error True", "rows 4"]


@pytest.mark.parametrize("failing", [1, 2, 3])
def test_after_a_failed_fsync_no_row_of_that_file_is_called_safe(spied, failing):
    script = """
        START
        first, second, third = appenders
        for call in lambda: first.flush(sync=True), first.flush, lambda: second.flush(sync=True):
            try:
                print("safe", call())
            except OSError as error:
                print("error", error.errno, "earlier fsync" in str(error))
        deltarice.close_all(appenders)
        print("rows", len(datasets[2]))
    """
    lines = [line for line in spied(script, FAIL_SYNC=failing) if " " in line]
    assert lines == [f"error {errno.EIO} False", "error None True", "error None True", "rows 3"]


def test_many_appenders_of_several_files(tmp_path, waveforms):
    data = waveforms(70, 500)
    with h5py.File(tmp_path / "a.h5", "w") as a, h5py.File(tmp_path / "b.h5", "w") as b:
        kinds = [
            (1, CLASSIC, 70),
            (64, CLASSIC, 64),
            (64, {}, 70),
            (8, {"compression": 1}, 64),
        ] * 20
        datasets = [
            growing([a, b][at % 3 % 2], str(at), rows, **how)
            for at, (rows, how, _) in enumerate(kinds)
        ]
        appenders = list(map(Appender, datasets))
        for at, appender in enumerate(appenders):
            appender.append(data + np.int16(at))
        assert flush_all(iter(appenders), sync=True) == [safe for _, _, safe in kinds]
        assert flush_all([]) == []
        appenders[3].close()
        with pytest.raises(ValueError, match="closed"):
            flush_all(appenders)
        with pytest.raises(ValueError, match="twice"):
            close_all([appenders[0], appenders[0]])
        with pytest.raises(TypeError, match="not Dataset"):
            flush_all(datasets)
        close_all(appenders)
        assert all(np.array_equal(each, data + at) for at, each in enumerate(datasets))


def test_a_failure_names_its_dataset_and_spares_other_files(tmp_path, waveforms):
    data = waveforms(5, 500)
    with h5py.File(tmp_path / "a.h5", "w") as a, h5py.File(tmp_path / "b.h5", "w") as b:
        datasets = [
            growing(*place, **CLASSIC) for place in [(a, "x"), (a, "y"), (a, "z"), (b, "x")]
        ]
        appenders = list(map(Appender, datasets))
        for appender in appenders:
            appender.append(data)
        datasets[1].resize(1, axis=0)
        for call in flush_all, close_all:
            with pytest.raises(ValueError, match="/y: something else has resized"):
                call(appenders)
        assert len(datasets[3]) == 5
        datasets[1].resize(0, axis=0)
        close_all(appenders)
        assert all(np.array_equal(each, data) for each in datasets)


def test_sync_is_refused_without_a_descriptor_and_loses_nothing(waveforms):
    with h5py.File("x", "w", "core", backing_store=False) as file:
        appender = Appender(growing(file, "x", **CLASSIC))
        appender.append(waveforms(3, 500))
        with pytest.raises(ValueError, match="no descriptor"):
            appender.flush(sync=True)
        assert appender.flush() == 3


def test_sync_is_refused_for_two_unlimited_axes_and_loses_nothing(tmp_path, waveforms):
    with h5py.File(tmp_path / "x.h5", "w", libver="latest") as file:
        shapes = {"maxshape": (None, None), "chunks": (1, 500)}
        appender = Appender(file.create_dataset("x", (0, 500), "i2", **shapes))
        appender.append(waveforms(3, 500))
        with pytest.raises(ValueError, match=r"/x: .* unlimited axis.* Fix the lengths"):
            appender.flush(sync=True)
        assert appender.flush() == 3


@pytest.mark.parametrize("call", ["append", "flush", "close"])
def test_other_threads_run_while_rows_are_stored(run, tmp_path, call):
    script = f"""
        import sys, threading, time
        import h5py, numpy as np, deltarice
        sys.setswitchinterval(1000)  # Now only a call that releases the GIL lets a thread in.
        turns = []
        def other():
            while True:
                time.sleep(0)
                turns.append(1)
        with h5py.File({str(tmp_path / "x.h5")!r}, "w") as file:
            shape = dict(shape=(0, 10**6), dtype="i2", maxshape=(None, 10**6), chunks=(4, 10**6))
            appender = deltarice.Appender(file.create_dataset("x", **shape, compression=9))
            rows = np.random.default_rng(0).integers(0, 999, (4, 10**6), "i2")
            appender.append(rows)
            threading.Thread(target=other, daemon=True).start()
            turns.clear()
            appender.{call}(*[rows] * {call == "append"})
            assert turns
            appender.close()
    """
    run(sys.executable, "-c", textwrap.dedent(script))
