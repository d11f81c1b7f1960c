"""The direct route under threads, signals, fork and exit handlers. Plain h5py sets the standard.

Each script runs in a process of its own, once through each route. It fails unless the direct
route handled each kind of transfer that its test names.
"""

import sys
import textwrap

import pytest

PRELUDE = """
import atexit, io, os, re, signal, sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import h5py, numpy as np, deltarice

wrap = deltarice.fast if sys.argv[1] == "fast" else lambda dataset: dataset
if sys.argv[1] == "accelerate":
    deltarice.accelerate()

def reporting(*arguments, is_write, transfer=deltarice._direct.route.transfer, seen=set(), **how):
    if (is_handled := transfer(*arguments, is_write=is_write, **how)) and is_write not in seen:
        os.write(2, b"handled writes\\n" if is_write else b"handled reads\\n")
        seen.add(is_write)
    return is_handled

deltarice._direct.route.transfer = reporting
CLASSIC = {"compression": deltarice.DeltaRice()}
signal.signal(signal.SIGALRM, signal.default_int_handler)  # What Ctrl-C runs, on a timer.
sys.unraisablehook = lambda _: None

def noise(*shape):
    return np.random.default_rng(0).integers(1, 30, shape, dtype="i2")

def store(**arrays):
    with h5py.File("x.h5", "w") as file:
        for name, (data, rows) in arrays.items():
            file.create_dataset(name, data=data, chunks=(rows, data.shape[1]), **CLASSIC)

def is_interrupted(action, after):
    try:
        signal.setitimer(signal.ITIMER_REAL, after)
        action()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt:
        return True
    return False
"""


@pytest.fixture
def script(run, tmp_path):
    def script(route, code, handles=("reads",), **variables):
        source = PRELUDE + textwrap.dedent(code)
        done = run(sys.executable, "-c", source, route, cwd=tmp_path, **variables)
        assert "DELTARICE_EXPLAIN" not in variables or "left to HDF5" not in done.stderr
        for kind in handles:
            assert (f"handled {kind}" in done.stderr) == (route != "h5py")
        return done.stdout

    return script


EACH_ROUTE = pytest.mark.parametrize("route", ["h5py", "fast", "accelerate"])


@EACH_ROUTE
def test_threads_that_make_their_first_read_together(script, route):
    code = """
        data = noise(1500, 256)
        store(x=(data, 1))
        for _ in range(10):
            with h5py.File("x.h5", rdcc_nbytes=0) as file, ThreadPoolExecutor(4) as pool:
                dataset, indexes = wrap(file["x"]), [..., np.s_[5::3], ..., np.s_[:, 7]]
                for index, got in zip(indexes, pool.map(dataset.__getitem__, indexes)):
                    assert np.array_equal(got, data[index])
    """
    script(route, code)


@EACH_ROUTE
def test_each_call_is_atomic_between_threads(script, route):
    code = """
        with h5py.File("x.h5", "w", rdcc_nbytes=0) as file, ThreadPoolExecutor(3) as pool:
            datasets = [
                wrap(file.create_dataset(str(at), (410, 2000), "i2", chunks=(20, 2000), **CLASSIC))
                for at in range(20)
            ]

            def turn(number):
                dataset = datasets[number // 3]
                dataset[5:] = np.full((405, 2000), number, "i2")
                return len(np.unique(dataset[5:][:, 0]))

            assert set(pool.map(turn, range(60))) == {1}
    """
    script(route, code, ["writes"])


@EACH_ROUTE
def test_a_thread_closes_the_file_during_reads(script, route):
    code = """
        data = noise(400, 2000)
        store(x=(data, 20))
        for attempt in range(20):
            file = h5py.File("x.h5", rdcc_nbytes=0)
            dataset, closer = wrap(file["x"]), threading.Timer(attempt / 5000, file.close)
            closer.start()
            try:
                while True:
                    assert np.array_equal(dataset[...], data)
            except (RuntimeError, ValueError, OSError):
                closer.join()
    """
    script(route, code)


@EACH_ROUTE
def test_an_exit_handler_gets_each_datasets_own_values(script, route):
    code = """
        @atexit.register
        def report():
            with h5py.File("x.h5") as file, h5py.File("y.h5", "w") as out:
                out.create_dataset("gzip", (20, 50), "i2", chunks=(10, 50), compression="gzip")
                found = []
                for at, name in enumerate("abc" * 20):
                    found.append(int(wrap(file[name])[...][0, 0]))
                    out.create_dataset(str(at), (20, 50), "i2", chunks=(10, 50), **CLASSIC)
                    for target in "gzip", str(at):
                        wrap(out[target])[...] = np.full((20, 50), 9, "i2")
            with h5py.File("y.h5") as out:
                print(found == [0, 1, 2] * 20, min(each[...].min() for each in out.values()))

        store(**{name: (np.full((20, 50), at, "i2"), 10) for at, name in enumerate("abc")})
    """
    assert script(route, code, ["reads", "writes"]) == "True 9\n"


