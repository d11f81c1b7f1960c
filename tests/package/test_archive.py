"""Before and after a migration: checksums, dry runs, comparisons, times, salvage and space."""

import os
import shutil

import h5py
import numpy as np
import pytest

import deltarice


def damage(path, name, chunk_offset):
    with h5py.File(path) as file:
        info = file[name].id.get_chunk_info_by_coord(chunk_offset)
    with open(path, "r+b") as raw:
        raw.seek(info.byte_offset + info.size // 2)
        raw.write(b"\xff\x00\xff\x55")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], True),
        (["--no-checksum"], False),
        (["--adaptive"], False),
        (["--adaptive", "--checksum"], True),
    ],
)
def test_classic_datasets_get_a_checksum_by_default(
    report, raw, tmp_path, waveforms, flags, expected
):
    np.save(tmp_path / "in.npy", waveforms(100, 3000))
    for command, source in ("compress", raw), ("import", "in.npy"):
        assert (
            report(command, source, "out.h5", "--force", *flags)["datasets"][0]["fletcher32"]
            == expected
        )


def test_verify_counts_the_chunks_with_no_checksum_in_a_folder(cli, report, tmp_path, waveforms):
    (tmp_path / "d").mkdir()
    for name, fletcher32 in ("a", False), ("b", False), ("c", True):
        with h5py.File(tmp_path / f"d/{name}.h5", "w") as file:
            storage = {"chunks": (10, 500), "fletcher32": fletcher32, **deltarice.DeltaRice()}
            file.create_dataset("x", data=waveforms(30, 500), **storage)
    assert report("verify", "d")["totals"]["chunks_without_checksum"] == 6
    assert "no checksum, where a flipped bit can go unseen: 6" in cli("verify", "d").stdout


@pytest.mark.parametrize("flags", [[], ["--adaptive"]])
def test_a_dry_run_writes_nothing_and_estimates_well(cli, report, tmp_path, waveforms, flags):
    (tmp_path / "in/sub").mkdir(parents=True)
    with h5py.File(tmp_path / "in/sub/a.h5", "w") as file:
        file["x"] = waveforms(2000, 3000)
        file.create_dataset("y", data=waveforms(200, 1000, noise=30), compression="gzip")
    (tmp_path / "in/notes").write_text("text")
    (tmp_path / "in/link").symlink_to("notes")
    before = sorted(tmp_path.rglob("*"))
    planned = report("compress", "in/sub/a.h5", "a.h5", "--dry-run", *flags)
    assert "estimated: nothing was written" in cli("compress", "in", "out", "--dry-run").stdout
    assert sorted(tmp_path.rglob("*")) == before
    done = report("compress", "in/sub/a.h5", "a.h5", *flags)
    for guess, found in zip(
        [planned, *planned["datasets"]], [done, *done["datasets"]], strict=True
    ):
        assert guess["bytes_after"] == pytest.approx(found["bytes_after"], rel=0.05)
        assert guess.get("options") == found.get("options")


@pytest.fixture
def migrated(cli, tmp_path, raw):
    (tmp_path / "in").mkdir()
    raw.rename(tmp_path / "in/a.h5")
    (tmp_path / "in/notes").write_text("text")
    (tmp_path / "in/link").symlink_to("a.h5")
    for name in "a.h5", "notes":
        os.utime(tmp_path / "in" / name, (1e9, 1e9))
    cli("compress", "in", "out")
    return tmp_path / "in", tmp_path / "out"


def test_verify_against_a_file(cli, migrated):
    source, output = (folder / "a.h5" for folder in migrated)
    assert "It holds all that" in cli("verify", output, "--against", source).stdout
    assert "it is its input" in cli("verify", source, "--against", source, status=1).stdout
    with h5py.File(output, "r+") as file:
        file["x"][7, 7] += 1
    cli("verify", output)
    said = cli("verify", output, "--against", source, status=1).stdout
    assert "/x: the copy differs in its values\n" in said


def test_verify_against_a_folder(cli, report, migrated):
    source, output = migrated
    assert report("verify", output, "--against", source)["totals"]["verified"] == 3
    (output / "notes").write_text("test")
    (source / "new").write_text("")
    with h5py.File(source / "a.h5", "r+") as file:
        file.attrs["gain"] = 1
    said = cli("verify", output, "--against", source, status=1).stderr
    for cause in "notes: its bytes differ", "new: it is missing", "differs in its attributes":
        assert cause in said


@pytest.mark.parametrize("seconds", [-100, 100])
def test_outputs_keep_their_time_and_a_rerun_tells_stale_ones(report, migrated, seconds):
    source, output = migrated
    assert {(output / name).stat().st_mtime for name in ("a.h5", "notes")} == {1e9}
    assert report("compress", source, output)["totals"]["skipped"] == 3
    os.utime(source / "a.h5", (1e9 + seconds, 1e9 + seconds))
    totals = report("compress", source, output, status=1)["totals"]
    assert (totals["failed"], totals["skipped"]) == (1, 2)


