"""A file with one dataset of waveforms, for the tests of the direct route."""

import h5py
import pytest

import deltarice

CLASSIC = deltarice.DeltaRice(8, 2000)


@pytest.fixture
def data(waveforms):
    return waveforms(100, 2000)


@pytest.fixture
def stored(tmp_path, data):
    def stored(file=(), **keywords):
        with h5py.File(tmp_path / "x.h5", "w", **dict(file)) as opened:
            opened.create_dataset(
                "x", data=data, **{"chunks": (40, 2000), "compression": CLASSIC} | keywords
            )
        return tmp_path / "x.h5"

    return stored
