"""What `recover` keeps of a damaged file, and what it says about the rest."""

import io
import itertools
import json
import os
import re
import signal
import sys
from subprocess import PIPE, Popen

import h5py
import hdf5plugin
import numpy as np
import pytest

import deltarice
from deltarice import _hdf5
from deltarice._tool.recover import trial
from deltarice._tool.recover.run import recover

from .test_recover import CHECKED, KINDS, ROWS, feed, start


@pytest.fixture
def closed(tmp_path):
    def closed(libver="latest", rows=1000, is_killed=False):
        file, appenders = start(tmp_path / "in.h5", {"x": KINDS["classic"]}, libver, swmr=False)
        with file:
            feed(appenders, 0, rows)
            deltarice.close_all(appenders)
            places = [file["x"].id.get_chunk_info(row).byte_offset for row in (400, rows - 1)]
            killed = (tmp_path / "in.h5").read_bytes()
        return bytearray(killed if is_killed else (tmp_path / "in.h5").read_bytes()), places

    return closed


def entry_of(report, name):
    (entry,) = (entry for entry in report["datasets"] if entry["name"] == name)
    return entry


def rows_of(report, name):
    counts = "kept", "dropped", "lost", "never_written"
    return tuple(entry_of(report, name)[f"rows_{count}"] for count in counts)


def mended(tmp_path, content, salvage=False):
    """The report, and the output as an open file."""
    (tmp_path / "in.h5").write_bytes(content)
    report = recover(tmp_path / "in.h5", tmp_path / "out.h5", True, salvage)
    return report, h5py.File(io.BytesIO((tmp_path / "out.h5").read_bytes()))


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_good_rows_behind_a_bad_one(cli, tmp_path, closed, libver):
    content, places = closed(libver, is_killed=True)
    for place in places:
        content[place + 12] ^= 1
    (tmp_path / "in.h5").write_bytes(content)
    text = cli("recover", "in.h5", "out.h5", status=1).stdout
    assert "598 good rows lie behind" in text
    assert text.endswith("keep the input, in.h5\n")
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file["x"], ROWS[:400])
    assert "--force" in cli("recover", "in.h5", "out.h5", status=1).stderr
    done = cli("recover", "in.h5", "out.h5", "--salvage", "--force", "--json", status=1)
    found = json.loads(done.stdout)
    assert [(loss["start"], loss["stop"]) for loss in found["lost"]] == [([400, 0], [401, 24])]
    assert rows_of(found, "/x") == (998, 1, 1, 0)
    assert "fletcher32" in entry_of(found, "/x")["cause"]
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file["x"], ROWS[:999] * (np.arange(999) != 400)[:, None])


def test_a_closed_file_is_never_shortened(tmp_path, closed):
    content, places = closed()
    content[places[0] + 12] ^= 1
    report, file = mended(tmp_path, content)
    assert (rows_of(report, "/x"), report["complete"]) == ((999, 0, 1, 0), False)
    assert np.array_equal(file["x"], ROWS[:1000] * (np.arange(1000) != 400)[:, None])


@pytest.mark.parametrize(("libver", "block"), [("earliest", b"TREE\1\0"), ("latest", b"EADB")])
def test_salvage_goes_past_a_damaged_index_block(cli, tmp_path, closed, libver, block):
    content, places = closed(libver)
    at = content.index(block, places[0])
    content[at : at + 100] = bytes(100)
    (tmp_path / "in.h5").write_bytes(content)
    for words in ["verify", "in.h5"], ["inspect", "in.h5"], ["compress", "in.h5", "out.h5"]:
        assert "deltarice recover" in cli(*words, status=1).stderr
    for words in ["compress", "in.h5", "out.h5"], ["export", "in.h5", "x.npy", "--dataset=x"]:
        (loss,) = json.loads(cli(*words, "--salvage", "--json", status=1).stdout)["lost"]
    expected = ROWS[:1000].copy()
    expected[loss["start"][0] : loss["stop"][0]] = 0
    assert 0 < loss["stop"][0] - loss["start"][0] <= 128
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file["x"], expected)
    assert np.array_equal(np.load(tmp_path / "x.npy"), expected)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_what_hdf5_cannot_read_is_listed_and_left_out(cli, tmp_path, closed, libver):
    content, _ = closed(libver)
    with h5py.File(tmp_path / "in.h5") as file:
        header = h5py.h5o.get_info(file["settings"].id).addr
    content[header : header + 16] = bytes(16)
    content[content.index(b"GCOL")] = 0
    (tmp_path / "in.h5").write_bytes(content)
    found = json.loads(cli("recover", "in.h5", "out.h5", "--json", status=1).stdout)
    assert [each["name"] for each in found["unreadable"]] == ["/: attribute run", "/settings"]
    assert [each["dataset"] for each in found["lost"]] == ["/names"]
    with h5py.File(tmp_path / "out.h5") as file:
        assert (list(file), list(file.attrs)) == (["alias", "names", "x"], [])
        assert np.array_equal(file["x"], ROWS[:1000])