@pytest.mark.parametrize(
    ("action", "storage"),
    [
        ("compress", {"compression": "gzip"}),
        ("compress", {"compression": "lzf", "fletcher32": True}),
        ("decompress", deltarice.Adaptive()),
        ("export", {**deltarice.DeltaRice(), "fletcher32": True}),
    ],
)
def test_salvage(cli, report, tmp_path, waveforms, action, storage):
    data = waveforms(100, 3000)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("x", data=data, chunks=(30, 1000), fillvalue=-7, **storage)
    for chunk_offset in (30, 1000), (90, 0):
        damage(tmp_path / "in.h5", "x", chunk_offset)
    data[30:60, 1000:2000] = data[90:, :1000] = -7
    words = action, "in.h5", "out.npy", *["--dataset", "x"] * (action == "export")
    assert "--salvage" in cli(*words, status=1).stderr
    assert not (tmp_path / "out.npy").exists()
    assert "/x[30:60, 1000:2000] is lost" in cli(*words, "--salvage", status=1).stdout
    lost = report(*words, "--salvage", "--force", status=1)["lost"]
    assert [(each["start"], each["stop"]) for each in lost] == [
        ([30, 1000], [60, 2000]),
        ([90, 0], [100, 1000]),
    ]
    if action == "export":
        assert np.array_equal(np.load(tmp_path / "out.npy"), data)
    else:
        with h5py.File(tmp_path / "out.npy") as file:
            assert np.array_equal(file["x"], data)


def test_salvage_mends_datasets_that_are_otherwise_left_alone(cli, report, tmp_path):
    (tmp_path / "in").mkdir()
    with h5py.File(path := tmp_path / "in/a.h5", "w") as file:
        file.create_dataset("x", data=np.arange(1000.0), chunks=(400,), compression="gzip")
        texts = np.array([str(at) for at in range(100)], h5py.string_dtype())
        file.create_dataset("t", data=texts, chunks=(50,), compression="gzip")
    damage(path, "x", (400,))
    damage(path, "t", (0,))
    assert report("compress", "in", "out", "--salvage", status=1)["totals"]["salvaged"] == 1
    cli("verify", "out")
    with h5py.File(tmp_path / "out/a.h5") as file:
        assert np.array_equal(file["x"], np.arange(1000.0) * (np.arange(1000) // 400 != 1))
        assert (file["t"][49], file["t"][50]) == (b"", b"50")


def test_unused_space_is_reported_and_reclaimed(cli, report, tmp_path, waveforms):
    data = waveforms(100, 1000)
    with h5py.File(tmp_path / "live.h5", "w", libver="v110") as file:
        storage = {"maxshape": (None, 1000), "chunks": (100, 1000), **deltarice.Adaptive()}
        dataset = file.create_dataset("x", (0, 1000), "i2", **storage)
        file.swmr_mode = True
        for row in range(100):
            dataset.resize(row + 1, 0)
            dataset[row] = data[row]
            dataset.flush()
    found = report("inspect", "live.h5")
    assert found["file_bytes"] == (tmp_path / "live.h5").stat().st_size
    assert found["unused_bytes"] > 0.9 * found["file_bytes"]
    assert "is unused" in cli("inspect", "live.h5").stdout
    done = report("compress", "live.h5", "out.h5")
    assert "left_alone" in done["datasets"][0]
    assert done["bytes_after"] < data.nbytes / 2
    assert report("inspect", "out.h5")["warnings"] == []


def test_variable_length_waveforms_get_no_ratio_and_are_not_called_unused(
    cli, report, tmp_path, waveforms
):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset("x", 300, h5py.vlen_dtype("i2"), **deltarice.Adaptive())
        for row, waveform in enumerate(waveforms(300, 3000)):
            dataset[row] = waveform[row:]
        file.attrs["log"] = "text" * 200_000
    found = report("inspect", "in.h5")
    assert (found["datasets"][0]["ratio"], found["warnings"]) == (None, [])
    for words in ("inspect", "in.h5"), ("compress", "in.h5", "out.h5"):
        assert "outside the chunks" in cli(*words).stdout


def virtual(path, shape, *sources):
    """Each source is an index, and a `VirtualSource`."""
    layout = h5py.VirtualLayout(shape, "i2")
    for index, source in sources:
        layout[index] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout, fillvalue=-1).attrs["gain"] = 2


@pytest.fixture
def nested(tmp_path, waveforms):
    """top.h5 reads middle.h5, which reads the two halves."""
    data = waveforms(40, 500)
    halves = []
    for at in 0, 20:
        with h5py.File(tmp_path / f"{at}.h5", "w") as file:
            storage = {"chunks": (5, 500), "maxshape": (None, 500), "compression": "gzip"}
            file.create_dataset("x", data=data[at : at + 20], **storage)
        halves.append((np.s_[at : at + 20], h5py.VirtualSource(f"{at}.h5", "x", (20, 500))))
    virtual(tmp_path / "middle.h5", data.shape, *halves)
    virtual(
        tmp_path / "top.h5", (30, 500), (..., h5py.VirtualSource("middle.h5", "x", data.shape)[10:])
    )
    return data[10:]


@pytest.mark.parametrize(
    ("fault", "lost"),
    [("is missing", (10, 30)), ("is too short", (10, 30)), ("chunk at (5, 0)", (15, 20))],
)
def test_a_fault_at_any_depth_of_a_virtual_dataset(cli, tmp_path, nested, fault, lost):
    export = "export", "top.h5", "out.npy", "--dataset", "x", "--force"
    damage(tmp_path / "0.h5", "x", (0, 0))  # top.h5 does not use this chunk.
    cli("verify", "top.h5")
    cli(*export)
    assert np.array_equal(np.load(tmp_path / "out.npy"), nested)
    if fault == "is missing":
        (tmp_path / "20.h5").unlink()
    elif fault == "is too short":
        with h5py.File(tmp_path / "20.h5", "r+") as file:
            file["x"].resize(12, 0)
    else:
        damage(tmp_path / "20.h5", "x", (5, 0))
    assert fault in cli("verify", "top.h5", status=1).stdout
    assert fault in cli(*export, status=1).stderr
    cli(*export, "--salvage", status=1)
    nested[slice(*lost)] = -1
    assert np.array_equal(np.load(tmp_path / "out.npy"), nested)


def test_more_sources_than_open_files(run, command, tmp_path):
    for row in range(100):
        with h5py.File(tmp_path / f"{row}.h5", "w") as file:
            file["x"] = np.full(5, row, "i2")
    virtual(
        tmp_path / "all.h5",
        (100, 5),
        *((row, h5py.VirtualSource(f"{row}.h5", "x", (5,))) for row in range(100)),
    )

    def limited(flag, words, **keywords):
        return run(
            "sh", "-c", f'ulimit {flag} 64 && exec "$0" {words}', command, cwd=tmp_path, **keywords
        )

    export = "export all.h5 out.npy --dataset x"
    assert "raise `ulimit -n`" in limited("-n", export, status=1).stderr
    limited("-n", "verify all.h5")
    limited("-Sn", export)
    assert np.array_equal(np.load(tmp_path / "out.npy")[:, 0], np.arange(100))


def series(file, name, pattern, count):
    """A virtual dataset that grows by a row for each file that `pattern` names."""
    target = h5py.h5s.create_simple((count, 500), (h5py.h5s.UNLIMITED, 500))
    target.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (1, 1), (1, 500))
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_virtual(target, os.fsencode(pattern), b"x", h5py.h5s.create_simple((500,)))
    h5py.h5d.create(file.id, name.encode(), h5py.h5t.STD_I16LE, target, dcpl)


