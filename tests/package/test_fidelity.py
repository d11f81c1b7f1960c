"""`compress` and `decompress` change the storage of waveforms, and nothing else."""

import ctypes
import re

import h5py
import hdf5plugin
import numpy as np
import pytest
from h5py import h5a, h5d, h5f, h5p, h5s, h5t

import deltarice
from deltarice._tool.h5 import values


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
        never = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        never.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        file.create_dataset("never filled", data=data[:3], chunks=(3, 2000), dcpl=never)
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
    checksum = [] if "--adaptive" in flags else [3]
    for name, ours in [("small", [32025]), ("plain", [])]:
        assert dump(tmp_path / name) == expected
        assert (tmp_path / name).read_bytes().startswith(b"MATLAB 7.3")
        with h5py.File(tmp_path / name) as file:
            waves = file["z first/waves"]
            assert (filters(waves), waves.fillvalue) == ([*ours, 3], 7)
            assert filters(file["z first/named"]) == filters(file["sparse"])
            assert filters(file["sparse"]) == ours + checksum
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
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_compressed_input(cli, tmp_path, waveforms, compression):
    data = waveforms(50, 2000)
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("x", data=data, chunks=(50, 300), compression=compression)
        file.create_dataset("y", data=data.astype("f4"), compression=compression)
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "in") as source, h5py.File(tmp_path / "out") as file:
        # The adaptive format has a checksum of its own.
        ours = [32025] if isinstance(compression, deltarice.Adaptive) else [32025, 3]
        assert (filters(file["x"]), filters(file["y"])) == (ours, filters(source["y"]))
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
        assert filters(file["i2"]) == [32025, 3]
        assert all(np.array_equal(dataset, expected) for dataset in file.values())


def test_a_huge_sparse_dataset(cli, tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w") as file:
        file.create_dataset("x", (10**11, 2000), "i2", chunks=(8, 2000))[-5:] = waveforms(5, 2000)
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "out") as file:
        assert np.array_equal(file["x"][-5:], waveforms(5, 2000))
        assert (file["x"].id.get_num_chunks(), filters(file["x"])) == (1, [32025, 3])


@pytest.mark.parametrize("shape", [(9_000_001,), (2, 4_500_001), (701, 3, 4280), (1, 9000, 1)])
def test_shapes_that_span_several_blocks(cli, tmp_path, waveforms, shape):
    data = waveforms(1, np.prod(shape)).reshape(shape)
    with h5py.File(tmp_path / "in", "w") as file:
        file["x"] = data
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "out") as file:
        assert np.array_equal(file["x"], data)
        assert file["x"].id.get_storage_size() < 0.36 * data.nbytes


def test_a_reference_that_cannot_be_copied_is_refused_by_name(cli, tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w") as file:
        file["w"] = waveforms(40, 3000)
        file.create_group("holder").attrs["lost"] = file.create_dataset("gone", data=[1]).ref
        del file["gone"]
    assert "/holder: attribute lost: " in cli("compress", "in", "out", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_attributes_that_hdf5_counts_as_none(report, root, tmp_path):
    # Forced, so that the output is not simply the input's bytes.
    source = root / "tests/data/uncounted_attributes.h5"
    with h5py.File(source) as file:
        name = next(name for name in file if isinstance(file[name], h5py.Dataset))
    report("compress", source, "out", "--dataset", name, "--adaptive")
    assert (tmp_path / "out").read_bytes() != source.read_bytes()
    with h5py.File(tmp_path / "out") as file:
        assert [dict(item.attrs) for item in file.values()] == [{"gain": 7}] * 4


@pytest.mark.parametrize(
    "base", [h5t.C_S1, h5t.STD_I32BE, h5t.IEEE_F64BE], ids=["MATLAB", "i4", "f8"]
)
def test_sequences_keep_their_bytes(cli, run, tmp_path, waveforms, base):
    """h5py's conversion blanks MATLAB's field names, and swaps big-endian sequences."""
    kind, space = h5t.vlen_create(base), h5s.create_simple((2,))
    runs = [
        ctypes.create_string_buffer(text, len(text)) for text in (b"time[ns]", b"volts in channel")
    ]
    pointers = [(len(each) // base.get_size(), ctypes.addressof(each)) for each in runs]
    sequences = np.array(pointers, np.uintp)
    with h5py.File(tmp_path / "in", "w") as file:
        file["s/volts"] = waveforms(9, 9000)
        named = kind.copy()
        named.commit(file.id, b"named")
        attribute = h5a.create(file["s"].id, b"fields", kind, space)
        values.write_attribute(attribute, kind, sequences)
        for name, datatype in (b"plain", kind), (b"typed", named):
            dataset = h5py.Dataset(h5d.create(file.id, name, datatype, space))
            values.write_block(dataset, kind, ((0,), (2,)), sequences)
    cli("compress", "in", "out")
    before, after = (
        run("h5dump", "-a", "s/fields", "-d", "plain", "-d", "typed", tmp_path / name).stdout
        for name in ("in", "out")
    )
    assert after.splitlines()[1:] == before.splitlines()[1:]
    assert (tmp_path / "out").read_bytes().count(b"volts in channel") == 3


def test_the_files_creation_properties_are_kept(cli, tmp_path, waveforms):
    fcpl, fapl = h5p.create(h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    fcpl.set_file_space_strategy(h5f.FSPACE_STRATEGY_PAGE, True, 3)
    fcpl.set_file_space_page_size(16384)
    fcpl.set_sizes(4, 4)
    with h5py.File(h5f.create(bytes(tmp_path / "in"), fcpl=fcpl, fapl=fapl)) as file:
        file["x"] = waveforms(64, 8192)
        file.create_dataset("words", data=["a", "bc"], compression="gzip")
    cli("compress", "in", "out")
    with h5py.File(tmp_path / "out") as file:
        found = file.id.get_create_plist()
        assert (found.get_file_space_page_size(), found.get_sizes()) == (16384, (4, 4))
        assert found.get_file_space_strategy() == (h5f.FSPACE_STRATEGY_PAGE, True, 3)
        assert filters(file["x"]) == [32025, 3]


def test_files_that_the_output_cannot_find_are_named(cli, tmp_path, waveforms, monkeypatch):
    (tmp_path / "raw").mkdir()
    monkeypatch.chdir(tmp_path / "raw")
    with h5py.File("data.h5", "w") as file:
        file["w"] = waveforms(8, 8192)
    with h5py.File("master.h5", "w") as file:
        layout = h5py.VirtualLayout((8, 8192), "i2")
        layout[:] = h5py.VirtualSource("data.h5", "w", (8, 8192))
        file.create_virtual_dataset("v", layout)
        file.create_dataset("e", data=np.arange(9), external=[("plain.bin", 0, 72)])
        file["l"] = h5py.ExternalLink("data.h5", "w")
    assert cli("compress", "raw/master.h5", "away.h5").stderr.splitlines() == [
        "deltarice: warning: /e: the output cannot find its external file plain.bin",
    ]
    with h5py.File(tmp_path / "away.h5") as file:
        assert file.get("l", getlink=True).filename == "raw/data.h5"
        assert file["v"].virtual_sources()[0].file_name == "raw/data.h5"
    assert cli("compress", "raw", "mirror").stderr == ""
    assert cli("compress", "raw/master.h5", "raw/beside.h5").stderr == ""
