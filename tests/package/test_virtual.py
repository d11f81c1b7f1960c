"""Virtual datasets on the direct route, with plain h5py as the judge."""

import itertools
import os
import shutil
import sys
import textwrap
import zlib
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import deltarice
from deltarice._direct.selection import parse
from deltarice._direct.transfer import transfer
from deltarice._hdf5 import LOCK

from .virtual_files import stack, write

OURS = dict(deltarice.DeltaRice())
LZF = {"compression": "lzf"}
SHAPE = (2, 6)
STORAGE = [
    OURS,
    OURS | {"fletcher32": True},
    dict(deltarice.Adaptive()),
    {"compression": 1},
    LZF,
    {},
]


def read_on_route(dataset, index, dtype=None, out=None, part=...):
    """Reads by the direct route, even where HDF5 would be faster."""
    in_file, shape = parse(index, dataset.shape)
    if is_new := out is None:
        out = np.full(shape, 77, dtype or dataset.dtype)
    in_array = parse(part, out.shape)[0] if out.ndim else ((), ())
    with LOCK:
        datatype = h5py.h5t.py_create(out.dtype)
        assert transfer(dataset.id, in_file, out, datatype, in_array, is_new=is_new)
    return out


@pytest.mark.parametrize("rows", [50, 2050], ids=["small", "large"])
def test_gzip_sources_are_decoded_by_the_route(tmp_path, waveforms, rows):
    data = waveforms(rows, 1000)
    for name in "abc":
        write(tmp_path / name, data, chunks=(20, 1000), compression=1)
    # The edge chunk of one source ends at its last value, and that of another before it.
    for name, values in ("b", data[-10:]), ("c", data[-10:-1]):
        with h5py.File(tmp_path / name, "r+") as file:
            file["x"].id.write_direct_chunk((rows - 10, 0), zlib.compress(values.tobytes()))
    stack(tmp_path / "all.h5", "abc", data.shape)
    with h5py.File(tmp_path / "all.h5") as file:
        whole = rows if h5py.version.hdf5_version_tuple >= (2, 1) else 2 * rows
        assert np.array_equal(read_on_route(file["x"], np.s_[:whole]), file["x"][:whole])
        error = rf"x in c: chunk at \({rows - 10}, 0\): damaged chunk: it decodes to 18000 bytes"
        with pytest.raises(OSError, match=error):
            read_on_route(file["x"], np.s_[2 * rows :])


@pytest.fixture
def python(run, tmp_path):
    def python(script, **keywords):
        script = "import h5py, numpy as np, deltarice\n" + textwrap.dedent(script)
        return run(
            sys.executable, "-c", script, **{"cwd": tmp_path, "DELTARICE_EXPLAIN": 1} | keywords
        )

    return python


def write_unusual(rng, path, data, name, chunks):
    """A source that is partly unwritten, perhaps with no fill value stored, or of another type."""
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_chunk(chunks)
    dcpl.set_filter(OURS["compression"], 0, ())
    dcpl.set_fill_time([h5py.h5d.FILL_TIME_NEVER, h5py.h5d.FILL_TIME_ALLOC][rng.integers(2)])
    datatype = h5py.h5t.py_create(np.dtype(rng.choice([data.dtype.str, data.dtype.str, ">i4"])))
    with h5py.File(path, "a") as file:
        space, rows = h5py.h5s.create_simple(data.shape), rng.integers(len(data))
        file[name] = h5py.Dataset(h5py.h5d.create(file.id, None, datatype, space, dcpl))
        file[name][:rows] = data[:rows]


