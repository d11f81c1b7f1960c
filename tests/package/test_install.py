"""The ways to install, each into a fresh environment outside the checkout."""

import importlib.metadata
import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import deltarice

CHECK = (
    "import deltarice as d, deltaRice.h5; print(d.decode(d.encode([7] * 3), dtype=int), d.__file__)"
)


@pytest.fixture
def cargo(root):
    """Unoptimised, because these tests are of the packaging."""
    return {"CARGO_TARGET_DIR": root / "target/install-test", "CARGO_PROFILE_RELEASE_OPT_LEVEL": 0}


@pytest.fixture
def install(run, cargo, tmp_path):
    """Installs with no dependencies, and borrows those from this environment."""

    def install(source):
        site, borrowed = tmp_path / "site", Path(h5py.__file__).parents[1]
        pip = sys.executable, "-m", "pip", "install", "--no-deps", "--target", site
        run(*pip, source, **cargo)
        program = f"import sys; sys.path[:0] = {[str(site), str(borrowed)]}; {CHECK}"
        output = run(sys.executable, "-I", "-S", "-c", program, cwd=tmp_path).stdout
        assert output == f"[7 7 7] {site}/deltarice/__init__.py\n"

    return install


@pytest.mark.slow
def test_a_wheel_built_from_the_source_distribution(run, root, tmp_path, cargo, install):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, root, **cargo)
    (wheel,) = tmp_path.glob("deltarice-*-py3-none-*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {"deltarice/py.typed", "deltarice/plugin/libdeltarice.so"} <= set(names)
    tops = {name.split("/")[0] for name in names}
    assert len({top.lower() for top in tops}) == len(tops)
    install(wheel)


@pytest.mark.slow
def test_a_git_url(run, root, tmp_path, install):
    # A repository of the working files, so that uncommitted changes are tested too.
    clone = tmp_path / "clone"
    shutil.copytree(root, clone, ignore=shutil.ignore_patterns(".*", "target", "corpus", "dist"))
    identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *words, cwd=clone)
    install(f"git+{clone.as_uri()}")


def test_no_two_paths_collide_on_a_case_insensitive_disk(root):
    for folder in ("include", "python"):
        paths = [str(path).lower() for path in (root / folder).rglob("*")]
        assert len(set(paths)) == len(paths)


def test_every_lower_bound_is_one_that_is_tested(root):
    needs = [Requirement(text) for text in importlib.metadata.requires("deltarice")]
    lines = [
        line
        for name in ("oldest", "oldest-extras")
        for line in (root / f"requirements/{name}.txt").read_text().split()
    ]
    tested = {
        name: Version(version)
        for name, version in (line.split("==") for line in lines if "==" in line)
    }
    assert {need.name: Version(next(iter(need.specifier)).version) for need in needs} == tested


def test_a_light_install(run, tmp_path, waveforms):
    """With h5py and NumPy alone, and no extra."""
    (site := tmp_path / "site").mkdir()
    for module in h5py, np, deltarice:
        folder = Path(module.__file__).parent
        for path in filter(Path.exists, [folder, folder.with_name(f"{folder.name}.libs")]):
            (site / path.name).symlink_to(path)
    np.save(tmp_path / "x.npy", waveforms(64, 3000))
    with h5py.File(tmp_path / "zstd.h5", "w") as file:
        file.create_dataset("x", data=waveforms(64, 3000), **hdf5plugin.Zstd())

    def python(*words, status=0):
        return run(sys.executable, "-S", *words, cwd=tmp_path, status=status, PYTHONPATH=site)

    assert "No module named" in python("-c", "import hdf5plugin", status=1).stderr
    for words in "import x.npy a", "decompress a b", "compress b c", "verify c", "inspect c":
        python("-m", "deltarice", *words.split())
    python("-m", "deltarice", "export", "a", "back.npy")
    assert (tmp_path / "back.npy").read_bytes() == (tmp_path / "x.npy").read_bytes()
    library = """if True:
        import deltarice, h5py, numpy
        data, dataset = numpy.load("x.npy"), deltarice.fast(h5py.File("c")["waveforms"])
        best = deltarice.tune(dataset).filter
        print((dataset[...].ravel() == deltarice.decode(deltarice.encode(data, best), best)).all())
    """
    assert python("-c", library).stdout == "True\n"
    assert (
        "matplotlib: pip install 'deltarice[plot]'"
        in python("-m", "deltarice", "tune", "c", "--plot", status=1).stderr
    )
    assert "deltarice[filters]" in python("-m", "deltarice", "verify", "zstd.h5", status=1).stdout
    assert "deltarice[filters]" in python("-m", "deltarice", "tune", "zstd.h5", status=1).stderr

    # Once the extra is there, a rerun does not pass over what it could not convert.
    (tmp_path / "in").mkdir()
    for name in "zstd.h5", "b", "x.npy":
        (tmp_path / name).rename(tmp_path / "in" / name)
    python("-m", "deltarice", "compress", "in", "out")
    done = run(sys.executable, "-m", "deltarice", "compress", "in", "out", cwd=tmp_path, status=1)
    assert "2 skipped" in done.stdout
    assert "without hdf5plugin" in done.stdout + done.stderr


def test_the_licences_are_current_and_installed(run, root):
    listed = (root / "LICENSE-THIRD-PARTY").read_text()
    assert run(sys.executable, root / "scripts/licences.py").stdout == listed, "run make licences"
    assert "crc32fast" in listed
    installed = importlib.metadata.distribution("deltarice")
    assert installed.read_text("licenses/LICENSE-THIRD-PARTY") == listed
