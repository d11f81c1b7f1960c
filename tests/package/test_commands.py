import contextlib
import ctypes
import fcntl
import os
import pty
import resource
import shlex
import signal
import subprocess
import sys
import termios
import time

import h5py
import matplotlib.image
import numpy as np
import pytest

import deltarice


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def by_name(report):
    return {entry["name"]: entry for entry in report["datasets"]}


@pytest.fixture
def mixed(tmp_path, waveforms):
    with h5py.File(tmp_path / "mixed.h5", "w") as file:
        file["a/x"], file["b/x"] = waveforms(40, 3000, noise=40), waveforms(40, 3000)
        file["swapped"], file["floats"] = waveforms(9, 3000, dtype=">i2"), np.arange(9000.0)
        file["noise"] = np.random.default_rng(0).integers(0, 2**16, 9000, "u2")
        file["small"] = np.int16([1, 2, 3])
    return tmp_path / "mixed.h5"


def test_compress_tunes_each_dataset_and_says_why_it_left_others(report, cli, mixed, h5diff):
    found = by_name(report("compress", mixed, "out"))
    assert (found["/a/x"]["m"], found["/b/x"]["m"], found["/a/x"]["chunks"]) == (64, 8, [40, 3000])
    assert found["/a/x"]["bytes_after"] < 0.51 * found["/a/x"]["bytes_before"]
    assert {name: entry.get("left_alone") for name, entry in found.items()} == {
        "/a/x": None,
        "/b/x": None,
        "/floats": "not 16-bit integers; --adaptive takes it",
        "/noise": "would not shrink",
        "/small": "under 4096 bytes",
        "/swapped": "big-endian; --adaptive takes it",
    }
    h5diff(mixed, mixed.with_name("out"))
    done = cli("compress", mixed, "again")
    assert ("left alone: would not shrink" in done.stdout, done.stderr) == (True, "")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--dataset", "a/x", "--dataset", "/small", "-m", "4"], {"/a/x": 4, "/small": 4}),
        (["--dataset", "*/x", "--taps", "[1, -2, 1]"], {"/a/x": 128, "/b/x": 16}),
        (["--adaptive"], dict.fromkeys(["/a/x", "/b/x", "/floats", "/swapped"], 0)),
    ],
)
def test_options_select_and_fix(report, mixed, flags, expected):
    changed = [
        entry
        for entry in report("compress", mixed, "out", *flags)["datasets"]
        if "options" in entry
    ]
    assert {entry["name"]: entry["options"][0] for entry in changed} == expected
    assert "--taps" not in flags or changed[0]["taps"] == [1, -2, 1]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["-m", "10"], 2, "m = 10 is not allowed"),
        (["--taps", "1,x"], 2, "'x' is not a whole number"),
        (["--taps", "1,,-1"], 2, "'' is not a whole number"),
        (["--taps", "2,-2"], 2, "only 1 or -1"),
        (["--adaptive", "-m", "8"], 2, "no m or taps"),
        (["--dataset", "{y}%s"], 1, "no dataset matches '{y}%s'"),
        (["--chunks", "0"], 2, "'0' is not allowed"),
        (["--chunks", "1,024"], 2, "'1,024' is not allowed"),
        (["--chunks", "big"], 2, "'big' is not a whole number"),
        (["--chunks", "4,4,4", "--dataset", "x"], 1, "/x: --chunks gives 3 lengths"),
        (["--scheduler", "local"], 1, "files of a folder"),
    ],
)
def test_bad_options(cli, raw, tmp_path, flags, status, message):
    assert message in cli("compress", raw, "out", *flags, status=status).stderr
    assert names(tmp_path) == ["raw.h5"]


@pytest.mark.parametrize(
    "words", [["compress", "out"], ["decompress", "out"], ["inspect"], ["verify"], ["tune"]]
)
def test_bad_files_get_one_line(cli, raw, tmp_path, words):
    (tmp_path / "cut").write_bytes(raw.read_bytes()[:5000])
    (tmp_path / "text").write_text("hello")
    advice = "If its writer has crashed, `deltarice recover IN OUT` makes a clean copy"
    for name, cause in [
        ("missing", "No such file or directory"),
        ("cut", f"the file is truncated. {advice}"),
        ("text", "it is not an HDF5 file"),
    ]:
        assert cli(words[0], name, *words[1:], status=1).stderr == f"deltarice: {name}: {cause}\n"
    assert names(tmp_path) == ["cut", "raw.h5", "text"]