def test_zeros_are_kept_but_no_checksum_vouches_for_them(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w", libver="latest") as file:
        file.create_dataset("x", data=[1, 0, 2], maxshape=(None,), chunks=(1,), fletcher32=True)
    (entry,) = recover(tmp_path / "in.h5", tmp_path / "out.h5", False, False)["datasets"]
    assert (entry["rows_kept"], entry["checksum"]) == (3, False)


@pytest.mark.parametrize("is_switched_off", [False, True])
def test_which_missing_chunks_make_a_row_bad(tmp_path, is_switched_off):
    with h5py.File(tmp_path / "live.h5", "w", libver="latest") as file:
        growing = file.create_dataset("x", (12, 3), "i2", maxshape=(None, 3), chunks=(1, 1))
        growing[:10, 0] = growing[: 4 if is_switched_off else 10, 1] = 1
        file.create_dataset("fixed", (12,), "i2", chunks=(1,))[3:5] = 1
        file.flush()
        killed = (tmp_path / "live.h5").read_bytes()
    report, _ = mended(tmp_path, killed)
    assert rows_of(report, "/x") == ((4, 8, 0, 0) if is_switched_off else (10, 2, 0, 0))
    assert rows_of(report, "/fixed") == (2, 0, 0, 10)
    report, _ = mended(tmp_path, killed, salvage=True)
    assert rows_of(report, "/x") == ((9, 2, 1, 0) if is_switched_off else (10, 2, 0, 0))


def test_the_source_of_a_virtual_dataset_keeps_its_length(tmp_path):
    with h5py.File(tmp_path / "live.h5", "w", libver="latest") as file:
        file.create_dataset("x", (12,), "i2", maxshape=(None,), chunks=(1,))[:10] = 1
        layout = h5py.VirtualLayout((12,), "i2")
        layout[:] = h5py.VirtualSource(".", "x", (12,))
        file.create_virtual_dataset("view", layout)
        file.flush()
        report, out = mended(tmp_path, (tmp_path / "live.h5").read_bytes())
    assert list(out["view"]) == [1] * 10 + [0] * 2
    assert {loss["dataset"] for loss in report["lost"]} == {"/x", "/view"}


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("limits", [(None, 24), (None, None), (6000, 24), (5000, 24)])
@pytest.mark.parametrize("filters", [{}, CHECKED])
def test_a_cut_keeps_the_chunks_before_it(tmp_path, libver, limits, filters):
    with h5py.File(tmp_path / "whole.h5", "w", libver=libver, rdcc_nbytes=0) as file:
        shape = {"maxshape": limits, "chunks": (1, 24)}
        dataset = file.create_dataset("x", data=ROWS[:5000], **shape, **filters)
        chunks = map(dataset.id.get_chunk_info, range(len(dataset)))
        ends = [chunk.byte_offset + chunk.size for chunk in chunks]
    content = (tmp_path / "whole.h5").read_bytes()
    for size in np.linspace(0.3, 0.99, 5) * len(content):
        report, file = mended(tmp_path, content[: int(size)], salvage=True)
        is_right = (file["x"][...] == ROWS[: len(file["x"])]).all(axis=1)
        # A B-tree has the newest entries, and those between its leaves, in nodes that come later.
        slack = 0.03 if libver == "earliest" or limits[1] is None else 0
        assert is_right.sum() >= (1 - slack) * np.count_nonzero(np.array(ends) <= size) - 1
        assert (is_right.sum(), report["complete"]) == (entry_of(report, "/x")["rows_kept"], False)


@pytest.mark.parametrize("second_chunks", [(1, 24), (1, 12)])
def test_a_stray_leaf_needs_exactly_one_owner(tmp_path, second_chunks):
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_dataset("a", data=ROWS[:500], chunks=(1, 24))
        file.create_dataset("b", data=ROWS[500:1000], chunks=second_chunks)
    content = (tmp_path / "whole.h5").read_bytes().replace(b"TREE\1\1", bytes(6))
    report, file = mended(tmp_path, content)
    is_clear = second_chunks != (1, 24)
    assert not report["complete"]
    assert ("found by a search" in str(report["unreadable"])) == is_clear
    assert np.array_equal([*file["a"], *file["b"]], ROWS[:1000] * is_clear)


@pytest.mark.parametrize(
    ("libver", "block", "keeps_names"),
    [
        ("earliest", b"TREE\0", True),
        ("earliest", b"HEAP", False),
        ("earliest", b"SNOD", False),
        ("latest", b"BTHD\0\5", True),
        ("latest", b"BTIN\0\5", True),
        ("latest", b"BTLF\0\5", True),
        ("latest", b"FHIB", True),
        ("latest", b"FHDB", False),
        ("latest", b"FRHP", False),
        ("latest", b"OHDR", False),
    ],
)
def test_no_member_is_lost_with_a_part_of_the_root_group(tmp_path, libver, block, keeps_names):
    with h5py.File(tmp_path / "whole.h5", "w", libver=libver) as file:
        for number in range(100):
            file[f"sweep {number}"] = [number]
    content = (tmp_path / "whole.h5").read_bytes()
    report, file = mended(tmp_path, content.replace(block, bytes(len(block)), 1))
    named = {name: each[0] for name, each in file.items() if name != "lost+found"}
    orphans = [file[name][0] for name in report["orphans"]]
    assert all(name == f"sweep {number}" for name, number in named.items())
    assert sorted([*named.values(), *orphans]) == list(range(100))
    assert (not orphans, report["complete"]) == (keeps_names, block == b"FHIB")


def test_large_attributes_outlive_their_index(tmp_path):
    with h5py.File(tmp_path / "whole.h5", "w", libver="latest") as file:
        for number in range(40):
            file.attrs[f"a{number}"] = np.arange(number * 500)
    _, file = mended(
        tmp_path, (tmp_path / "whole.h5").read_bytes().replace(b"BTIN\0\x08", bytes(6))
    )
    assert len(file.attrs) == 39  # The lost node listed one itself.
    assert all(
        np.array_equal(each, np.arange(int(name[1:]) * 500)) for name, each in file.attrs.items()
    )


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_flipped_bit_in_a_header_loses_the_dataset(tmp_path, closed, is_killed):
    content, _ = closed(is_killed=is_killed)
    content[content.index(b"\x10\x08\0\0\2\0\0\0") + 1] ^= 1  # The byte order.
    report, file = mended(tmp_path, content, salvage=True)
    assert [each["name"] for each in report["unreadable"]] == ["/x"]
    assert (list(file), report["complete"]) == (["alias", "names", "settings"], False)
    assert report["unexplained_bytes"] > 30_000


@pytest.mark.parametrize(
    ("swmr", "flushed", "status"),
    [(False, 10, 1), (False, 20_000, 1), (True, 10, 1), (True, 20_000, 0)],
)
def test_rows_that_were_never_flushed_are_unexplained(cli, tmp_path, swmr, flushed, status):
    libver = "latest" if swmr else "earliest"
    with h5py.File(tmp_path / "live.h5", "w", libver=libver, rdcc_nbytes=0) as file:
        dataset = file.create_dataset(
            "x", data=ROWS[:flushed], maxshape=(None, 24), chunks=(10, 24)
        )
        if swmr:
            file.swmr_mode = True
        file.flush()
        dataset.resize(flushed + 5000, 0)
        dataset[flushed:] = ROWS[:5000]
        (tmp_path / "in.h5").write_bytes((tmp_path / "live.h5").read_bytes())
    found = json.loads(cli("recover", "in.h5", "out.h5", "--json", status=status).stdout)
    assert rows_of(found, "/x") == (flushed, 0, 0, 0)
    assert 1 <= found["unexplained_bytes"] / ROWS[:5000].nbytes < 1.2


@pytest.mark.skipif(sys.platform != "linux", reason="the fault reaches the child by fork")
@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_hang_or_a_crash_costs_one_object(tmp_path, closed, monkeypatch, fault):
    def scan(dataset, progress):
        if dataset.shape == (2,):
            # Like a loop in HDF5, `sum` lets no handler of a signal run.
            os.kill(os.getpid(), signal.SIGKILL) if fault == "crash" else sum(itertools.repeat(0))
        return []

    monkeypatch.setattr(trial, "scan", scan)
    report, file = mended(tmp_path, closed()[0])
    assert report["unreadable"] == [{"name": "/names", "cause": "HDF5 hangs or crashes on it"}]
    assert np.array_equal(file["x"], ROWS[:1000])


@pytest.mark.skipif(sys.platform != "linux", reason="the fault reaches the child by fork")
def test_sigterm_ends_it_while_hdf5_hangs(tmp_path, closed):
    closed()
    program = """if True:
        import itertools, os
        from deltarice._tool.cli.main import main
        from deltarice._tool.recover import trial
        trial.end_when_stuck = bool
        trial.scan = lambda *_: print(os.getpid(), flush=True) or sum(itertools.repeat(0))
        main(["recover", "in.h5", "out.h5"])
    """
    with Popen([sys.executable, "-c", program], cwd=tmp_path, stdout=PIPE) as command:
        command.stdout.readline()
        command.terminate()
        # The pipe ends only when the child has ended too.
        assert (command.stdout.read(), command.wait()) == (b"", 128 + signal.SIGTERM)
    assert os.listdir(tmp_path) == ["in.h5"]


@pytest.mark.slow
def test_an_array_with_pages_is_written_anew(tmp_path):
    data = np.arange(140_000, dtype="i4")
    with h5py.File(tmp_path / "whole.h5", "w", libver="latest") as file:
        file.create_dataset("x", data=data, maxshape=(None,), chunks=(1,))
    content = (tmp_path / "whole.h5").read_bytes().replace(b"EAHD", bytes(4))
    report, file = mended(tmp_path, content)
    assert report["complete"]
    assert np.array_equal(file["x"], data)


def test_a_healthy_file_that_our_parser_cannot_read_is_copied(tmp_path):
    with h5py.File(tmp_path / "whole.h5", "w", libver="latest") as file:
        gcpl = h5py.h5p.create(h5py.h5p.GROUP_CREATE)
        _hdf5.call("H5Pset_deflate", gcpl, 6)
        group = h5py.Group(h5py.h5g.create(file.id, b"g", gcpl=gcpl))
        for number in range(20):
            group[str(number)] = number
    report, _ = mended(tmp_path, content := (tmp_path / "whole.h5").read_bytes())
    assert (report["complete"], (tmp_path / "out.h5").read_bytes() == content) == (True, True)
    assert "links are compressed" in report["warnings"][0]


def test_a_deleted_dataset_is_an_orphan_for_recover_but_not_for_salvage(cli, tmp_path):
    with h5py.File(tmp_path / "whole.h5", "w", libver="latest") as file:
        file["deleted"] = ROWS[:100]
        file.create_dataset("x", data=ROWS[:100], maxshape=(None, 24), chunks=(1, 24))
        file.flush()
        del file["deleted"]
    content = (tmp_path / "whole.h5").read_bytes()
    assert mended(tmp_path, content)[0]["complete"]
    report, file = mended(tmp_path, content.replace(b"EAHD", bytes(4)))
    assert (report["lost"], report["complete"]) == ([], False)
    assert np.array_equal(file[report["orphans"][0]], ROWS[:100])
    cli("compress", "in.h5", "small.h5", "--salvage")
    with h5py.File(tmp_path / "small.h5") as file:
        assert list(file) == ["x"]


def test_fletcher32_is_checked_under_a_filter_that_is_missing(tmp_path):
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        unknown = {"compression": 60_000, "allow_unknown_filter": True, "fletcher32": True}
        dataset = file.create_dataset("x", (2, 4), "u1", chunks=(1, 4), **unknown)
        dataset.id.write_direct_chunk((0, 0), b"\0\1\1\0\1\0")
        dataset.id.write_direct_chunk((1, 0), b"\0\2\1\0\1\0")
    report, file = mended(tmp_path, (tmp_path / "whole.h5").read_bytes())
    assert (rows_of(report, "/x"), "60000" in report["warnings"][0]) == ((1, 0, 1, 0), True)
    assert file["x"].id.read_direct_chunk((0, 0)) == (0, b"\0\1\1\0\1\0")


@pytest.mark.parametrize("is_deleted", [True, False], ids=["deleted", "discarded"])
@pytest.mark.parametrize(
    ("libver", "limits"),
    [("earliest", (None, 128)), ("latest", (None, None)), ("latest", (None, 128))],
)
def test_freed_blocks_do_not_pass_for_the_index(tmp_path, libver, limits, is_deleted):
    storage = {"chunks": (1, 128), "maxshape": limits, "fletcher32": True}
    with h5py.File(tmp_path / "in.h5", "w", libver=libver) as file:
        file.create_dataset("x", data=np.full((300, 128), 666, "i4"), **storage)
        file["last"] = np.ones(999)
    with h5py.File(tmp_path / "in.h5", "a", libver=libver) as file:
        if is_deleted:
            del file["x"]
            file.create_dataset("x", (300, 128), "i4", **storage)[:10] = 1
        else:
            file["x"].resize(10, 0)
            file["x"].resize(300, 0)
        expected = file["x"][...]
    good = (tmp_path / "in.h5").read_bytes()
    starts = [found.start() for found in re.finditer(rb"TREE\x01|BT[HIL]|EA[HISD]", good)]
    for at, damage in itertools.product(starts, [None, bytes(64)]):
        damage = damage or bytes([good[at] ^ 1])
        report, file = mended(tmp_path, good[:at] + damage + good[at + len(damage) :])
        is_listed = np.zeros(300, bool)
        for loss in report["lost"]:
            is_listed[loss["start"][0] : loss["stop"][0]] = True
        assert len(damage) > 1 or not (report["lost"] or report["unreadable"])
        for first, end in re.findall(r"rows (\d+):(\d+) were found", str(report["unreadable"])):
            is_listed[int(first) : int(end)] = True
        if "x" in file:
            assert np.array_equal(file["x"][...][~is_listed], expected[~is_listed]), at


def test_an_attribute_whose_name_has_lost_its_final_zero(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_group("g").attrs["name"] = 7
    content = (tmp_path / "in.h5").read_bytes().replace(b"name\0", b"name\4")
    report, file = mended(tmp_path, content)
    # HDF5 1.10 refuses such an attribute, and later versions read it.
    is_read = h5py.version.hdf5_version_tuple >= (1, 12)
    assert (dict(file["g"].attrs), report["complete"]) == ({"name": 7} if is_read else {}, is_read)


def test_what_a_filter_prints_stays_out_of_the_json(cli, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        values = np.arange(1000, dtype="i2") // 9
        chunk = file.create_dataset("x", data=values, **hdf5plugin.LZ4()).id.get_chunk_info(0)
    with (tmp_path / "in.h5").open("r+b") as raw:
        raw.seek(chunk.byte_offset + 30)
        raw.write(bytes(chunk.size - 30))
    assert json.loads(cli("recover", "in.h5", "out.h5", "--json", status=1).stdout)["lost"]
    assert json.loads(cli("verify", "in.h5", "--json", status=1).stdout)["bad_chunks"]
