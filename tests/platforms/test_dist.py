"""What `make wheels` put in dist/."""

import os
import platform
import re
import shutil
import sys
import tarfile
import zipfile

import lief
import pytest

TAGS = [
    "manylinux_2_17_x86_64",
    "manylinux_2_17_aarch64",
    "macosx_11_0_arm64",
    "macosx_11_0_x86_64",
    "win_amd64",
]


def only(root, pattern):
    (path,) = root.glob(f"dist/{pattern}")
    return path


def library_in(path):
    with zipfile.ZipFile(path) as archive:
        (name,) = (name for name in archive.namelist() if re.search(r"/plugin/.", name))
        return archive.read(name)


@pytest.mark.parametrize("tag", TAGS)
def test_a_library_exports_only_its_api(root, tmp_path, tag):
    content = library_in(only(root, f"*-{tag}.whl"))
    assert content == library_in(only(root, f"plugins/*-{tag}.zip"))
    (tmp_path / "library").write_bytes(content)
    library = lief.parse(tmp_path / "library")
    header = (root / "include/deltarice.h").read_text()
    declared = set(re.findall(r"^(?:int |const char \*)(deltarice_\w+)\(", header, re.MULTILINE))
    found = library.exported_symbols if "macos" in tag else library.exported_functions
    exported = {symbol.name.lstrip("_") for symbol in found}
    assert exported == declared | {"H5PLget_plugin_type", "H5PLget_plugin_info"}
    if "macos" in tag:
        assert library.build_version.minos == [11, 0, 0]
        assert {
            entry.name for entry in library.libraries if not entry.name.startswith("/usr/lib/")
        } == {"@rpath/libdeltarice.dylib"}


@pytest.mark.parametrize("tag", TAGS)
@pytest.mark.parametrize("pattern", ["*-{}.whl", "plugins/*-{}.zip"])
def test_the_licences_come_along(root, tag, pattern):
    with zipfile.ZipFile(only(root, pattern.format(tag))) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("/LICENSE-THIRD-PARTY"))
        assert archive.read(name) == (root / "LICENSE-THIRD-PARTY").read_bytes()


@pytest.mark.parametrize("tag", TAGS)
def test_a_zip_is_a_prefix_to_link_against(run, root, tmp_path, tag):
    archive = only(root, f"plugins/*-{tag}.zip")
    shutil.unpack_archive(archive, tmp_path)
    prefix = tmp_path / archive.stem
    assert len(list((prefix / "plugin").iterdir())) == 1
    run("pkg-config", "--exists", "deltarice", PKG_CONFIG_PATH=prefix / "lib/pkgconfig")
    config = (prefix / "lib/cmake/deltarice/deltariceConfig.cmake").read_text()
    library = prefix / re.findall(r'IMPORTED_LOCATION "[^/]*/(.*)"', config)[0]
    assert library.is_file()
    if "linux" in tag:
        assert "soname: [libdeltarice.so.0]" in run("readelf", "-d", library, LC_ALL="C").stdout
    if "win" in tag:
        assert (prefix / "lib/deltarice.lib").is_file()
    if tag == f"manylinux_2_17_{platform.machine()}":
        run("cmake", root / "tests/plugin/cmake", f"-DCMAKE_PREFIX_PATH={prefix}", cwd=tmp_path)
        run("cmake", "--build", tmp_path)
        run("./user", cwd=tmp_path)


@pytest.mark.parametrize("tag", TAGS[:2])
def test_auditwheel_accepts_it(run, root, tag):
    shown = run(sys.executable, "-m", "auditwheel", "show", only(root, f"*-{tag}.whl")).stdout
    assert f'platform tag: "{tag}"' in " ".join(shown.split())


def test_the_index_page(run, root):
    sdist = only(root, "*.tar.gz")
    run(sys.executable, "-m", "twine", "check", "--strict", sdist, *root.glob("dist/*.whl"))
    with tarfile.open(sdist) as archive:
        page = archive.extractfile(f"{sdist.name.removesuffix('.tar.gz')}/PKG-INFO").read().decode()
    links = re.findall(r"\]\((.+?)\)", page)
    assert [link for link in links if not link.startswith("https://")] == []
    base = os.environ.get("DELTARICE_MANUAL_URL", "/source").rstrip("/") + "/"
    own = {link.partition(base)[2].partition("#")[0] for link in links} - {""}
    assert "docs/size-speed.png" in own
    assert own <= set(run("cargo", "package", "--list", "--allow-dirty", cwd=root).stdout.split())


def test_the_crate_packages(run, root):
    run("cargo", "package", "--locked", "--allow-dirty", cwd=root)


def test_an_application_frozen_by_pyinstaller(run, tmp_path):
    (tmp_path / "app.py").write_text(
        "import deltarice as d; print(d.decode(d.encode([7] * 3), dtype=int))"
    )
    # PyInstaller would otherwise collect much that the tests' environment happens to hold.
    unused = [
        f"--exclude-module={name}"
        for name in ("zarr", "numcodecs", "scipy", "matplotlib", "pytest", "mpi4py")
    ]
    run(sys.executable, "-m", "PyInstaller", "--log-level=WARN", *unused, "app.py", cwd=tmp_path)
    assert run(tmp_path / "dist/app/app").stdout == "[7 7 7]\n"
