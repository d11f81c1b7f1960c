"""An appender that is still open when its file is closed, or its process ends."""

import errno
import os
import resource
import signal
import sys
import textwrap
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

import deltarice
from deltarice import Appender


def column(file, name="x", **storage):
    return file.create_dataset(name, (0,), "i8", maxshape=(None,), chunks=(64,), **storage)


def stored(path, name="x"):
    with h5py.File(path) as file:
        return file[name][...].tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.h5"


@pytest.fixture
def script(run, tmp_path):
    def script(text, status=0):
        start = """
            import multiprocessing, os, threading, time, warnings, h5py, deltarice
            warnings.simplefilter("ignore", DeprecationWarning)
            def start(name="x.h5"):
                file = h5py.File(name, "w")
                shapes = dict(shape=(0,), maxshape=(None,), chunks=(64,))
                dataset = file.create_dataset("x", dtype="i8", **shapes, **deltarice.Adaptive())
                return file, deltarice.Appender(dataset)
            """
        (tmp_path / "script.py").write_text(textwrap.dedent(start) + textwrap.dedent(text))
        return run(sys.executable, "script.py", cwd=tmp_path, status=status, timeout=30).stderr

    return script


def test_a_block_that_raises_keeps_the_rows(path):
    with pytest.raises(ZeroDivisionError), h5py.File(path, "w") as file:  # noqa: PT012
        appender = Appender(column(file, **deltarice.Adaptive()))
        appender.append(range(100))
        raise ZeroDivisionError
    assert stored(path) == list(range(100))
    with pytest.raises(ValueError, match="is closed"):
        appender.append(1)
    appender.close()


def test_only_the_closed_files_appenders_are_closed(path):
    with h5py.File(path, "w") as first, h5py.File(path.with_name("other.h5"), "w") as other:
        appenders = [Appender(column(first)), Appender(column(other))]
        with h5py.File(path, "r+") as again:
            (closed := Appender(column(again, "y"))).append(7)
        assert first["y"][...].tolist() == [7]
        for appender in appenders:
            appender.append(1)
        with pytest.raises(ValueError, match="is closed"):
            closed.append(1)
        first.flush()
        assert (len(first["x"]), len(other["x"])) == (1, 0)


def test_a_failed_close_raises_and_can_be_repeated(path):
    file = h5py.File(path, "w")
    appender = Appender(column(file, **deltarice.Adaptive()))
    file.flush()
    appender.append(range(100))
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with ExitStack() as restore:
        restore.callback(signal.signal, signal.SIGXFSZ, handler)
        restore.callback(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path), limits[1]))
        for call in file.flush, file.close:
            with pytest.raises(OSError, match="/x") as raised:
                call()
            assert raised.value.errno == errno.EFBIG
    file.close()
    assert stored(path) == list(range(100))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_appender_that_cannot_close_spares_the_others_and_can_be_dropped(path):
    file = h5py.File(path, "w")
    appenders = [Appender(column(file, name)) for name in "abc"]
    [appender.append(1) for appender in appenders]
    file["b"].resize((5,))
    with pytest.raises(ValueError, match="/b: something else has resized"):
        file.close()
    assert len(file["a"]) == len(file["c"]) == 1
    del appenders[1]
    file.close()
    h5py.File(path, "w").close()


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "del file",
        "os.waitpid(child, 0) if (child := os.fork()) else appender.close()",
        "os.waitpid(child, 0) if (child := os.fork()) else (file.flush(), os._exit(0))",
        "file.close(); os._exit(0)",
    ],
)
def test_an_appender_that_is_open_at_exit(script, path, ending):
    assert script(f"file, appender = start(); appender.append([1, 2, 3]); {ending}") == ""
    assert stored(path) == [1, 2, 3]


def test_python_exits_while_a_daemon_thread_appends(script, path):
    script("""
        file, appender = start()
        count = 0
        def endless():
            global count
            while True:
                appender.append(count)
                count += 1
        threading.Thread(target=endless, daemon=True).start()
        while count < 1000:
            time.sleep(0.001)
        """)
    rows = stored(path)
    assert rows == list(range(max(1000, len(rows))))