def random_layout(rng, folder):
    """Sources that are stacked or interleaved along one axis. Some are missing or unusual."""
    shape = [int(length) for length in rng.integers(1, 9, rng.integers(1, 4))]
    shape[-1] *= 2
    count, axis = int(rng.integers(1, 6)), int(rng.integers(len(shape)))
    dtype = rng.choice(["<i2", ">u2", "<f4"])
    whole = [length * count if at == axis else length for at, length in enumerate(shape)]
    layout, is_interleaved = h5py.VirtualLayout(tuple(whole), dtype), rng.random() < 0.3
    for part in range(count):
        place = [slice(None)] * len(shape)
        first = part * shape[axis]
        place[axis] = (
            slice(part, None, count) if is_interleaved else slice(first, first + shape[axis])
        )
        own = [length for length in shape[:-1] if length > 1 or rng.random() < 0.5] + shape[-1:]
        step, fate = int(rng.integers(1, 3)), rng.random()
        stored = [step * length + 2 * (step - 1) for length in own]
        file, name = ("all.h5", f"s{part}") if rng.random() < 0.2 else (f"{part}%.h5", "a/b")
        storage = STORAGE[rng.integers(len(STORAGE))]
        chunks = (*(int(rng.integers(1, length + 1)) for length in stored[:-1]), 2)
        data = rng.integers(0, 999, stored).astype(dtype)
        if fate > 0.8:
            write_unusual(rng, folder / file, data, name, chunks)
        elif fate > 0.1:
            write(
                folder / file,
                data,
                name if fate > 0.15 else name + "x",
                chunks=chunks if storage else None,
                **storage,
            )
        source = h5py.VirtualSource(
            "." if file == "all.h5" else file.replace("%", "%%"), name, tuple(stored)
        )
        if rng.random() > 0.1:
            layout[tuple(place)] = (
                source[tuple(slice(1, 1 + 2 * n, 2) for n in own)] if step > 1 else source
            )
    with h5py.File(folder / "all.h5", "a") as file:
        file.create_virtual_dataset("x", layout, fillvalue=7)


def random_index(rng, shape):
    index = [slice(int(rng.integers(n)), None, int(rng.integers(1, 4))) for n in shape]
    at = rng.integers(len(shape))
    chosen = np.flatnonzero(rng.random(shape[at]) < 0.6)
    index[at] = [index[at], slice(None), 0, chosen if chosen.size else 0][rng.integers(4)]
    return tuple(index)


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 600), marks=pytest.mark.slow)])
def test_random_layouts_read_as_in_hdf5(tmp_path, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (folder := tmp_path / str(seed)).mkdir()
        random_layout(rng, folder)
        with h5py.File(folder / "all.h5") as file:
            plain = file["x"]
            # From a layout with no mapping, older versions of h5py make an ordinary dataset.
            if not plain.is_virtual:
                continue
            for _ in range(6):
                index = random_index(rng, plain.shape)
                dtype = rng.choice(
                    [plain.dtype.str, "f4", "f8" if plain.dtype.kind != "f" else "f4"]
                )
                found = deltarice.fast(file["x"]).astype(dtype)[index]
                assert np.array_equal(found, wanted := plain.astype(dtype)[index]), seed
                assert np.array_equal(read_on_route(plain, index, dtype), wanted), seed
            # Where HDF5 writes nothing, the array must keep what it had.
            for part in (slice(1, None, 2),) * plain.ndim, (slice(len(plain), None),):
                shape = [2 * n if at < len(part) else n for at, n in enumerate(plain.shape)]
                found, wanted = np.full((2, *shape), 3, plain.dtype)
                plain.read_direct(wanted, dest_sel=part)
                assert np.array_equal(read_on_route(plain, ..., out=found, part=part), wanted), seed
    assert not h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)


@pytest.mark.parametrize("step", [1, 2, 3])
def test_interleaved_sources_that_are_left_to_hdf5(tmp_path, step):
    """Older versions of HDF5 get some unions of strided hyperslabs wrong."""
    data = np.arange(180, dtype="i2").reshape(3, 60)
    for left in itertools.combinations(range(5), 2):
        (folder := tmp_path / str(left)).mkdir()
        layout = h5py.VirtualLayout(data.shape, "i2")
        for part in range(5):
            write(folder / str(part), data[:, part::5], **LZF if part in left else OURS)
            layout[:, part::5] = h5py.VirtualSource(str(part), "x", (3, 12))
        with h5py.File(folder / "all.h5", "w") as file:
            file.create_virtual_dataset("x", layout)
        with h5py.File(folder / "all.h5") as file:
            for index in np.s_[:, 1::step], np.s_[:, 3:50:step]:
                assert np.array_equal(read_on_route(file["x"], index), data[index]), left