def test_a_converted_folder_stands_without_its_input(cli, report, tmp_path, waveforms):
    data, source = waveforms(40, 500), tmp_path / "in"
    (source / "runs").mkdir(parents=True)
    (source / "top").mkdir()
    data.tofile(source / "runs/raw.dat")
    for name, values in ("a", data), ("row0", data[0]), ("row1", data[1]):
        with h5py.File(source / f"runs/{name}.h5", "w") as file:
            file["x"] = values
    halves = (
        (np.s_[:20], h5py.VirtualSource(source / "runs/a.h5", "x", data.shape)[:20]),
        (np.s_[20:], h5py.VirtualSource("../../in/runs/a.h5", "x", data.shape)[20:]),
    )
    virtual(source / "top/all.h5", data.shape, *halves)
    with h5py.File(source / "top/all.h5", "r+") as file:
        file["link"] = h5py.ExternalLink(source / "runs/a.h5", "x")
        file.create_dataset("raw", data.shape, "i2", external=str(source / "runs/raw.dat"))
        series(file, "series", source / "runs/row%b.h5", 2)
    assert report("compress", "in", "out")["totals"]["needing_other_files"] == 0
    cli("verify", "out", "--against", "in")
    shutil.rmtree(source)
    assert cli("verify", "out").stderr == ""
    with h5py.File(tmp_path / "out/top/all.h5") as file:
        assert all(np.array_equal(file[name], data) for name in ("x", "link", "raw"))
        assert np.array_equal(file["series"], data[:2])
        assert (file["x"].fillvalue, file["x"].attrs["gain"]) == (-1, 2)


def test_data_outside_the_folder_is_reported(cli, tmp_path, raw):
    (tmp_path / "in").mkdir()
    virtual(tmp_path / "in/all.h5", (100, 3000), (..., h5py.VirtualSource(raw, "x", (100, 3000))))
    for words in ("compress", "in", "out"), ("verify", "out"):
        done = cli(*words)
        assert "raw.h5 lies outside the folder" in done.stderr
        assert "missing or outside the folder: 1" in done.stdout


def test_verify_against_refuses_an_output_that_reads_its_input(cli, tmp_path, raw):
    with h5py.File(raw, "r+") as file:
        file["link"] = h5py.ExternalLink(raw, "x")
    cli("compress", raw, "out.h5")
    cli("verify", "out.h5", "--against", raw)
    with h5py.File(tmp_path / "out.h5", "r+") as file:
        assert file["link"] == file["x"]
        del file["link"]
        file["link"] = h5py.ExternalLink(raw, "x")
    assert "still needs" in cli("verify", "out.h5", "--against", raw, status=1).stdout
