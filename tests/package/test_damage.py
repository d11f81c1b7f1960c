"""Chunks of the wrong size, missing filters, and other trouble that must be named."""

import h5py
import hdf5plugin
import numpy as np
import pytest

import deltarice

PIPELINES = {
    "classic": dict(deltarice.DeltaRice(8, 1024)),
    "adaptive": dict(deltarice.Adaptive()),
    "shuffled": {**deltarice.DeltaRice(8, 1024), "shuffle": True, "fletcher32": True},
    "gzip": {"compression": "gzip"},
    "lzf": {"compression": "lzf"},
    "bitshuffle": dict(hdf5plugin.Bitshuffle()),
    "none": {},
}


@pytest.mark.parametrize("rows", [8, 2048])
@pytest.mark.parametrize("name", PIPELINES)
def test_a_chunk_of_the_wrong_size_is_an_error_in_every_command(cli, tmp_path, name, rows):
    with h5py.File(tmp_path / "in", "w") as file:
        other = file.create_dataset(
            None, data=np.full((rows, 1024), 7, "i2"), chunks=(rows, 1024), **PIPELINES[name]
        )
        dataset = file.create_dataset("x", (512, 1024), "i2", chunks=(512, 1024), **PIPELINES[name])
        dataset.id.write_direct_chunk((0, 0), other.id.read_direct_chunk((0, 0))[1])
        del other
    commands = [["compress", "out"], ["compress", "out", "--adaptive"], ["verify"], ["tune"]]
    if PIPELINES[name].get("compression") == 32025:
        commands += [["decompress", "out"], ["inspect"]]
    for verb, *rest in commands:
        done = cli(verb, "in", *rest, status=1)
        assert "/x: " in done.stdout + done.stderr
        assert f"{2048 * rows} bytes, and a chunk has 1048576" in done.stdout + done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_short_chunk_in_a_dataset_that_is_left_alone(cli, raw):
    with h5py.File(raw, "a") as file:
        dataset = file.create_dataset("y", (64,), "i2", chunks=(64,), compression=32025)
        dataset.id.write_direct_chunk((0,), deltarice.encode(np.zeros(8, "i2")))
    assert "/y: chunk at (0,): damaged" in cli("compress", raw, "out", status=1).stderr


def test_a_missing_filter_is_reported_once_as_not_checked(cli, report, tmp_path):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/a.h5", "w") as file:
        options = {"chunks": (10,), "compression": 40000, "allow_unknown_filter": True}
        dataset = file.create_dataset("x", (30,), "i2", **options)
        for start in (0, 10, 20):
            dataset.id.write_direct_chunk((start,), b"opaque")
    assert cli("verify", "in/a.h5", status=1).stdout.splitlines() == [
        "in/a.h5: /x: not checked: its filter 40000 is not available",
        "Chunks read: 0; bad: 0",
        "No checksum covers 18 B of the stored values (100.0%)",
    ]
    assert cli("verify", "in", status=1).stderr.count("not checked") == 1


@pytest.mark.parametrize(
    ("keyword", "name"), [("shuffle", "shuffle"), ("scaleoffset", "scale-offset")]
)
def test_inspect_shows_the_pipeline_and_warns(cli, tmp_path, waveforms, keyword, name):
    with h5py.File(tmp_path / "in", "w") as file:
        options = {"compression": deltarice.Adaptive(), keyword: True}
        file.create_dataset("x", data=waveforms(8, 4000), **options)
    text = cli("inspect", "in").stdout
    assert f"{name} > deltarice" in text
    assert f"warning: /x: {name} comes before this filter" in text


def test_a_disk_without_locks(cli, run, raw, tmp_path):
    (tmp_path / "m.c").write_text(
        "#include <errno.h>\nint flock(int f, int o) { errno = 37; return -1; }"
    )
    run("cc", "-shared", "-fPIC", "m.c", "-o", "m.so", cwd=tmp_path)
    words, preload = ("compress", raw, "out"), tmp_path / "m.so"
    assert "HDF5_USE_FILE_LOCKING=FALSE" in cli(*words, status=1, LD_PRELOAD=preload).stderr
    cli(*words, LD_PRELOAD=preload, HDF5_USE_FILE_LOCKING="FALSE")