def test_only_selected_waveforms_are_decoded_and_damage_is_named(tmp_path, waveforms):
    data = waveforms(1200, 1000)
    for part in "ab":
        write(tmp_path / part, data, chunks=(600, 1000), **deltarice.DeltaRice(8, 1000))
    with h5py.File(tmp_path / "b", "r+") as file:
        chunk = file["x"].id.read_direct_chunk((0, 0))[1]
        file["x"].id.write_direct_chunk((0, 0), chunk[:-200] + bytes(200))
    write(tmp_path / "lzf", data, **LZF)
    stack(tmp_path / "all.h5", ["a", "b", "missing", "lzf"], data.shape)
    with h5py.File(tmp_path / "all.h5") as file:
        assert np.array_equal(deltarice.fast(file["x"])[:1790], np.vstack([data, data[:590]]))
        cut = deltarice.fast(file["x"])[[5, 1205, 2405, 3605]]
        assert np.array_equal(cut, [data[5], data[5], 0 * data[5], data[5]])
        with pytest.raises(OSError, match=r"its source x in b: chunk at \(0, 0\)"):
            deltarice.fast(file["x"])[...]


@pytest.mark.parametrize(
    ("second", "shape", "dtype", "reason"),
    [
        (2, (4, 6), "i2", "overlap"),
        (4, (4, 6), "i4", "its source x in b: it has another type"),
        (4, (3, 6), "i2", "too short"),
    ],
)
def test_what_is_left_to_hdf5_has_a_reason(tmp_path, python, second, shape, dtype, reason):
    write(tmp_path / "a", np.ones((4, 6), "i2"), **OURS)
    write(tmp_path / "b", np.full(shape, 2, dtype), **OURS)
    layout = h5py.VirtualLayout((8, 6), "i2")
    layout[:4] = h5py.VirtualSource("a", "x", (4, 6))
    layout[second : second + 4] = h5py.VirtualSource("b", "x", (5, 6))[:4]
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    done = python("""
        dataset = h5py.File("all.h5")["x"]
        assert np.array_equal(deltarice.fast(dataset)[...], dataset[...])
    """)
    assert reason in done.stderr
    assert ("warning" in done.stderr) == (reason == "too short")


@pytest.mark.parametrize("prefix", ["", "p:q", "${ORIGIN}/in", "p:${ORIGIN}/in"])
@pytest.mark.parametrize("name", ["s.h5", "/nowhere/s.h5"])
def test_sources_are_found_where_hdf5_finds_them(tmp_path, python, name, prefix):
    """Each round removes the source that was read, so that the next place is tried."""
    folders = ["p", "q", "link/in", "link", "real/in", "real", "."]
    for value, folder in enumerate(folders, 1):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        write(tmp_path / folder / "s.h5", np.full((1, 2), value, "i2"), **OURS)
    stack(tmp_path / "real/all.h5", [name], (1, 2))
    (tmp_path / "link/all.h5").symlink_to("../real/all.h5")
    script = f"""
        import os, pathlib
        from deltarice._tool.h5.elsewhere import VIRTUAL_SOURCE, find_file
        while True:
            with h5py.File("link/all.h5") as file:
                value = file["x"][0, 0]
            with h5py.File("link/all.h5") as file:
                assert deltarice.fast(file["x"])[0, 0] == value
            found = find_file(VIRTUAL_SOURCE, {name!r}, pathlib.Path("link/all.h5"))
            if not value:
                assert found is None
                break
            assert found.samefile({folders}[value - 1] + "/s.h5")
            found.unlink()
    """
    assert "may not lead" not in python(script, HDF5_VDS_PREFIX=prefix).stderr


def write_run(folder, count, value, **storage):
    folder.mkdir(exist_ok=True)
    write(folder / "0", np.full(SHAPE, value, "i2"), **(storage or OURS))
    for part in range(1, count):
        shutil.copy(folder / "0", folder / str(part))
    stack(folder / "all.h5", range(count), SHAPE, fillvalue=-1)


def repoint(link, target):
    link.unlink(missing_ok=True)
    link.symlink_to(target)


def change_something(rng, root, step, last):
    """Does one of the things that make a name lead to another file."""
    runs = sorted(root.glob("run*"))
    run = runs[rng.integers(len(runs))]
    source = run / str(rng.choice([0, last]))
    match rng.integers(6):
        case 0:
            write(root / "new", np.full(SHAPE, 10 + step, "i2"), **OURS)
            os.replace(root / "new", source)
        case 1:
            source.unlink(missing_ok=True)
        case 2:
            run.rename(root / f"run{10 + step}")
        case 3:
            repoint(root / "latest.h5", run / "all.h5")
        case 4:
            repoint(root / "latest", run)
        case 5:
            os.chdir(run)


