"""Other languages and tools read and write both formats, and every value is compared."""

import h5py
import netCDF4
import numpy as np
import pytest

import deltarice

FORMATS = {"classic": deltarice.DeltaRice(), "adaptive": deltarice.Adaptive()}
# What the Fortran and Java examples write.
COUNTS = 2000 + np.arange(1, 257)[:, None] + np.arange(1, 3001) ** 2 % 13


@pytest.fixture
def data(tmp_path, waveforms):
    data = waveforms(400, 3000)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["plain"] = data
        for name, format in FORMATS.items():
            file.create_dataset(name, data=data, compression=format)
    return data


@pytest.fixture
def expected(data):
    return str(data.sum(dtype="i8"))


@pytest.fixture
def host(run, tmp_path):
    return lambda *words: run(*words, cwd=tmp_path, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH).stdout


def assert_written(path, name, values):
    """The dataset has these values, and is compressed in the format with which its name starts."""
    with h5py.File(path) as file:
        m = file[name].id.get_create_plist().get_filter_by_id(deltarice.FILTER_ID)[1][0]
        assert m == (0 if name.startswith("adaptive") else 8)
        assert file[name].id.get_storage_size() < file[name].nbytes / 2
        assert np.array_equal(file[name], values)


def test_r(run, tmp_path, expected):
    code = """
        library(rhdf5)
        Sys.setenv(HDF5_PLUGIN_PATH = Sys.getenv("PLUGINS"))  # Loading rhdf5 overwrites it.
        for (name in c("classic", "adaptive"))
            stopifnot(identical(h5read("x.h5", name), h5read("x.h5", "plain")))
        cat(sprintf("%.0f", sum(as.numeric(h5read("x.h5", "classic")))))
    """
    (tmp_path / "read.R").write_text(code)
    assert run("Rscript", "read.R", cwd=tmp_path, PLUGINS=deltarice.PLUGIN_PATH).stdout == expected


def test_octave(run, tmp_path, expected):
    code = """
        x = load("x.h5");
        assert(isequal(x.classic, x.adaptive, x.plain));
        printf("%d", sum(double(x.classic(:))));
    """
    done = run("octave-cli", "--eval", code, cwd=tmp_path, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH)
    assert done.stdout == expected


def test_julia(host, root, tmp_path, data):
    environment = root / "target/julia"
    script = root / "tests/platforms/host.jl"
    assert host(environment / "bin/julia", script, environment / "lib/libhdf5.so") == "identical"
    for name in FORMATS:
        for route in "by plugin", "direct", "appended":
            assert_written(tmp_path / "x.h5", f"{name} {route}", data)


@pytest.mark.parametrize("linkage", ["-shlib", "-noshlib"])
def test_fortran_under_traps(run, host, root, tmp_path, linkage):
    examples, plugins = root / "examples/hosts", deltarice.PLUGIN_PATH
    host("h5cc", "-c", f"-I{root}/include", examples / "register.c")
    flags = "-ffpe-trap=invalid,zero,overflow,underflow", "-Wall", "-Werror", "-std=f2018"
    library = f"-L{plugins}", f"-Wl,-rpath,{plugins}", "-ldeltarice"
    host("h5fc", linkage, *flags, examples / "waveforms.f90", "register.o", *library, "-o", "a")
    assert ("libhdf5" in host("ldd", "a")) == (linkage == "-shlib")
    assert run("./a", cwd=tmp_path, DELTARICE_THREADS=3).stdout == "identical\n"
    assert_written(tmp_path / "waveforms.h5", "classic", COUNTS)
    assert_written(tmp_path / "waveforms.h5", "adaptive", COUNTS / 4)


@pytest.mark.parametrize("linkage", ["-shlib", "-noshlib"])
def test_the_appender_from_fortran(host, root, tmp_path, linkage):
    examples, plugins = root / "examples/hosts", deltarice.PLUGIN_PATH
    host("h5cc", "-c", f"-I{root}/include", examples / "register.c")
    flags = "-Wall", "-Werror", "-std=f2018", f"-L{plugins}", f"-Wl,-rpath,{plugins}"
    host(
        "h5fc",
        linkage,
        *flags,
        examples / "acquisition.f90",
        "register.o",
        "-ldeltarice",
        "-o",
        "a",
    )
    assert host("./a") == "100 events are safe\n200 events are safe\n"
    assert_written(tmp_path / "run.h5", "waveforms", COUNTS)


