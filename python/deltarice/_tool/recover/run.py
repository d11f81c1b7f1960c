"""Copies a file, and mends the copy until HDF5 reads all of it."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_size_t, c_uint64, c_void_p
from pathlib import Path
from typing import Any

import h5py

from ... import _native
from ..atomic import atomic_output, copy_bytes, hidden_beside
from ..check.verify import verify
from ..failure import Failure, blame, caught, printable
from ..h5.input import open_input, require_file
from ..h5.walk import dataset_paths, open_dataset
from ..report import Progress, Report, name_of, progress_bar
from ..system import is_open_for_writing
from .trial import Kind, verdicts

# See `Ending` in src/recovery/rows.rs.
_UNCHANGED, _BEFORE_FIRST_BAD_ROW, _AFTER_LAST_GOOD_CHUNK = range(3)

_NOT_SWMR = (
    "it is not marked as open under SWMR, so nothing guarantees that flushed rows have survived: "
    "the output has what can be read"
)


def _call(name: str, *arguments: object) -> None:
    if status := _native.private(f"recovery_{name}")(*arguments):
        error = _native.file_error(status)
        number = getattr(error, "errno", None)
        raise Failure(
            os.strerror(number) if number else str(error).removeprefix("deltarice: "), number
        )


def _aside(work: Callable[..., object], *arguments: object) -> None:
    """Runs long work on another thread, since only the main thread can handle a signal."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, *arguments)
        while not wait([future], 0.5).done:  # On Windows, Ctrl-C does not end a wait.
            pass
        future.result()


def _ask(name: str, *arguments: object) -> Any:
    text = c_char_p()
    _aside(_call, name, *arguments, byref(text))
    return json.loads(text.value or b"")


def _mend(session: c_void_p, copy: Path, ending: int, progress: Progress) -> Report:
    unchecked: dict[str, None] = {}
    # Datasets are shortened last, when it is known which of their rows are bad.
    for each in dict.fromkeys([_UNCHANGED, ending]):
        is_clean = False
        while not is_clean:
            is_clean = True
            for id, kind, numbers, cause in verdicts(copy, _ask("mend", session, each), progress):
                if kind == Kind.UNCHECKED:
                    unchecked[f"some values were copied without being decoded: {cause}"] = None
                    continue
                is_clean &= kind == Kind.SOURCE
                array = (c_uint64 * len(numbers))(*numbers), c_size_t(len(numbers))
                _call("hear", session, c_size_t(id), kind, *array, cause.encode(errors="replace"))
    report: Report = _ask("report", session)
    report["unreadable"] += (
        {
            "name": f"{name}: a part of its chunk index",
            "cause": f"rows {start}:{stop} were found by a search, and could hold deleted data",
        }
        for name, start, stop in report.pop("guessed")
    )
    torn = [
        f"{printable(name)}: its length was torn, so it may have been longer"
        for name in report.pop("torn")
    ]
    return report | {
        "warnings": [_NOT_SWMR] * (report.pop("crashed") and not report["swmr"])
        + torn
        + [*unchecked]
    }


def _write_copy(source: Path, copy: Path, ending: int, show_progress: bool) -> Report:
    session = c_void_p()
    with caught(Failure) as refusals:
        _aside(_call, "open", os.fsencode(source), os.fsencode(copy), byref(session))
    for refusal in refusals:
        # A file with a feature that our parser lacks may well be healthy.
        open_input(source).close()
        found = verify(source, show_progress)
        if refusal.errno or found["unreadable"] or found["bad_chunks"]:
            raise refusal
        copy_bytes(source, copy)
        warning = f"it is sound, and was copied as it is. Its rows were not counted: {refusal}"
        report: Report = {
            key: [] for key in ("datasets", "lost", "unreadable", "orphans", "rebuilt")
        }
        return report | {
            "swmr": False,
            "damaged": False,
            "unexplained_bytes": 0,
            "warnings": [warning],
        }
    try:
        copy_bytes(source, copy)
        with progress_bar("recovering", None, show_progress, " chunks") as progress:
            return _mend(session, copy, ending, progress)
    finally:
        _call("close", session)


def recover(source: Path, target: Path, force: bool, salvage: bool) -> Report:
    with blame(source):
        require_file(source)
        if is_open_for_writing(source):
            raise Failure("a program still has it open for writing: stop that program first")
        before = source.stat()
        with atomic_output(source, target, force) as partial:
            ending = _AFTER_LAST_GOOD_CHUNK if salvage else _BEFORE_FIRST_BAD_ROW
            report = _write_copy(source, partial, ending, show_progress=True)
            after = source.stat()
            if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
                raise Failure("a program is still writing it: stop that program first")
    # Any file has some free space, which in a sound one cannot hide data. A writer under SWMR also
    # leaves the chunks since its last flush, which were never called safe.
    share, most = (3, 4_000_000) if report["swmr"] else (20, 1_000_000)
    slack = min(max(before.st_size // share, 16_000), most)
    is_much = report.pop("damaged") and report["unexplained_bytes"] > slack
    # Nothing vouches for metadata that HDF5 refused, though it reads what was made of it.
    report["unreadable"] += (
        {"name": f"{name}: a part of its metadata", "cause": f"{cause}; it was rebuilt"}
        for name, cause in report.pop("rebuilt")
    )
    datasets = report["datasets"]
    faults = [report[key] for key in ("lost", "unreadable", "orphans")]
    return {
        "file": name_of(source),
        "output": name_of(target),
        "complete": not (is_much or any(faults) or any(each["rows_dropped"] for each in datasets)),
        "good_rows_behind": sum(each["good_rows_behind"] for each in datasets),
        **report,
    }


def _has_readable_indexes(file: h5py.File) -> bool:
    with caught(Failure):
        datasets = (open_dataset(file, path) for path in dataset_paths(file))
        return all(dataset.id.get_num_chunks() >= 0 for dataset in datasets if dataset.chunks)
    return False


@contextmanager
def open_for_salvage(
    path: Path, folder: Path | None, salvage: bool
) -> Iterator[tuple[h5py.File, list[Report]]]:
    """Opens a file. With `salvage` and a damaged chunk index, it gives a temporary copy in `folder`
    instead, with fill values for the chunks that are lost, and a list of those.
    """
    with open_input(path) as file:
        if not salvage or _has_readable_indexes(file):
            yield file, []
            return
    with hidden_beside((folder or Path(tempfile.gettempdir())) / path.name, 0o600) as copy:
        report = _write_copy(path, copy, _UNCHANGED, show_progress=False)
        for each in report["unreadable"][:1]:
            raise Failure(f"{each['name']}: {each['cause']}; `deltarice recover` copies the rest")
        for orphan in report["orphans"][:1]:  # No link was lost, so these had been deleted.
            with h5py.File(copy, "r+") as file:
                del file[orphan.split("/")[1]]
        with open_input(copy) as file:
            yield file, report["lost"]