@pytest.mark.parametrize(("count", "seeds"), [(3, range(60)), (70, range(12))])
def test_names_that_change_lead_where_they_do_for_hdf5(tmp_path, monkeypatch, count, seeds):
    monkeypatch.chdir(tmp_path)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (root := tmp_path / str(seed)).mkdir()
        for value in 1, 2:
            write_run(root / f"run{value}", count, value)
        if rng.random() < 0.3:  # One file of mappings serves both runs.
            repoint(root / "run2/all.h5", "../run1/all.h5")
        repoint(root / "latest.h5", "run1/all.h5")
        repoint(root / "latest", "run1")
        os.chdir(root / "run2")
        names = [root / "run1/all.h5", root / "latest.h5", root / "latest/all.h5", "all.h5"]
        with h5py.File(names[rng.integers(4)]) as file:
            plain, kept = file["x"], file["x"]
            if rng.random() < 0.5:
                plain[rng.integers(len(plain)) :]
            for step in range(4):
                change_something(rng, root, step, count - 1)
                found = read_on_route(kept if rng.random() < 0.5 else file["x"], ...)
                assert np.array_equal(found, plain[...]), (seed, step)


def open_under(folder):
    links = [f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")]
    return sum(os.path.realpath(link).startswith(str(folder)) for link in links)


def test_sources_are_held_exactly_as_long_as_hdf5_holds_them(tmp_path):
    write_run(tmp_path, 3, 1)
    with h5py.File(tmp_path / "all.h5") as file:
        dataset = file["x"]
        assert (read_on_route(dataset, ...) == 1).all()
        assert open_under(tmp_path) == 4
        assert len(h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_DATASET)) == 2
        del dataset
        assert open_under(tmp_path) == 1
        with h5py.File(tmp_path / "1", "r+") as source:
            source["x"][...] = 2
        dataset = file["x"]
        assert list(read_on_route(dataset, np.s_[::2, 0])) == [1, 2, 1]
    assert open_under(tmp_path) == 0


def test_many_sources_go_unchecked_only_if_hdf5_can_hold_none(tmp_path):
    write_run(tmp_path, 70, 1)
    with h5py.File(tmp_path / "all.h5") as file:
        assert (read_on_route(dataset := file["x"], ...) == 1).all()
        assert open_under(tmp_path) < 10
    with h5py.File(tmp_path / "all.h5") as file:
        (dataset := file["x"])[...]
        write(tmp_path / "new", np.full(SHAPE, 2, "i2"), **OURS)
        os.replace(tmp_path / "new", tmp_path / "69")
        assert (read_on_route(dataset, ...) == 1).all()


def test_a_loop_over_rows_goes_to_hdf5_unless_it_cannot_cache_a_chunk(tmp_path, handled, waveforms):
    write(tmp_path / "a", data := waveforms(300, 1000), chunks=data.shape, **OURS)
    stack(tmp_path / "all.h5", "a", data.shape)
    for cache_bytes, on_route in (1 << 20, 1), (1 << 10, 300):
        handled.reads.clear()
        with h5py.File(tmp_path / "all.h5", rdcc_nbytes=cache_bytes) as file:
            assert np.array_equal(list(deltarice.fast(file["x"])), data)
        assert sum(handled.reads) == on_route


def test_a_long_cut_reads_in_batches_from_sources_that_hdf5_reads(tmp_path):
    data = np.arange(9000 * 2, dtype="i2").reshape(3, 3000, 2)
    for name, rows, storage in zip("abc", data, (LZF, OURS, LZF), strict=True):
        write(tmp_path / name, rows, chunks=(100, 2), **storage)
    stack(tmp_path / "all.h5", "abc", (3000, 2))
    cut = np.flatnonzero(np.random.default_rng(0).random(9000) < 0.5)
    with h5py.File(tmp_path / "all.h5") as file:
        assert np.array_equal(read_on_route(file["x"], cut), np.vstack(data)[cut])


