import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import deltarice

FOLDER = Path(__file__).resolve().parents[2] / "examples/fpga"
simulate = runpy.run_path(FOLDER / "simulate.py")["simulate"]
EVERY_M = [1 << k for k in range(16)]


def test_the_originals_delta_vectors(root):
    tried = 0
    for vector in map(json.loads, (root / "tests/data/classic.jsonl").read_text().splitlines()):
        values, samples = vector["cd_values"], np.int16(vector["samples"])
        if values[2:5] in ([], [2, 1, 2**32 - 1]):
            m, length = (values + [8, 2**32 - 1][len(values) :])[:2]
            waveforms = [samples[at : at + length] for at in range(0, len(samples), length)]
            assert simulate(waveforms, m) == (bytes.fromhex(vector["chunk_hex"]), 0), vector["name"]
            tried += 1
    assert tried == 29


@pytest.mark.parametrize("m", EVERY_M)
@pytest.mark.parametrize(("idle", "busy"), [(0, 0), (40, 0), (0, 60), (30, 90)])
def test_seeded_waveforms_back_to_back(m, idle, busy):
    rng = np.random.default_rng(m + idle + busy)
    # From one sample up, and from silence to nothing but escapes.
    waveforms = [
        (
            rng.integers(-32768, 32768, rng.choice([1, 1, 2, 3, 4, 32, rng.integers(1, 90)]))
            >> rng.choice([0, 0, *range(17)])
        ).astype("i2")
        for _ in range(300)
    ]
    chunk, stalls = simulate(waveforms, m, idle, busy)
    segments = (
        deltarice.encode(waveform, deltarice.DeltaRice(m, -1))[4:] for waveform in waveforms
    )
    assert chunk[4:] == b"".join(segments)
    assert (stalls > 0) == (busy > 0)


def test_a_file_from_the_simulation_opens_in_h5py(run, tmp_path):
    output = run(sys.executable, FOLDER / "simulate.py", tmp_path / "x.h5").stdout
    assert output.startswith("identical")
    assert output.endswith("with 0 stalls\n")


@pytest.mark.parametrize("m", [*EVERY_M, 0, 10, 65536])
def test_lint(run, m):
    words = "verilator", "--lint-only", "-Wall", f"-GM={m}", FOLDER / "deltarice_encoder.v"
    if m in EVERY_M:
        assert run(*words).stderr == ""
    else:
        assert "M_must_be_a_power_of_two" in run(*words, status=1).stderr