@EACH_ROUTE
def test_ctrl_c_leaves_no_lock_and_no_wrong_dataset(script, route):
    code = """
        store(**{name: (np.full((40, 500), at, "i2"), 10) for at, name in enumerate("abc")})
        presses = 0
        for press in range(300):
            with h5py.File("x.h5") as file:
                read_all = lambda: [int(wrap(file[name])[press % 40][0]) for name in "abc"]
                try:
                    delay = 1e-4 + press * 2e-6
                    presses += is_interrupted(lambda: [read_all() for _ in range(5)], delay)
                except SystemError:  # h5py's own code can turn the interrupt into this.
                    pass
                assert read_all() == [0, 1, 2]
            h5py.File("x.h5", "r+").close()
        assert presses > 30
    """
    script(route, code)


@pytest.mark.parametrize("rows", [20, 1500])
def test_ctrl_c_stops_a_long_call_and_leaves_the_dataset_readable(script, rows):
    # The disk sends the signal, so the test does not depend on any speed.
    code = f"""
        class Disk(io.BytesIO):
            calls, signal_at = 0, None

            def count(self, size):
                self.calls += size > 10_000
                if size > 10_000 and self.calls == self.signal_at:
                    time.sleep(0.02)
                    signal.setitimer(signal.ITIMER_REAL, 1e-6)

            def write(self, data):
                written = super().write(data)
                self.count(written)
                return written

            def readinto(self, buffer):
                read = super().readinto(buffer)
                self.count(read)
                return read

        data, disk = np.tile(noise(1500, 2000), (12, 1)), Disk()
        def interrupt(action):
            disk.calls, disk.signal_at = 0, 2
            assert is_interrupted(action, 100) and disk.calls < len(data) // {rows} // 2
            disk.signal_at = None

        with h5py.File(disk, "w") as file:
            for name in "xy":
                file.create_dataset(name, data.shape, "i2", chunks=({rows}, 2000), **CLASSIC)
            interrupt(lambda: wrap(file["x"]).write_direct(data))
            for name in "xy":
                wrap(file[name])[...] = data
        with h5py.File(disk) as file:
            interrupt(lambda: wrap(file["x"])[...])
            assert np.array_equal(wrap(file["x"])[...], data)
    """
    script("fast", code, ["reads", "writes"], DELTARICE_THREADS=2)


@pytest.mark.parametrize("rows", [20, 1500])
def test_signal_handlers_run_during_a_long_read(script, rows):
    code = f"""
        data = np.tile(noise(1500, 2000), (24, 1))
        store(x=(data, {rows}))
        out = np.zeros_like(data)

        def during_the_read(action):
            once = iter([action])  # The timer can fire again before the handler stops it.

            def handler(*_):
                if out[0, 0] and not out[-1, -1]:
                    signal.setitimer(signal.ITIMER_REAL, 0)
                    next(once, lambda: None)()

            out.fill(0)
            signal.signal(signal.SIGALRM, handler)
            signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
            try:
                dataset.read_direct(out)
            except (KeyboardInterrupt, RuntimeError, ValueError, OSError) as error:
                return type(error)

        def interrupt():
            raise KeyboardInterrupt

        file = h5py.File("x.h5")
        dataset, seen = wrap(file["x"]), []
        assert during_the_read(interrupt) is KeyboardInterrupt and not out[-1, -1]
        assert during_the_read(lambda: seen.append(dataset[7, 7])) is None
        assert np.array_equal(out, data)
        assert seen == [data[7, 7]]
        assert during_the_read(file.close) in (RuntimeError, ValueError, OSError)
    """
    script("fast", code, DELTARICE_THREADS=1, DELTARICE_KERNEL="portable")


def test_an_interrupted_create_dataset_leaves_no_name(script):
    code = """
        data = np.tile(noise(1500, 2000), (24, 1))
        with h5py.File("x.h5", "w") as file:
            def handler(*_):
                if file.id.get_filesize() > 1e6:
                    raise ZeroDivisionError
                signal.setitimer(signal.ITIMER_REAL, 0.005)

            signal.signal(signal.SIGALRM, handler)
            handler()
            try:
                file.create_dataset("x", data=data, chunks=(20, 2000), **CLASSIC)
            except ZeroDivisionError:
                print(list(file))
            file.create_dataset("x", data=data[:40], chunks=(20, 2000), **CLASSIC)
    """
    assert (
        script("accelerate", code, ["writes"], DELTARICE_THREADS=1, DELTARICE_KERNEL="portable")
        == "[]\n"
    )


