"""Whole folders: which files there are, and the totals."""

import multiprocessing
import multiprocessing.connection
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..atomic import PARTIAL_SUFFIX, before_abandoning, remove_partials
from ..failure import Failure, blame
from ..report import Report, name_of, progress_bar
from . import records
from .tasks import Mirroring, Task, Work

Runner = Callable[[Iterable[Task]], Iterator[Report]]


def _names(root: Path, output: Path | None) -> list[str]:
    """Lists the files, and creates the folders in the mirror.
    An unreadable folder is listed as a file.
    """
    names: list[str] = []
    unreadable: list[OSError] = []
    for folder, inner, files in os.walk(root, onerror=unreadable.append):
        inner[:] = sorted(name for name in inner if name != records.FOLDER)
        if output:
            with blame(mirror := output / os.path.relpath(folder, root)):
                # The folder gets the original's permissions,
                # but its owner must be able to write to it.
                mirror.mkdir(os.stat(folder).st_mode & 0o777 | 0o700, parents=True, exist_ok=True)
        files += [name for name in inner if os.path.islink(os.path.join(folder, name))]
        names += (
            os.path.join(folder, name)
            for name in sorted(files)
            if not name.endswith(PARTIAL_SUFFIX)
        )
    names += (error.filename for error in unreadable)
    return [os.path.relpath(name, root) for name in names]


def _stop_and_sweep(outputs: Iterable[Path]) -> None:
    """Stops the workers and removes their partial files, which a signal to the whole process group
    leaves behind.
    """
    for child in multiprocessing.active_children():
        child.kill()
        multiprocessing.connection.wait([child.sentinel], timeout=10)
    _sweep(outputs)


def _sweep(outputs: Iterable[Path]) -> None:
    names: dict[Path, list[str]] = {}
    for path in outputs:
        names.setdefault(path.parent, []).append(path.name)
    for folder, unfinished in names.items():
        remove_partials(folder, unfinished)


def run_tree(work: Work, runner: Runner, on_report: Callable[[Report], None]) -> Report:
    start = time.monotonic()
    root = work.root
    other = work.output if isinstance(work, Mirroring) else work.against
    if other:
        first = root.resolve()
        second = other.resolve()
        if first.is_relative_to(second) or second.is_relative_to(first):
            raise Failure("the input and output folders must not lie one inside the other")
    is_dry = isinstance(work, Mirroring) and work.settings.dry_run
    output = work.output if isinstance(work, Mirroring) and not is_dry else None
    names = _names(root, output)
    if not isinstance(work, Mirroring) and work.against:
        names = sorted({*names, *_names(work.against, None)})
    files = []
    unfinished: dict[str, Path] = {}

    def tasks() -> Iterator[Task]:
        for name in names:
            if output:
                unfinished[name_of(root / name)] = output / name
            yield Task(work, Path(name))

    before_abandoning.append(lambda: _stop_and_sweep(list(unfinished.values())))
    with progress_bar("files", len(names), True, " files") as progress:
        for report in runner(tasks()):
            files.append(report)
            if report["status"] != "failed":
                unfinished.pop(report["file"], None)
            on_report(report)
            progress(1)
    for folder, _, present in os.walk(output) if output else ():
        remove_partials(Path(folder), present)

    _sweep(unfinished.values())

    totals: Report = dict(Counter(report["status"] for report in files))
    is_mirror = isinstance(work, Mirroring)
    for key in (
        ("bytes_before", "bytes_after", "bytes_copied")
        if is_mirror
        else ("chunks", "chunks_without_checksum", "bytes_without_checksum")
    ):
        totals[key] = sum(report.get(key, 0) for report in files)
    totals |= {
        "files": len(files),
        "needing_other_files": sum(bool(report.get("needs_other_files")) for report in files),
        "failed": totals.get("failed", 0),
        "seconds": time.monotonic() - start,
    }
    files.sort(key=lambda report: report["file"])
    return {"files": files, "totals": totals, "dry_run": is_dry}
