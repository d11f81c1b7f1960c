"""The work on one file of a folder, whatever kind of file it is."""

import filecmp
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py

from ..atomic import atomic_output, copy_bytes, staleness
from ..failure import Failure, blame, printable
from ..h5.input import open_input
from ..report import Report, name_of

Job = Callable[[Path, Path | None], Report]
"""The work on one HDF5 file, given its counterpart in the other folder. Its report has a `status`.
"""

# A file with such a name and no HDF5 signature is damaged, not some other kind of file.
_HDF5_SUFFIXES = {".h5", ".hdf5", ".he5", ".lh5"}


def _is_hdf5(path: Path) -> bool:
    with blame(path):
        if path.is_dir():
            os.listdir(path)
            raise Failure("a link to a folder outside the tree is not followed")
        if not path.is_file():
            raise Failure("it is not a regular file, or is a broken link")
        return path.suffix.lower() in _HDF5_SUFFIXES or bool(h5py.is_hdf5(path))


def _inner_link(root: Path, name: Path) -> str | None:
    """Where a link that stays inside the tree leads, from its own folder."""
    path = root / name
    end = Path(os.path.realpath(path))
    is_inner = path.is_symlink() and end.is_relative_to(root.resolve())
    return os.path.relpath(end, path.parent.resolve()) if is_inner else None


@dataclass(frozen=True)
class Mirroring:
    root: Path
    output: Path
    job: Job
    force: bool
    dry_run: bool

    def run(self, name: Path) -> Report:
        source = self.root / name
        target = self.output / name
        if link := _inner_link(self.root, name):
            with blame(target):
                if target.is_symlink() and os.readlink(target) == link:
                    return {"status": "skipped"}
                if not self.dry_run:
                    if self.force:
                        target.unlink(missing_ok=True)
                    target.symlink_to(link)
            return {"status": "copied"}

        is_hdf5 = _is_hdf5(source)
        if target.exists() and not self.force:
            # An existing output is always complete, but it may have been made from another input.
            with blame(f"{target} exists, and --force would replace it"):
                if cause := staleness(source, target):
                    raise Failure(cause)
                if is_hdf5:
                    open_input(target).close()
            return {"status": "skipped"}
        if is_hdf5:
            return self.job(source, target)
        if not self.dry_run:
            with blame(source), atomic_output(source, target, self.force) as partial:
                copy_bytes(source, partial)
        return {"status": "copied"}


@dataclass(frozen=True)
class Verification:
    root: Path
    against: Path | None
    """The folder that `root` was made from."""
    job: Job

    def run(self, name: Path) -> Report:
        path = self.root / name
        link = _inner_link(self.root, name)
        if not (self.against and os.path.lexists(original := self.against / name)):
            return {"status": "ignored"} if link or not _is_hdf5(path) else self.job(path, None)
        if not os.path.lexists(path):
            raise Failure(f"{printable(path)}: it is missing, and the input has it")
        if link != _inner_link(self.against, name):
            raise Failure(f"{printable(path)}: it differs from its input as a link")
        if not link and _is_hdf5(original):
            return self.job(path, original)
        with blame(path):
            if path.resolve().is_relative_to(self.against.resolve()):
                raise Failure("it is a link to its input")
            if not link and not filecmp.cmp(original, path, shallow=False):
                raise Failure("its bytes differ from its input's")
        return {"status": "verified"}


Work = Mirroring | Verification


@dataclass(frozen=True)
class Task:
    """The work on one file. It may run in any process, and more than once."""

    work: Work
    name: Path

    @property
    def path(self) -> Path:
        return self.work.root / self.name

    def failed(self, cause: str) -> Report:
        return {"file": name_of(self.path), "status": "failed", "error": cause}

    def run(self) -> Report:
        try:
            return {"file": name_of(self.path), **self.work.run(self.name)}
        except Failure as failure:
            return self.failed(str(failure))
