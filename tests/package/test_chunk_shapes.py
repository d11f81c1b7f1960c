"""`compress` keeps the chunks that someone chose for their reads, unless that costs much space."""

import math

import h5py
import numpy as np
import pytest

from deltarice._tool.plan.chunking import CHUNK_BYTES, nested_chunks


@pytest.mark.parametrize("flags", [[], ["--adaptive"]])
@pytest.mark.parametrize("rows", [100, 1500])
def test_a_shape_stays_unless_it_costs_over_five_percent(report, tmp_path, waveforms, flags, rows):
    data = waveforms(rows, 4096)
    shapes = {"rows": (1, 4096), "tiles": (50, 2048), "tiny": (1, 16), "padded": (rows - 1, 4000)}
    with h5py.File(tmp_path / "in", "w") as file:
        for name, chunks in shapes.items():
            file.create_dataset(name, data=data[: 100 if name == "tiny" else rows], chunks=chunks)
    kept, own = (
        {entry["name"][1:]: entry for entry in report("compress", "in", *more, *flags)["datasets"]}
        for more in (["kept"], ["own", "--chunks", "auto"])
    )
    for name, chunks in shapes.items():
        assert kept[name]["bytes_after"] <= 1.05 * own[name]["bytes_after"]
        assert tuple(own[name]["chunks_before"]) == chunks
        is_kept = tuple(kept[name]["chunks"]) == chunks
        assert is_kept == ("chunks_before" not in kept[name])
        if name in ("tiles", "tiny") or not flags:
            assert is_kept == (name in ("rows", "tiles"))


def test_the_report_names_both_shapes(cli, tmp_path, waveforms):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/a.h5", "w") as file:
        file.create_dataset("x", data=waveforms(600, 2048), chunks=(600, 2048))
    assert "chunks 600x2048 -> 200x2048" in cli("compress", "in/a.h5", "out").stdout
    assert "a.h5: /x, chunks 600x2048 -> 200x2048" in cli("compress", "in", "all").stdout


@pytest.mark.parametrize("seed", range(50))
def test_no_piece_of_a_large_chunk_straddles_two_old_ones(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, 4)
    chunks = tuple(rng.integers(1, 30 * 10 ** (6 // rank) // 4**rank, rank).tolist())
    shape = tuple(int(length * rng.choice([0.7, 1, 3.5])) + 1 for length in chunks)
    new = nested_chunks(shape, chunks, 2)
    assert new == chunks or 2048 <= 2 * math.prod(new) <= CHUNK_BYTES < 2 * math.prod(chunks)
    for length, old, piece in zip(shape, chunks, new, strict=True):
        assert old % piece == 0 or length <= old >= piece


def test_import_takes_the_adaptive_format_where_it_saves_much(cli, imported, tmp_path, waveforms):
    layout = "--dtype", "int16", "--length", "4000"
    for step, flags, expected in (
        (1, [], "classic"),
        (12, [], "adaptive"),
        (12, ["--taps=1,-1"], "classic"),
    ):
        (step * (waveforms(64, 4000) // 4)).tofile(tmp_path / "in")
        assert imported("in", *layout, *flags)[2]["waveforms"]["format"] == expected
    assert "the adaptive format saves over 10%" in cli("import", "in", "again", *layout).stdout


def test_a_prime_length_is_not_the_one_that_is_split():
    assert nested_chunks((1202, 1000), (601, 1000), 2) == (601, 500)
    assert nested_chunks((4006, 2003), (2003, 2003), 2) == (1, 2003)
