"""Threads, fork, the environment and memory, each in a process of its own."""

import sys
import textwrap

import pytest

PRELUDE = """
import hashlib, os, pathlib, time
import h5py, numpy as np

data = np.random.default_rng(0).normal(9000, 9, (512, 8192)).astype("i2")

def round_trip(name="x.h5"):
    with h5py.File(name, "w") as file:
        file.create_dataset("x", data=data, chunks=data.shape, compression=32025)
    with h5py.File(name) as file:
        assert (file["x"][...] == data).all()
        return hashlib.sha256(file["x"].id.read_direct_chunk((0, 0))[1]).hexdigest()

def helpers():
    tasks = pathlib.Path("/proc/self/task").iterdir()
    return [task for task in tasks if (task / "comm").read_text().startswith("deltarice")]

def status(field):
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))
"""


@pytest.fixture
def python(run, tmp_path):
    def python(code, **variables):
        unset = dict.fromkeys(["DELTARICE_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"], "")
        script = PRELUDE + textwrap.dedent(code)
        return run(sys.executable, "-c", script, cwd=tmp_path, **unset | variables)

    return python


def test_bytes_depend_on_neither_kernel_nor_threads(python, kernel):
    settings = [("portable", 1), (kernel, 2), (kernel, 7)]
    digests = {
        python("print(round_trip())", DELTARICE_KERNEL=name, DELTARICE_THREADS=threads).stdout
        for name, threads in settings
    }
    assert len(digests) == 1


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"DELTARICE_THREADS": 1, "OMP_NUM_THREADS": 4}, 1),
        ({"DELTARICE_THREADS": " 3 ", "OMP_NUM_THREADS": 4}, 3),
        ({"OMP_NUM_THREADS": "4,2", "RAYON_NUM_THREADS": 2}, 4),
        ({"RAYON_NUM_THREADS": 5}, 5),
    ],
)
def test_the_thread_count(python, variables, threads):
    code = "round_trip(); time.sleep(0.2); print(len(helpers()) + 1)"
    assert int(python(code, **variables).stdout) == threads


def test_the_default_follows_the_cpus_that_the_process_may_use(python):
    code = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); round_trip(); print(helpers())"
    assert python(code).stdout == "[]\n"


@pytest.mark.parametrize("name", ["DELTARICE_KERNEL", "DELTARICE_THREADS"])
def test_a_bad_setting_is_named_and_loses_nothing(python, name):
    assert (
        f'deltarice: {name}="%s many" is not' in python("round_trip()", **{name: "%s many"}).stderr
    )


def test_forked_children_read_and_write_on_threads_of_their_own(python):
    code = """
        digest = round_trip()
        for generation in range(2):
            if child := os.fork():
                os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            assert round_trip() == digest
        time.sleep(0.2)
        print(len(helpers()))
    """
    assert python(code, DELTARICE_THREADS=3).stdout == "2\n"


def test_threads_that_cannot_start(python):
    # No machine has free_bytes for such a stack.
    done = python("round_trip(); print(helpers())", DELTARICE_THREADS=4, RUST_MIN_STACK=1 << 60)
    assert done.stdout == "[]\n"


def test_a_failed_attempt_to_grow_the_pool_keeps_its_threads(python):
    code = """
        import resource
        large, data = data, data[:128]
        round_trip()
        time.sleep(0.2)
        before, limit = helpers(), resource.getrlimit(resource.RLIMIT_AS)
        data = large
        resource.setrlimit(resource.RLIMIT_AS, (status("VmSize") + (128 << 20), limit[1]))
        round_trip()
        resource.setrlimit(resource.RLIMIT_AS, limit)
        print(len(before), helpers() == before)
        time.sleep(1.1)
        round_trip()
        time.sleep(0.2)
        print(len(helpers()))
    """
    assert python(code, DELTARICE_THREADS=8, RUST_MIN_STACK=256 << 20).stdout == "3 True\n7\n"


def test_idle_threads_sleep(python):
    code = """
        round_trip()
        time.sleep(0.5)
        print([(task / "stat").read_text().split()[2] for task in helpers()])
    """
    assert python(code, DELTARICE_THREADS=3).stdout == "['S', 'S']\n"


