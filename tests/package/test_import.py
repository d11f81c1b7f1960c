import os
import shutil
import sys
import zipfile

import numpy as np
import pytest

from deltarice._tool.failure import Failure
from deltarice._tool.imports import parts, raw
from deltarice._tool.imports.run import import_file
from deltarice._tool.plan.decide import Settings


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<i2", ">u2", ">f4", "i8", "c8"])
def test_npy(imported, tmp_path, waveforms, dtype, order):
    data = np.asarray(waveforms(900, 5000).astype(dtype), order=order)
    np.save(tmp_path / "in.npy", data)
    found, attributes, entries = imported("in.npy")
    assert (list(found), np.array_equal(found["waveforms"], data)) == (["waveforms"], True)
    assert attributes["waveforms"] == {
        "source": "in.npy",
        "source_format": "npy",
        "dtype": data.dtype.str,
        "order": order,
    }
    assert entries["waveforms"]["format"] == ("classic" if data.itemsize == 2 else "adaptive")
    assert entries["waveforms"]["bytes_after"] < 0.75 * data.size


@pytest.mark.parametrize(
    "data",
    [np.int16(5), np.zeros((0, 3)), np.ones(9, bool), np.ones((3, 4, 5), "i2,f4").T],
    ids=range(4),
)
def test_odd_arrays(imported, tmp_path, data):
    np.save(tmp_path / "in.npy", data)
    found = imported("in.npy")[0]["waveforms"]
    assert (found.shape, found.dtype, found.tobytes()) == (data.shape, data.dtype, data.tobytes())


def test_bad_npy_files(refused, imported, tmp_path):
    np.save(tmp_path / "in.npy", np.arange(999))
    whole = (tmp_path / "in.npy").read_bytes()
    assert "own layout" in refused("in.npy", "--dtype", "i2")
    assert "are for 16-bit integers" in refused("in.npy", "-m", "8")
    for content, message in [
        (whole[:-8], "truncated"),
        (whole[:20], "header is damaged"),
        (b"", "header is damaged"),
        (whole + b"more", "4 bytes follow"),
    ]:
        (tmp_path / "in.npy").write_bytes(content)
        assert message in refused("in.npy")
    np.save(tmp_path / "odd.npy", np.array([None]))
    assert "Python objects" in refused("odd.npy")
    assert imported("in.npy", "--keep-tail")[0]["tail"].tobytes() == b"more"


@pytest.mark.parametrize("dtype", ["<i2", ">u2", "float32"])
def test_records_lose_no_byte(imported, refused, tmp_path, waveforms, dtype):
    records = np.zeros(3000, [("header", "u1", (13,)), ("samples", dtype, (2000,))])
    records["header"], records["samples"] = (
        np.arange(3000 * 13).reshape(-1, 13) % 251,
        waveforms(3000, 2000),
    )
    (tmp_path / "in").write_bytes(b"start" + records.tobytes() + b"cut")
    layout = "--dtype", dtype, "--length", "2000", "--header", "13", "--offset", "5"
    size = records.itemsize
    assert (
        f"{records.nbytes + 3} bytes after the offset are 3000 records of "
        f"13 + 2000 x {(size - 13) // 2000} = {size} bytes and 3 bytes more"
        in refused("in", *layout)
    )

    found, attributes, entries = imported(
        "in", *layout, "--keep-tail", "--checksum", "--chunks", "64"
    )
    described = attributes["waveforms"]
    samples = found["waveforms"].astype(described["dtype"]).view("u1")
    rebuilt = [found["preamble"], np.hstack([found["headers"], samples]), found["tail"]]
    assert b"".join(part.tobytes() for part in rebuilt) == (tmp_path / "in").read_bytes()
    assert (described["length"], described["header"], described["offset"]) == (2000, 13, 5)
    assert (entries["waveforms"]["chunks"], entries["waveforms"]["fletcher32"]) == (
        [64, 2000],
        True,
    )


