"""Each transform through HDF5: which kind of data it is chosen for, its size, and a round trip."""

import hashlib
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest

specification = runpy.run_path(Path(__file__).with_name("adaptive_decoder.py"))
makers = runpy.run_path(Path(__file__).with_name("kinds.py"))
SMALL, LARGE = (makers["kinds"](n) | makers["event_kinds"](n) for n in (7200, 240_000))
ADAPTIVE, GZIP = (
    {"compression": 32025, "compression_opts": (0,)},
    {"compression": "gzip", "shuffle": True},
)
BRANCHES = {
    *specification["TRANSFORMS"][:-1],
    *["fill", "repeats", "one table", "many tables", "narrow", "wide", "one line", "many lines"],
    *[
        "divides",
        "multiplies",
        "accumulates",
        "as they are",
        "escapes",
        "few states",
        "32 states",
        "shifted symbols",
    ],
}
BINS = {"bins of values", "bins of differences", "shifted bins", "a bin of over 57 bits"}


@pytest.fixture
def chunk_of(tmp_path):
    def chunk_of(data, options=ADAPTIVE):
        dataset = file.create_dataset(None, data=data, chunks=data.shape, **options)
        assert dataset[...].tobytes() == data.tobytes()
        return dataset.id.read_direct_chunk((0,) * data.ndim)[1]

    with h5py.File(tmp_path / "test.h5", "w", rdcc_nbytes=0) as file:
        yield chunk_of


@pytest.mark.parametrize("name", SMALL)
def test_the_specification_reads_what_is_written_for_each_kind(chunk_of, name):
    transform, data, *_ = SMALL[name]
    chunk = chunk_of(data)
    assert specification["decode"](chunk, set()) == data.tobytes()
    assert specification["TRANSFORMS"][chunk[28] - 3] == transform


def test_a_few_escapes_cost_a_short_series_little(chunk_of):
    with_jumps, without = (chunk_of(SMALL[name][1]) for name in ("drift with jumps", "slow drift"))
    assert len(with_jumps) < len(without) + 60


@pytest.mark.parametrize("name", LARGE)
def test_no_kind_is_behind_gzip(chunk_of, name):
    data = LARGE[name][1]
    assert len(chunk_of(data)) < len(chunk_of(data, GZIP))


@pytest.mark.parametrize("name", [name for name, kind in LARGE.items() if len(kind) > 2])
def test_event_data_is_near_its_entropy(chunk_of, name):
    _, data, most_bits = LARGE[name]
    assert 8 * len(chunk_of(data)) / data.size < most_bits


@pytest.mark.parametrize(
    "header",
    [
        [("t", "u8")],
        [("t", "u8"), ("c", "u1")],
        [(f"f{n}", "u2" if n % 2 else "f4") for n in range(90)],
    ],
)
def test_a_header_costs_a_waveform_little(chunk_of, waveforms, header):
    waves = waveforms(256, 1024)
    events = np.zeros(256, [*header, ("wave", "i2", (1024,))])
    events["wave"], events[header[0][0]] = waves, np.arange(256) * 977
    assert len(chunk_of(events)) < 1.04 * len(chunk_of(waves))


@pytest.mark.parametrize("channels", [3, 12, 64])
@pytest.mark.parametrize("dtype", ["i2", ">i4", "f4"])
def test_a_flat_array_of_channels_is_as_small_as_with_its_shape(chunk_of, channels, dtype):
    rng = np.random.default_rng(channels)
    data = rng.normal(0, 3, (2000, channels)).cumsum(0) + rng.integers(999, 9000, channels)
    data = data.round().astype(dtype)
    assert len(chunk_of(data.ravel())) <= 1.01 * len(chunk_of(data))
    assert len(chunk_of(data.ravel()[1:])) < 1.2 * len(chunk_of(data))


def test_a_tone_is_not_taken_for_channels(chunk_of):
    noise = np.random.default_rng(0).normal(0, 4, 100_000).cumsum()
    data = (noise + 3000 * np.sin(np.arange(100_000) * np.pi / 10)).astype("i2")
    row = int.from_bytes(chunk_of(data)[12:16], "little")
    assert row == len(data)


@pytest.mark.parametrize(("version", "branches"), [(2, BRANCHES), (3, BINS)])
def test_the_frozen_files_have_every_transform(root, version, branches):
    seen = set()
    with h5py.File(root / f"tests/data/adaptive-v{version}.h5") as file:
        for dataset in file.values():
            data = specification["decode"](
                dataset.id.read_direct_chunk((0,) * dataset.ndim)[1], seen
            )
            assert hashlib.sha256(data).hexdigest() == dataset.attrs["sha256"]
    assert seen >= branches


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "i8"])
def test_plain_waveforms_stay_version_1(chunk_of, waveforms, dtype):
    assert chunk_of(waveforms(64, 4000, dtype=dtype))[4] == 1


@pytest.mark.parametrize("name", ["hpge_l200", "hpge_teststand", "sipm_l200", "sipm_commissioning"])
def test_real_waveforms_stay_version_1(chunk_of, real_file, name):
    assert chunk_of(np.load(real_file(f"{name}.npy")))[4] == 1


def test_a_stack_of_unpacked_fields_gets_a_line_for_each_frame(chunk_of):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:61, :120]
    counts = [np.round(900 * np.sin(x / 9 + phase) * np.cos(y / 7)) for phase in range(36)]
    gains = rng.choice([0.25, 2**-10], (36, 1, 1))
    stack = (counts + rng.integers(-9, 9, (36, 61, 120)) + 20_000) * gains + rng.random((36, 1, 1))
    chunk = chunk_of(stack.astype("f4"))
    assert specification["TRANSFORMS"][chunk[28] - 3] == "scale"
    assert int.from_bytes(chunk[34:38], "little") == 61 * 120


def test_a_strong_tone_is_predicted(chunk_of):
    time = np.arange(1 << 18).reshape(-1, 8192)
    tone = 30000 * np.sin(2 * np.pi * 0.010123 * time) + np.random.default_rng(0).normal(
        0, 2, time.shape
    )
    assert len(chunk_of(tone.round().astype("i2"))) < 0.32 * 2 * time.size


@pytest.mark.parametrize(("dtype", "factor", "length"), [("i4", 256, 2048), ("i2", 16, 512)])
def test_a_counter_in_each_row_does_not_hide_a_common_factor(chunk_of, dtype, factor, length):
    traces = np.random.default_rng(0).normal(900, 4, (128, length)).astype(dtype) * factor
    numbered = traces.copy()
    numbered[:, 0] = 900 * factor + np.arange(128)
    # A hidden factor doubles the size. The margin allows for another choice of coder.
    assert len(chunk_of(numbered)) < 1.1 * len(chunk_of(traces))


@pytest.mark.parametrize("channels", [384, 4096])
def test_a_flat_array_of_many_channels_is_as_small_as_with_its_shape(chunk_of, channels):
    rng = np.random.default_rng(0)
    frames = (rng.integers(1500, 2500, channels) + rng.normal(0, 4, (64, channels))).astype("u2")
    assert len(chunk_of(frames.ravel())) < 1.1 * len(chunk_of(frames))
