"""`verify` must fail whenever plain h5py would fail, or would read other values."""

import struct
import sys
import wave

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t, h5z

import deltarice

DATA = np.random.default_rng(0).integers(-100, 100, (40, 300), "i2")
CHANGES = [
    "unwritten",
    "contiguous",
    "chunked",
    "sparse",
    "fill",
    "attribute",
    "text",
    "external",
    "virtual",
    "nested",
    "linked",
]


def build(folder, change):
    def value(name):
        return DATA + np.int16(change == name) * (np.arange(300) == 299)

    def point(file, name, source):
        layout = h5py.VirtualLayout(DATA.shape, "i2")
        layout[:] = h5py.VirtualSource(source, "x", DATA.shape)
        file.create_virtual_dataset(name, layout)

    folder.mkdir(exist_ok=True)
    for name in "virtual", "nested", "linked":
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file["x"] = value(name)
    with h5py.File(folder / "index.h5", "w") as file:
        point(file, "x", "nested.h5")
    value("external").tofile(folder / "x.bin")
    with h5py.File(folder / "a.h5", "w") as file:
        unwritten = file.create_dataset("unwritten", (9,), "f8")
        sparse = file.create_dataset("sparse", (9,), "f8", chunks=(3,))
        sparse[0] = 1
        if change in ("unwritten", "sparse"):
            (unwritten if change == "unwritten" else sparse)[8] = 1
        file.create_dataset("fill", (9,), "f8", fillvalue=change == "fill")
        file["contiguous"] = value("contiguous")
        file.create_dataset("chunked", data=value("chunked"), **deltarice.DeltaRice())
        file.attrs["attribute"] = value("attribute")[0]
        file["text"] = ["a", "b" + "c" * (change == "text")]
        file.create_dataset("external", DATA.shape, "i2", external="x.bin")
        point(file, "virtual", "virtual.h5")
        point(file, "nested", "index.h5")
        file["linked"] = h5py.ExternalLink("linked.h5", "/x")


def everything(folder, monkeypatch):
    monkeypatch.chdir(folder)
    with h5py.File("a.h5") as file:
        return [file.attrs["attribute"].tolist(), *(file[name][()].tolist() for name in file)]


@pytest.mark.parametrize("change", [None, *CHANGES])
def test_one_change_at_a_time(cli, tmp_path, monkeypatch, change):
    build(tmp_path / "in", None)
    build(tmp_path / "out", change)
    differs = everything(tmp_path / "in", monkeypatch) != everything(tmp_path / "out", monkeypatch)
    assert differs == bool(change)
    cli("verify", "out/a.h5", "--against", "in/a.h5", status=int(differs))
    cli("verify", "out", "--against", "in", status=int(differs))


@pytest.fixture
def old_file(tmp_path):
    """A file with no checksums on its metadata, whose bytes can be edited."""
    with h5py.File(tmp_path / "a.h5", "w", libver=("earliest", "v108")) as file:
        dataset = file.create_dataset("x", data=np.arange(100.0), compression="gzip")
        dataset.attrs["unit"] = "volts"
        file["text"], file["waves"] = "calibration", DATA
        header = h5py.h5o.get_info(dataset.id).addr
    return bytearray((tmp_path / "a.h5").read_bytes()), header


def test_what_hdf5_refuses_is_not_passed(cli, report, tmp_path, old_file):
    assert report("verify", "a.h5")["bytes_without_checksum"] == DATA.nbytes + 16
    assert "No checksum covers 24 kB" in cli("verify", "a.h5").stdout
    content, _ = old_file
    content[content.index(b"deflate\0") + 8] ^= 128
    (tmp_path / "a.h5").write_bytes(content.replace(b"GCOL", bytes(4)))
    found = report("verify", "a.h5", status=1)
    assert [each["dataset"] for each in found["bad_chunks"]] == ["/x"]
    assert [each["name"] for each in found["unreadable"]] == ["/x: attribute unit", "/text"]


def test_a_filter_without_a_name_is_copied(cli, tmp_path, old_file):
    content, header = old_file
    name = content.index(b"deflate\0")
    # The name's length becomes 0, and its eight bytes become an empty message.
    struct.pack_into("<H", content, name - 6, 0)
    content[name : name + 16] = content[name + 8 : name + 16] + bytes(8)
    struct.pack_into("<H", content, name - 22, 24)
    content[header + 2] += 1
    (tmp_path / "a.h5").write_bytes(content)
    cli("compress", "a.h5", "b.h5")
    with h5py.File(tmp_path / "b.h5") as file:
        assert (file["x"].compression, list(file["x"])) == ("gzip", list(range(100)))


