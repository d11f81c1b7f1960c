"""Whole folders: which files there are, the task for each, and the totals."""

import multiprocessing
import multiprocessing.connection
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py

from ..atomic import (
    PARTIAL_SUFFIX,
    atomic_output,
    before_abandoning,
    copy_bytes,
    remove_partials,
    staleness,
)
from ..failure import Failure, blame
from ..input import open_input
from ..report import Report, name_of, progress_bar

Job = Callable[[Path, Path | None], Report]
"""The work on one HDF5 file, given its output's path if it has one. Its report has a `status`."""

# A file with such a name and no HDF5 signature is damaged, not some other kind of file.
_HDF5_SUFFIXES = {".h5", ".hdf5", ".he5", ".lh5"}


@dataclass(frozen=True)
class Task:
    """The work on one file. It may run in any process, and more than once."""

    root: Path
    name: Path
    output: Path | None
    """The root of the mirror, or None to verify."""
    job: Job
    force: bool

    def failed(self, cause: str) -> Report:
        return {"file": name_of(self.root / self.name), "status": "failed", "error": cause}

    def run(self) -> Report:
        try:
            report = (
                self._verify() if self.output is None else self._mirror(self.output / self.name)
            )
        except Failure as failure:
            return self.failed(str(failure))
        return {"file": name_of(self.root / self.name), **report}

    def _is_hdf5(self) -> bool:
        source = self.root / self.name
        with blame(source):
            if source.is_dir():
                os.listdir(source)
                raise Failure("a link to a folder outside the tree is not followed")
            if not source.is_file():
                raise Failure("it is not a regular file, or is a broken link")
            return source.suffix.lower() in _HDF5_SUFFIXES or bool(h5py.is_hdf5(source))

    def _inner_link(self) -> str | None:
        """Where a link that stays inside the tree leads, from its own folder."""
        source = self.root / self.name
        end = Path(os.path.realpath(source))
        is_inner = source.is_symlink() and end.is_relative_to(self.root.resolve())
        return os.path.relpath(end, source.parent.resolve()) if is_inner else None

    def _verify(self) -> Report:
        if self._inner_link() or not self._is_hdf5():
            return {"status": "ignored"}
        return self.job(self.root / self.name, None)

    def _mirror(self, target: Path) -> Report:
        source = self.root / self.name
        if link := self._inner_link():
            with blame(target):
                if target.is_symlink() and os.readlink(target) == link:
                    return {"status": "skipped"}
                if self.force:
                    target.unlink(missing_ok=True)
                target.symlink_to(link)
            return {"status": "copied"}

        is_hdf5 = self._is_hdf5()
        if target.exists() and not self.force:
            # Outputs appear only when finished, but this one may not be from this input.
            with blame(f"{target} exists, and --force would replace it"):
                if cause := staleness(source, target):
                    raise Failure(cause)
                if is_hdf5:
                    open_input(target).close()
            return {"status": "skipped"}
        if is_hdf5:
            return self.job(source, target)
        with blame(source), atomic_output(source, target, self.force) as partial:
            copy_bytes(source, partial)
        return {"status": "copied"}


Runner = Callable[[Iterable[Task]], Iterator[Report]]


def _names(root: Path, output: Path | None) -> list[str]:
    """Everything but folders, which are made in the mirror. One that cannot be read counts too."""
    names: list[str] = []
    unreadable: list[OSError] = []
    for folder, inner, files in os.walk(root, onerror=unreadable.append):
        inner.sort()
        if output:
            with blame(mirror := output / os.path.relpath(folder, root)):
                # As private as the original, but its owner must be able to fill it.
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
    """A signal to the whole group ends the workers before they can remove their own files."""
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


def run_tree(
    root: Path,
    output: Path | None,
    job: Job,
    force: bool,
    runner: Runner,
    on_report: Callable[[Report], None],
) -> Report:
    # Absolute, because a cluster's workers have other working folders.
    root, output = root.absolute(), output and output.absolute()
    if output:
        first, second = root.resolve(), output.resolve()
        if first.is_relative_to(second) or second.is_relative_to(first):
            raise Failure("the input and output folders must not lie one inside the other")
    start, names, files = time.monotonic(), _names(root, output), []
    unfinished: dict[str, Path] = {}

    def tasks() -> Iterator[Task]:
        for name in names:
            if output:
                unfinished[name_of(root / name)] = output / name
            yield Task(root, Path(name), output, job, force)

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
    for key in ("bytes_before", "bytes_after") if output else ("chunks",):
        totals[key] = sum(report.get(key, 0) for report in files)
    totals |= {
        "files": len(files),
        "failed": totals.get("failed", 0),
        "seconds": time.monotonic() - start,
    }
    return {"files": sorted(files, key=lambda report: report["file"]), "totals": totals}
