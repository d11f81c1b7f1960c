"""The same seeded appends, flushes, reopens, edits, full disks and kills, through an appender and
through resize-and-write in plain HDF5. The appender may lose no more, and take no more space."""

import os
import resource
import signal
from contextlib import suppress
from multiprocessing.sharedctypes import RawValue

import h5py
import numpy as np
import pytest

import deltarice

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

LENGTH = 500
ROWS = np.random.default_rng(0).integers(-20, 21, (900, LENGTH)).cumsum(1).astype("i2") | 1
EDITED = 2  # No row of ROWS has an even value.
FILTERS = [deltarice.DeltaRice(), deltarice.Adaptive(), {}, {"compression": "gzip"}]


class ByHand:
    def __init__(self, dataset):
        self.dataset = dataset

    def append(self, rows):
        self.dataset.resize(len(self.dataset) + len(rows), 0)
        self.dataset[-len(rows) :] = rows

    def flush(self):
        self.dataset.file.flush()
        return len(self.dataset)

    close = flush


def acquire(path, writer, seed, ending, safe, edited):
    """`safe` gets the rows reported safe, and `edited` the row of a flushed edit."""
    rng = np.random.default_rng(seed)
    file = h5py.File(path, "w", libver="latest" if seed % 2 else "earliest")
    shapes = {"maxshape": (None, LENGTH), "chunks": (rng.choice([1, 7, 64]), LENGTH)}
    dataset = file.create_dataset("x", (0, LENGTH), "i2", **shapes, **FILTERS[seed // 2 % 4])
    file.flush()
    if seed % 2:
        file.swmr_mode = True
    appender, given, edit, last_step = writer(dataset), 0, -1, rng.integers(5, 25)
    with suppress(OSError, RuntimeError):
        for step in range(30):
            if step == last_step and ending == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if step == last_step and ending == "full disk":
                limit = os.path.getsize(path) + int(rng.integers(0, 30_000))
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
            count, action = rng.integers(1, 30), rng.integers(4)
            appender.append(ROWS[given : given + count])
            given += count
            if action == 0:
                safe.value, edited.value = appender.flush(), edit
            elif action == 1:
                appender.close()
                safe.value, edited.value = given, edit
                appender = writer(dataset)
                if edit < 0:
                    dataset[(edit := given - 1), 0] = EDITED
        appender.close()
        safe.value, edited.value = given, edit
    with suppress(OSError, RuntimeError):
        file.flush()


def outcome(path, writer, seed, ending):
    """How many of the rows that were reported safe are lost or wrong, and the file's size."""
    safe, edited = RawValue("q", 0), RawValue("q", -1)
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            acquire(path, writer, seed, ending, safe, edited)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitpid(child, 0)[1]
    assert status == (signal.SIGKILL if ending == "kill" else 0)
    good = 0
    size = path.stat().st_size
    # HDF5 refuses a file that it failed to extend. Only its newer SWMR readers do not.
    if not seed % 2 or h5py.version.hdf5_version_tuple < (2,):
        os.truncate(path, size + 2**20)
    with suppress(OSError, KeyError), h5py.File(path, swmr=bool(seed % 2)) as file:
        dataset = file["x"]
        for row in range(min(safe.value, len(dataset))):
            with suppress(OSError):
                found = dataset[row]
                firsts = [EDITED] if row == edited.value else [EDITED, ROWS[row, 0]]
                good += found[0] in firsts and (found[1:] == ROWS[row, 1:]).all()
    return safe.value - good, size


@pytest.mark.parametrize("ending", ["close", "kill", "full disk"])
@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 120), marks=pytest.mark.slow)])
def test_it_is_never_worse_than_resize_and_write(tmp_path, ending, seeds):
    for seed in seeds:
        lost, size = outcome(tmp_path / "ours.h5", deltarice.Appender, seed, ending)
        plain_lost, plain_size = outcome(tmp_path / "plain.h5", ByHand, seed, ending)
        assert lost <= plain_lost, seed
        assert not lost or (ending == "full disk" and not seed % 2), seed
        # Without SWMR, HDF5 reuses freed space. Its pipeline writes gzip chunks in another order
        # for the appender, so the gaps that are left differ by chance.
        reuses_gaps = not seed % 2 and FILTERS[seed // 2 % 4] == {"compression": "gzip"}
        assert ending != "close" or size <= plain_size * (1.02 if reuses_gaps else 1), seed
