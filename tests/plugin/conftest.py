"""These tests reach the filter through HDF5_PLUGIN_PATH alone, and never import the package."""

import os
from pathlib import Path

import pytest

# HDF5 reads this once, as h5py is imported.
os.environ["HDF5_PLUGIN_PATH"] = str(Path(__file__).resolve().parents[2] / "target/plugin")


@pytest.fixture(scope="session")
def stored():
    """The options that a dataset has stored for the filter."""
    return lambda dataset: dataset.id.get_create_plist().get_filter_by_id(32025)[1]


@pytest.fixture
def build(run, root, tmp_path):
    def build(source, *flags, compiler="h5cc", linked=True):
        folder = root / "target/plugin"
        flags += (f"-L{folder}", f"-Wl,-rpath,{folder}", "-ldeltarice") if linked else ()
        strict = ["-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{root}/include"]
        run(compiler, *strict, root / source, *flags, "-o", "program", cwd=tmp_path)
        return tmp_path / "program"

    return build


@pytest.fixture(params=["-shlib", "-noshlib"])
def linkage(request):
    return request.param


_KERNEL_FLAGS = {"portable": "", "avx2": "avx2", "avx512": "avx512_vbmi2"}


@pytest.fixture(params=_KERNEL_FLAGS)
def kernel(request):
    """The library would run another kernel in place of one that the CPU lacks."""
    if _KERNEL_FLAGS[request.param] not in Path("/proc/cpuinfo").read_text():
        pytest.skip(f"this CPU cannot run the {request.param} kernel")
    return request.param
