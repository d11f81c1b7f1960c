"""What a new user meets: options that were not tuned, and other packages' own HDF5."""

import sys

import pytest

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
