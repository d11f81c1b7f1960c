"""Damaged chunks and failed writes on the direct route raise errors that name their cause."""

import os
import sys

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import fast

CLASSIC = deltarice.DeltaRice(8, 2000)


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
