"""The check finds whatever the copier drops or alters."""

import sys

import h5py
import numpy as np
import pytest

from deltarice import _datasets
from deltarice._tool import convert
from deltarice._tool.copy import copy
from deltarice._tool.failure import Failure
from deltarice._tool.h5 import creation, walk
from deltarice._tool.plan.decide import Settings
from deltarice._tool.samples import blocks, sources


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
        copy.copy_file(original, links, path, *rest)
        with h5py.File(path, "r+") as file:
            CHANGES[message](file)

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


def test_a_decoder_that_gives_a_wrong_sample(source, monkeypatch):
    read = sources.DatasetSamples.read

    def read_wrongly(*arguments):
        content = read(*arguments)
        content.view("u1")[0] ^= content.itemsize == 2
        return content

    monkeypatch.setattr(sources.DatasetSamples, "read", read_wrongly)
    assert_discarded(source, "the copy differs in its values")


def test_blocks_that_leave_some_out(source, monkeypatch):
    read_blocks = blocks.read_blocks
    everywhere(monkeypatch, read_blocks, lambda *arguments: list(read_blocks(*arguments))[1:])
    assert_discarded(source, "the copy differs in its values")


def test_a_file_created_without_its_paging(source, monkeypatch):
    create = creation._create

    def create_plainly(path, fcpl, recent):
        fcpl.set_file_space_strategy(h5py.h5f.FSPACE_STRATEGY_FSM_AGGR, False, 1)
        return create(path, fcpl, recent)

    monkeypatch.setattr(creation, "_create", create_plainly)
    assert_discarded(source, "creation properties")
