import subprocess
import sys

import h5py
import numpy as np
import pytest

import deltarice

pytestmark = pytest.mark.slow


def events(line):
    return int(line.split()[1])


@pytest.mark.parametrize("language", ["Python", "C"])
def test_a_reader_follows_and_a_kill_loses_nothing_safe(run, cli, report, root, tmp_path, language):
    def start(*command):
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    example, path = [sys.executable, root / "examples/python/live.py"], tmp_path / "live.h5"
    writing = [*example, "write", path]
    if language == "C":
        source, folder = root / "examples/c/acquisition.c", deltarice.PLUGIN_PATH
        flags = f"-I{root}/include", f"-L{folder}", f"-Wl,-rpath,{folder}", "-ldeltarice"
        run("h5cc", "-shlib", source, *flags, "-o", "program", cwd=tmp_path)
        writing = [tmp_path / "program", path, "20"]
    with start(*writing) as writer:
        writer.stdout.readline()
        with start(*example, "read", path) as reader:
            # The second line tells of events that came after the reader opened the file.
            assert events(reader.stdout.readline()) < events(reader.stdout.readline())
            safe = writer.stdout.readline()
            writer.kill()
            safe = events([safe, *writer.stdout.readlines()][-1])
            reader.stdout.read()
    assert (writer.returncode, reader.returncode) == (-9, 0)

    assert events(run(*example, "read", path).stdout.splitlines()[-1]) >= safe
    assert "deltarice recover" in cli("verify", path, status=1).stderr
    cli("recover", path, path := tmp_path / "clean.h5")
    assert report("verify", path)["chunks"] >= 4 * safe

    more = np.arange(80_000, dtype="i2").reshape(20, -1)
    with h5py.File(path, "r+") as file:
        before = file["channel0"][...]
        with deltarice.Appender(file["channel0"]) as appender:
            appender.append(more)
    with h5py.File(path) as file:
        assert np.array_equal(file["channel0"], np.vstack([before, more]))
