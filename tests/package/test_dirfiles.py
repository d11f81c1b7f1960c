"""Dirfiles, by the Dirfile Standards: every line is understood, or refused with its number."""

import gzip

import numpy as np
import pytest

VALUES = np.arange(300, 308)
LITTLE, BIG = VALUES.astype("<u2").tobytes(), VALUES.astype(">u2").tobytes()


@pytest.fixture
def dirfile(tmp_path):
    def dirfile(files):
        for name, content in files.items():
            (path := tmp_path / "top/in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return "top/in"

    return dirfile


@pytest.mark.parametrize(
    ("files", "name"),
    [
        ({"format": "/ENDIAN big\na RAW UINT16 1\n", "a": BIG}, "a"),
        ({"format": "/ENCODING gzip\na RAW UINT16 2", "a.gz": gzip.compress(LITTLE)}, "a"),
        ({"format": "a RAW UINT16 1", "a.txt": "".join(f"{each}\n" for each in VALUES)}, "a"),
        ({"format": "a\\x20b\\u00e9 RAW UINT16 1", "a bé": LITTLE}, "a bé"),
        ({"format": "/INCLUDE ../more p_ _s", "../more": "a RAW u 1", "../a": LITTLE}, "p_a_s"),
        ({"format": "/VERSION 10\n/NAMESPACE n\na RAW UINT16 1", "a": LITTLE}, "n.a"),
    ],
    ids=["big", "gzip", "text", "escapes", "parent", "namespace"],
)
def test_values_come_in_and_go_back(dirfile, imported, cli, tmp_path, files, name):
    def values(source):
        return {
            name: each.tolist() for name, each in imported(source, "--allow-outside")[0].items()
        }

    assert values(dirfile(files)) == {name: VALUES.tolist()}
    cli("export", "out", "back")
    assert {path.name for path in tmp_path.iterdir()} == {"top", "out", "back"}
    assert not list((tmp_path / "back").rglob("*.gz"))
    assert values("back") == {name: VALUES.tolist()}


@pytest.mark.parametrize(
    "line", ["/endian big", "/ENDIAN middle", "b RAW", "b NONSENSE a", '"b RAW u 1', "a RAW u 1"]
)
def test_no_line_is_skipped(dirfile, refused, line):
    assert "line 2" in refused(dirfile({"format": f"a RAW UINT16 1\n{line}\n", "a": LITTLE}))


def test_utf16_and_old_line_ends_are_refused(dirfile, refused):
    assert "it is UTF-16" in refused(
        dirfile({"format": "a RAW u 1\n".encode("utf-16"), "a": LITTLE})
    )
    assert "carriage return" in refused(dirfile({"format": "# notes\ra RAW u 1\r", "a": LITTLE}))
    assert "carriage return" in refused(dirfile({"format": "a RAW u 1\rb RAW u 1\r", "a": LITTLE}))


def test_such_formats_from_release_0_4_come_back(cli, root, tmp_path):
    cli("export", root / "tests/data/import-0.4-utf16.h5", "back")
    assert (tmp_path / "back/format").read_text("utf-16") == "a RAW UINT8 1\n/INCLUDE mac\n"
    assert (tmp_path / "back/mac").read_bytes() == b"# notes\rb RAW UINT8 1\r"
    assert [(tmp_path / "back" / name).read_bytes() for name in "ab"] == [b"abc", b"def"]
