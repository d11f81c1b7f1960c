"""Files that other people's programs wrote. The variable HDF5_FILES names a folder of them."""

import os
from pathlib import Path

import h5py
import pytest

FOLDER = os.environ.get("HDF5_FILES")
FILES = sorted(filter(h5py.is_hdf5, Path(FOLDER).resolve().rglob("*.*"))) if FOLDER else []


@pytest.mark.skipif(not FOLDER, reason="other people's files left out: set HDF5_FILES to a folder")
@pytest.mark.parametrize("flags", [[], ["--adaptive"]], ids=["classic", "adaptive"])
@pytest.mark.parametrize("path", FILES or [None], ids=lambda path: path and path.name)
def test_it_converts_whole(cli, path, flags):
    cli("compress", path, "small", *flags)
    cli("verify", "small", "--against", path)
    cli("decompress", "small", "plain")
    cli("verify", "plain", "--against", "small")
