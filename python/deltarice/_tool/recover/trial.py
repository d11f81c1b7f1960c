"""Has HDF5 read the objects of a mended copy, in a process whose hang or crash costs one object."""

import ctypes
import math
import multiprocessing
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import h5py
from h5py import h5a, h5d, h5g, h5i, h5o, h5r, h5s

from ... import _hdf5
from ..._datasets import Block, chunk_origins, split
from ..._hdf5 import DEFAULT, ObjectID
from ..atomic import before_abandoning
from ..failure import Failure, HDF5Failure, Unfaithful, caught
from ..h5 import values
from ..report import Progress, Report, bytes_of
from ..samples.scan import Cause, decode, missing_filter, scan
from ..system import STOP_SIGNALS, cpu_count, end_when_stuck, is_under_nohup

_ELEMENTS_AT_A_TIME = 1 << 16


class Kind(IntEnum):
    """See `Verdict` in src/recovery/session.rs. The last three never reach it."""

    FILE, OBJECT, ATTRIBUTE, CHUNK, ELEMENTS, SOURCE, UNCHECKED, PROGRESS, END = range(9)


class Verdict(NamedTuple):
    id: int
    kind: Kind
    numbers: Sequence[int] = ()
    cause: str = ""


def _edges(block: Block) -> list[int]:
    return [edge for at, length in zip(*block, strict=True) for edge in (at, at + length)]