def test_nothing_is_overwritten_unasked(cli, raw, tmp_path):
    before = raw.read_bytes()
    (tmp_path / "out").write_text("precious")
    (tmp_path / "alias").symlink_to(raw)
    assert "use --force" in cli("compress", raw, "out", status=1).stderr
    assert "never changed" in cli("compress", raw, "alias", "--force", status=1).stderr
    assert "never changed" in cli("tune", raw, "--plot", raw, "--force", status=1).stderr
    assert "does not exist" in cli("compress", raw, "no/out", status=1).stderr
    assert (raw.read_bytes(), (tmp_path / "out").read_text()) == (before, "precious")
    cli("compress", raw, "out", "--force")
    assert h5py.is_hdf5(tmp_path / "out")


@pytest.mark.parametrize("free_bytes", [0, 500, 3000, 100_000, 150_000])
def test_a_full_disk_leaves_nothing(command, mixed, tmp_path, free_bytes):
    done = subprocess.run(
        [command, "compress", mixed, tmp_path / "out"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, free_bytes)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert done.stderr.endswith("File too large\n")
    assert names(tmp_path) == ["mixed.h5"]


def peak_megabytes(run, *words):
    # From a small parent, since a child's peak starts at the size of its parent.
    measure = """if True:
        import resource, subprocess, sys
        subprocess.run(sys.argv[1:], check=True)
        print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    """
    return int(run(sys.executable, "-c", measure, *words).stdout.split()[-1]) / 1000


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["compress", "decompress"])
def test_tiny_chunks_take_little_memory(command, run, tmp_path, waveforms, verb):
    data = waveforms(2000, 1001)
    with h5py.File(tmp_path / "in", "w") as file:
        dataset = file.create_dataset("x", data.shape, "i2", chunks=(2, 7), compression=32025)
        for start in range(0, 2000, 20):
            dataset[start : start + 20] = data[start : start + 20]
    assert peak_megabytes(run, command, verb, tmp_path / "in", tmp_path / "out") < 300
    with h5py.File(tmp_path / "out") as file:
        assert all(np.array_equal(file["x"][row], data[row]) for row in range(2000))


@pytest.fixture
def large(tmp_path, waveforms):
    data = waveforms(1000, 8000)
    with h5py.File(tmp_path / "large.h5", "w") as file:
        dataset = file.create_dataset("x", (50_000, 8000), "i2")
        for start in range(0, 50_000, 1000):
            dataset[start : start + 1000] = data
    yield tmp_path / "large.h5"
    for path in tmp_path.iterdir():
        path.unlink()


@pytest.mark.slow
def test_a_kill_leaves_no_output_and_the_rerun_stays_under_500_mb(command, run, large, tmp_path):
    words = [command, "compress", large, tmp_path / "out"]
    for stop, left in [(signal.SIGTERM, 0), (signal.SIGHUP, 0), (signal.SIGKILL, 1)]:
        with subprocess.Popen(words) as process:
            while not any(path.stat().st_size for path in tmp_path.glob(".*partial")):
                assert process.poll() is None
                time.sleep(0.002)
            process.send_signal(stop)
        assert [name.endswith("partial") for name in names(tmp_path)] == [True] * left + [False]

    assert peak_megabytes(run, *words) < 500
    assert names(tmp_path) == ["large.h5", "out"]


def test_progress_bars_on_a_terminal(command, raw, tmp_path):
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, np.uint16([24, 80, 0, 0]).tobytes())
    subprocess.run([command, "compress", raw, tmp_path / "out"], stderr=terminal, check=True)
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError), open(reader, "rb", buffering=0) as stream:
        while part := stream.read(4096):
            shown += part
    assert b"writing:" in shown
    assert b"verifying:" in shown


