"""The check finds whatever the copier drops or alters."""

import itertools
import sys
from ctypes import c_ubyte, string_at

import h5py
import numpy as np
import pytest

from deltarice import _datasets
from deltarice._tool import convert
from deltarice._tool.copy import copy
from deltarice._tool.failure import Differs, Failure
from deltarice._tool.h5 import creation, values, walk
from deltarice._tool.plan.decide import Settings
from deltarice._tool.samples import blocks, pipelined, sources


@pytest.fixture
def source(tmp_path, waveforms):
    with h5py.File(tmp_path / "in", "w", track_order=True, fs_strategy="page") as file:
        file["x"], file["other"], file["soft"] = waveforms(50, 3000), [1, 2], h5py.SoftLink("/x")
        file["x"].attrs.update(gain=7, names=["a", "bc"], to=file["other"].ref)
        file["x"].attrs.create(
            "runs", [np.int32([1, 2]), np.int32([3])], dtype=h5py.vlen_dtype("i4")
        )
        file["twin"] = file["other"]
        file["regions"] = np.array([file["x"].regionref[1:3]], h5py.regionref_dtype)
        file.create_dataset("filled", (9,), "i2", fillvalue=3)
        file.create_dataset("zipped", data=np.arange(99.0), compression="gzip")
        file.create_dataset("words", data=["one", "two"])
        sparse = file.create_dataset("sparse", (400, 3000), "i2", chunks=(10, 3000))
        sparse[100:130] = waveforms(30, 3000)
        file.id.set_comment(b"other", b"a comment")
    return tmp_path / "in"


def assert_discarded(source, message):
    with pytest.raises(Failure, match=message + ".*, so it was discarded"):
        convert.convert(source, source.with_name("out"), Settings())
    assert list(source.parent.iterdir()) == [source]


def replace(file, name, value):
    del file[name]
    file[name] = value


def set_item(file, name, index, value):
    file[name][index] = value


CHANGES = {
    "/x: the copy differs in its values": lambda f: set_item(f, "x", (-1, -1), 0),
    "/x: the copy differs in its attributes": lambda f: f["x"].attrs.pop("gain"),
    "/: the copy differs in its attributes": lambda f: f.attrs.create("extra", 1),
    "attribute gain: the copy differs in its values": lambda f: f["x"].attrs.modify("gain", 8),
    "attribute gain: the copy differs in its type": lambda f: f["x"].attrs.create(
        "gain", np.int8(7)
    ),
    "attribute names: the copy differs": lambda f: f["x"].attrs.modify("names", ["ab", "c"]),
    "attribute to: the copy differs": lambda f: f["x"].attrs.modify("to", f["x"].ref),
    "attribute runs: the copy differs": lambda f: f["x"].attrs.create(
        "runs", [np.int32([1]), np.int32([2, 3])], dtype=h5py.vlen_dtype("i4")
    ),
    "/regions: the copy differs in its values": lambda f: set_item(
        f, "regions", 0, f["x"].regionref[1:4]
    ),
    "/words: the copy differs in its values": lambda f: set_item(f, "words", 1, "too"),
    "/zipped: the copy differs in its chunks": lambda f: set_item(f, "zipped", 5, 0),
    "/sparse: the copy differs in its chunks": lambda f: set_item(f, "sparse", 0, 0),
    "/soft: the copy differs in its link": lambda f: replace(f, "soft", h5py.SoftLink("/other")),
    "/twin: the copy differs in its link": lambda f: replace(f, "twin", [1, 2]),
    "/filled: the copy differs in its link": lambda f: f.pop("filled"),
    "/: the copy differs in its order": lambda f: replace(f, "soft", h5py.SoftLink("/x")),
    "/other: the copy differs in its comment": lambda f: f.id.set_comment(b"other", b"another"),
}


@pytest.mark.parametrize("message", CHANGES)
def test_a_copy_with_one_thing_altered(source, monkeypatch, message):
    def copy_wrongly(original, links, path, *rest):
        copied = copy.copy_file(original, links, path, *rest)
        with h5py.File(path, "r+") as file:
            CHANGES[message](file)
        return copied

    monkeypatch.setattr(convert, "copy_file", copy_wrongly)
    assert_discarded(source, message)


def everywhere(monkeypatch, original, replacement):
    """Replaces a function for every module that has it, the check's included."""
    for name, module in list(sys.modules.items()):
        if name.startswith("deltarice") and getattr(module, original.__name__, None) is original:
            monkeypatch.setattr(module, original.__name__, replacement)


def test_a_walk_that_misses_an_attribute(source, monkeypatch):
    names = walk.attribute_names
    everywhere(monkeypatch, names, lambda item: [name for name in names(item) if name != b"gain"])
    assert_discarded(source, "/x: the copy differs in its attributes")


def test_a_walk_that_misses_an_object(source, monkeypatch):
    links = walk.links
    everywhere(
        monkeypatch, links, lambda file: [link for link in links(file) if link.path != b"/words"]
    )
    assert_discarded(source, "/words: the copy differs in its link")


