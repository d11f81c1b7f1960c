"""What the command learns from our parser of superblocks and object headers."""

import shutil

import h5py
import numpy as np
import pytest

from deltarice._tool.h5.headers import restore_times, superblock_state


@pytest.mark.parametrize("userblock", [0, 1024])
@pytest.mark.parametrize("libver", ["earliest", "v108", "latest"])
def test_the_superblock_says_what_hdf5_would_refuse(tmp_path, libver, userblock):
    closed, crashed, cut = (tmp_path / name for name in ("closed", "crashed", "cut"))
    with h5py.File(closed, "w", libver=(libver, "latest"), userblock_size=userblock) as file:
        file["x"] = np.arange(1000)
        file.flush()
        shutil.copy(closed, crashed)
    assert superblock_state(closed) == (False, False)
    assert superblock_state(crashed) == (False, libver == "latest")
    for size in (-1, userblock + 20):
        cut.write_bytes(closed.read_bytes()[:size])
        assert superblock_state(cut) == (True, False)
    cut.write_bytes(b"not HDF5")
    assert superblock_state(cut) == (False, False)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_time_stamps_are_restored_under_a_valid_checksum(tmp_path, libver):
    old, new = tmp_path / "old", tmp_path / "new"
    with h5py.File(old, "w", libver=libver) as file:
        stamped = file.create_dataset("x", data=[1, 2], track_times=True)
        info = h5py.h5o.get_info(stamped.id)
    original = old.read_bytes()
    now = h5py.h5g.get_objinfo(h5py.File(old)["x"].id).mtime.to_bytes(4, "little")
    new.write_bytes(original[: info.addr] + original[info.addr :].replace(now, bytes([1, 2, 3, 4])))
    assert new.read_bytes() != original
    with h5py.File(old) as source:
        restore_times(source, new, [(info.addr, info.addr)])
    assert new.read_bytes() == original