@EACH_ROUTE
def test_children_that_are_forked_while_a_thread_reads(script, route):
    code = """
        data = noise(800, 2000)
        store(x=(data, 100))
        with h5py.File("x.h5", rdcc_nbytes=0) as file:
            dataset, is_over = wrap(file["x"]), threading.Event()

            def read_on():
                while not is_over.is_set():
                    dataset[...], dataset[5]

            reader = threading.Thread(target=read_on)
            reader.start()
            try:
                for row in range(10):
                    with h5py._objects.phil:  # h5py takes this itself only from 3.15 on.
                        child = os.fork()
                    if not child:
                        signal.alarm(60)
                        is_whole = np.array_equal(dataset[...], data)
                        os._exit(not (is_whole and np.array_equal(dataset[row], data[row])))
                    assert os.waitpid(child, 0)[1] == 0
            finally:
                is_over.set()
    """
    script(route, code, DELTARICE_THREADS=3)


def test_nothing_of_a_closed_file_stays_open_and_what_is_kept_is_bounded(script):
    code = """
        resident = lambda: int(open("/proc/self/statm").read().split()[1]) * 4096
        store(x=(noise(100, 2000), 50))
        before = len(os.listdir("/proc/self/fd"))
        for turn in range(3000):
            with h5py.File("x.h5") as file:
                wrap(file["x"])[7]
            if turn == 1500:
                half_way = resident()
        print(len(os.listdir("/proc/self/fd")) - before, resident() - half_way < 4 << 20)
    """
    assert script("fast", code) == "0 True\n"


def test_helpers_sleep_while_a_slow_disk_holds_up_a_write(script):
    code = """
        class Disk(io.BytesIO):
            def write(self, data):
                if len(data) > 10_000 and not wakings:
                    for _ in range(2):
                        time.sleep(0.4)
                        wakings.append(count_wakings())
                return super().write(data)

        def count_wakings():
            tasks = [f"/proc/self/task/{task}/status" for task in os.listdir("/proc/self/task")]
            texts = [open(task).read() for task in tasks]
            helpers = [text for text in texts if "deltarice-" in text]
            lines = [line for line in "".join(helpers).splitlines() if "ctxt_switches" in line]
            return len(helpers), sum(int(line.split()[1]) for line in lines)

        wakings, data = [], noise(2048, 8192)
        with h5py.File(Disk(), "w") as file:
            plain = file.create_dataset("x", data.shape, "i2", chunks=(4, 8192), **CLASSIC)
            wrap(plain)[...] = data
        print(wakings[0][0], wakings[1][1] - wakings[0][1] < 100)
    """
    assert script("fast", code, ["writes"], DELTARICE_THREADS=4) == "3 True\n"


def test_the_exported_functions_find_h5pys_copy_among_several(script):
    code = """
        import ctypes, shutil
        from ctypes import c_char_p, c_int64, c_size_t, c_void_p

        library = ctypes.CDLL(os.path.join(deltarice.PLUGIN_PATH, "libdeltarice.so"))
        library.deltarice_last_error.restype = c_char_p
        first = ctypes.CDLL(h5py.defs.__file__)
        words = open("/proc/self/maps").read().split()
        path = next(word for word in words if re.search(r"/libhdf5[-_.](?!hl|serial_hl)", word))
        second = ctypes.CDLL(shutil.copy(path, "./second.so"))
        data = noise(100, 2000)
        store(x=(data, 10), y=(data + 1, 10))

        def read(function, *first_arguments):
            out = np.zeros_like(data)
            status = function(*first_arguments, *[c_int64(0)] * 3, c_void_p(out.ctypes.data))
            return out if status >= 0 else library.deltarice_last_error()

        file = h5py.File("x.h5", rdcc_nbytes=0)  # A second read would otherwise be left to HDF5.
        dataset, int16 = file["x"], h5py.h5t.NATIVE_INT16
        ours = c_int64(dataset.id.id), c_int64(int16.id)
        assert np.array_equal(read(library.deltarice_H5Dread, *ours), data)

        # The second copy hands out the same identifier for another dataset.
        second.H5Fopen.restype = second.H5Dopen2.restype = second.H5Dget_type.restype = c_int64
        other = c_int64(second.H5Fopen(b"x.h5", 0, c_int64(0)))
        while (opened := second.H5Dopen2(other, b"y", c_int64(0))) < dataset.id.id:
            pass
        theirs = c_int64(opened), c_int64(second.H5Dget_type(c_int64(opened)))
        assert b"several HDF5" in read(library.deltarice_H5Dread, *ours)
        for copy, identifiers, expected in (first, ours, data), (second, theirs, data + 1):
            entry = c_char_p(b"H5Dread"), copy.H5Dread
            table = (c_void_p * 2)(*(ctypes.cast(each, c_void_p) for each in entry))
            values = read(library.deltarice_H5Dread_in, table, c_size_t(1), *identifiers)
            assert np.array_equal(values, expected)
    """
    script("h5py", code, DELTARICE_EXPLAIN=1)
