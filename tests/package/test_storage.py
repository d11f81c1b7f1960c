"""What `compress` chooses: nothing grows, and the chunks suit the data and the user."""

import zlib

import h5py
import numpy as np
import pytest

import deltarice
from deltarice._tool import convert
from deltarice._tool.plan import estimate
from deltarice._tool.plan.decide import Settings
from deltarice._tool.samples import blocks, sources

GZIP = {"compression": "gzip", "shuffle": True}


def flags():
    codes = np.random.default_rng(0).choice([0, 64, 513, 4100], 9000)
    return np.repeat(codes, 20).astype("u2").reshape(300, 600)


CASES = {
    "flags": lambda file, _: file.create_dataset("x", data=flags(), compression="gzip"),
    "repeats": lambda file, w: file.create_dataset(
        "x", data=np.tile(w(1, 50), 99999), compression="gzip"
    ),
    "left-justified": lambda file, w: file.create_dataset("x", data=w(64, 8192) >> 4 << 4, **GZIP),
    "tuned already": lambda file, w: file.create_dataset(
        "x", data=w(64, 8192), chunks=(64, 8192), compression=deltarice.Adaptive()
    ),
    "small": lambda file, w: file.update({str(n): w(1, 2100 + n, 4000) for n in range(50)}),
    "nothing": lambda file, _: file.update({str(n): n for n in range(50)}),
}


@pytest.mark.parametrize("options", [[], ["--adaptive"]])
@pytest.mark.parametrize(
    "keywords", [{}, {"libver": "v110"}, {"fs_strategy": "page", "fs_page_size": 1 << 20}]
)
@pytest.mark.parametrize("name", CASES)
def test_no_file_grows(tmp_path, waveforms, name, keywords, options):
    with h5py.File(tmp_path / "in", "w", **keywords) as file:
        CASES[name](file, waveforms)
    found = convert.convert(tmp_path / "in", tmp_path / "out", Settings(adaptive=bool(options)))
    assert (tmp_path / "out").stat().st_size <= (tmp_path / "in").stat().st_size
    assert all(entry["bytes_after"] <= entry["bytes_before"] for entry in found["datasets"])


def test_a_change_that_promised_too_much_is_taken_back(tmp_path, waveforms, monkeypatch):
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("flags", data=flags(), compression="gzip")
        file["x"] = waveforms(64, 8192)
    monkeypatch.setattr(estimate.Trial, "size", lambda *_: 1)
    found = convert.convert(tmp_path / "in", tmp_path / "out", Settings())["datasets"]
    assert [entry.get("left_alone") for entry in found] == ["would not shrink", None]
    with h5py.File(tmp_path / "out") as file:
        assert file["flags"].compression == "gzip"


@pytest.mark.parametrize("options", [["--dataset", "x"], ["-m", "8"], ["--taps", "1,-1"]])
def test_a_change_can_be_forced(report, tmp_path, options):
    with h5py.File(tmp_path / "in", "w") as file:
        CASES["flags"](file, None)
    (entry,) = report("compress", "in", "out", *options)["datasets"]
    assert (entry["format"], entry["bytes_after"] > entry["bytes_before"]) == ("classic", True)


