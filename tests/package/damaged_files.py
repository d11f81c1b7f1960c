"""Seeded HDF5 files of many kinds, ways to damage them, and a judge of `recover`'s output.

The judge knows only plain h5py and the undamaged file.
"""

import ctypes
import faulthandler
import itertools
import os
import pickle
import re
import signal
from contextlib import suppress

import h5py
import numpy as np
from h5py import h5d, h5f, h5p

import deltarice
from deltarice import _hdf5

FILTERS = [
    {},
    {},
    {"fletcher32": True},
    {"compression": "gzip", "shuffle": True},
    {"compression": "lzf"},
    {"fletcher32": True, **deltarice.DeltaRice()},
    dict(deltarice.Adaptive()),
]
SECTOR = 512


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def create(path, rng, libver, is_live):
    fcpl, fapl = h5p.create(h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    fapl.set_libver_bounds(getattr(h5f, f"LIBVER_{libver}"), h5f.LIBVER_LATEST)
    fcpl.set_userblock(pick(rng, [0, 0, 0, 1024]))
    match rng.integers(10):
        case 0:
            fcpl.set_file_space_strategy(h5f.FSPACE_STRATEGY_PAGE, True, 1)
            fcpl.set_file_space_page_size(1024)
        case 1 if not is_live:  # HDF5 spoils its own shared messages when a dataset grows.
            _hdf5.call("H5Pset_shared_mesg_nindexes", fcpl, 1)
            _hdf5.call("H5Pset_shared_mesg_index", fcpl, 0, 0x182A, 8)
        case 2:
            _hdf5.call("H5Pset_istore_k", fcpl, 3)
        case 3:
            _hdf5.call("H5Pset_sizes", fcpl, ctypes.c_size_t(4), ctypes.c_size_t(8))
    return h5py.File(h5f.create(os.fsencode(path), fcpl=fcpl, fapl=fapl))


def add_attributes(item, rng):
    for at in range(pick(rng, [0, 0, 1, 3, 12, 60])):
        item.attrs[f"a{at}"] = pick(rng, [rng.random(), f"text {rng.random()}", rng.random(at + 1)])


def add_chunked(group, name, rng, may_grow):
    """Any kind of index. Returns the dataset, and the values of its rows up to its limit."""
    rows, width = pick(rng, [7, 40, 300, 1200]), int(rng.integers(2, 9))
    chunks = pick(rng, [(1, width), (7, width), (3, 2), (rows, width)])
    limits = [(None, width), (None, width), (None, None), (2 * rows, width + 1)]
    limit = pick(rng, limits if may_grow else [*limits, (rows, width), (rows, width), (rows, None)])
    dcpl, filters = h5p.create(h5p.DATASET_CREATE), pick(rng, FILTERS)
    if limit == (rows, width) and rng.random() < 0.4:
        dcpl.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    options = {"fillvalue": pick(rng, [None, -7]), "track_times": rng.random() < 0.3, **filters}
    shape = (0 if may_grow else rows, width)
    dataset = group.create_dataset(
        name, shape, "i2", maxshape=limit, chunks=chunks, dcpl=dcpl, **options
    )
    return dataset, rng.integers(1, 3000, (rows, width), "i2")


def add_dataset(group, name, rng):
    count = pick(rng, [1, 20, 400])
    texts = [f"{name} {at} {rng.random()}" for at in range(count)]
    match rng.integers(12):
        case 0:
            return group.create_dataset(
                name, data=rng.random((count, 5)), fillvalue=pick(rng, [None, 3])
            )
        case 1:
            dcpl = h5p.create(h5p.DATASET_CREATE)
            dcpl.set_layout(h5d.COMPACT)
            return group.create_dataset(name, data=rng.random(9), dcpl=dcpl)
        case 2:
            return group.create_dataset(name, data=pick(rng, [texts, texts[0], rng.random()]))
        case 3:
            table = np.array(
                list(enumerate(texts, 1)), [("id", "u8"), ("note", h5py.string_dtype())]
            )
            how = {"compression": pick(rng, [None, "gzip"]), "chunks": (min(count, 16),)}
            return group.create_dataset(
                name, data=table, maxshape=pick(rng, [None, (None,)]), **how
            )
        case 4:
            group[f"{name} type"] = np.dtype("f4")
            return group.create_dataset(name, data=rng.random(count), dtype=group[f"{name} type"])
        case 5:
            return group.create_dataset(name, pick(rng, [(4, 4), (0, 3), None]), "i4")
    dataset, data = add_chunked(group, name, rng, may_grow=False)
    part = pick(
        rng, [np.s_[:], np.s_[:], np.s_[:], np.s_[: len(data) // 2], np.s_[::5], np.s_[:, :2]]
    )
    dataset[part] = data[part]
    if rng.random() < 0.2:
        layout = h5py.VirtualLayout(data[1:].shape, "i2")
        layout[:] = h5py.VirtualSource(".", dataset.name, data.shape)[1:]
        group.create_virtual_dataset(f"{name} view", layout)
    return dataset


def write(path, rng, is_live):
    """Writes a file. Returns, for a live one, its bytes and its growing datasets' lengths at each
    flush, and whether it was written under SWMR.
    """
    libver = pick(rng, ["EARLIEST", "EARLIEST", "V18", "V110", "LATEST"] + ["V110"] * 3 * is_live)
    states, is_swmr = [], False
    with create(path, rng, libver, is_live) as file:
        groups = [file]
        for at in range(rng.integers(4)):
            groups.append(pick(rng, groups).create_group(f"g{at}", track_order=rng.random() < 0.3))
        for at in range(rng.integers(1, 6)):
            dataset = add_dataset(pick(rng, groups), f"d{at}", rng)
            add_attributes(dataset, rng)
        crowded = pick(rng, groups)
        for at in range(pick(rng, [0, 0, 12, 70])):
            crowded[f"small {at}"] = rng.random(2)
        file["soft"], crowded["hard"] = h5py.SoftLink(dataset.name), dataset
        for group in groups:
            add_attributes(group, rng)
        del dataset  # SWMR cannot start while a named type is open.
        if is_live:
            growing = [
                add_chunked(pick(rng, groups), f"x{at}", rng, True)
                for at in range(rng.integers(1, 4))
            ]
            if is_swmr := libver in ("V110", "LATEST") and rng.random() < 0.8:
                file.swmr_mode = True
            for share in sorted([*rng.random(2), 1]):
                for dataset, data in growing:
                    start, each = len(dataset), dataset.chunks[0]
                    dataset.resize(int(share * len(data)) // each * each, 0)
                    dataset[start:] = data[start : len(dataset)]
                file.flush()
                states.append((path.read_bytes(), {each.name: len(each) for each, _ in growing}))
    return states, is_swmr


def power_cut(synced, later, rng):
    old = np.frombuffer(synced.ljust(len(later), b"\0")[: len(later)], "u1")
    is_new = rng.random(len(later) // SECTOR + 1) < rng.choice([0.1, 0.5, 0.9, 0.99])
    mixed = np.where(np.repeat(is_new, SECTOR)[: len(later)], np.frombuffer(later, "u1"), old)
    return mixed.tobytes()[
        : rng.choice([len(later), rng.integers(min(len(synced), len(later)), len(later) + 1)])
    ]


def in_metadata(content, rng):
    """A position a little way into some structure."""
    starts = rb"OHDR|OCHK|TREE|SNOD|HEAP|GCOL|BT..\0|EA..\0|FA..\0|FRHP|FH.B"
    starts += rb"|\x01\0.\0\x01\0{3}..\0{6}"  # An object header of version 1.
    kinds = {}
    for found in re.finditer(starts, content):
        kinds.setdefault(found[0][:4] if found[0][0] > 1 else 1, []).append(found.start())
    start = pick(rng, pick(rng, list(kinds.values())))
    return min(start + int(rng.integers(pick(rng, [16, 64, 300]))), len(content) - 1)


def _plain(value):
    """An array whose elements can be compared."""
    array = np.asarray(() if isinstance(value, h5py.Empty) else value)
    if array.dtype.kind in "iuf":
        return array
    return np.array([repr(each) for each in array.ravel().tolist()], str).reshape(array.shape)


def _read(dataset, like):
    """A dataset's values, and which of them could be read."""
    if dataset.size and (dataset.size > 10**7 or (like and dataset.ndim != like["values"].ndim)):
        raise ValueError
    with suppress(*[Exception] * bool(like)):
        whole = _plain(dataset[()])
        return whole, np.ones(whole.shape, bool)
    found = np.zeros(dataset.shape, like["values"].dtype)
    is_read = np.zeros(dataset.shape, bool)
    steps = dataset.chunks if dataset.chunks and not dataset.dtype.hasobject else [1] * dataset.ndim
    for origin in itertools.product(*map(range, [0] * dataset.ndim, dataset.shape, steps)):
        part = tuple(slice(at, at + step) for at, step in zip(origin, steps, strict=True))
        with suppress(Exception):
            found[part], is_read[part] = _plain(dataset[part]), True
    return found, is_read


def _describe(item, like):
    found = {"attributes": {}, "address": h5py.h5g.get_objinfo(item.id).objno[0]}
    for name in like["attributes"] if like else item.attrs:
        with suppress(*[Exception] * bool(like)):
            found["attributes"][name] = _plain(item.attrs[name])
    if isinstance(item, h5py.Dataset):
        # HDF5 refuses to read a virtual dataset if a source's group is lost.
        with suppress(*[Exception] * bool(like or item.is_virtual)):
            found["values"], found["is_read"] = _read(item, like)
            found["limits"], found["is_virtual"] = item.maxshape, item.is_virtual
    return found


def contents(path):
    """Each object by each of its paths, and each soft link. All of them must be readable."""
    found = {}

    def visit(name, item):
        found[name or "/"] = _describe(item, None)
        for member in item if isinstance(item, h5py.Group) and name.count("/") < 9 else ():
            link = item.get(member, getlink=True)
            if isinstance(link, h5py.HardLink):
                visit(f"{name}/{member}", item[member])
            else:
                found[f"{name}/{member}"] = {"attributes": {"": _plain(link.path)}, "address": None}

    with h5py.File(path) as file:
        visit("", file)
    return found


def still_readable(path, truth):
    """What h5py reads of a damaged file, until it hangs or crashes."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            faulthandler.disable()
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            with open(writing, "wb") as pipe, h5py.File(path) as file:
                for name, like in truth.items():
                    signal.setitimer(signal.ITIMER_VIRTUAL, 1)
                    with suppress(Exception):
                        if like["address"]:
                            pickle.dump((name, _describe(file[name], like)), pipe)
                            pipe.flush()
        finally:
            os._exit(0)
    os.close(writing)
    found = {}
    with open(reading, "rb") as pipe, suppress(EOFError, pickle.UnpicklingError):
        while True:
            found.update([pickle.load(pipe)])
    os.waitpid(child, 0)
    return found


def _is_misread(seen, true):
    """Whether h5py gives something else than the truth, with no error."""
    if any(
        not np.array_equal(value, true["attributes"][name])
        for name, value in seen["attributes"].items()
    ):
        return True
    if seen["address"] != true["address"] or "values" not in seen or "values" not in true:
        return seen["address"] != true["address"] or "values" in seen
    if seen["values"].shape != true["values"].shape or seen.get("limits") != true["limits"]:
        return True
    return not true["is_virtual"] and bool(
        ((seen["values"] != true["values"]) & seen["is_read"]).any()
    )


def judge(truth, readable, output, report, vouched=None, blurred=()):
    """Checks the output of `recover --salvage`. `vouched` has, for each growing dataset after a
    crash, how many rows had been flushed. `blurred` has the addresses of objects with damage that
    nothing could reveal. Returns whether anything is missing.
    """
    vouched = vouched or {}
    by_address = {each["address"]: each for each in truth.values()}
    entries = {entry["name"]: entry for entry in report["datasets"]}
    misread = {
        truth[name]["address"] for name, seen in readable.items() if _is_misread(seen, truth[name])
    }
    misread |= set(blurred)
    # A name with no checksum may have changed into another.
    is_renamed = any("lost+found" not in name for name in output.keys() - truth.keys())
    names = {each["address"]: name for name, each in output.items() if name in entries}
    safe = {truth[name]["address"]: rows for name, rows in vouched.items()}
    is_missing, rights = bool(truth.keys() - output.keys()), {}
    for name, kept in output.items():
        true = truth.get(name) or (
            None if name == "/lost+found" else by_address.get(kept["address"])
        )
        if true is None or true["address"] in misread:
            assert true or "lost+found" in name or "values" not in kept, name
            continue
        if true["address"] and "values" in true and name in truth:
            assert kept["address"] == true["address"], name
        for attribute, value in kept["attributes"].items():
            assert attribute not in true["attributes"] or np.array_equal(
                value, true["attributes"][attribute]
            ), (name, attribute)
        is_missing |= bool(true["attributes"].keys() - kept["attributes"].keys())
        if "values" not in true or (true["is_virtual"] and misread):
            continue
        if "values" not in kept:
            assert entries[names[kept["address"]]]["rows_kept"] == 0, name
            continue
        entry, values = entries[names[kept["address"]]], kept["values"]
        is_right = np.zeros(true["values"].shape, bool)
        part = (*map(slice, values.shape), ...)
        is_right[part] = values == true["values"][part]
        rights[name], is_listed = is_right, np.zeros(values.shape, bool)
        for loss in report["lost"]:
            if loss["dataset"] == entry["name"]:
                is_listed[(*map(slice, loss["start"], loss["stop"]), ...)] = True
        # Without a checksum, nothing tells whether a chunk reached the disk before a power cut.
        rows = safe.get(true["address"])
        checked = np.s_[...] if rows is None or entry["checksum"] else np.s_[:rows]
        assert (is_right[part] | is_listed)[checked].all(), f"{name} has wrong values"
        is_missing |= not is_right[np.s_[...] if rows is None else np.s_[:rows]].all()
        counts = [entry[f"rows_{kind}"] for kind in ("kept", "lost", "never_written")]
        assert sum(counts) + entry["rows_dropped"] == entry["rows"], name
        assert sum(counts) in (values.shape or [1]), name
        assert bool(entry["rows_lost"]) == is_listed.any(), name
    for name, seen in readable.items():
        if truth[name]["address"] in misread:
            continue
        assert name in output, f"h5py opens {name}"
        assert seen["attributes"].keys() <= output[name]["attributes"].keys(), name
        if "values" in seen and not truth[name]["is_virtual"]:
            # A crashed file's unwritten rows may be dropped.
            part = (*map(slice, output[name]["values"].shape), ...) if vouched else ...
            assert rights[name][part][seen["is_read"][part]].all(), f"h5py reads more of {name}"
    assert misread or is_renamed or not (is_missing and report["complete"]), (
        "the status hides a loss"
    )
    return is_missing or bool(misread)