def test_interleaved_channels_shrink_like_their_transpose(imported, tmp_path, waveforms):
    data = waveforms(16, 400_000).T
    data.tofile(tmp_path / "in")
    found, _, entries = imported("in", "--dtype", "int16", "--channels", "16")
    assert np.array_equal(found["waveforms"], data)
    assert entries["waveforms"]["bytes_after"] < 0.33 * data.nbytes
    assert np.array_equal(imported("in", "--dtype", "int16")[0]["waveforms"], data.ravel())


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ([], 1, "--dtype"),
        (["--dtype", "int17"], 2, "not a NumPy type"),
        (["--dtype", "O"], 2, "not a type of sample"),
        (["--dtype", "i2", "--length", "0"], 2, "at least 1"),
        (["--dtype", "i2", "--header", "4"], 2, "--header needs"),
        (["--dtype", "i2", "--length", "2", "--channels", "2"], 2, "not allowed with"),
        (["--dtype", "i2", "--offset", "101"], 1, "100 bytes, fewer than the offset of 101"),
        (["--dtype", "i2", "--length", "9" * 30, "--keep-tail"], 1, "are 0 records"),
    ],
)
def test_bad_layouts(refused, tmp_path, flags, status, message):
    (tmp_path / "in").write_bytes(bytes(100))
    assert message in refused("in", *flags, status=status)


def test_a_wrong_sample_is_found(tmp_path, waveforms, monkeypatch):
    waveforms(9, 900).tofile(tmp_path / "in")
    fill = parts.Strided._fill
    monkeypatch.setattr(
        parts.Strided,
        "_fill",
        lambda self, file, start, out: (
            fill(self, file, start, out) or out.view("u1").__setitem__(0, 1)
        ),
    )
    with pytest.raises(Failure, match="/waveforms: the copy differs in its values"):
        import_file(tmp_path / "in", tmp_path / "out", raw.Layout(np.dtype("i2"), 900), Settings())
    assert os.listdir(tmp_path) == ["in"]


def test_compress_points_to_import(cli, root, tmp_path, refused, waveforms):
    np.save(tmp_path / "a.npy", [1])
    waveforms(9, 900).tofile(tmp_path / "b.dat")
    for path in [
        "a.npy",
        "b.dat",
        *(root / "tests/data/slim" / name for name in ("one_channel.slm", "dirfile.zip")),
    ]:
        assert "use `deltarice import`" in cli("compress", path, "out", status=1).stderr
    assert "use `deltarice compress`" in refused(root / "tests/data/original.h5")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("one_channel", ["--dtype", "int32"]),
        ("four_channels", ["--dtype", "uint16", "--channels", "4"]),
    ],
)
def test_slim_files(imported, root, name, flags):
    path = root / f"tests/data/slim/{name}.slm"
    found, expected = imported(path, *flags)[0]["waveforms"], np.load(path.with_suffix(".npy"))
    assert (found.dtype, np.array_equal(found, expected)) == (expected.dtype, True)


@pytest.mark.parametrize("is_zipped", [True, False])
def test_a_slim_dirfile(imported, root, tmp_path, is_zipped):
    path = root / "tests/data/slim/dirfile.zip"
    zipfile.ZipFile(path).extractall(tmp_path / "in")
    found, attributes, _ = imported(path if is_zipped else "in")
    expected = np.load(path.with_suffix(".npz"))
    assert {name: (each.dtype, each.tolist()) for name, each in found.items()} == {
        name: (each.dtype, each.tolist()) for name, each in expected.items()
    }
    assert attributes["/"]["format"] == (tmp_path / "in/format").read_text()
    assert attributes["tesdatar00c00"]["samples_per_frame"] == 400


def test_a_dirfile_with_fragments(imported, refused, cli, tmp_path):
    (tmp_path / "in/more").mkdir(parents=True)
    text = '\ufeff# it\'s a comment\r\n"a b" RAW UINT16 2 # here too\r\n'
    text += '/INCLUDE more/extra p_\r\nc LINCOM 1 "a b" 2 0\r\n'
    (tmp_path / "in/format").write_bytes(text.encode())
    (tmp_path / "in/more/extra").write_text("t RAW d 1\n/ENDIAN big\n")
    (tmp_path / "in/table").write_text("1 2")
    np.arange(8, dtype="<u2").tofile(tmp_path / "in/a b")
    assert "p_t: its file is missing" in refused("in")
    np.arange(4, dtype=">f8").tofile(tmp_path / "in/more/t")
    shutil.make_archive(tmp_path / "in", "zip", tmp_path, "in")
    for source in ("in", "in.zip"):
        found, attributes, _ = imported(source)
        assert {name: each.tolist() for name, each in found.items()} == {
            "a b": list(range(8)),
            "p_t": [0, 1, 2, 3],
        }
        assert (attributes["/"]["format"], "format more/extra" in attributes["/"]) == (text, True)
    assert "table is not a raw field, and was left out" in cli("import", "in", "again").stderr
    for line, message in [
        ("/INCLUDE format", "includes itself"),
        ("/INCLUDE ../gone", "is missing"),
        ("x RAW INT9 1", "line 1: a raw field needs"),
    ]:
        (tmp_path / "in/format").write_text(line)
        assert message in refused("in", "--force")


