"""`compress` and `decompress` change the storage of waveforms, and nothing else."""

import re

import h5py
import hdf5plugin
import lh5
import numpy as np
import pytest
from h5py import h5a, h5s, h5t

import deltarice


def filters(dataset):
    dcpl = dataset.id.get_create_plist()
    return [dcpl.get_filter(index)[0] for index in range(dcpl.get_nfilters())]


def add_attributes(item, file):
    item.attrs.update(text="é ✓", fixed=np.bytes_("abc"), flag=True, nan=np.float32("nan"))
    item.attrs.update(none=h5py.Empty("f4"), zero=np.zeros((0, 3)), large=np.arange(20000.0))
    item.attrs.update(big_endian=np.array([1, 2], ">u2"), texts=["a", "", "ccc"], root=file.ref)
    item.attrs.create("typed", np.array((1, 2.5), file["type"].dtype), dtype=file["type"])
    full = h5t.C_S1.copy()
    full.set_size(4)  # It has no room for its terminator, so any conversion would cut it.
    h5a.create(item.id, b"full", full, h5s.create(h5s.SCALAR)).write(np.array(b"abcd"), full)


@pytest.fixture(params=["v108", "v110"])
def rich(request, tmp_path, waveforms):
    path, data = tmp_path / "a file é.data", waveforms(40, 2000)
    keywords = {"userblock_size": 512, "track_order": True, "libver": (request.param, "v110")}
    with h5py.File(path, "w", **keywords) as file:
        group = file.create_group("z first", track_order=True)
        file["type"] = np.dtype([("a", "i2"), ("b", "f8")])
        file["sample type"] = np.dtype("i2")
        waves = group.create_dataset(
            "waves",
            data=data,
            maxshape=(None, 2000),
            fillvalue=7,
            fletcher32=True,
            track_order=True,
        )
        group.create_dataset("named", data=data, dtype=file["sample type"])
        column = group.create_dataset(
            "column", data=np.arange(40.0), compression="gzip", track_order=True
        )
        for item in (file, group, waves, column, file["type"]):
            add_attributes(item, file)
        file.id.set_comment(b"z first", b"a comment")

        group["up"], file["again"], file[b"\xff odd"] = file["/"], waves, 1
        file["soft"], file["dangling"] = h5py.SoftLink("/z first/waves"), h5py.SoftLink("/no")
        file["outside"] = h5py.ExternalLink("other.h5", "/x")
        column.make_scale("event")
        waves.dims[0].attach_scale(column)
        waves.dims[1].label = "time"

        file["references"] = np.array([waves.ref, h5py.Reference(), group.ref], h5py.ref_dtype)
        file["regions"] = np.array([waves.regionref[3:5, ::100]], h5py.regionref_dtype)
        file["records"] = np.array([(1, column.ref)], [("n", "i4"), ("to", h5py.ref_dtype)])
        file.create_dataset("typed", (3,), file["type"])[1] = (4, 0.5)
        file.create_dataset("ragged", (2,), h5py.vlen_dtype("i2"))[0] = [1, 2, 3]
        file.create_dataset("words", data=["one", "two"], compression="gzip")
        file.create_dataset("filled", (3,), h5py.string_dtype(), fillvalue="none")[1] = "one"
        file.create_dataset("never filled", data=data[:3], chunks=(3, 2000), fill_time="never")
        file.create_dataset("arrays", (2,), np.dtype(("f4", (3,))))[0] = [1, 2, 3]
        file.create_dataset("enum", data=[0, 1], dtype=h5py.enum_dtype({"a": 0, "b": 1}))
        file.create_dataset("empty", (0, 2000), "i2", maxshape=(None, 2000))
        file.create_dataset("unwritten", (50, 2000), "i2", fillvalue=3)
        file["null"], file["scalar"] = h5py.Empty("i2"), np.int16(5)
        sparse = file.create_dataset("sparse", (400, 2000), "i2", chunks=(4, 2000), fillvalue=-1)
        sparse[200:210] = data[:10]
        layout = h5py.VirtualLayout((40, 2000), "i2")
        layout[...] = h5py.VirtualSource(".", waves.name, data.shape)
        file.create_virtual_dataset("virtual", layout)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3")
    return path


@pytest.mark.parametrize("flags", [[], ["--adaptive"]])
def test_everything_else_is_copied_faithfully(cli, run, rich, tmp_path, flags):
    before = rich.read_bytes()
    cli("compress", rich, "small", *flags)
    cli("decompress", "small", "plain")
    assert rich.read_bytes() == before

    def dump(path):
        words = "h5dump", "-q", "creation_order", "-R", path
        text = run(*words, HDF5_PLUGIN_PATH=deltarice.PLUGIN_PATH).stdout
        # The file's name and the addresses of objects may differ.
        return re.sub(r"(DATASET|GROUP) \d+ ", "", text).splitlines()[1:]

    expected = dump(rich)
    assert '(0): "abcd"' in map(str.strip, expected)
    for name, ours in [("small", [32025]), ("plain", [])]:
        assert dump(tmp_path / name) == expected
        assert (tmp_path / name).read_bytes().startswith(b"MATLAB 7.3")
        with h5py.File(tmp_path / name) as file:
            waves = file["z first/waves"]
            assert (filters(waves), waves.fillvalue) == ([*ours, 3], 7)
            assert filters(file["z first/named"]) == filters(file["sparse"]) == ours
            assert filters(file["z first/column"]) == [1]
            assert file["sparse"].id.get_num_chunks() == 3
            assert file["filled"].fillvalue == b"none"
            assert file["again"] == waves == file[file["references"][0]]
            assert waves.dims[0]["event"] == file["z first/column"]
            assert np.array_equal(waves[file["regions"][0]], waves[3:5, ::100])


