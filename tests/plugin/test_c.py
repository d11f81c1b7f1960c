"""C programs against the system's HDF5, shared and static."""

import re

import h5py
import numpy as np
import pytest

VALGRIND = ["valgrind", "-q", "--error-exitcode=9", "--leak-check=full"]
# The pool lives as long as the process, which valgrind calls "possibly lost".
VALGRIND += ["--show-leak-kinds=definite", "--errors-for-leak-kinds=definite"]
PLAIN_HOST = "tests/plugin/c/plain_host.c"


def read_plain_host(path, stored):
    with h5py.File(path) as file:
        assert np.array_equal(file["x"][...].ravel(), np.arange(128 * 8192) % 13)
        assert file["x"].id.get_storage_size() < file["x"].nbytes / 2
        return stored(file["x"])


def test_the_plugin_path_alone(run, build, linkage, tmp_path, stored):
    program = build(PLAIN_HOST, linkage, linked=False)
    assert ("libhdf5" in run("ldd", program).stdout) == (linkage == "-shlib")
    run(program, tmp_path / "x.h5", 4, DELTARICE_THREADS=3)
    # A static host exports nothing, so its options stay as given.
    expected = (4, 8192) if linkage == "-shlib" else (4,)
    assert read_plain_host(tmp_path / "x.h5", stored) == expected


@pytest.mark.parametrize(
    "flags",
    [
        ("-shlib", "-DORIGINAL_HEADER"),
        ("-noshlib", "-DORIGINAL_HEADER"),
        ("-shlib", "-DOLD_BINARY"),
    ],
)
def test_registering_as_with_the_original(run, root, build, flags, tmp_path, stored):
    program = build(PLAIN_HOST, *flags, f"-I{root}/include/compat")
    run(program, tmp_path / "x.h5", 4, HDF5_PLUGIN_PATH=tmp_path)
    assert read_plain_host(tmp_path / "x.h5", stored) == (4, 8192)
    refused = run(program, tmp_path / "x.h5", 10, status=2, HDF5_PLUGIN_PATH=tmp_path)
    assert "deltarice: m = 10 is not allowed" in refused.stderr


def test_a_program_from_another_header_is_told_to_recompile(run, build, linkage):
    assert "recompile it" in run(build("tests/plugin/c/other_header.c", linkage)).stdout


def test_a_static_host_with_bad_options_fails_its_write(run, build, tmp_path):
    done = run(build(PLAIN_HOST, "-noshlib", linked=False), tmp_path / "x.h5", 10, status=3)
    assert "deltarice: m = 10 is not allowed" in done.stderr


def test_the_hdf5_example_under_valgrind(run, build, linkage, tmp_path):
    command = build("examples/c/write_read.c", linkage), tmp_path / "x.h5"
    done = run(*VALGRIND, *command, HDF5_PLUGIN_PATH=tmp_path, DELTARICE_THREADS=2)
    assert done.stdout.startswith("identical")


@pytest.mark.parametrize("kernel", ["portable", "avx2"], indirect=True)
def test_the_buffer_example_under_valgrind(run, build, kernel):
    done = run(*VALGRIND, build("examples/c/buffers.c", compiler="cc"), DELTARICE_KERNEL=kernel)
    assert done.stdout.startswith("identical")


@pytest.mark.parametrize("compiler", ["cc", "c++"])
def test_error_codes(run, build, compiler):
    done = run(build("tests/plugin/c/buffer_errors.c", compiler=compiler))
    assert done.stdout.startswith("deltarice: m = 10 is not allowed")


def test_the_optimiser(run, build):
    assert run(build("tests/plugin/c/optimiser.c", compiler="cc")).stdout == "1 4000 4 1 -1 1 -1 "


def test_the_library_exports_its_header_and_needs_no_hdf5(run, root):
    library = root / "target/plugin/libdeltarice.so"
    header = (root / "include/deltarice.h").read_text()
    declared = set(re.findall(r"^(?:int |const char \*)(deltarice_\w+)\(", header, re.MULTILINE))
    exported = set(run("nm", "-D", "--defined-only", "-j", library).stdout.split())
    assert exported == declared | {"H5PLget_plugin_type", "H5PLget_plugin_info"}
    assert "H5" not in run("nm", "-D", "--undefined-only", library).stdout
    dynamic = run("readelf", "-d", library).stdout
    assert "hdf5" not in dynamic
    assert "NODELETE" in dynamic


def test_the_filter_from_eight_threads_at_once(run, build):
    done = run(build("tests/plugin/c/eight_threads.c", "-shlib", "-pthread"), DELTARICE_THREADS=4)
    assert done.stderr.count("deltarice: damaged chunk") == 8 * 14


def test_the_acquisition_example(run, build, tmp_path):
    run(*VALGRIND, build("examples/c/acquisition.c", "-shlib"), tmp_path / "x.h5", 1.5)
    with h5py.File(tmp_path / "x.h5") as file:
        assert len(file["channel3"][...]) == len(file["time"]) > 0


def test_chunks_coded_by_hand_are_those_of_the_pipeline(run, build, tmp_path):
    command = build("tests/plugin/c/chunks_by_hand.c", "-shlib"), tmp_path / "x.h5"
    assert run(*VALGRIND, *command, DELTARICE_THREADS=2).stdout.startswith("identical")
    with h5py.File(tmp_path / "x.h5", "a") as file:
        direct = file["waveforms"]
        piped = file.create_dataset("piped", data=direct[...], dcpl=direct.id.get_create_plist())
        for row in range(0, 2048, 64):
            assert direct.id.read_direct_chunk((row, 0)) == piped.id.read_direct_chunk((row, 0))


def test_a_failed_job_stops_no_other(run, build):
    done = run(build("tests/plugin/c/many.c", compiler="cc"), DELTARICE_THREADS=3)
    assert done.stdout == "deltarice: job 3: damaged chunk: it fails its fletcher32 checksum\n"


@pytest.mark.parametrize("compiler", ["cc", "c++"])
def test_the_constants_for_l_suit_unsigned_arrays_and_ints(run, build, compiler):
    assert run(build("tests/plugin/c/constants.c", compiler=compiler)).stdout == "right\n"


def test_the_floating_point_state_changes_nothing_and_is_kept(run, build, kernel):
    program = build("tests/plugin/c/float_state.c", "-lm", compiler="cc")
    # The first state of a run is that in which the helper threads start.
    for first in range(6):
        done = run(program, first, DELTARICE_THREADS=3, DELTARICE_KERNEL=kernel)
        assert done.stdout == "6 states agree\n"


def test_helpers_take_no_signal_that_the_host_has_blocked(run, build):
    done = run(build("tests/plugin/c/blocked_signals.c", compiler="cc"), DELTARICE_THREADS=3)
    assert done.stdout == "the host got 6 signals\n"


@pytest.mark.parametrize("padding", [0, 3000, 15000])
@pytest.mark.parametrize("threads", [1, 3])
def test_an_exhausted_heap_gives_an_error_and_no_abort(run, root, build, padding, threads):
    program = build("tests/plugin/c/no_memory.c", "-ldl", "-pthread", compiler="cc", linked=False)
    library = root / "target/plugin/libdeltarice.so"
    done = run(program, library, PADDING="x" * padding, DELTARICE_THREADS=threads)
    assert done.stdout == "some calls succeeded, and the others lacked memory\n"
