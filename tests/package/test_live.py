import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import deltarice


def events(line):
    return int(line.split()[1])


@pytest.mark.slow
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


@pytest.fixture
def end_at_one_event(root):
    """The function that the manual gives for after a crash."""
    snippets = re.findall(r"```python\n(.*?)```", (root / "docs/live.md").read_text(), re.DOTALL)
    (snippet,) = [each for each in snippets if "def end_at_one_event" in each]
    exec(snippet, names := {})
    return names["end_at_one_event"]


@pytest.mark.parametrize(
    ("appended", "zeros", "kept"),
    [
        pytest.param((40, 40, 40), 0, 38, id="samples wait for their chunk"),
        pytest.param((40, 30, 35), 0, 30, id="ends are behind"),
        pytest.param((40, 35, 30), 0, 30, id="a column is behind"),
        pytest.param((60, 40, 40), 25, 15, id="ends were not written"),
        pytest.param((3, 3, 3), 0, 0, id="no sample is safe"),
        pytest.param((40, 0, 0), 0, 0, id="no end is safe"),
    ],
)
def test_unequal_waveforms_go_on_after_a_crash(
    cli, end_at_one_event, tmp_path, appended, zeros, kept
):
    lengths = np.resize([150, 0, 170, 80], 60)
    ends = np.cumsum(lengths, dtype="u8")
    samples = np.random.default_rng(0).integers(1, 99, ends[-1], "i2")
    run = {"samples": samples, "ends": ends, "times": np.arange(1.0, 61)}

    with h5py.File(tmp_path / "run.h5", "w", libver=("v110", "v110")) as file:
        for name, values in run.items():
            filters = {"fletcher32": True, **deltarice.DeltaRice()} if name == "samples" else {}
            shapes = {"shape": (0,), "maxshape": (None,), "chunks": (750,)}
            file.create_dataset(name, dtype=values.dtype, **shapes, **filters)
        file.swmr_mode = True
        appenders = [deltarice.Appender(file[name]) for name in run]
        appenders[0].append(samples[: lengths[: appended[0]].sum()])
        appenders[1].append(ends[: appended[1] - zeros])
        appenders[1].append(np.zeros(zeros, "u8"))
        appenders[2].append(run["times"][: appended[2]])
        deltarice.flush_all(appenders)
        shutil.copy(tmp_path / "run.h5", tmp_path / "crashed.h5")
    cli("recover", "crashed.h5", "clean.h5")

    with h5py.File(tmp_path / "clean.h5", "r+") as file:
        end_at_one_event(*(file[name] for name in run))
        assert [len(file[name]) for name in run] == [lengths[:kept].sum(), kept, kept]
        for name, values in run.items():
            with deltarice.Appender(file[name]) as appender:
                appender.append(values[len(file[name]) :])
    with h5py.File(tmp_path / "clean.h5") as file:
        for name, values in run.items():
            assert np.array_equal(file[name], values), name