class _Trial:
    def __init__(self, file: h5py.File, task: Report, pipe: Connection) -> None:
        self.file, self.task, self.pipe = file, task, pipe
        self.seconds = 2 + cpu_count() * (0.25 + 1e-5 * task["work"])

    def say(self, kind: Kind, numbers: Sequence[int] = (), cause: str = "") -> None:
        self.pipe.send((True, Verdict(self.task["id"], kind, numbers, cause)))

    @contextmanager
    def trying(self, kind: Kind, *numbers: int) -> Iterator[list[Failure]]:
        """Says beforehand what is to blame if this process ends, and afterwards if HDF5 refused."""
        self.pipe.send((False, Verdict(self.task["id"], kind, numbers)))
        end_when_stuck(self.seconds)
        with caught(Failure) as failures:
            yield failures
        for failure in failures:
            if failure.errno:
                raise failure
            is_damage = isinstance(failure, HDF5Failure) or self.task["is_suspect"]
            self.say(kind if is_damage else Kind.UNCHECKED, numbers, failure.cause)

    def progress(self, chunks: int) -> None:
        end_when_stuck(self.seconds)
        self.say(Kind.PROGRESS, [chunks])

    def run(self) -> None:
        with self.trying(Kind.OBJECT) as failures:
            address = ctypes.byref(ctypes.c_uint64(self.task["address"]))
            how = self.file.id, DEFAULT, h5r.OBJECT, address
            item = h5i.wrap_identifier(_hdf5.call("H5Rdereference2", *how, result=ctypes.c_int64))
        if failures or not self.attributes(item):
            return
        with self.trying(Kind.OBJECT):
            h5o.get_info(item)
            h5a.iterate(item, lambda _: None)
            if isinstance(item, h5g.GroupID):
                self.links(item)
            elif isinstance(item, h5d.DatasetID):
                self.dataset(h5py.Dataset(item, readonly=True))

    def attributes(self, item: ObjectID) -> bool:
        """Whether all are good. If not, the object is mended and then tried again."""
        is_good = True
        for at, name in enumerate(self.task["attributes"]):
            attribute = None
            with self.trying(Kind.ATTRIBUTE, at) as failures:
                attribute = h5a.open(item, bytes_of(name))
                datatype = attribute.get_type()
                self.release(values.read_attribute(attribute, datatype), datatype)
            is_good &= not (
                failures and (self.task["is_suspect"] or type(failures[0]) is HDF5Failure)
            )
            if attribute is None:  # HDF5 cannot get past it to those that follow.
                break
        return is_good

    def release(self, content: values.Values, datatype: ObjectID) -> None:
        """Frees values. In a damaged file, it first checks the regions that they refer to."""

        def check(place: int, is_region: bool) -> None:
            if is_region and any(ctypes.string_at(place, 12)):
                how = self.file.id, h5r.DATASET_REGION, ctypes.c_void_p(place)
                h5s.SpaceID(_hdf5.call("H5Rget_region", *how, result=ctypes.c_int64))

        with values.freeing(content, datatype), caught(Unfaithful):
            if self.task["is_suspect"]:
                values.for_each_reference(content, datatype, check)

    def links(self, group: ObjectID) -> None:
        names: list[bytes] = []
        group.links.iterate(names.append)
        if len([group.links.get_info(name) for name in names]) != self.task["links"]:
            raise HDF5Failure("HDF5 finds other links in it")

    def dataset(self, dataset: h5py.Dataset) -> None:
        item, dcpl = dataset.id, dataset.id.get_create_plist()
        if self.task["chunks"] is not None and item.get_num_chunks() != self.task["chunks"]:
            raise HDF5Failure("HDF5 finds other chunks in it")
        if not self.task["must_read"] or dcpl.get_external_count():
            return
        is_simple = values.is_self_contained(item.get_type())
        if dcpl.get_layout() == h5d.VIRTUAL:
            self.sources(dcpl)
        elif not (item.get_storage_size() and dataset.size):
            pass
        elif missing := missing_filter(dataset):
            self.say(Kind.UNCHECKED, (), missing)
            for loss in decode(dataset, None, list(chunk_origins(dataset)), self.progress):
                if loss.kind == Cause.CHECKSUM:
                    self.say(Kind.CHUNK, loss.block[0], loss.cause)
        elif dataset.chunks:
            for loss in scan(dataset, self.progress):
                if is_simple or decode(dataset, None, [loss.block[0]]):
                    self.say(Kind.CHUNK, loss.block[0], loss.cause)
                else:
                    self.elements(dataset, loss.block)
        elif is_simple:
            last = tuple(length - 1 for length in dataset.shape)
            values.read_block(dataset, item.get_type(), (last, (1,) * dataset.ndim))
        else:
            self.elements(dataset, ((0,) * dataset.ndim, dataset.shape))

    def elements(self, dataset: h5py.Dataset, block: Block) -> None:
        """Finds the values that lead into a damaged heap, by halving the block."""
        datatype, failures = dataset.id.get_type(), None
        if (count := math.prod(block[1])) <= _ELEMENTS_AT_A_TIME:
            with caught() as failures:
                self.release(values.read_block(dataset, datatype, block), datatype)
        if failures and failures[0].errno:
            raise failures[0]
        if failures and count == 1:
            self.say(Kind.ELEMENTS, _edges(block), "its part of the file's heap is damaged or lost")
        elif failures != []:
            axis = next(axis for axis, length in enumerate(block[1]) if length > 1)
            for half in split(block, axis, block[1][axis] // 2):
                self.elements(dataset, half)

    def sources(self, dcpl: ObjectID) -> None:
        for at in range(dcpl.get_virtual_count()):
            if dcpl.get_virtual_filename(at) == "." and "%" not in dcpl.get_virtual_dsetname(at):
                address, edges = 0, []
                with caught():
                    address = h5o.get_info(
                        self.file.id, dcpl.get_virtual_dsetname(at).encode()
                    ).addr
                with caught():
                    first, last = dcpl.get_virtual_vspace(at).get_select_bounds() or ((), ())
                    edges = [
                        min(edge, 2**63)
                        for a, b in zip(first, last, strict=True)
                        for edge in (a, b + 1)
                    ]
                self.say(Kind.SOURCE, [address, *edges])


def _serve(path: Path, tasks: Sequence[Report], pipe: Connection, other_end: Connection) -> None:
    other_end.close()  # Otherwise a write would wait for ever, once the parent is gone.
    for number in STOP_SIGNALS:
        if not is_under_nohup(number):
            signal.signal(number, signal.SIG_DFL)
    try:
        opening = _Trial(None, {"id": 0, "work": 0, "is_suspect": False}, pipe)
        with opening.trying(Kind.FILE) as failures:
            file = h5py.File(path, "r", locking=False, rdcc_nbytes=32 << 20)
        for task in [] if failures else tasks:
            _Trial(file, task, pipe).run()
        opening.say(Kind.END)
    except Exception as error:
        is_expected = isinstance(error, Failure)
        pipe.send(
            (True, Verdict(0, Kind.END, (), str(error) if is_expected else traceback.format_exc()))
        )


def verdicts(path: Path, tasks: Sequence[Report], progress: Progress) -> Iterator[Verdict]:
    """What HDF5 makes of the objects that `Recovery::mend` has listed."""
    # Elsewhere the system's own libraries do not survive a fork.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    # A Dask worker is a daemon, which may have no children. These end with their pipe.
    multiprocessing.current_process().daemon = False
    while tasks:
        reading, writing = context.Pipe(duplex=False)
        child = context.Process(target=_serve, args=(path, tasks, writing, reading))  # type: ignore[attr-defined]
        child.start()
        writing.close()
        before_abandoning.append(child.kill)
        blamed = Verdict(0, Kind.FILE)
        try:
            while True:
                # A time limit, because on Windows Ctrl-C does not end a wait.
                if not reading.poll(0.5):
                    continue
                is_final, verdict = reading.recv()
                if not is_final:
                    blamed = verdict
                elif verdict.kind == Kind.PROGRESS:
                    progress(*verdict.numbers)
                elif verdict.kind != Kind.END:
                    yield verdict
                elif verdict.cause:
                    raise Failure(verdict.cause)
                else:
                    return
        except (EOFError, BrokenPipeError):
            yield blamed._replace(cause="HDF5 hangs or crashes on it")
            done = (
                [task["id"] for task in tasks].index(blamed.id) + 1 if blamed.kind else len(tasks)
            )
            tasks = tasks[done:]
        finally:
            before_abandoning.remove(child.kill)
            child.kill()
            child.join()
            reading.close()
