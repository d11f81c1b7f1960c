"""Virtual datasets and h5py's low-level reads on the direct route, with plain h5py as the judge."""

import os
import sys
import textwrap

import h5py
import numpy as np
import pytest

import deltarice
from deltarice._direct import low_level

OURS = dict(deltarice.DeltaRice())
STORAGE = [OURS, OURS | {"fletcher32": True}, dict(deltarice.Adaptive()), {"compression": 1}, {}]


def write(path, data, name="x", **storage):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **storage)


def stack(path, names, shape, **keywords):
    layout = h5py.VirtualLayout((len(names) * shape[0], *shape[1:]), "i2")
    for at, name in enumerate(names):
        layout[at * shape[0] : (at + 1) * shape[0]] = h5py.VirtualSource(str(name), "x", shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("x", layout, **keywords)


def random_layout(rng, folder):
    """Sources that are stacked or interleaved along one axis. Some are larger, missing or flat."""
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
        if fate > 0.1:
            data = rng.integers(0, 999, stored).astype(dtype)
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
def test_random_layouts_read_as_in_hdf5(tmp_path, handled, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        (folder := tmp_path / str(seed)).mkdir()
        random_layout(rng, folder)
        with h5py.File(folder / "all.h5") as file:
            plain, fast = file["x"], deltarice.fast(file["x"])
            for _ in range(6):
                index = random_index(rng, plain.shape)
                dtype = rng.choice(
                    [plain.dtype.str, "f4", "f8" if plain.dtype.kind != "f" else "f4"]
                )
                found = fast.astype(dtype)[index]
                assert np.array_equal(found, plain.astype(dtype)[index]), seed
            outs = np.full((2, *(2 * n for n in plain.shape)), 3, plain.dtype)
            for dataset, out in zip((fast, plain), outs, strict=True):
                dataset.read_direct(out, dest_sel=(slice(1, None, 2),) * plain.ndim)
            assert np.array_equal(*outs), seed
    assert np.mean(handled.reads) > 0.9
    assert not h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)


def test_only_selected_waveforms_are_decoded_and_damage_is_named(tmp_path, waveforms):
    data = waveforms(1200, 1000)
    for part in "ab":
        write(tmp_path / part, data, chunks=(600, 1000), **deltarice.DeltaRice(8, 1000))
    with h5py.File(tmp_path / "b", "r+") as file:
        chunk = file["x"].id.read_direct_chunk((0, 0))[1]
        file["x"].id.write_direct_chunk((0, 0), chunk[:-200] + bytes(200))
    stack(tmp_path / "all.h5", "ab", data.shape)
    with h5py.File(tmp_path / "all.h5") as file:
        assert np.array_equal(deltarice.fast(file["x"])[:1790], np.vstack([data, data[:590]]))
        with pytest.raises(OSError, match=r"its source x in b: chunk at \(0, 0\)"):
            deltarice.fast(file["x"])[...]


def test_a_replaced_source_reads_as_in_hdf5(tmp_path, handled):
    """HDF5 keeps the old file until the virtual dataset is closed."""

    def history(wrap):
        def replace(value):
            write(tmp_path / "new", np.full((4, 6), value, "i2"), **OURS)
            os.replace(tmp_path / "new", tmp_path / "a")

        replace(1)
        with h5py.File(tmp_path / "all.h5") as file:
            dataset = wrap(file["x"])
            yield dataset[...]
            replace(2)
            yield dataset[...]
            del dataset
            yield wrap(file["x"])[...]

    stack(tmp_path / "all.h5", "a", (4, 6))
    assert np.array_equal(list(history(deltarice.fast)), list(history(lambda dataset: dataset)))
    assert handled.reads == [True, False, True]


@pytest.fixture
def python(run, tmp_path):
    def python(script, **keywords):
        script = "import h5py, numpy as np, deltarice\n" + textwrap.dedent(script)
        return run(
            sys.executable, "-c", script, **{"cwd": tmp_path, "DELTARICE_EXPLAIN": 1} | keywords
        )

    return python


def test_2000_sources_need_few_descriptors_and_one_warning_tells_of_gaps(tmp_path, python):
    for part in range(2, 2000):
        write(tmp_path / str(part), np.full((1, 4), part, "i2"), **OURS)
    stack(tmp_path / "all.h5", range(2000), (1, 4), fillvalue=-1)
    done = python("""
        import os, resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        dataset = deltarice.fast(h5py.File("all.h5")["x"])
        before = os.listdir("/proc/self/fd")
        for _ in range(2):
            assert list(dataset[:, 0]) == [-1, -1, *range(2, 2000)]
        assert os.listdir("/proc/self/fd") == before
    """)
    assert done.stderr.splitlines() == [
        "deltarice: warning: all.h5: /x: its source x in 0 is missing, "
        "so its part is the fill value"
    ]


@pytest.mark.parametrize(
    ("second", "shape", "dtype", "reason"),
    [
        (2, (4, 6), "i2", "overlap"),
        (4, (4, 6), "i4", "another type"),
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
    assert reason in done.stderr.splitlines()[-1]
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
    assert "left to HDF5" not in python(script, HDF5_VDS_PREFIX=prefix).stderr


def test_a_change_of_folder_does_not_lead_to_other_sources(tmp_path, monkeypatch):
    for value, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        write(tmp_path / folder / "s", np.full((1, 2), value, "i2"), **OURS)
        stack(tmp_path / folder / "all.h5", "s", (1, 2))
    monkeypatch.chdir(tmp_path / "a")
    with h5py.File("all.h5") as file:
        monkeypatch.chdir(tmp_path / "b")
        assert deltarice.fast(file["x"])[0, 0] == 0


def test_low_level_reads_take_the_route_only_under_accelerate(tmp_path, waveforms, monkeypatch):
    data, outcomes, read_spaces = waveforms(200, 1000), [], low_level.read_spaces
    monkeypatch.setattr(
        low_level, "read_spaces", lambda *a: outcomes.append(read_spaces(*a)) or outcomes[-1]
    )
    write(tmp_path / "a", data, chunks=(1, 1000), **OURS)
    before, everything = dict(vars(h5py.h5d.DatasetID)), (h5py.h5s.ALL, h5py.h5s.ALL)
    with h5py.File(tmp_path / "a") as file:
        earlier = file["x"].id
        with deltarice.accelerate():
            for dataset in earlier, h5py.h5d.open(file.id, b"x"), h5py.h5o.open(file.id, b"x"):
                space, out = dataset.get_space(), np.zeros((50, 1000), "f4")
                space.select_hyperslab((20, 0), out.shape)
                dataset.read(h5py.h5s.create_simple(out.shape), space, out)
                assert np.array_equal(out, data[20:70])
            earlier.read(*everything, out := np.zeros(data.shape, "i1"))
            assert (out == 127).all()
            with pytest.raises(TypeError):
                earlier.read(*everything, np.zeros((200, 2000), "i2")[:, ::2])
        earlier.read(*everything, np.zeros_like(data))
    assert outcomes == [True, True, True, False]
    assert dict(vars(h5py.h5d.DatasetID)) == before


def test_many_small_datasets_are_left_to_h5py(tmp_path, handled, waveforms):
    with h5py.File(tmp_path / "a", "w") as file:
        for at in range(100):
            file.create_dataset(str(at), data=np.full(100, at, "i2"), **OURS)
        file.create_dataset("large", data=waveforms(100, 1000), **OURS)
    with deltarice.accelerate(), h5py.File(tmp_path / "a") as file:
        assert [file[str(at)][:][0] for at in range(100)] == list(range(100))
        assert len(handled.reads) == 64
        file["large"][:]
        assert handled.reads[64:] == [True]


def test_the_command_tells_of_a_gap_in_a_series(cli, tmp_path):
    for part in 0, 1, 3:
        write(tmp_path / f"part{part}.h5", np.ones((5, 4), "i2"))
    space = h5py.h5s.create_simple((0, 4), (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (5, 1), (5, 4))
    dcpl = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    dcpl.set_virtual(space, b"part%b.h5", b"x", h5py.h5s.create_simple((5, 4)))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_INT16, space, dcpl)
    for words in ["verify", "all.h5"], ["export", "all.h5", "x.npy", "--dataset=x"]:
        assert "part2.h5 is missing, so HDF5 hides part3.h5" in cli(*words).stderr


def test_an_output_that_reads_the_input_through_another_file_is_not_passed(cli, tmp_path):
    (tmp_path / "raw").mkdir()
    write(tmp_path / "raw/0.h5", np.ones((5, 4), "i2"))
    stack(tmp_path / "index.h5", [tmp_path / "raw/0.h5"], (5, 4))
    stack(tmp_path / "raw/all.h5", [tmp_path / "index.h5"], (5, 4))
    cli("compress", "raw", "small")
    done = cli("verify", "small", "--against", "raw", status=1)
    assert "0.h5 in the input" in done.stdout + done.stderr