def test_methods_that_were_bound_before_the_first_appender(script, path):
    script("""
        file = h5py.File("x.h5", "w")
        flush, close = file.flush, file.close
        dataset = file.create_dataset("x", (0,), "i8", maxshape=(None,))
        appender = deltarice.Appender(dataset)
        appender.append(1)
        flush()
        assert len(dataset) == 1
        appender.append(2)
        close()
        os._exit(0)
        """)
    assert stored(path) == [1, 2]


def test_importing_patches_nothing(run):
    script = """
        import h5py, multiprocessing.util
        owners = h5py.File, h5py.h5f, h5py.h5f.FileID, multiprocessing.util
        before = [dict(vars(owner)) for owner in owners]
        import deltarice
        assert before == [dict(vars(owner)) for owner in owners]
        """
    run(sys.executable, "-c", textwrap.dedent(script))


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_child_process_stores_the_rows_of_its_threads(script, tmp_path, method):
    errors = script(f"""
        kept = []
        def late():
            threading.main_thread().join()
            kept.append(start("late.h5"))
            for row in range(100):
                kept[0][1].append(100 + row)
                kept[-1][1].append(row)
        def endless(appender, count):
            try:
                while True:
                    appender.append(count.value)
                    count.value += 1
            except ValueError:  # It has been closed.
                pass
        def child(count):
            kept.extend([start("child.h5"), start("daemon.h5")])
            kept[0][1].append(range(100))
            threading.Thread(target=late).start()
            threading.Thread(target=endless, args=(kept[1][1], count), daemon=True).start()
            while count.value < 100:
                time.sleep(0.001)
        if __name__ == "__main__":
            file, appender = start()
            appender.append([1, 2, 3])
            context = multiprocessing.get_context({method!r})
            count = context.RawValue("q")
            process = context.Process(target=child, args=(count,))
            process.start()
            process.join()
            assert process.exitcode == 0 and len(file["x"]) == 0
            with h5py.File("daemon.h5") as daemon:
                assert count.value <= len(daemon["x"]) <= count.value + 1
        """)
    assert errors == ""
    assert stored(tmp_path / "x.h5") == [1, 2, 3]
    assert stored(tmp_path / "child.h5") == list(range(200))
    assert stored(tmp_path / "late.h5") == list(range(100))
    assert (np.diff(stored(tmp_path / "daemon.h5")) == 1).all()


def test_a_child_that_loses_rows_has_failed(script):
    errors = script("""
        kept = []
        def child():
            kept.extend(start())
            kept[1].append(1)
            kept[0]["x"].resize((5,))
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 1
        """)
    assert "/x: something else has resized" in errors


def test_an_exit_handler_from_before_the_appender_may_append(script, path):
    script("""
        import atexit
        atexit.register(lambda: appender.append([3, 4]))
        file, appender = start()
        appender.append([1, 2])
        """)
    assert stored(path) == [1, 2, 3, 4]


def test_an_appender_that_an_exit_handler_drops(script, path):
    script("""
        import atexit, weakref
        held = [*start()]
        atexit.register(held.clear)
        weakref.finalize(threading, int)
        held[1].append([1, 2])
        """)
    assert stored(path) == [1, 2]


def test_a_second_appender_of_a_dataset_closes_the_first(path):
    with h5py.File(path, "w") as file:
        first = Appender(column(file, **deltarice.Adaptive()))
        first.append([1, 2])
        Appender(file["x"]).append([3])
        with pytest.raises(ValueError, match="the appender is closed"):
            first.append(4)
    assert stored(path) == [1, 2, 3]


@pytest.mark.parametrize("call", ["append(row)", "flush()", "close()"])
def test_a_signal_handler_may_close_the_file_at_any_moment(script, call):
    script(f"""
        import numpy, signal
        row = numpy.ones(1, "i8")
        signal.signal(signal.SIGALRM, lambda *_: file.close())
        for turn in range(200):
            file, appender = start()
            signal.setitimer(0, 1e-5 * (1 + turn % 40))
            try:
                while file:
                    appender.{call}
            except ValueError as error:
                assert "the appender is closed" in str(error)
        """)