@pytest.mark.parametrize(
    "compression",
    [
        "gzip",
        "lzf",
        "szip",
        hdf5plugin.Blosc(),
        hdf5plugin.Bitshuffle(),
        hdf5plugin.Zstd(),
        deltarice.Adaptive(),
    ],
    ids=repr,
)
def test_compressed_input(cli, tmp_path, waveforms, compression):
    data = waveforms(50, 2000)
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("x", data=data, chunks=(50, 300), compression=compression)
        file.create_dataset("y", data=data.astype("f4"), compression=compression)
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "in") as source, h5py.File(tmp_path / "out") as file:
        assert (filters(file["x"]), filters(file["y"])) == ([32025], filters(source["y"]))
        assert np.array_equal(file["x"], data)
        assert np.array_equal(file["y"], data)


def test_a_filter_that_is_not_available_is_carried_over(report, tmp_path):
    with h5py.File(tmp_path / "in", "w") as file:
        dataset = file.create_dataset(
            "x", (9000,), "i2", chunks=(9000,), compression=40000, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0,), b"opaque")
    (entry,) = report("compress", "in", "out")["datasets"]
    assert entry["left_alone"] == "its filter 40000 is not available"
    with h5py.File(tmp_path / "out") as file:
        assert file["x"].id.read_direct_chunk((0,)) == (0, b"opaque")


@pytest.mark.parametrize("maxshape", [(40, None), (80, None), (None, 9000), (None, None)])
@pytest.mark.parametrize("written", [np.s_[:], np.s_[25:, 7000:]])
def test_chunks_that_hdf5_lists_in_the_wrong_place(
    cli, report, tmp_path, waveforms, maxshape, written
):
    expected = np.zeros((40, 9000), "i2")
    expected[written] = waveforms(40, 9000)[written]
    with h5py.File(tmp_path / "in", "w", libver="latest") as file:
        for dtype in ("i2", "f4"):
            dataset = file.create_dataset(
                dtype, (40, 9000), dtype, chunks=(10, 3000), maxshape=maxshape
            )
            dataset[written] = expected[written]
    cli("compress", "in", "out")
    assert report("verify", "out")["bad_chunks"] == []
    with h5py.File(tmp_path / "out") as file:
        assert filters(file["i2"]) == [32025]
        assert all(np.array_equal(dataset, expected) for dataset in file.values())


def test_a_huge_sparse_dataset(cli, tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("x", (10**11, 2000), "i2", chunks=(8, 2000))[-5:] = waveforms(5, 2000)
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "out") as file:
        assert np.array_equal(file["x"][-5:], waveforms(5, 2000))
        assert (file["x"].id.get_num_chunks(), filters(file["x"])) == (1, [32025])


@pytest.mark.parametrize("shape", [(9_000_001,), (2, 4_500_001), (701, 3, 4280), (1, 9000, 1)])
def test_shapes_that_span_several_blocks(cli, tmp_path, waveforms, shape):
    data = waveforms(1, np.prod(shape)).reshape(shape)
    with h5py.File(tmp_path / "in", "w") as file:
        file["x"] = data
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "out") as file:
        assert np.array_equal(file["x"], data)
        assert file["x"].id.get_storage_size() < 0.36 * data.nbytes


def test_a_reference_that_cannot_be_copied_is_refused_by_name(cli, tmp_path):
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_group("holder").attrs["lost"] = file.create_dataset("gone", data=[1]).ref
        del file["gone"]
    assert "/holder: attribute lost: " in cli("compress", "in", "out", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.parametrize("pattern", ["LDQTA_*_raw.lh5", "l200-p14-*_raw.lh5"])
def test_real_files(cli, run, real_file, tmp_path, pattern):
    source = real_file(pattern)
    cli("compress", source, "small.lh5")
    cli("decompress", "small.lh5", "plain.lh5")
    plugins = f"{deltarice.PLUGIN_PATH}:{hdf5plugin.PLUGIN_PATH}"
    for name in ("small.lh5", "plain.lh5"):
        assert run("h5diff", source, tmp_path / name, HDF5_PLUGIN_PATH=plugins).stdout == ""
    table = "geds/raw" if pattern.startswith("LDQTA") else "ch1107202/raw"
    assert lh5.read(table, tmp_path / "small.lh5") == lh5.read(table, source)
