"""The package and the command on another system."""

import json
import runpy
import shutil
import sys

import h5py
import numpy as np
import pytest

import deltarice


@pytest.fixture
def raw(tmp_path, waveforms):
    (tmp_path / "raw").mkdir()
    with h5py.File(tmp_path / "raw/é.h5", "w", userblock_size=512) as file:
        file["x"], file["words"] = waveforms(300, 4000), ["one", "two"]
        file.create_dataset("y", data=waveforms(50, 4000), compression="lzf")
        file["x"].attrs["to"] = file["y"].ref
    return tmp_path / "raw/é.h5"


def command(foreign, *words, **keywords):
    return foreign("-m", "deltarice", *words, **keywords)


def test_it_opens_the_frozen_files_and_writes_the_same_bytes(
    foreign, run, root, tmp_path, waveforms
):
    kinds = runpy.run_path(root / "tests/plugin/kinds.py")["kinds"](48_000)
    with h5py.File(tmp_path / "inputs.h5", "w") as file:
        file.update({name: data for name, (_, data) in kinds.items()})
        file.update(
            {dtype: waveforms(160, 4000, dtype=dtype) for dtype in ("u1", "i2", "i4", "i8")}
        )
    words = root / "tests/platforms/digests.py", root / "tests/data", "inputs.h5"
    expected = json.loads(run(sys.executable, *words, cwd=tmp_path).stdout)
    assert json.loads(foreign(*words, DELTARICE_THREADS=3).stdout) == expected
    assert len(expected) > len(kinds)


def test_the_plugin_path_alone(foreign, root):
    plugins = command(foreign, "plugin-path").stdout.strip()
    script = root / "examples/python/plugin_path.py"
    assert foreign(script, "x.h5", HDF5_PLUGIN_PATH=plugins).stdout.startswith("identical")


def test_bad_options_reach_h5pys_exception(foreign):
    code = "import h5py, deltarice; f = h5py.File('x', 'w'); "
    code += "f.create_dataset('x', (9,), 'i2', compression=32025, compression_opts=(3,))"
    assert "deltarice: m = 3 is not allowed" in foreign("-c", code, status=1).stderr


def test_every_command(foreign, raw, tmp_path):
    source = "raw/é.h5"
    for flags in ([], ["--force", "--checksum"]):
        assert "verified" in command(foreign, "compress", source, "small.h5", *flags).stdout
    assert "deltarice > fletcher32" in command(foreign, "inspect", "small.h5").stdout
    assert "bad: 0" in command(foreign, "verify", "small.h5").stdout
    assert "<- chosen" in command(foreign, "tune", source).stdout
    command(foreign, "decompress", "small.h5", "plain.h5", "--gzip")
    with h5py.File(raw) as before:
        np.save(tmp_path / "x.npy", before["x"])
        command(foreign, "import", "x.npy", "imported.h5")
        for name, key in ("small.h5", "x"), ("plain.h5", "x"), ("imported.h5", "waveforms"):
            with h5py.File(tmp_path / name) as after:
                assert np.array_equal(after[key], before["x"])


def test_a_failure_leaves_no_file(foreign, raw, tmp_path):
    with h5py.File(raw, "a") as file:
        dataset = file.create_dataset("z", (64,), "i2", chunks=(64,), compression=32025)
        dataset.id.write_direct_chunk((0,), deltarice.encode(np.zeros(8, "i2")))
    assert "/z: chunk at (0,)" in command(foreign, "decompress", "raw/é.h5", "out", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["raw"]


def test_an_interrupt_removes_the_output_that_is_still_open(foreign, raw, tmp_path):
    code = """if True:
        import signal
        from deltarice._tool.cli.main import main
        from deltarice._tool.samples.pipelined import Digest
        Digest.add = lambda *_: signal.raise_signal(signal.SIGINT)
        main()
    """
    (tmp_path / "interrupted.py").write_text(code)
    foreign("interrupted.py", "compress", "raw/é.h5", "out", status=130)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["interrupted.py", "raw"]


def test_a_folder_in_worker_processes(foreign, raw):
    shutil.copy(raw, raw.with_name("second.h5"))
    assert "2 converted" in command(foreign, "compress", "raw", "small", "--jobs", "2").stdout
    assert "2 verified" in command(foreign, "verify", "small").stdout