def test_opening_sources_keeps_the_dirty_chunks_of_a_writable_one(tmp_path, waveforms):
    """The name leads to another file than HDF5 holds, and a read of that evicts a dirty chunk."""
    data = waveforms(2, 1000)
    stack(tmp_path / "all.h5", "a", data.shape)
    with h5py.File(tmp_path / "a", "w", rdcc_nbytes=3000) as file:
        source = file.create_dataset("x", data.shape, "i2", chunks=(1, 1000), **OURS)
        source[1, 1:] = data[1, 1:]
        with h5py.File(tmp_path / "all.h5") as whole:
            (dataset := whole["x"])[1]
            os.rename(tmp_path / "a", tmp_path / "moved")
            write(tmp_path / "a", 0 * data, **OURS)
            assert np.array_equal(read_on_route(dataset, ...)[1, 1:], data[1, 1:])
        assert source.id.read_direct_chunk((1, 0))[0] == 0  # The filter was not skipped.


def test_threads_share_a_virtual_dataset(tmp_path):
    write_run(tmp_path, 20, 1)

    def read(at):
        with h5py.File(tmp_path / "all.h5") as own:
            return read_on_route([shared, own["x"]][at % 2], slice(at % 40, None)).min()

    with h5py.File(tmp_path / "all.h5") as file, ThreadPoolExecutor(4) as pool:
        shared = file["x"]
        assert set(pool.map(read, range(80))) == {1}
    assert open_under(tmp_path) == 0


def test_a_forked_child_reads_and_both_exit_with_sources_open(tmp_path, python):
    write_run(tmp_path, 4, 1)
    done = python("""
        import os
        dataset = deltarice.fast(h5py.File("all.h5")["x"])
        assert (dataset[:4] == 1).all()
        if child := os.fork():
            assert os.waitpid(child, 0)[1] == 0
        print(dataset[...].sum())
    """)
    assert done.stdout.split() == ["48", "48"]


LIMITED = """
        import errno, os, resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        deltarice.accelerate()
"""


def test_2000_sources_need_few_descriptors_and_one_warning_tells_of_gaps(tmp_path, python):
    write_run(tmp_path, 2000, 1)
    for part in "0", "1000", "1999":
        (tmp_path / part).unlink()
    write(tmp_path / "1999", np.full(SHAPE, 2, ">i2"), **LZF)
    script = """
        wanted = np.ones(2000)
        wanted[[0, 1000, 1999]] = -1, -1, 2
        dataset = h5py.File("all.h5")["x"]
        for _ in range(2):
            assert (dataset[::2, 0] == wanted).all()
        assert [dataset[2 * at][0] for at in range(2000)] == list(wanted)
        assert len(os.listdir("/proc/self/fd")) < 256 - 100
    """
    assert python(LIMITED + script, DELTARICE_EXPLAIN=0).stderr.splitlines() == [
        "deltarice: warning: all.h5: /x: its source x in 0 is missing, "
        "so its part is the fill value"
    ]


@pytest.mark.parametrize(
    ("storage", "read"),
    [
        (LZF, "file['x'][...]"),
        (LZF, "[row for row in file['x']]"),
        (OURS, "file['x'].astype('i1')[...]"),
        (OURS, "file['x'].read_direct(np.zeros((600, 6), 'i1'))"),
        (OURS, "file['x'].id.read(h5py.h5s.ALL, h5py.h5s.ALL, np.zeros((600, 6), 'i1'))"),
        (OURS, "[file['x'][0] for _ in range(70)], file['x'][...]"),
        (OURS, "file.close(), h5py.File('all.h5', 'r+')['x'][...]"),
    ],
)
def test_a_read_fails_if_hdf5_runs_out_of_descriptors(tmp_path, python, storage, read):
    write_run(tmp_path, 300, 1, **storage)
    script = f"""
        file = h5py.File("all.h5")
        try:
            {read}
        except OSError as error:
            print(error.errno == errno.EMFILE, "ulimit -n" in str(error))
    """
    assert python(LIMITED + script).stdout == "True True\n"


def test_a_read_from_c_fails_if_hdf5_runs_out_of_descriptors(tmp_path, python):
    write_run(tmp_path, 300, 1, **LZF)
    script = """
        from ctypes import c_int64, c_void_p
        from deltarice import _native
        dataset, out = h5py.File("all.h5", "r+")["x"], np.zeros((600, 6), "i2")
        words = map(c_int64, [dataset.id.id, h5py.h5t.NATIVE_INT16.id, 0, 0, 0])
        print(_native._library.deltarice_H5Dread(*words, c_void_p(out.ctypes.data)) < 0)
        print("ulimit -n" in _native.last_error())
    """
    assert python(LIMITED + script).stdout.split() == ["True", "True"]
