import os
import sys

READ = """
import h5py, numpy as np
expected = 10 * np.arange(192)[:, None] + np.arange(4000) ** 2 % 11
for name, dataset in h5py.File("x.h5").items():
    assert (dataset[...] == expected).all() and dataset.id.get_storage_size() < dataset.nbytes / 2
    print(name, dataset.id.get_create_plist().get_filter(0)[2])
"""


def test_two_ranks_write_and_read_both_formats(run, root, tmp_path):
    folder = root / "target/plugin"
    flags = (
        "-Wall",
        "-Wextra",
        "-Werror",
        f"-I{root}/include",
        f"-L{folder}",
        f"-Wl,-rpath,{folder}",
    )
    source = root / "examples/c/parallel.c"
    run("h5pcc.openmpi", "-shlib", source, *flags, "-ldeltarice", "-o", "parallel", cwd=tmp_path)

    # Shared memory and loopback only, and however few cores there are.
    launch = ["mpiexec.openmpi", "-n", 2, "--oversubscribe", "--mca", "btl", "self,vader"]
    launch += ["--mca", "oob_tcp_if_include", "lo", "--mca", "plm_rsh_agent", "false"]
    launch += ["--allow-run-as-root"] * (os.geteuid() == 0)
    output = run(*launch, "./parallel", "x.h5", cwd=tmp_path, DELTARICE_THREADS=1).stdout
    assert sorted(output.splitlines()) == [
        f"rank {rank}: {name} is identical" for rank in (0, 1) for name in ("adaptive", "classic")
    ]
    stored = run(sys.executable, "-c", READ, cwd=tmp_path, HDF5_PLUGIN_PATH=folder).stdout
    assert stored == "adaptive (0, 4000, 1, 1, 512000, 512000)\nclassic (8, 4000)\n"
