"""What the command says of virtual datasets and their sources."""

import h5py
import numpy as np

from .virtual_files import stack, write


def test_the_command_tells_of_a_gap_in_a_series(cli, tmp_path):
    for part in 0, 1, 3:
        write(tmp_path / f"part{part}.h5", np.ones((5, 4), "i2"))
    space = h5py.h5s.create_simple((0, 4), (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (5, 1), (5, 4))
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_virtual(space, b"part%b.h5", b"x", h5py.h5s.create_simple((5, 4)))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_INT16, space, dcpl)
    for words in ["verify", "all.h5"], ["export", "all.h5", "x.npy", "--dataset=x"]:
        assert "part2.h5 is missing, so HDF5 hides part3.h5" in cli(*words).stderr


def test_an_output_that_reads_the_input_through_another_file_is_not_passed(cli, tmp_path):
    (tmp_path / "raw").mkdir()
    write(tmp_path / "raw/0.h5", np.ones((5, 4), "i2"))
    stack(tmp_path / "index.h5", [tmp_path / "raw/0.h5"], (5, 4))
    stack(tmp_path / "raw/all.h5", [tmp_path / "index.h5"], (5, 4))
    cli("compress", "raw", "small")
    done = cli("verify", "small", "--against", "raw", status=1)
    assert "0.h5 in the input" in done.stdout + done.stderr
