"""The output opens in the library that wrote the input."""

import datetime
import sys

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pynwb
import pytest
import xarray

import deltarice

FLAGS = pytest.mark.parametrize("flags", [[], ["--adaptive"], ["--adaptive", "--chunks", "100"]])

pytestmark = pytest.mark.slow


@pytest.fixture
def python(run, tmp_path):
    """PyTables and netCDF4 have HDF5 library instances of their own, which need the plugin path."""
    path = deltarice.PLUGIN_PATH
    return lambda code: run(sys.executable, "-c", code, cwd=tmp_path, HDF5_PLUGIN_PATH=path)


@FLAGS
def test_pandas(cli, python, tmp_path, flags):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"adc": rng.integers(0, 4096, 300_000).astype("i2")})
    frame.to_hdf(tmp_path / "in", key="table", format="table", data_columns=True)
    frame.to_hdf(tmp_path / "in", key="fixed")
    cli("compress", "in", "small", *flags)
    cli("decompress", "small", "plain")
    python("""if True:
        from pandas import read_hdf
        for name in ("small", "plain"):
            for key, where in [("fixed", None), ("table", None), ("table", "adc == 7")]:
                assert read_hdf(name, key, where=where).equals(read_hdf("in", key, where=where))
    """)


@FLAGS
def test_netcdf4(report, python, tmp_path, waveforms, flags):
    with netCDF4.Dataset(tmp_path / "in", "w") as file:
        file.createDimension("event", None), file.createDimension("time", 3000)
        file.createVariable("time", "f8", ("time",))[:] = np.arange(3000)
        file.createVariable("adc", "i2", ("event", "time"), fill_value=-1)[:] = waveforms(99, 3000)
        file["adc"].units, file["adc"].tags = "counts", ["a", "bc"]
        file.createVariable("name", str, ("event",))[0] = "first"
        ragged = file.createVLType("i4", "ragged")
        file.createGroup("inner").createVariable("hits", ragged, ("event",))[1] = np.int32([1, 2])
    found = report("compress", "in", "out", *flags)
    assert found["bytes_after"] < found["bytes_before"] / 2
    python("""if True:
        import netCDF4, numpy as np
        before, after = netCDF4.Dataset("in"), netCDF4.Dataset("out")
        assert repr(after) == repr(before) and repr(after["adc"]) == repr(before["adc"])
        for name in ("time", "adc", "name"):
            assert np.array_equal(after[name][:], before[name][:])
        assert after["inner/hits"][1].tolist() == [1, 2]
    """)


@FLAGS
def test_pynwb(report, tmp_path, waveforms, flags):
    data = waveforms(8, 30000).T
    nwb = pynwb.NWBFile("a test", "id", datetime.datetime(2024, 1, 1, tzinfo=datetime.timezone.utc))
    group = nwb.create_electrode_group("probe", "a probe", "cortex", nwb.create_device("amplifier"))
    for _ in range(8):
        nwb.add_electrode(group=group, location="cortex")
    region = nwb.create_electrode_table_region(list(range(8)), "all")
    nwb.add_acquisition(pynwb.ecephys.ElectricalSeries("raw", data, region, rate=30000.0))
    with pynwb.NWBHDF5IO(tmp_path / "in.nwb", "w") as file:
        file.write(nwb)
    found = report("compress", "in.nwb", "out.nwb", *flags)
    assert found["bytes_after"] < found["bytes_before"]
    with pynwb.NWBHDF5IO(tmp_path / "out.nwb") as file:
        series = file.read().acquisition["raw"]
        assert np.array_equal(series.data[:], data)
        assert series.electrodes.table["group"][3].name == "probe"


def test_the_manuals_call_for_xarray_leaves_shuffle_out(report, tmp_path, waveforms):
    encoding = {"x": {**deltarice.DeltaRice(), "shuffle": False, "chunksizes": (64, 4000)}}
    dataset = xarray.Dataset({"x": (("event", "time"), waveforms(64, 4000))})
    dataset.to_netcdf(tmp_path / "in", engine="h5netcdf", encoding=encoding)
    (entry,) = report("inspect", "in")["datasets"]
    assert (entry["pipeline"], entry["ratio"] > 2.5) == (["deltarice"], True)


def test_the_line_to_export_keeps_other_plugins(cli, run, tmp_path):
    ours = cli("plugin-path", HDF5_PLUGIN_PATH="a:b").stdout.strip()
    for old in "a:b", f"{ours}:a:b":
        assert cli("plugin-path", "--keep-others", HDF5_PLUGIN_PATH=old).stdout == f"{ours}:a:b\n"
    script = """if True:
        import netCDF4
        with netCDF4.Dataset("a.nc", "w") as file:
            file.createDimension("t", 500)
            file.createVariable("v", "i2", ("t",), compression="zstd")[:] = range(500)
    """
    path = cli("plugin-path", "--keep-others").stdout.strip()
    run(sys.executable, "-c", script, cwd=tmp_path, HDF5_PLUGIN_PATH=path)


@pytest.mark.parametrize(
    "imports", ["netCDF4, tables, deltarice", "deltarice, netCDF4, tables; deltarice.register()"]
)
def test_other_copies_of_hdf5_need_no_variable(run, tmp_path, imports):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("x", data=np.arange(1000, dtype="i2"), **deltarice.DeltaRice())
    script = f"""if True:
        import {imports}
        with netCDF4.Dataset("a.nc") as first:
            print(first["x"][:].sum())
        with tables.open_file("a.nc") as second:
            print(second.root.x[:].sum())
    """
    assert run(sys.executable, "-c", script, cwd=tmp_path).stdout.split() == ["499500"] * 2


@pytest.mark.parametrize("is_first", [True, False])
def test_netcdf4_and_pytables_read_whenever_they_are_imported(run, tmp_path, waveforms, is_first):
    data = waveforms(50, 1000)
    with h5py.File(tmp_path / "run.nc", "w") as file:
        file.create_dataset("w", data=data, **deltarice.Adaptive())
    code = f"""if True:
        import os, numpy as np
        {"import deltarice" if is_first else "import netCDF4, tables, deltarice"}
        assert {not is_first} or "HDF5_PLUGIN_PATH" not in os.environ
        import xarray, tables, netCDF4
        print(xarray.open_dataset("run.nc", engine="netcdf4")["w"].values.sum())
        print(tables.open_file("run.nc").root.w[:].sum())
        # Their own filters still work.
        with netCDF4.Dataset("own.nc", "w") as file:
            file.createDimension("x", 9999)
            file.createVariable("v", "i2", ("x",), compression="zstd")[:] = 1
            print(file["v"].filters()["zstd"])
        with tables.open_file("own.h5", "w") as file:
            file.create_carray("/", "v", obj=np.ones(9999), filters=tables.Filters(5, "blosc"))
        print(tables.open_file("own.h5").root.v[:].sum(), type(netCDF4.__loader__).__name__)
    """
    expected = [*[str(data.sum())] * 2, "True", "9999.0", "SourceFileLoader"]
    assert run(sys.executable, "-c", code, cwd=tmp_path).stdout.split() == expected
