import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

# In each program that the tests start, NumPy's idle BLAS threads would spin for about 0.1 s.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# `nohup` and a shell's `&` ignore these signals, which the programs under test would inherit.
for name, handler in ("SIGHUP", signal.SIG_DFL), ("SIGINT", signal.default_int_handler):
    if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def run():
    """Runs a command, which must end with `status`. Keywords are environment variables."""

    def run(*command, status=0, cwd=None, timeout=280, **variables):
        env = {name: str(value) for name, value in (os.environ | variables).items()}
        done = subprocess.run(
            list(map(str, command)),
            env=env,
            cwd=cwd,
            capture_output=True,
            errors="replace",
            timeout=timeout,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def waveforms():
    """Makes noisy baselines with a step half-way."""

    def waveforms(rows, samples, noise=5, dtype="int16"):
        rng = np.random.default_rng(rows * samples)
        steps = rng.uniform(0, 3000, (rows, 1)) * (np.arange(samples) > samples // 2)
        return (rng.normal(9000, noise, (rows, samples)) + steps).astype(dtype)

    return waveforms


@pytest.fixture(scope="session")
def real_file():
    """Finds a file of LEGEND's test data in the folder that WAVEFORMS names."""

    def real_file(pattern):
        if not os.environ.get("WAVEFORMS"):
            pytest.skip("real waveforms left out: set WAVEFORMS to their folder")
        (path,) = Path(os.environ["WAVEFORMS"]).resolve().glob(pattern)
        return path

    return real_file