@pytest.mark.parametrize("earlier", ["deflate", "scaleoffset", "shuffle", "fletcher32"])
@pytest.mark.parametrize(
    ("flags", "m"), [(h5z.FLAG_MANDATORY, 8), (h5z.FLAG_OPTIONAL, 8), (h5z.FLAG_MANDATORY, 0)]
)
def test_a_filter_with_odd_output_cannot_precede_a_mandatory_classic_one(
    tmp_path, earlier, flags, m
):
    dcpl = h5p.create(h5p.DATASET_CREATE)
    dcpl.set_chunk((2, 300))
    getattr(dcpl, f"set_{earlier}")(*[h5z.SO_INT, 0] * (earlier == "scaleoffset"))
    dcpl.set_filter(deltarice.FILTER_ID, flags, (m,))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        arguments = file.id, b"x", h5t.NATIVE_INT16, h5s.create_simple(DATA.shape), dcpl
        if m and flags == h5z.FLAG_MANDATORY and earlier in ("deflate", "scaleoffset"):
            with pytest.raises(ValueError, match="put this filter first"):
                h5d.create(*arguments)
            return
        h5d.create(*arguments).write(h5s.ALL, h5s.ALL, DATA)
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.array_equal(file["x"], DATA)


@pytest.mark.parametrize(
    ("dtype", "m", "warns"), [("i2,i2", 8, True), ("i2,i2", 0, False), ("i2", 8, False)]
)
def test_the_classic_format_warns_of_complex_samples(run, tmp_path, dtype, m, warns):
    script = f"""import h5py, deltarice
file = h5py.File("a", "w")
file.create_dataset("x", (99,), {dtype!r}, compression=32025, compression_opts=({m},))"""
    assert ("adaptive format" in run(sys.executable, "-c", script, cwd=tmp_path).stderr) == warns


@pytest.mark.parametrize(
    ("rest", "frames", "warning"),
    [
        (DATA[4:].tobytes(), 6000, "as samples too"),
        (b"LIST" + b"\xff" * 96, 600, "may be samples"),
        (b"LIST`\0\0\0" + bytes(96), 600, None),
    ],
    ids=["samples", "unknown", "chunk"],
)
def test_a_wav_file_whose_size_is_too_small(cli, report, tmp_path, rest, frames, warning):
    with wave.open(str(tmp_path / "a.wav"), "wb") as out:
        out.setparams((2, 2, 48000, 0, "NONE", ""))
        out.writeframes(DATA[:4].tobytes())
    (tmp_path / "a.wav").write_bytes(content := (tmp_path / "a.wav").read_bytes() + rest)
    assert [warning in each for each in report("import", "a.wav", "a.h5")["warnings"]] == [
        True
    ] * bool(warning)
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.array_equal(file["waveforms"], DATA.reshape(-1, 2)[:frames])
    cli("export", "a.h5", "b.wav")
    assert (tmp_path / "b.wav").read_bytes() == content


def test_a_npy_file_whose_header_counts_too_few_rows(cli, imported, refused, tmp_path):
    np.save(tmp_path / "a.npy", DATA[:4])
    (tmp_path / "a.npy").write_bytes(
        content := (tmp_path / "a.npy").read_bytes() + DATA[4:].tobytes()[:-7]
    )
    assert "counts 4 rows and the file holds 39" in refused("a.npy")
    assert np.array_equal(imported("a.npy", "--keep-tail")[0]["waveforms"], DATA[:39])
    cli("export", "out", "b.npy")
    assert (tmp_path / "b.npy").read_bytes() == content


@pytest.mark.parametrize(("base", "offset"), [(h5t.STD_I16LE, 0), (h5t.STD_I16BE, 4)])
def test_a_type_with_a_reduced_precision(cli, tmp_path, base, offset):
    adc = base.copy()
    adc.set_precision(12)
    adc.set_offset(offset)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        shape = {"shape": (0, 300), "maxshape": (None, 300), "chunks": (3, 300)}
        dataset = file.create_dataset(
            "x", dtype=h5py.Datatype(adc), **shape, **deltarice.Adaptive()
        )
        with deltarice.Appender(dataset) as appender:
            appender.append(DATA)
            with pytest.raises(ValueError, match="does not fit the precision"):
                appender.append(DATA[0] + np.int16(2000))
        assert np.array_equal(dataset, DATA)
    cli("export", "a.h5", "x.npy", "--dataset=x")
    assert np.array_equal(np.load(tmp_path / "x.npy"), DATA)
