"""A rerun on a folder skips only what this command would have written from this input."""

import os
import shutil

import h5py
import pytest


@pytest.fixture
def folder(cli, tmp_path, waveforms):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/a.h5", "w") as file:
        file.create_dataset("x", data=waveforms(20, 3000), chunks=(10, 3000), fletcher32=True)
    (tmp_path / "in/notes").write_text("one")
    cli("compress", "in", "out")
    return tmp_path / "in"


def errors(report, *words):
    files = report(*words, status=1)["files"]
    return {os.path.basename(each["file"]): each["error"] for each in files if "error" in each}


def flip_and_keep_the_time(path, at):
    before, content = path.stat(), bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_the_same_work_is_skipped_even_after_a_move_or_a_change_of_mode(report, folder, tmp_path):
    assert report("compress", "in", "out", "--jobs", "2", "--salvage")["totals"]["skipped"] == 2
    (folder / "a.h5").chmod(0o444)
    shutil.copytree(folder, tmp_path / "restored")
    shutil.copytree(tmp_path / "out", tmp_path / "moved")
    for pair in ("in", "out"), ("restored", "moved"):
        assert report("compress", *pair)["totals"]["skipped"] == 2


def test_another_input_of_the_same_size_and_time(report, folder):
    flip_and_keep_the_time(folder / "a.h5", -100)
    flip_and_keep_the_time(folder / "notes", 0)
    found = errors(report, "compress", "in", "out")
    assert ["another input" in found[name] for name in ("a.h5", "notes")] == [True, True]


@pytest.mark.parametrize(
    "words", [["decompress"], ["compress", "--adaptive"], ["compress", "-m", "4"]]
)
def test_another_command_or_other_options(report, folder, words):
    (text,) = errors(report, *words, "in", "out").values()
    assert "--force would replace it: it was made by another command, or with other options" in text
    assert report(*words, "in", "out", "--force")["totals"]["converted"] == 1
    assert report(*words, "in", "out")["totals"]["skipped"] == 2


def test_a_salvaged_output_never_counts_as_finished(cli, report, folder):
    flip_and_keep_the_time(folder / "a.h5", -100)
    assert report("compress", "in", "out", "--salvage", "--force", status=1)["totals"]["salvaged"]
    for flags in [], ["--salvage"]:
        assert "it was salvaged" in errors(report, "compress", "in", "out", *flags)["a.h5"]


def test_outputs_that_something_else_made(cli, report, folder, tmp_path):
    cli("compress", "in/a.h5", "out/a.h5", "--force", "--adaptive")
    assert "it has been changed since" in errors(report, "compress", "in", "out")["a.h5"]
    shutil.rmtree(tmp_path / "out/.deltarice-records")
    assert "no record" in errors(report, "compress", "in", "out")["notes"]


def test_the_records_are_neither_copied_nor_compared(report, folder):
    assert report("decompress", "out", "plain")["totals"]["files"] == 2
    assert report("verify", "plain", "--against", "out")["totals"]["verified"] == 2


def test_the_totals_count_files_that_are_only_copied(cli, report, folder):
    assert "import" not in cli("compress", "in", "out", "--force").stdout
    (folder / "wave0.dat").write_bytes(bytes(10**6))
    totals = report("compress", "in", "all")["totals"]
    for key, top in ("bytes_before", folder), ("bytes_after", folder.with_name("all")):
        assert totals[key] == sum(path.stat().st_size for path in top.iterdir() if path.is_file())
    assert "only copied: 1 MB. `deltarice import`" in cli("compress", "in", "more").stdout
