"""These tests use the installed package, with no plugin path unless they set one."""

import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE, CompletedProcess, Popen
from tempfile import NamedTemporaryFile

import h5py
import numpy as np
import pytest

from deltarice._direct import route

os.environ.pop("HDF5_PLUGIN_PATH", None)
assert h5py.version.hdf5_version.startswith(os.environ.get("EXPECTED_HDF5", ""))


@pytest.fixture(scope="session", autouse=True)
def _no_plugin_path():
    """Importing netCDF4 sets the path, which would lend its filters to every test's children."""
    os.environ.pop("HDF5_PLUGIN_PATH", None)


@dataclass
class Handled:
    """For each read and each write that was tried on the direct route, whether it was handled."""

    reads: list = field(default_factory=list)
    writes: list = field(default_factory=list)


@pytest.fixture
def handled(monkeypatch):
    outcomes, transfer = Handled(), route.transfer

    def recording(*arguments, is_write, **how):
        outcome = transfer(*arguments, is_write=is_write, **how)
        (outcomes.writes if is_write else outcomes.reads).append(outcome)
        return outcome

    monkeypatch.setattr(route, "transfer", recording)
    return outcomes


@pytest.fixture(scope="session")
def command():
    return Path(sys.executable).with_name("deltarice")


def _environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


@pytest.fixture(scope="session")
def fork_server(_no_plugin_path):
    """The process of fork_server.py, and the environment that its commands get."""
    words = sys.executable, Path(__file__).with_name("fork_server.py")
    with Popen(words, stdin=PIPE, stdout=PIPE, text=True, env=_environment()) as server:
        yield server, _environment()


@pytest.fixture
def cli(run, command, fork_server, tmp_path):
    """Runs the command in `tmp_path`. It takes the keywords of `run`."""
    server, environment = fork_server

    def cli(*words, status=0, timeout=280, **variables):
        # HDF5 reads its variables when it is loaded, so a new environment needs a new interpreter.
        if variables or _environment() != environment:
            return run(command, *words, status=status, cwd=tmp_path, timeout=timeout, **variables)
        words = [str(word) for word in (command, *words)]
        with NamedTemporaryFile() as stdout, NamedTemporaryFile() as stderr:
            request = words, str(tmp_path), [stdout.name, stderr.name], timeout
            print(json.dumps(request), file=server.stdin, flush=True)
            code = int(server.stdout.readline())
            texts = [Path(each.name).read_text(errors="replace") for each in (stdout, stderr)]
        assert code == status, "".join(texts)
        return CompletedProcess(words, code, *texts)

    return cli


@pytest.fixture
def report(cli):
    return lambda *words, **keywords: json.loads(cli(*words, "--json", **keywords).stdout)


@pytest.fixture
def h5diff(run, cli):
    def h5diff(first, second):
        plugins = cli("plugin-path").stdout.strip()
        assert run("h5diff", first, second, HDF5_PLUGIN_PATH=plugins).stdout == ""

    return h5diff


@pytest.fixture
def raw(tmp_path, waveforms):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["x"] = waveforms(100, 3000, noise=40)
    return tmp_path / "raw.h5"


@pytest.fixture
def imported(report, tmp_path):
    """The output's datasets and attributes, and the report's entries."""

    def imported(source, *flags):
        entries = {
            entry["name"][1:]: entry
            for entry in report("import", source, "out", "--force", *flags)["datasets"]
        }
        with h5py.File(tmp_path / "out") as file:
            attributes = {name: dict(item.attrs) for name, item in [("/", file), *file.items()]}
            return {name: np.asarray(file[name]) for name in file}, attributes, entries

    return imported


@pytest.fixture
def refused(cli, tmp_path):
    def refused(*words, status=1):
        before = set(tmp_path.iterdir())
        done = cli("import", words[0], "out", *words[1:], status=status)
        assert set(tmp_path.iterdir()) == before
        assert "Traceback" not in done.stderr
        return done.stderr

    return refused
