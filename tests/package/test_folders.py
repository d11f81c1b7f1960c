"""Many files: processes, kills and a Dask cluster."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import dask.array
import h5py
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster

import deltarice

COUNT = 16

pytestmark = pytest.mark.slow


def listing(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*"))
    return sorted(str(path) for path in paths if ".deltarice-records" not in path.parts)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def tree(tmp_path, waveforms):
    for index in range(COUNT):
        folder = tmp_path / f"in/run {index % 3}"
        folder.mkdir(parents=True, exist_ok=True)
        with h5py.File(folder / f"é{index}.{'dat' if index % 2 else 'lh5'}", "w") as file:
            file["x"] = waveforms(300 + index, 4000)
    return tmp_path / "in"


def assert_mirrored(source, mirror):
    assert listing(mirror) == listing(source)
    paths = list(source.glob("run*/é*"))
    assert len(paths) == COUNT
    for path in paths:
        with h5py.File(path) as before, h5py.File(mirror / path.relative_to(source)) as after:
            assert np.array_equal(before["x"], after["x"])
            assert after["x"].id.get_storage_size() < before["x"].nbytes / 2


def test_a_tree_there_and_back(cli, report, tree, tmp_path):
    (tree / "empty").mkdir()
    (tree / "notes.txt").write_text("calibration")
    (tree / "latest").symlink_to(tree / "run 2")
    totals = report("compress", "in", "small", "--jobs", 2)["totals"]
    assert (totals["converted"], totals["copied"], totals["failed"]) == (COUNT, 2, 0)
    assert totals["bytes_after"] < totals["bytes_before"] / 2
    assert_mirrored(tree, tmp_path / "small")
    assert os.readlink(tmp_path / "small/latest") == "run 2"
    assert f"{COUNT} verified, 2 ignored, 0 failed" in cli("verify", "small", "--jobs", 2).stdout
    assert f"{COUNT} converted" in cli("decompress", "small", "plain").stdout
    assert (tmp_path / "plain/notes.txt").read_text() == "calibration"
    assert report("inspect", "plain/run 0/é0.lh5")["datasets"] == []
    assert "one inside the other" in cli("compress", "in", "in/out", status=1).stderr


def test_bad_files_are_named_and_stop_nothing(cli, tree, tmp_path):
    (tree / "cut").write_bytes((tree / "run 0/é0.lh5").read_bytes()[:9000])
    (tree / "zeroed.h5").write_bytes(bytes(9000))
    for words in (["compress", "in", "out"], ["verify", "in"]):
        done = cli(*words, "--jobs", 2, status=1)
        assert sorted(done.stderr.splitlines()) == [
            f"deltarice: {tree}/cut: the file is truncated. If its writer has crashed, "
            "`deltarice recover IN OUT` makes a clean copy",
            f"deltarice: {tree}/zeroed.h5: it is not an HDF5 file",
        ]
        assert "2 failed" in done.stdout
    (tree / "cut").unlink()
    (tree / "zeroed.h5").unlink()
    assert_mirrored(tree, tmp_path / "out")


def test_an_output_with_another_time_is_not_taken_as_finished(cli, report, raw, tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(raw, tmp_path / "in")
    cli("compress", "in", "out")
    os.utime(tmp_path / "out/raw.h5", (0, 0))
    assert "changed since it was made" in cli("compress", "in", "out", status=1).stderr
    assert report("compress", "in", "out", "--force")["totals"]["converted"] == 1


def started(command, tmp_path, *flags):
    """A run that has finished some files and is in the middle of another."""
    words = [command, "compress", "in", "out", "--json", *flags]
    process = subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    out = tmp_path / "out"
    wait_for(lambda: len(list(out.glob("*/é*"))) >= 2 and list(out.glob("*/.*partial")))
    return process


def workers_of(process):
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as children:
        pids = map(int, children.read().split())
    return [pid for pid in pids if b"spawn_main" in command_line(pid)]


def command_line(pid):
    try:
        with open(f"/proc/{pid}/cmdline", "rb") as line:
            return line.read()
    except OSError:
        return b""


def test_a_rerun_after_a_kill_skips_what_is_finished(command, report, tree, tmp_path):
    with started(command, tmp_path, "--jobs", "2") as process:
        workers = workers_of(process)
        with open(f"/proc/{workers[0]}/environ") as variables:
            threads = max(1, len(os.sched_getaffinity(0)) // 2)
            assert f"DELTARICE_THREADS={threads}" in variables.read().split("\0")
        process.kill()
    wait_for(lambda: not any(map(command_line, workers)))
    finished = {path: path.stat().st_ino for path in (tmp_path / "out").glob("*/é*")}
    totals = report("compress", "in", "out", "--jobs", 2)["totals"]
    assert (totals["skipped"], totals["converted"]) == (len(finished), COUNT - len(finished))
    assert finished == {path: path.stat().st_ino for path in finished}
    assert_mirrored(tree, tmp_path / "out")


def test_a_crashed_process_costs_one_file(command, tree, tmp_path):
    with started(command, tmp_path, "--jobs", "2") as process:
        os.kill(workers_of(process)[0], 9)
        totals = json.load(process.stdout)["totals"]
    assert (process.returncode, totals["failed"], totals["converted"]) == (1, 1, COUNT - 1)


def test_a_local_cluster(report, tree, tmp_path):
    assert report("compress", "in", "out", "--scheduler", "local")["totals"]["converted"] == COUNT
    assert_mirrored(tree, tmp_path / "out")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def test_a_cluster_that_loses_a_worker(command, tree, tmp_path):
    address, dask = free_address(), [sys.executable, "-m", "dask"]
    common = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", "1"]
    processes = [
        subprocess.Popen([*words, *common], cwd=tree.root, stderr=subprocess.DEVNULL)
        for words in ([*dask, "scheduler", "--host", address], worker, worker)
    ]
    try:
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        with started(command, tmp_path, "--scheduler", address) as process:
            processes[1].kill()
            found = json.load(process.stdout)
    finally:
        for each in processes:
            each.kill()
            each.wait()
    assert (process.returncode, found["totals"]["failed"]) == (0, 0)
    assert len({entry["file"] for entry in found["files"]}) == len(found["files"]) == COUNT
    assert_mirrored(tree, tmp_path / "out")


def test_a_scheduler_that_is_not_there(cli, tree):
    words = "verify", "in", "--scheduler", free_address()
    done = cli(*words, status=1, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1s")
    assert done.stderr.startswith("deltarice: cannot reach the scheduler")


@pytest.mark.parametrize("filter", [deltarice.DeltaRice(), deltarice.Adaptive()], ids=repr)
def test_dask_arrays_and_xarray_read_in_worker_processes(tmp_path, waveforms, monkeypatch, filter):
    data, path = waveforms(200, 3000), tmp_path / "x.nc"
    encoding = {"x": {"chunksizes": (50, 3000), **filter}}
    xarray.Dataset({"x": (("event", "time"), data)}).to_netcdf(
        path, engine="h5netcdf", encoding=encoding
    )
    with h5py.File(path) as file:
        assert file["x"].id.get_storage_size() < data.nbytes / 2

    def read(start):
        import h5py

        with h5py.File(path) as file:
            return file["x"][start : start + 50]

    monkeypatch.setenv("HDF5_PLUGIN_PATH", deltarice.PLUGIN_PATH)
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        parts = [
            dask.array.from_delayed(dask.delayed(read)(start), (50, 3000), "i2")
            for start in range(0, 200, 50)
        ]
        assert np.array_equal(dask.array.concatenate(parts).compute(), data)
        with xarray.open_dataset(path, engine="h5netcdf", chunks={}) as dataset:
            assert np.array_equal(dataset["x"].sum("time").compute(), data.sum(axis=1))


@pytest.mark.parametrize("flags", [[], ["--jobs", "2"], ["--scheduler", "local"]])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_the_whole_group_leaves_no_partial_file(
    command, tmp_path, waveforms, flags, number
):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/0.h5", "w") as file:
        file["x"] = np.tile(waveforms(256, 4096), (60, 1))
    for index in range(1, 8):
        os.link(tmp_path / "in/0.h5", tmp_path / f"in/{index}.h5")
    words = [command, "compress", "in", "out", *flags]
    with subprocess.Popen(
        words, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE
    ) as process:
        wait_for(lambda: list(tmp_path.glob("out/.*partial")))
        os.killpg(process.pid, number)
        # The pipe closes when the last of the group has ended.
        assert b"interrupted" in process.stderr.read()
    assert (process.returncode, list(tmp_path.glob("out/.*partial"))) == (128 + number, [])
    shutil.rmtree(tmp_path / "in")