def test_inspect_warns_of_a_poor_m(report, cli, tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w") as file:
        for m in (8, 64):
            file.create_dataset(
                str(m), data=waveforms(40, 3000, noise=40), compression=deltarice.DeltaRice(m)
            )
    found = by_name(report("inspect", "in"))
    assert (found["/64"]["warning"], found["/64"]["taps"]) == (None, [1, -1])
    assert found["/64"]["ratio"] == pytest.approx(2, rel=0.1)
    assert "warning: /8: m=8 is badly off: m=64" in cli("inspect", "in").stdout


def test_the_originals_file(report, cli, root, tmp_path, h5diff):
    original = root / "tests/data/original.h5"
    assert len(report("inspect", original)["datasets"]) == 7
    assert report("verify", original)["chunks"] == 12
    cli("decompress", original, "plain")
    h5diff(original, tmp_path / "plain")
    assert report("inspect", "plain")["datasets"] == []


def test_verify_names_each_bad_chunk_and_its_cause(report, cli, tmp_path, waveforms):
    def flip(chunk):
        return chunk[:-5] + bytes([chunk[-5] ^ 1]) + chunk[-4:]

    cases = {
        "cut": ({}, lambda chunk: chunk[:-40], "runs past the end"),
        "short": ({}, lambda _: deltarice.encode(np.zeros(3000, "i2")), "decodes to 6000 bytes"),
        "summed": ({"fletcher32": True}, lambda chunk: chunk[:-4] + b"1234", "fletcher32"),
        "adaptive": ({"compression": deltarice.Adaptive()}, flip, "block 1"),
        "gzip": ({"compression": "gzip"}, flip, "gzip"),
    }
    with h5py.File(tmp_path / "in", "w") as file:
        for name, (keywords, damage, _) in cases.items():
            keywords = {"compression": deltarice.DeltaRice(), "chunks": (10, 3000)} | keywords
            dataset = file.create_dataset(name, data=waveforms(30, 3000), **keywords)
            file.flush()
            dataset.id.write_direct_chunk((10, 0), damage(dataset.id.read_direct_chunk((10, 0))[1]))
    found = report("verify", "in", status=1)
    assert (found["chunks"], len(found["bad_chunks"])) == (15, 5)
    for bad in found["bad_chunks"]:
        assert bad["offset"] == [10, 0]
        assert cases[bad["dataset"][1:]][2] in bad["cause"]
    assert "in: /cut: chunk at (10, 0): damaged chunk" in cli("verify", "in", status=1).stdout
    assert "/cut" in cli("compress", "in", "out", "--dataset", "cut", status=1).stderr


@pytest.mark.parametrize("m", [8, 0])
def test_verify_tells_unfiltered_edge_chunks_from_bad_ones(report, tmp_path, waveforms, m):
    dont_filter_partial_chunks = 2
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_chunk((10, 3000))
    dcpl.set_filter(deltarice.FILTER_ID, 0, (m,))
    data = waveforms(25, 3000)
    with h5py.File(tmp_path / "in", "w") as file:
        cut = file.create_dataset("cut", data=data, dcpl=dcpl)
        set_chunk_opts = ctypes.CDLL(h5py.h5p.__file__).H5Pset_chunk_opts
        assert set_chunk_opts(ctypes.c_int64(dcpl.id), dont_filter_partial_chunks) == 0
        plain = file.create_dataset("plain", data=data, dcpl=dcpl)
        file.flush()
        assert len(plain.id.read_direct_chunk((20, 0))[1]) == 60000
        cut.id.write_direct_chunk((20, 0), cut.id.read_direct_chunk((20, 0))[1][:-40])
    found = report("verify", "in", status=1)
    assert found["chunks"] == 6
    assert [(bad["dataset"], bad["offset"]) for bad in found["bad_chunks"]] == [("/cut", [20, 0])]
    assert "damaged chunk" in found["bad_chunks"][0]["cause"]


def test_the_settings_that_tune_prints_work(report, run, tmp_path):
    tone = 9000 + 200 * np.sin(np.pi / 2 * np.arange(3000) + 0.4)
    data = np.random.default_rng(0).normal(tone, 3, (40, 3000)).astype("i2")
    with h5py.File(tmp_path / "IN", "w") as file:
        file["my $x"] = data
    (entry,) = report("tune", "IN", "my $x")["datasets"]
    assert (entry["taps"], len(entry["candidates"])) == ([1, 0, 0, 0, -1], 6)
    assert entry["adaptive_bits_per_sample"] < entry["default_bits_per_sample"]

    run(
        *shlex.split(entry["settings"]["h5repack"]),
        cwd=tmp_path,
        HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH,
    )
    with h5py.File(tmp_path / "OUT", "a") as file:
        pasted = eval(f"file.create_dataset('y', data=data, {entry['settings']['h5py']})")
        for dataset in (file["my $x"], pasted):
            bits = 8 * dataset.id.get_storage_size() / data.size
            assert bits == pytest.approx(entry["bits_per_sample"], rel=0.01)
        stored = pasted.id.get_create_plist().get_filter(0)[2]
    assert "{" + ", ".join(map(str, stored)) + "}, 8" in entry["settings"]["c"].replace("5u", "5")


def test_tune_draws(cli, mixed, tmp_path):
    assert "<- chosen" in cli("tune", mixed, "--plot").stdout
    assert matplotlib.image.imread(tmp_path / "tune.png").shape[:2] == (1200, 1400)
    assert "--force" in cli("tune", mixed, "--plot", status=1).stderr