@pytest.mark.slow
def test_damaged_slim_files(refused, root, tmp_path):
    whole = (root / "tests/data/slim/one_channel.slm").read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :] for at in (0, 8, 12, 15, 16, 3000)
    ]
    for content in [b"", whole[:12], whole[:4000], whole[:-1], *flipped]:
        (tmp_path / "in.slm").write_bytes(content)
        message = refused("in.slm", "--dtype", "i4")
        assert (message.count("\n"), "slim file" in message) == (1, True), message
    (tmp_path / "in.zip").write_bytes((root / "tests/data/slim/dirfile.zip").read_bytes()[:-50])
    assert "zip file is damaged" in refused("in.zip")


def test_a_missing_extra_is_named(run, root, tmp_path):
    code = "import sys; sys.modules['actslim'] = None\n"
    code += "from deltarice._tool.cli.main import main; main()"
    words = "import", root / "tests/data/slim/dirfile.zip", tmp_path / "out"
    assert (
        "pip install 'deltarice[slim]'" in run(sys.executable, "-c", code, *words, status=1).stderr
    )


def test_a_format_that_gives_no_field_is_refused(refused, tmp_path):
    (tmp_path / "scan").mkdir()
    (tmp_path / "scan/format").write_bytes(b"")
    assert "names no RAW field" in refused("scan")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_text_is_not_samples(refused, tmp_path, encoding):
    rows = "".join(f"{at};{at * 7 % 99}\r\n" for at in range(500))
    (tmp_path / "in").write_bytes(f"time in µs;ADC\r\n{rows}".encode(encoding))
    assert "it is text" in refused("in", "--dtype", "u1")


def test_one_marked_line_of_numbers_is_text(refused, tmp_path):
    (tmp_path / "in").write_text("1,2,3," * 100, "utf-8-sig")
    assert "it is text" in refused("in", "--dtype", "u1")


@pytest.mark.parametrize("baseline", [0x0ABE, 0x0DAC])
def test_samples_whose_high_byte_ends_a_line_are_not_text(imported, tmp_path, baseline):
    samples = np.random.default_rng(0).normal(baseline, 5, 10_000).astype("<i2")
    samples.tofile(tmp_path / "in")
    arrays, *_ = imported("in", "--dtype", "i2")
    assert np.array_equal(arrays["waveforms"], samples)


def test_other_formats_are_named_and_can_be_forced(refused, imported, tmp_path, waveforms):
    samples = waveforms(9, 900).tobytes()
    (tmp_path / "in").write_bytes(b"\x89PNG\r\n" + samples)
    message = refused("in", "--dtype", "i2")
    assert ("PNG" in message, "--raw" in message) == (True, True)
    assert imported("in", "--dtype", "i2", "--raw")[0]["waveforms"][3:].tobytes() == samples
    (tmp_path / "in").write_bytes(b"PK\x03\x04" + samples)
    assert imported("in", "--dtype", "i2")[0]["waveforms"][2:].tobytes() == samples


def test_a_type_that_counts_bytes_draws_a_warning(cli, tmp_path):
    (tmp_path / "in").write_bytes(bytes(800))
    done = cli("import", "in", "out", "--dtype", "u8")
    assert ("uint64" in done.stderr, "100" in done.stdout) == (True, True)


def test_only_a_wrong_layout_draws_a_warning(report, tmp_path, waveforms):
    def warnings(data, *flags):
        data.tofile(tmp_path / "in")
        return report("import", "in", "out", "--force", "--dtype", "i2", *flags)["warnings"]

    channels, records = waveforms(12, 40_000).T[25_000:], waveforms(240, 1000)
    assert warnings(channels, "--channels", "12") == warnings(records, "--length", "1000") == []
    assert "try --channels 12" in warnings(channels, "--channels", "8")[0]
    assert "try --length 1000" in warnings(records, "--length", "1200")[0]