@pytest.mark.parametrize("mistake", [lambda found: found[1:], lambda found: [(0, 0), *found[1:]]])
def test_a_wrong_list_of_chunks(source, monkeypatch, mistake):
    origins = _datasets.chunk_origins
    wrong = lambda item: mistake(list(origins(item))) if item.name == "/sparse" else origins(item)  # noqa: E731
    everywhere(monkeypatch, origins, wrong)
    with pytest.raises(Failure, match="/sparse: the copy differs in its chunks"):
        convert.convert(source, source.with_name("out"), Settings(datasets=("sparse",)))


@pytest.fixture
def large(tmp_path, waveforms):
    """Six blocks of the pipelined copy, in 96 chunks."""
    with h5py.File(tmp_path / "in", "w") as file:
        options = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        file.create_dataset("x", data=waveforms(1536, 4096), chunks=(16, 4096), **options)
    return tmp_path / "in"


def with_native_fault(monkeypatch, on_next=None, on_finish=None):
    """Lets a test alter what the Rust copy is told about each block, and what it has made of it."""
    native, started, finished = pipelined._copy, [], []

    def faulty(*arguments):
        *rest, give_next, finish = arguments

        def next_wrongly(address):
            give_next(address)
            if (block := pipelined._NextBlock.from_address(address)).values:
                started.append(
                    np.ctypeslib.as_array((c_ubyte * block.bytes).from_address(block.values))
                )
                on_next and on_next(len(started) - 1, block)

        def finish_wrongly(address):
            finished.append(pipelined._FinishedBlock.from_buffer_copy(string_at(address, 18)))
            on_finish and on_finish(started[len(finished) - 1])
            finish(address)

        return native(*rest, next_wrongly, finish_wrongly)

    monkeypatch.setattr(pipelined, "_copy", faulty)
    return finished


def test_rust_reads_and_stores_every_block_and_hdf5_reads_few_chunks(large, monkeypatch):
    finished, confirmed = with_native_fault(monkeypatch), []
    read_block = values.read_block

    def noting(dataset, datatype, block, out=None):
        if dataset.file.filename == str(large) and finished:
            confirmed.append(block[0][0] // 16)
        return read_block(dataset, datatype, block, out)

    monkeypatch.setattr(values, "read_block", noting)
    convert.convert(large, large.with_name("out"), Settings())
    assert [(each.is_read, each.is_stored) for each in finished] == [(True, True)] * 6
    assert sorted(confirmed) == [0, 50, 95]
    with h5py.File(large) as old, h5py.File(large.with_name("out")) as new:
        assert np.array_equal(old["x"], new["x"])


@pytest.mark.parametrize("swapped", [(0, 1), (1, 2), (2, 4)])
def test_blocks_at_wrong_offsets(large, monkeypatch, swapped):
    def swap(number, block):
        if number in swapped:
            block.first[0] = (sum(swapped) - number) * block.lengths[0]

    with_native_fault(monkeypatch, on_next=swap)
    assert_discarded(large, "/x: the copy differs in its values")


def test_a_block_that_is_dropped(large, monkeypatch):
    cover = blocks.cover
    everywhere(monkeypatch, cover, lambda *arguments: itertools.islice(cover(*arguments), 1, None))
    assert_discarded(large, "/x: the copy differs in its values")


def test_a_block_that_is_hashed_and_not_stored(large, monkeypatch):
    native = pipelined._copy
    monkeypatch.setattr(
        pipelined, "_copy", lambda python, source, _, *rest: native(python, source, -1, *rest)
    )
    write = pipelined.write
    monkeypatch.setattr(pipelined, "write", lambda *a: a[1][0][0] == 512 or write(*a))
    assert_discarded(large, "/x: the copy differs in its values")


@pytest.mark.parametrize("fixture", ["large", "small"])
def test_a_wrong_unshuffle(request, tmp_path, waveforms, monkeypatch, fixture):
    """The wrong values are hashed and stored, so only HDF5's own reading can show the fault."""
    if fixture == "large":
        request.getfixturevalue(fixture)
        monkeypatch.setattr(pipelined, "_MOST_OVERLAPPED_BYTES", 0)
    else:
        with h5py.File(tmp_path / "in", "w") as file:
            file.create_dataset("x", data=waveforms(9, 3000), compression="gzip", shuffle=True)
    transfer = sources.transfer

    def swapping(dataset, selection, out, datatype):
        is_read = transfer(dataset, selection, out, datatype)
        out.view("u2").byteswap(inplace=True)
        return is_read

    monkeypatch.setattr(sources, "transfer", swapping)
    with pytest.raises(Differs, match="/x: the copy differs in its values"):
        convert.convert(
            tmp_path / "in", tmp_path / "out", Settings(m=8, taps=(1, -1), datasets=("x",))
        )


def test_a_wrong_unshuffle_within_the_pipeline(large, monkeypatch):
    with_native_fault(monkeypatch, on_finish=lambda data: data.view("u2").byteswap(inplace=True))
    assert_discarded(large, "/x: the copy differs in its values")


def test_a_file_created_without_its_paging(source, monkeypatch):
    create = creation._create

    def create_plainly(path, fcpl, recent):
        fcpl.set_file_space_strategy(h5py.h5f.FSPACE_STRATEGY_FSM_AGGR, False, 1)
        return create(path, fcpl, recent)

    monkeypatch.setattr(creation, "_create", create_plainly)
    assert_discarded(source, "creation properties")
