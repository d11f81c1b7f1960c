import h5py
import hdf5plugin
import lgdo
import lh5
import numpy as np
import pytest

# Naming a codec compiles it. At import, every test worker would do so at once and spoil the cache.
from lh5 import compression

import deltarice

pytestmark = pytest.mark.slow


def test_encoded_groups_become_datasets_with_the_same_values(cli, report, tmp_path, waveforms):
    cases = {
        "unsigned": (
            waveforms(3200, 1400, dtype="u2") + 30000,
            compression.RadwareSigcompress(codec_shift=-32768),
        ),
        "signed": (waveforms(9, 800) - 10000, compression.ULEB128ZigZagDiff()),
        "wide": (waveforms(9, 800, dtype="i4") * 9, compression.ULEB128ZigZagDiff()),
    }
    for name, (data, codec) in cases.items():
        values = compression.encode(lgdo.ArrayOfEqualSizedArrays(nda=data), codec)
        lh5.write(lgdo.WaveformTable(values=values, dt=16, dt_units="ns"), name, tmp_path / "in")
        with h5py.File(tmp_path / "in", "a") as file:
            file[name]["values"].attrs["units"] = "ADC"

    assert "radware_sigcompress codec; --decode-legend" in cli("compress", "in", "kept").stdout
    with h5py.File(tmp_path / "kept") as file:
        assert file["unsigned/values"].attrs["codec"] == "radware_sigcompress"

    found = {
        entry["name"]: entry
        for entry in report("compress", "in", "out", "--decode-legend")["datasets"]
    }
    for name, (data, _) in cases.items():
        entry, values = found[f"/{name}/values"], lh5.read(name, tmp_path / "out").values
        assert values.nda.dtype == lh5.read(name, tmp_path / "in").values.nda.dtype == "i4"
        assert entry["bytes_after"] < entry["bytes_before"]
        assert values.attrs == {"datatype": "array_of_equalsized_arrays<1,1>{real}", "units": "ADC"}
        assert np.array_equal(values.nda, data)


def test_a_real_file(report, real_file, tmp_path):
    source = real_file("l200-p14-*_raw.lh5")
    found = report("compress", source, "out", "--decode-legend")["datasets"]
    names = [entry["name"] for entry in found if "left_alone" not in entry]
    assert len(names) == 12
    for name in names:
        assert np.array_equal(lh5.read(name, tmp_path / "out").nda, lh5.read(name, source).nda)


@pytest.mark.parametrize("pattern", ["LDQTA_*_raw.lh5", "l200-p14-*_raw.lh5"])
def test_real_files(cli, run, real_file, tmp_path, pattern):
    source = real_file(pattern)
    cli("compress", source, "small.lh5")
    cli("decompress", "small.lh5", "plain.lh5")
    plugins = f"{deltarice.PLUGIN_PATH}:{hdf5plugin.PLUGIN_PATH}"
    for name in ("small.lh5", "plain.lh5"):
        assert run("h5diff", source, tmp_path / name, HDF5_PLUGIN_PATH=plugins).stdout == ""
    table = "geds/raw" if pattern.startswith("LDQTA") else "ch1107202/raw"
    assert lh5.read(table, tmp_path / "small.lh5") == lh5.read(table, source)


@pytest.fixture
def parts(tmp_path, waveforms):
    """The waveforms of the files raw/a and raw/b. Only the first fit 16 bits."""
    (tmp_path / "raw").mkdir()
    parts = [waveforms(20, 1000, dtype="i4") * gain for gain in (1, 9)]
    for name, data in zip("ab", parts, strict=True):
        values = compression.encode(
            lgdo.ArrayOfEqualSizedArrays(nda=data), compression.ULEB128ZigZagDiff()
        )
        lh5.write(lgdo.WaveformTable(values=values), "wf", tmp_path / "raw" / name)
    return parts


def test_decoded_files_read_together_without_clipping(cli, tmp_path, parts):
    cli("compress", "raw", "small", "--decode-legend")
    together = lh5.read("wf", [str(tmp_path / "small" / name) for name in "ab"])
    assert np.array_equal(together.values.nda, np.concatenate(parts))


@pytest.mark.parametrize("flags", [(), ("--scheduler", "local")])
def test_parallel_workers_leave_numbas_cache_alone(cli, tmp_path, parts, flags):
    cache = tmp_path / "cache"
    (tmp_path / "raw/a").unlink()  # Each worker that gets a file spends 15 s in numba's compiler.
    cli("compress", "raw", "small", "--decode-legend", "--jobs", 2, *flags, NUMBA_CACHE_DIR=cache)
    assert np.array_equal(lh5.read("wf", tmp_path / "small/b").values.nda, parts[1])
    assert not list(cache.rglob("*.nbc"))


def test_the_manuals_call_leaves_shuffle_out(report, tmp_path, waveforms):
    table = lgdo.WaveformTable(values=waveforms(64, 4000))
    table.values.attrs["hdf5_settings"] = {**deltarice.DeltaRice(), "shuffle": False}
    lh5.write(table, "wf", tmp_path / "in")
    (entry,) = report("inspect", "in")["datasets"]
    assert (entry["pipeline"], entry["ratio"] > 2.5) == (["deltarice"], True)
