"""R and Octave read both formats through the plugin path."""

import h5py
import pytest

import deltarice


@pytest.fixture
def expected(tmp_path, waveforms):
    data = waveforms(40, 3000)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["plain"] = data
        file.create_dataset("classic", data=data, compression=deltarice.DeltaRice())
        file.create_dataset("adaptive", data=data, compression=deltarice.Adaptive())
    return str(data.sum(dtype="i8"))


def test_r(run, tmp_path, expected):
    code = """
        library(rhdf5)
        Sys.setenv(HDF5_PLUGIN_PATH = Sys.getenv("PLUGINS"))  # Loading rhdf5 overwrites it.
        for (name in c("classic", "adaptive"))
            stopifnot(identical(h5read("x.h5", name), h5read("x.h5", "plain")))
        cat(sprintf("%.0f", sum(as.numeric(h5read("x.h5", "classic")))))
    """
    (tmp_path / "read.R").write_text(code)
    assert run("Rscript", "read.R", cwd=tmp_path, PLUGINS=deltarice.PLUGIN_PATH).stdout == expected


def test_octave(run, tmp_path, expected):
    code = """
        x = load("x.h5");
        assert(isequal(x.classic, x.adaptive, x.plain));
        printf("%d", sum(double(x.classic(:))));
    """
    done = run("octave-cli", "--eval", code, cwd=tmp_path, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH)
    assert done.stdout == expected