def test_it_says_when_adaptive_would_save_more(cli, tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w") as file:
        file["plain"], file["justified"] = (
            np.cumsum(waveforms(64, 8192) % 31 - 15, 1, "i2"),
            waveforms(64, 8192) << 4,
        )
        file["wide"] = waveforms(64, 8192, dtype="i4")
    advice = [
        line for line in cli("compress", "in", "out").stdout.splitlines() if "would save" in line
    ]
    assert [line.split()[-1] for line in advice] == ["/wide", "/justified"]


@pytest.mark.parametrize("options", [[], ["--adaptive"]])
@pytest.mark.parametrize(
    ("shape", "axis"), [((32, 30000), 0), ((2, 3_000_000), 0), ((4, 6, 9000), 1), ((200, 20000), 0)]
)
def test_time_by_channel_shrinks_like_its_transpose(report, tmp_path, shape, axis, options):
    rng = np.random.default_rng(0)
    data = (
        rng.integers(0, 9000, (*shape[:-1], 1)) + rng.normal(0, 9, shape).cumsum(-1) % 9000
    ).astype("i2")
    with h5py.File(tmp_path / "in", "w") as file:
        file["a"], file["b"] = data, np.moveaxis(data, -1, axis)
    rows, columns = report("compress", "in", "out", *options)["datasets"]
    assert columns["bytes_after"] < 1.03 * rows["bytes_after"] < 0.45 * data.nbytes
    tuned = report("tune", "in", "b")["datasets"][0]
    # With two channels, a longer filter does as well.
    assert (tuned["time_axis"], tuned["chunks"][-1]) == (axis, 2 if shape[0] == 2 else 1)
    assert f"chunks={tuple(tuned['chunks'])}" in tuned["settings"]["h5py"]


@pytest.mark.parametrize(
    ("shape", "options", "chunks"),
    [
        ((5000, 7000), ["--chunks", "auto"], [64, 7000]),
        ((3_000_000,), ["--chunks", "auto"], [500_000]),
        ((3, 600_000), ["--chunks", "auto"], [1, 600_000]),
        ((90, 3000), ["--chunks", "16"], [16, 3000]),
        ((90, 3000), ["--chunks", "999"], [90, 3000]),
        ((90, 3000), ["--chunks", "32,1000"], [32, 1000]),
        ((90, 3000), ["--chunks", " (32 x 1000)"], [32, 1000]),
        ((90, 3000), ["--chunks", "keep"], [2, 2900]),
    ],
)
def test_chunk_shapes(report, tmp_path, waveforms, shape, options, chunks):
    with h5py.File(tmp_path / "in", "w") as file:
        data = np.resize(waveforms(50, 7000), shape)
        file.create_dataset("x", data=data, chunks=(2, 2900)[-len(shape) :])
    assert report("compress", "in", "out", *options)["datasets"][0]["chunks"] == chunks


def test_a_checksum_and_then_gzip_for_those_without_the_plugin(cli, run, raw, tmp_path):
    cli("compress", raw, "small")
    cli("compress", "small", "summed", "--checksum")
    cli("decompress", "summed", "shared", "--gzip")
    with h5py.File(tmp_path / "summed") as summed, h5py.File(tmp_path / "shared") as shared:
        assert list(summed["x"]._filters) == ["32025", "fletcher32"]
        assert list(shared["x"]._filters) == ["shuffle", "gzip", "fletcher32"]
    assert run("h5diff", raw, tmp_path / "shared").stdout == ""


@pytest.mark.parametrize("in_memory", [True, False])
def test_tall_chunks_are_not_decoded_again_for_each_block(
    tmp_path, waveforms, monkeypatch, in_memory
):
    data, decoded = waveforms(3000, 2000), []
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("x", data=data, chunks=(3000, 50), compression="lzf")
    decode = sources.decode

    def counting(dataset, block):
        (_, first), (_, columns) = block
        decoded.extend(range(first // 50, -(-(first + columns) // 50)))
        return decode(dataset, block)

    monkeypatch.setattr(sources, "decode", counting)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1 << 19)
    monkeypatch.setattr(blocks, "_REARRANGED_BYTES", 1 << (30 if in_memory else 20))
    monkeypatch.setattr(estimate, "_DECOMPRESSED_BYTES", 1 << 20)
    convert.convert(tmp_path / "in", tmp_path / "out", Settings(chunks="auto"))
    assert 40 <= len(decoded) < 60
    with h5py.File(tmp_path / "out") as file:
        assert (file["x"].chunks[1], np.array_equal(file["x"], data)) == (2000, True)


def test_adaptive_takes_records_and_arrays(report, h5diff, tmp_path, waveforms):
    events = np.zeros(100, [("time", "u8"), ("name", "S3"), ("wave", "i2", (3000,))])
    events["wave"] = waveforms(100, 3000)
    with h5py.File(tmp_path / "in", "w") as file:
        file["events"], file["text"] = events, np.full(9000, b"abc")
        file.create_dataset("arrays", (100,), ("i2", (3000,)))[...] = events["wave"]
    arrays, records, text = report("compress", "in", "out", "--adaptive")["datasets"]
    assert arrays["bytes_after"] < records["bytes_after"] < 0.33 * events.nbytes
    assert text["left_alone"] == "not numbers"
    h5diff(tmp_path / "in", tmp_path / "out")


@pytest.mark.parametrize(
    ("samples", "noise", "length"),
    [(8192, 8, 2048), (7000, 8, 1750), (8191, 8, 8191), (8192, 0, 8192)],
)
def test_short_segments_are_stored_where_they_divide_a_row_and_cost_little(
    report, tmp_path, waveforms, samples, noise, length
):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["x"] = waveforms(128, samples, noise)
    assert report("compress", "in.h5", "out.h5")["datasets"][0]["length"] == length


@pytest.mark.parametrize("kind", ["grows", "text"])
def test_chunks_that_were_read_are_still_copied_as_they_are(cli, tmp_path, waveforms, kind):
    """HDF5 would filter its cached chunks again, here to other bytes than those stored."""
    rng = np.random.default_rng(0)
    with h5py.File(tmp_path / "in", "w", libver="latest") as file:
        file["w"] = waveforms(10, 1000)
        storage = {"chunks": (10, 100), "compression": "gzip", "compression_opts": 1}
        dtype = "i2" if kind == "grows" else h5py.string_dtype()
        dataset = file.create_dataset("x", (200, 1000), dtype, **storage)
        dataset[:10] = rng.random((10, 1000)) < 0.003 if kind == "grows" else "word"
        file.flush()
        for origin in ((0, at) for at in range(0, 1000, 100)):
            plain = zlib.decompress(dataset.id.read_direct_chunk(origin)[1])
            dataset.id.write_direct_chunk(origin, zlib.compress(plain, 9))
    assert "verified" in cli("compress", "in", "out").stdout
    with h5py.File(tmp_path / "in") as old, h5py.File(tmp_path / "out") as new:
        assert (new["x"].compression, new["w"].chunks is None) == ("gzip", False)
        assert np.array_equal(old["x"][:20], new["x"][:20])