@pytest.fixture
def assert_nothing_lost(run, tmp_path):
    """Runs exit.f90 or exit.jl, whose datasets must get every row that their appenders took."""

    def assert_nothing_lost(*command):
        with h5py.File(tmp_path / "x.h5", "w") as file:
            for name in "ab":
                shapes = {"shape": (0,), "maxshape": (None,), "chunks": (1000,)}
                file.create_dataset(name, dtype="i2", **shapes, **deltarice.Adaptive())
        done = run(*command, cwd=tmp_path, timeout=50, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH)
        assert done.stderr == ""
        with h5py.File(tmp_path / "x.h5") as file:
            assert np.array_equal(file["a"], np.arange(1500))
            taken, stored = len(done.stdout), len(file["b"])
            if "thread" in command:
                # The thread may have ended between an append and its report.
                assert 20_000 <= taken <= stored <= taken + 1
            else:
                assert taken == stored == 1500
            assert np.array_equal(file["b"], np.arange(stored).astype("i2"))

    return assert_nothing_lost


@pytest.mark.parametrize("linkage", ["-shlib", "-noshlib"])
def test_fortran_stores_waiting_rows_at_exit(host, root, assert_nothing_lost, linkage):
    plugins = deltarice.PLUGIN_PATH
    host("h5cc", "-c", f"-I{root}/include", root / "examples/hosts/register.c")
    flags = "-Wall", "-Werror", "-std=f2018", "-frecursive", "-pthread"
    library = f"-L{plugins}", f"-Wl,-rpath,{plugins}", "-ldeltarice"
    source = root / "tests/platforms/exit.f90"
    host("h5fc", linkage, *flags, source, "register.o", *library, "-o", "a")
    for ending in "end", "stop", "close":
        for company in "alone", *["thread"] * 5:
            assert_nothing_lost("./a", ending, company)


@pytest.mark.parametrize("company", ["alone", "thread"])
@pytest.mark.parametrize("ending", ["end", "exit"])
def test_julia_stores_waiting_rows_at_exit(root, assert_nothing_lost, ending, company):
    environment = root / "target/julia"
    julia = environment / "bin/julia", "--threads=3", root / "tests/platforms/exit.jl"
    assert_nothing_lost(*julia, environment / "lib/libhdf5.so", ending, company)


def test_java(host, root, tmp_path):
    jars = "/usr/share/java/jarhdf5.jar:/usr/share/java/slf4j-api.jar"
    assert host("java", "-cp", jars, root / "examples/hosts/Waveforms.java") == "identical\n"
    for name in FORMATS:
        assert_written(tmp_path / "waveforms.h5", name, COUNTS)


@pytest.mark.parametrize(("name", "option"), [("classic", 8), ("adaptive", 0)])
def test_nco(host, tmp_path, waveforms, name, option):
    data = waveforms(400, 3000)
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        dims = [file.createDimension(*pair) for pair in zip("ab", data.shape, strict=True)]
        file.createVariable(name, "i2", dims, chunksizes=(100, 3000))[:] = data
    host("ncks", f"--cmp=32025,{option}", "in.nc", "small.nc")
    assert_written(tmp_path / "small.nc", name, data)
    host("ncks", "-3", "small.nc", "back.nc")
    with netCDF4.Dataset(tmp_path / "back.nc") as file:
        assert np.array_equal(file[name][:], data)
    # NCO passes on only the last option, which is then taken for m.
    host("ncks", "--cmp=32025,8,16", "in.nc", "quirk.nc")
    with h5py.File(tmp_path / "quirk.nc") as file:
        assert file[name].id.get_create_plist().get_filter_by_id(32025)[1][0] == 16


@pytest.mark.parametrize("name", FORMATS)
def test_gdal(host, tmp_path, data, name):
    host("gdal_translate", "-of", "ENVI", f'HDF5:"x.h5"://{name}', "image.raw")
    assert (tmp_path / "image.raw").read_bytes() == data.tobytes()
