"""The system's HDF5 and netCDF tools, the examples, and the make targets."""

import os
import sys

import h5py
import netCDF4
import numpy as np
import pytest


@pytest.fixture
def raw(tmp_path, waveforms):
    with h5py.File(tmp_path / "it's $raw é.h5", "w") as file:
        file.create_dataset("x", data=waveforms(100, 3000), chunks=(40, 3000))
    return tmp_path / "it's $raw é.h5"


@pytest.mark.parametrize(
    ("argument", "expected"),
    [("0,0", (8, 3000)), ("0,2,16,500", (16, 500)), ("0,4,8,3000,1,1", (8, 3000, 1, 1))],
)
def test_h5repack_there_and_back(run, raw, tmp_path, stored, argument, expected):
    packed, rechunked, plain = (tmp_path / name for name in "abc")
    run("h5repack", "-f", f"UD=32025,{argument}", raw, packed)
    run("h5repack", "-l", "CHUNK=7x1000", packed, rechunked)
    run("h5repack", "-f", "NONE", rechunked, plain)
    for path in (packed, rechunked):
        with h5py.File(path) as file:
            assert stored(file["x"]) == expected
    for path in (packed, rechunked, plain):
        assert run("h5diff", raw, path).stdout == ""


def test_h5repack_to_the_adaptive_format(run, raw, tmp_path, stored):
    run("h5repack", "-f", "UD=32025,0,1,0", raw, tmp_path / "a")
    run("h5repack", "-l", "CHUNK=7x1000", tmp_path / "a", tmp_path / "b")
    for name, row in [("a", 3000), ("b", 1000)]:
        with h5py.File(tmp_path / name) as file:
            assert stored(file["x"]) == (0, row, 1, 1, *[2 * np.prod(file["x"].chunks)] * 2)
        assert run("h5diff", raw, tmp_path / name).stdout == ""


def test_h5dump_reads_the_originals_file(run, root):
    def values(group):
        text = run("h5dump", "-d", f"/{group}/nab_style", root / "tests/data/original.h5").stdout
        return text[text.index("DATA {") :]

    assert values("compressed") == values("expected")


def test_a_real_file_through_h5repack(run, real_file, tmp_path, stored):
    source, name = real_file("LDQTA_*_raw.lh5"), "geds/raw/waveform/values"
    run("h5repack", "-f", "UD=32025,0,2,64,5592", source, tmp_path / "out")
    assert run("h5diff", source, tmp_path / "out").stdout == ""
    with h5py.File(source) as before, h5py.File(tmp_path / "out") as after:
        assert stored(after[name]) == (64, 5592)
        assert np.array_equal(before[name], after[name])


@pytest.mark.parametrize("options", [(0,), (8, 1024)])
def test_nccopy(run, tmp_path, waveforms, stored, options):
    data = waveforms(64, 1024)
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        dims = [file.createDimension(*pair) for pair in zip("ab", data.shape, strict=True)]
        file.createVariable("x", "i2", dims, chunksizes=(32, 1024))[:] = data
    filter = ",".join(map(str, ["x", 32025, *options]))
    run("nccopy", "-F", filter, tmp_path / "in.nc", tmp_path / "out.nc")
    with h5py.File(tmp_path / "out.nc") as file:
        assert stored(file["x"])[: len(options)] == options
        assert np.array_equal(file["x"], data)


def test_the_h5repack_example(run, root, raw, tmp_path):
    command = root / "examples/hosts/h5repack.sh", raw, tmp_path / "out.h5"
    assert run(*command).stdout == "identical\n"
    assert "not applied" in run(*command, status=1, HDF5_PLUGIN_PATH=tmp_path).stderr


def test_the_python_example(run, root, tmp_path):
    done = run(sys.executable, root / "examples/python/plugin_path.py", tmp_path / "x.h5")
    assert done.stdout.startswith("identical")


def test_the_rust_example(run, root):
    # With this profile and feature, it reuses what `make test` has built.
    options = "--profile", "test", "--features", "hdf5"
    done = run("cargo", "run", *options, "--example", "codec", cwd=root)
    assert done.stdout.startswith("identical")


@pytest.mark.slow
def test_make_demo(run, root, raw):
    assert "generated waveforms" in run("make", "demo", "FILE=", cwd=root).stdout
    output = run("make", "demo", f"FILE={raw}", cwd=root).stdout
    assert "x: 100 x 3000 int16" in output
    assert "read back identical" in output
    assert (
        "cannot read missing.h5"
        in run("make", "demo", "FILE=missing.h5", cwd=root, status=2).stderr
    )


def test_make_install(run, root, tmp_path):
    for _ in range(2):
        run("make", "install", f"PREFIX={tmp_path}/a b", cwd=root)
    run("make", "install", f"DESTDIR={tmp_path}/stage", "PREFIX=/usr/local", cwd=root)
    for name in ["lib/libdeltarice.so", "lib/hdf5/plugin/libdeltarice.so", "include/deltaRice.h"]:
        assert (tmp_path / "a b" / name).is_file()
    assert (tmp_path / "stage/usr/local/hdf5/lib/plugin/libdeltarice.so").is_file()


def test_an_installed_prefix_works_with_cmake_and_pkg_config(run, root, tmp_path):
    prefix = tmp_path / "it's a prefix"
    installed = run("scripts/install", "target/plugin/libdeltarice.so", cwd=root, PREFIX=prefix)
    line = installed.stdout.splitlines()[0].split(": ")[1]
    exported = run("sh", "-c", f'{line}; echo "$HDF5_PLUGIN_PATH"', HDF5_PLUGIN_PATH="old")
    assert exported.stdout == f"{prefix}/lib/hdf5/plugin:old\n"

    run("cmake", root / "tests/plugin/cmake", f"-DCMAKE_PREFIX_PATH={prefix}", cwd=tmp_path)
    run("cmake", "--build", tmp_path)
    version, size = run("./user", cwd=tmp_path, HDF5_PLUGIN_PATH=tmp_path).stdout.split()
    assert 0 < int(size) < 100
    folder = prefix / "lib/pkgconfig"
    run("pkg-config", f"--exact-version={version}", "deltarice", PKG_CONFIG_PATH=folder)
    assert "[libdeltarice.so.0]" in run("readelf", "-d", tmp_path / "user").stdout
    assert [path.name for path in (prefix / "lib/hdf5/plugin").iterdir()] == ["libdeltarice.so"]


def test_the_makefile_names_a_dylib_on_macos(run, root, tmp_path):
    (tmp_path / "uname").write_text("#!/bin/sh\necho Darwin\n")
    (tmp_path / "uname").chmod(0o755)
    path = f"{tmp_path}:{os.environ['PATH']}"
    plan = run("make", "--dry-run", "demo", "install", cwd=root, PATH=path).stdout
    assert plan.count("target/release/libdeltarice.dylib") == 2
    assert "libdeltarice.so" not in plan
