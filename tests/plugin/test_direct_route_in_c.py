"""The direct route from C, on the system's HDF5, or on each that HDF5_PREFIXES lists."""

import os
import re
from pathlib import Path

import pytest

PREFIXES = os.environ.get("HDF5_PREFIXES", "").split()
UNSUPPORTED_VERSIONS = ["1.10.5"]


@pytest.fixture(params=PREFIXES or ["-shlib", "-noshlib"], ids=lambda name: Path(name).name)
def hdf5(request):
    return request.param


@pytest.fixture
def is_handled(hdf5):
    return Path(hdf5).name not in UNSUPPORTED_VERSIONS


@pytest.fixture
def program(run, build, hdf5, tmp_path):
    def program(name, *arguments, **variables):
        source = f"tests/plugin/c/{name}.c"
        if PREFIXES:
            flags = "-isystem", f"{hdf5}/include", f"-L{hdf5}/lib", f"-Wl,-rpath,{hdf5}/lib"
            built = build(source, *flags, "-lhdf5", "-O1", "-pthread", compiler="cc")
        else:
            built = build(source, hdf5, "-O1", "-pthread")
        return run(built, tmp_path / "x.h5", *arguments, HDF5_PLUGIN_PATH=tmp_path, **variables)

    return program


def numbers(text):
    return [int(number) for number in re.findall(r"\d+", text)]


def test_values_against_hdf5s_own_functions(program, is_handled):
    done = program("route_random", 50, DELTARICE_THREADS=3)
    percent, stores = numbers(done.stdout)
    assert (percent > 20 and stores > 100) if is_handled else percent == stores == 0
    # The options are random, so some suit the data badly.
    assert all("warning: with m = " in line for line in done.stderr.splitlines())


def test_gzip_is_read_directly_and_written_by_hdf5(program, is_handled):
    done = program("route_random", "gzip", 25, DELTARICE_THREADS=3)
    percent, stores = numbers(done.stdout)
    assert percent > 15 if is_handled else percent == 0
    assert (stores, done.stderr) == (0, "")


@pytest.mark.parametrize("rounds", [3, pytest.param(30, marks=pytest.mark.slow)])
def test_effects_under_failed_writes_and_kills(program, is_handled, rounds):
    counts = numbers(program("route_effects", rounds).stdout)
    assert min(counts) >= rounds if is_handled else counts == [0, 0, 0]


def test_a_swmr_reader_and_a_writer_without_a_cache(program, is_handled):
    if not is_handled:
        pytest.skip("on this version, every read is left to HDF5")
    assert program("route_modes").stdout == "no cache 1, live 1, replaced 0, refreshed 1\n"


def test_errors_and_atomicity(program, is_handled):
    done = program("route_edges", DELTARICE_EXPLAIN=1)
    if not is_handled:
        assert "left to HDF5: the route is not tested on this version of HDF5" in done.stderr
        return
    damage = "chunk at (40, 0): damaged chunk: its 5 bytes are not one or more whole 32-bit words"
    expected = ["atomic", f"deltarice: a dataset: {damage}", f"deltarice: /x: {damage}"]
    assert done.stdout.splitlines() == expected
    assert done.stderr.count("a dataset: left to HDF5: the transfer property list is not") == 1
    assert "/x: left to HDF5" not in done.stderr


def test_a_thousand_open_datasets_are_each_described_once(program, is_handled):
    descriptions, selections = numbers(program("route_many", 1).stdout)
    assert (descriptions == 1000 and selections >= 4000) if is_handled else descriptions == 0


def test_a_write_smaller_than_a_chunk_falls_back_before_its_selection_is_read(program, is_handled):
    assert numbers(program("route_many", 2).stdout) == [1000 if is_handled else 0, 0]


@pytest.mark.parametrize("rounds", [10, pytest.param(60, marks=pytest.mark.slow)])
def test_an_appender_under_full_disks_and_kills(program, is_handled, rounds):
    if not is_handled:
        pytest.skip("on this version, a full disk is left to HDF5")
    errors, kills = numbers(program("appender_effects", rounds).stdout)
    assert min(errors, kills) >= 5 * rounds


def test_an_appenders_refusals_and_lifetime(program):
    assert program("appender_edges").stderr == ""


def test_waiting_rows_are_stored_at_exit(program, run, hdf5, tmp_path):
    assert "exited within an appender's call" in program("appender_exit", "signal").stderr
    endings = ["exit", "handler", "close_file", *["thread", "no_shutdown"] * 10]
    # Before 1.14, HDF5 does not tell us that it is being closed.
    endings += ["close_library"] * (bool(PREFIXES) and Path(hdf5).name >= "1.14")
    for ending in endings:
        assert "lost" not in run(tmp_path / "program", tmp_path / "x.h5", ending).stderr


def test_an_appender_bypasses_the_pipeline_where_the_route_handles_it(program, is_handled):
    assert int(program("appender_route").stdout) == (0 if is_handled else 2 * 34)