def test_memory_does_not_grow_over_100000_chunks(python):
    code = """
        with h5py.File("x.h5", "w", rdcc_nbytes=0) as file:
            x = file.create_dataset("x", (100, 1024), "i2", chunks=(1, 1024), compression=32025)
            for repeat in range(1100):
                x[...] = data[:100, :1024]
                x[...]
                if repeat == 99:
                    before = status("VmRSS")
            print(status("VmRSS") - before)
    """
    assert int(python(code).stdout) < 1 << 20


@pytest.mark.parametrize("length", [8192, 2**32 - 1])
def test_peak_memory_is_input_plus_output(python, length):
    code = f"""
        def peak(action):
            pathlib.Path("/proc/self/clear_refs").write_text("5")
            before = status("VmRSS")
            action()
            return status("VmHWM") - before

        round_trip()
        big = np.tile(data, (12, 1))
        options = dict(chunks=big.shape, compression=32025, compression_opts=(8, {length}))
        with h5py.File("big.h5", "w") as file:
            x = file.create_dataset("x", big.shape, "i2", **options)
            peaks = peak(lambda: x.write_direct(big)), peak(lambda: x.read_direct(big))
            print(max(peaks) / (big.nbytes + x.id.get_storage_size()))
    """
    assert 0.5 < float(python(code, DELTARICE_THREADS=2).stdout) < 1.1


def test_three_copies_of_hdf5_in_one_process(python):
    code = """
        import netCDF4, tables
        round_trip()
        with tables.open_file("x.h5") as file:
            assert (file.root.x[:] == data).all()
        with netCDF4.Dataset("x.h5") as file:
            assert (file["x"][:] == data).all()
        file = h5py.File("y.h5", "w")
        try:
            file.create_dataset("x", (8,), compression=32025, compression_opts=(3,))
        except ValueError as error:
            assert "deltarice: m = 3" in str(error)
            maps = pathlib.Path("/proc/self/maps").read_text().split()
            print(len({word for word in maps if "/libhdf5-" in word}))
    """
    assert int(python(code).stdout) == 3


@pytest.mark.parametrize(
    ("keyword", "name"), [("shuffle", "shuffle"), ("scaleoffset", "scale-offset")]
)
def test_a_filter_that_hides_the_samples_is_named_once(python, keyword, name):
    code = f"""
        with h5py.File("x.h5", "w") as file:
            for name in "ab":
                file.create_dataset(name, (99,), "i2", compression=32025, {keyword}=True)
    """
    assert python(code).stderr.count(f"deltarice: warning: {name} comes before") == 1
    assert python("round_trip()").stderr == ""


@pytest.mark.parametrize("m", [8, 0])
def test_a_limit_on_memory_gives_an_error_and_no_abort(python, m):
    code = f"""
        import ctypes, resource
        library = ctypes.CDLL(os.environ["HDF5_PLUGIN_PATH"] + "/libdeltarice.so")
        size, at = ctypes.c_size_t, lambda array: ctypes.c_void_p(array.ctypes.data)
        chunk, back, written = np.empty(2 * data.nbytes, "u1"), np.empty_like(data), size()
        options = (ctypes.c_uint * 1)({m}), size(1)
        encoding = *options, at(data), size(data.nbytes), at(chunk), size(chunk.size)
        seen, malloc = set(), ctypes.CDLL(None).malloc
        for free_bytes in range(0, 8 << 20, 96 << 10):
            if not (child := os.fork()):
                resource.setrlimit(resource.RLIMIT_AS, (status("VmSize") + free_bytes,) * 2)
                hoard = []
                while not free_bytes and (block := malloc(size(30000))):
                    hoard.append(block)
                code = library.deltarice_encode(*encoding, ctypes.byref(written))
                code = code or library.deltarice_decode(
                    *options, at(chunk), written, at(back), size(back.nbytes), ctypes.byref(size())
                )
                os._exit(-code)
            seen.add(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        print(sorted(seen))
    """
    assert python(code, DELTARICE_THREADS=1).stdout == "[0, 5]\n"


def test_large_chunks_do_not_fault_the_heap_in_again_and_again(python):
    code = """
        import resource
        data = np.resize(data, (2000, 8192))
        with h5py.File("x.h5", "w") as file:
            x = file.create_dataset("x", (16000, 8192), "i2", chunks=data.shape, compression=32025)
            for at in range(0, 16000, 2000):
                x[at : at + 2000] = data
                print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
    """
    faults = list(map(int, python(code).stdout.split()))
    pages_in_a_chunk = 8000
    assert faults[-1] - faults[3] < pages_in_a_chunk
