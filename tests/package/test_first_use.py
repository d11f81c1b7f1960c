"""What a new user meets: options that were not tuned, and other packages' own HDF5."""

import sys

import h5py
import pytest

import deltarice

WRITE = """if True:
    import h5py, numpy as np, deltarice
    rng = np.random.default_rng(0)
    data = {data}
    with h5py.File("run.h5", "w") as file:
        for name in "ab":
            dataset = file.create_dataset(
                name, data.shape, data.dtype, chunks=(64, 4000), maxshape=(None, 4000), **{filter}
            )
            {write}
"""
WAYS = {
    "plugin": "dataset[:] = data",
    "direct": "deltarice.fast(dataset)[:] = data",
    "appender": "dataset.resize(0, 0); (a := deltarice.Appender(dataset)).append(data); a.close()",
}
NOISE = "rng.normal(0, {}, (200, 4000)).astype('i2')"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("data", "filter", "advice"),
    [
        (NOISE.format(200), "deltarice.DeltaRice()", "m = 256 would be far smaller"),
        (NOISE.format(35), "deltarice.DeltaRice()", "m = 64 would be far smaller"),
        (NOISE.format(3), "deltarice.DeltaRice(256)", "m = 4 would be far smaller"),
        (
            NOISE.format(2e4),
            "deltarice.DeltaRice(32768)",
            "does not suit such chunks: use the adaptive",
        ),
        (NOISE.format(5), "deltarice.DeltaRice()", None),
        (NOISE.format(200), "deltarice.tune(data).filter", None),
        (NOISE.format(200) + " * (np.arange(4000) < 900)", "deltarice.DeltaRice(256)", None),
        (NOISE.format(200), "deltarice.Adaptive()", None),
    ],
)
def test_poor_options_draw_one_warning_with_the_cure(run, tmp_path, way, data, filter, advice):
    code = WRITE.format(data=data, filter=filter, write=WAYS[way])
    said = run(sys.executable, "-c", code, cwd=tmp_path).stderr
    assert said.count("deltarice: warning") == bool(advice), said
    assert (advice or "") in said


@pytest.mark.parametrize(
    ("code", "warns"),
    [
        ("write(noise(300, 200, 500), chunks=(1, 500))", True),
        ("write(noise(4)); write(noise(25))", True),
        ("write(rng.poisson(0.1, (200, 4000)).astype('i2'))", True),
        ("deltarice.encode(noise(300))", True),
        ("write(np.vstack([noise(30, 4), noise(4)]), chunks=(4, 4000))", False),
    ],
    ids=["small chunks", "second dataset", "sparse", "by hand", "loud start"],
)
def test_the_warning_judges_all_the_data(run, tmp_path, code, warns):
    start = """import h5py, numpy as np, deltarice
rng, file = np.random.default_rng(0), h5py.File("run.h5", "w")
def noise(size, rows=200, length=4000): return rng.normal(0, size, (rows, length)).astype("i2")
def write(data, **more):
    file.create_dataset(None, data=data, **more, **deltarice.DeltaRice()).flush()
"""
    assert ("warning" in run(sys.executable, "-c", start + code, cwd=tmp_path).stderr) == warns


@pytest.mark.slow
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
