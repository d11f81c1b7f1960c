"""The rules of `recover`, on seeded files with seeded damage. SEEDS=0:2000 runs more of them."""

import os

import h5py
import numpy as np
import pytest

from deltarice._tool.recover.run import recover

from .damaged_files import SECTOR, contents, in_metadata, judge, power_cut, still_readable, write

# Each of the last few has found a fault.
SEEDS = [*range(48), 127, 255, 356, 725]
if "SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["SEEDS"].split(":")))
KINDS = "none", "cut", "cut", "flip", "flip", "sector", "kill", "power"


def whole_rows(path, size):
    """Each contiguous dataset, with those of its rows that lie before `size`."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        for dataset in (each for each in map(file.get, names) if isinstance(each, h5py.Dataset)):
            if (
                dataset.dtype.hasobject
                or dataset.is_virtual
                or not dataset.shape
                or not dataset.size
            ):
                continue
            if (
                not dataset.chunks
                and (start := dataset.id.get_offset())
                and dataset.id.get_storage_size()
            ):
                yield dataset.name, np.s_[: max(0, size - start) * len(dataset) // dataset.nbytes]


def blurred_by(path, truth, sector):
    """The objects that have values, or a header, in this sector with no checksum on them."""
    with h5py.File(path) as file:
        content, base = path.read_bytes(), file.userblock_size
        for name, each in truth.items():
            if not each["address"]:
                continue
            item, start = file[name], base + each["address"]
            extents = [(start, 16 + int.from_bytes(content[start + 8 : start + 12], "little"))] * (
                content[start] == 1
            )
            if isinstance(item, h5py.Dataset) and not (item.chunks or item.is_virtual):
                extents.append((item.id.get_offset() or 0, item.id.get_storage_size()))
            if any(at < sector + SECTOR and sector < at + size for at, size in extents):
                yield each["address"]


def go_on_writing(path):
    """What was mended must be fit for HDF5 to change."""
    before = contents(path)
    with h5py.File(path, "r+") as file:
        for name, each in before.items():
            if each["address"]:
                file[name].attrs["later"] = 1
            if each["address"] and isinstance(file[name], h5py.Group):
                file[name].require_group("later")
            elif "values" in each and (each["limits"] or [0])[0] is None and not each["is_virtual"]:
                dataset = file[name]
                if dataset.dtype.kind == "i" and len(dataset) == len(each["values"]):
                    dataset.resize(len(dataset) + 70, 0)
                    dataset[-70:] = 5
    after = contents(path)
    for name, each in before.items():
        assert each["attributes"].keys() <= after[name]["attributes"].keys()
        if "values" in each:
            old, new = each["values"], after[name]["values"]
            assert np.array_equal(new[(*map(slice, old.shape), ...)], old), name
            assert new.shape == old.shape or (new[len(old) :] == 5).all(), name


@pytest.mark.parametrize("seed", SEEDS)
def test_the_rules_hold(tmp_path, seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    whole, damaged, out = (tmp_path / name for name in ("whole.h5", "damaged.h5", "out.h5"))
    states, is_swmr = write(whole, rng, is_live=kind in ("kill", "power"))
    truth, content, vouched = contents(whole), bytearray(whole.read_bytes()), None
    start = content.index(b"\x89HDF")
    match kind:
        case "cut":
            del content[rng.integers(start + 100, len(content)) :]
        case "flip":
            content[in_metadata(content, rng)] ^= 1 << rng.integers(8)
        case "sector":
            at = max(in_metadata(content, rng) // SECTOR * SECTOR, start + SECTOR)
            content[at : at + SECTOR] = bytes(len(content[at : at + SECTOR]))
        case "kill":
            content, vouched = states[rng.integers(3)]
        case "power":
            (synced, vouched), (later, _) = states[(at := rng.integers(2)) : at + 2]
            content = power_cut(synced, later, rng)
    damaged.write_bytes(content)
    report = recover(damaged, out, False, True)
    print(kind, report)
    assert damaged.read_bytes() == content

    if kind == "none":
        assert (out.read_bytes() == content, report["complete"]) == (True, True)
    readable = still_readable(damaged, truth) if kind in ("flip", "sector", "none") else {}
    output = contents(out)
    # Where h5py reaches an object, the judge sees for itself whether it is misread.
    unreached = {name: each for name, each in truth.items() if name not in readable}
    blurred = list(blurred_by(whole, unreached, at)) if kind == "sector" else ()
    is_missing = judge(truth, readable, output, report, vouched, blurred)
    for name, rows in (vouched or {}).items():
        if kind == "kill" or (is_swmr and truth[name]["limits"][1] is not None):
            assert np.array_equal(output[name]["values"][:rows], truth[name]["values"][:rows]), name
    if kind == "kill" and not any(
        entry["rows_dropped"] or entry["rows_lost"] for entry in report["datasets"]
    ):
        assert not is_missing
        assert report["complete"] or is_swmr
    for name, index in whole_rows(whole, len(content)) if kind == "cut" else ():
        if name in output:
            assert np.array_equal(output[name]["values"][index], truth[name]["values"][index])

    # The output is healthy: it comes through unchanged.
    assert recover(out, tmp_path / "again.h5", False, True)["complete"]
    assert (tmp_path / "again.h5").read_bytes() == out.read_bytes()
    if kind != "flip":
        go_on_writing(out)
