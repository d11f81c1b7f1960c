import h5py
import lgdo
import lh5
import numpy as np
from lh5.compression import RadwareSigcompress, ULEB128ZigZagDiff, encode


def test_encoded_groups_become_datasets_with_the_same_values(cli, report, tmp_path, waveforms):
    cases = {
        "unsigned": (
            waveforms(3200, 1400, dtype="u2") + 30000,
            RadwareSigcompress(codec_shift=-32768),
            "u2",
            "classic",
        ),
        "signed": (waveforms(9, 800) - 10000, ULEB128ZigZagDiff(), "i2", "classic"),
        "wide": (waveforms(9, 800, dtype="i4") * 9, ULEB128ZigZagDiff(), "i4", "adaptive"),
    }
    for name, (data, codec, *_) in cases.items():
        values = encode(lgdo.ArrayOfEqualSizedArrays(nda=data), codec)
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
    for name, (data, _, dtype, format) in cases.items():
        entry, values = found[f"/{name}/values"], lh5.read(name, tmp_path / "out").values
        assert (entry["format"], values.nda.dtype) == (format, dtype)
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
