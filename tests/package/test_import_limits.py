"""`import` reads all of its input or none, within bounds, and only what `export` can give back."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import pytest

DATA = np.arange(4000, dtype="<i2")
HALVES = DATA[:2000].tobytes(), DATA[2000:].tobytes()


@pytest.mark.parametrize(
    ("module", "between", "after", "is_valid"),
    [
        (lzma, bytes(4), bytes(100_000), True),
        (bz2, b"", b"", True),
        (lzma, bytes(3), b"", False),
        (lzma, b"junk", b"", False),
        (lzma, b"", b"\xfd7z", False),
        (bz2, bytes(4), b"", False),
        (bz2, b"", b"B", False),
        (gzip, b"junk", b"", False),
    ],
)
def test_every_stream_is_read_or_the_file_is_refused(
    imported, refused, tmp_path, module, between, after, is_valid
):
    (tmp_path / "in").write_bytes(between.join(map(module.compress, HALVES)) + after)
    if is_valid:
        assert np.array_equal(imported("in", "--dtype=int16")[0]["waveforms"], DATA)
    else:
        assert "damaged or cut short" in refused("in", "--dtype=int16")


def npy_header(count):
    fields = {"descr": "<i2", "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()


def wav(size, magic=b"RIFF", channels=2, width=2, extra=b""):
    format = struct.pack(
        "<4sIHHIIHH", b"fmt ", 16, 1, channels, 8000, 0, channels * width, 8 * width
    )
    return magic + bytes(4) + b"WAVE" + extra + format + struct.pack("<4sI", b"data", size)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (npy_header(2**55), "there is space to unpack only"),
        (npy_header(5), "more bytes follow the 138 that it declares"),
        (wav(8), "more bytes follow the 52 that it declares"),
    ],
)
def test_nothing_is_unpacked_past_its_header(refused, tmp_path, header, message):
    # A reader that went on to the end would complain of the junk instead.
    (tmp_path / "in.gz").write_bytes(
        gzip.compress(header) + gzip.compress(bytes(1 << 20)) * 50 + b"junk"
    )
    assert message in refused("in.gz")


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_zip_members_of_every_method(imported, tmp_path, method):
    with zipfile.ZipFile(tmp_path / "in.npz", "w", method) as archive:
        archive.writestr("a.npy", npy_header(4000) + DATA.tobytes())
    assert np.array_equal(imported("in.npz")[0]["a"], DATA)


@pytest.mark.parametrize(
    "header",
    [
        wav(0x7FFFF000 // 20 * 20, channels=10),
        wav(0x80000000, channels=10),
        wav(2**32 - 1, b"BW64", 10, extra=struct.pack("<4sIQQQI", b"ds64", 28, 0, 8000, 0, 0)),
    ],
)
def test_wav_files_from_a_pipe_and_bw64(imported, cli, tmp_path, header):
    (tmp_path / "in.wav").write_bytes(header + DATA.tobytes())
    assert np.array_equal(imported("in.wav")[0]["waveforms"], DATA.reshape(-1, 10))
    cli("export", "out", "back.wav")
    assert (tmp_path / "back.wav").read_bytes() == header + DATA.tobytes()


def test_a_wav_file_is_refused_for_its_true_cause(refused, tmp_path):
    (tmp_path / "in.wav").write_bytes(wav(8000, width=5) + DATA.tobytes())
    assert "its samples have 40 bits" in refused("in.wav")


def test_an_array_with_a_line_feed_in_its_name_comes_back(cli, refused, tmp_path):
    np.savez(tmp_path / "odd.npz", **{"a.npy\nb": DATA})
    assert "cannot be given back" in refused("odd.npz")
    np.savez(tmp_path / "in.npz", **{"a\nb": DATA, "c": DATA})
    cli("import", "in.npz", "out")
    cli("export", "out", "back.npz")
    assert list(np.load(tmp_path / "back.npz")) == ["a\nb", "c"]


@pytest.fixture
def dirfile(tmp_path):
    def dirfile(files):
        for name, content in files.items():
            (path := tmp_path / "d" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return "d"

    return dirfile


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {
                "format": "a RAW UINT8 1\n/INCLUDE a/format",
                "a/format": "",
                "a.gz": gzip.compress(b"1"),
            },
            "both a field's file and a folder",
        ),
        (
            {"format": "format RAW UINT8 1\n/ENCODING gzip", "format.gz": gzip.compress(b"1")},
            "both a field's file and a folder or a text",
        ),
        ({"format": "a RAW FLOAT64 1", "a.sie": struct.pack("<qd", 2**47, 1)}, "space to unpack"),
        ({"format": "/INCLUDE f\n" * 3, "f": "\n" * 400_000}, "over 1000000 lines"),
        ({"format": "/INCLUDE f\n" * 70, "f": "#" * (1 << 20)}, "64 MiB"),
    ],
)
def test_dirfiles_that_are_refused(refused, dirfile, files, message):
    assert message in refused(dirfile(files))


@pytest.mark.parametrize(("version", "number"), [(8, 10), (9, 8)])
def test_octal_came_with_version_9(imported, dirfile, version, number):
    format = f"/VERSION {version}\nn CONST UINT8 010\na RAW UINT8 n\nb RAW UINT8 010"
    attributes = imported(dirfile({"format": format, "a": bytes(40), "b": bytes(40)}))[1]
    assert attributes["a"]["samples_per_frame"] == attributes["b"]["samples_per_frame"] == number


def test_files_outside_a_dirfile_draw_a_warning_and_are_never_quoted(
    cli, refused, dirfile, tmp_path
):
    dirfile({"format": "/INCLUDE ../more", "../more": "SECRET words"})
    assert "SECRET" not in (said := refused("d"))
    assert "../more, line 1" in said
    dirfile({"format": "a RAW UINT8 1"})
    (tmp_path / "d/a.txt").symlink_to("../more")
    assert "SECRET" not in refused("d", "--allow-outside")
    dirfile({"../more": "7\n"})
    assert (
        "a.txt was read, though it lies outside"
        in cli("import", "d", "out", "--allow-outside").stderr
    )


@pytest.mark.parametrize(("text", "stream"), [("/ALIAS v a", "stdout"), ("# notes\n\n", "stderr")])
def test_a_fragment_from_outside_draws_one_warning(cli, dirfile, text, stream):
    dirfile({"format": "a RAW UINT8 1\n/INCLUDE ../more", "../more": text, "a": b"1"})
    done = cli("import", "d", "out")
    assert "../more was read, though it lies outside" in getattr(done, stream)
    assert (done.stdout + done.stderr).count("warning") == 1


@pytest.mark.parametrize("kind", ["npz", "dirfile"])
def test_imports_by_release_0_3_come_back(cli, root, tmp_path, kind):
    cli("export", root / f"tests/data/import-0.3-{kind}.h5", "back")
    squares = (np.arange(3000) ** 2 % 251).astype(">i2")
    if kind == "npz":
        arrays = np.load(tmp_path / "back")
        assert np.array_equal(arrays["a"], squares)
        assert np.array_equal(arrays["b\nc"], squares.reshape(30, 100).T / 4)
    else:
        assert (tmp_path / "back/format").read_text() == "/ENDIAN big\n/INCLUDE sub/format\n"
        assert (tmp_path / "back/sub/a").read_bytes() == squares.tobytes()
