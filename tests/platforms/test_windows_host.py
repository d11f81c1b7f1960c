"""C programs for Windows, against h5py's hdf5.dll and the archive in dist/."""

import shutil
import sys

import h5py
import lief
import numpy as np
import pytest

import deltarice  # noqa: F401  (it registers the filter)


@pytest.fixture
def unpacked(root, tmp_path):
    (archive,) = root.glob("dist/plugins/*-win_amd64.zip")
    shutil.unpack_archive(archive, tmp_path)
    return tmp_path / archive.stem


@pytest.fixture
def build(run, root, tmp_path):
    def build(source, *flags):
        hdf5 = root / "target/platforms/windows/site/h5py/hdf5.dll"
        zig = sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu"
        run(*zig, root / source, hdf5, *flags, "-o", tmp_path / "program.exe")
        return root / "platforms/windows-python", "--program", "program.exe"

    return build


def test_a_host_that_closes_hdf5_and_goes_on(run, build, unpacked, tmp_path):
    program = build("tests/platforms/windows_host.c")
    run(*program, cwd=tmp_path, HDF5_PLUGIN_PATH=f"{unpacked.name}/plugin", DELTARICE_THREADS=3)
    with h5py.File(tmp_path / "x.h5") as file:
        assert np.array_equal(file["x"][...].ravel(), np.arange(128 * 8192) % 13)
        assert file["x"].id.get_create_plist().get_filter(0)[2] == (4, 8192)


def test_the_import_library(run, build, unpacked, tmp_path):
    flags = f"-I{unpacked}/include", "-DDELTARICE_NO_HDF5", unpacked / "lib/deltarice.lib"
    shutil.copy(unpacked / "plugin/deltarice.dll", tmp_path)
    assert run(*build("examples/c/buffers.c", *flags), cwd=tmp_path).stdout.startswith("identical")


def test_the_library_needs_only_what_windows_has(unpacked):
    library = lief.parse(unpacked / "plugin/deltarice.dll")
    names = {entry.name.lower() for entry in library.imports}
    own = {"kernel32.dll", "ntdll.dll", "bcryptprimitives.dll", "ws2_32.dll", "userenv.dll"}
    assert [name for name in names - own if not name.startswith("api-ms-win-")] == []
    assert "api-ms-win-crt-heap-l1-1-0.dll" in names
