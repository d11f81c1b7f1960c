"""The work on one file of a folder, whatever kind of file it is."""

import filecmp
import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import h5py

from ..atomic import atomic_output, copy_bytes
from ..check.later import difference
from ..check.outside import require_outside
from ..check.verify import verify
from ..convert import convert
from ..failure import Failure, blame, printable
from ..h5.input import open_input
from ..h5.mirror import Mirror
from ..plan.decide import Settings
from ..report import Report, name_of
from .records import Record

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


def _link(root: Path, name: Path) -> str | None:
    """Where a symbolic link leads: from its own folder within the tree, and else from the top."""
    path = root / name
    if not path.is_symlink():
        return None
    end = Path(os.path.realpath(path))
    return (
        os.path.relpath(end, path.parent.resolve())
        if end.is_relative_to(root.resolve())
        else str(end)
    )


def _inner_link(root: Path, name: Path) -> str | None:
    return link if (link := _link(root, name)) and not os.path.isabs(link) else None


@dataclass(frozen=True)
class Mirroring:
    root: Path
    output: Path
    settings: Settings

    def run(self, name: Path) -> Report:
        source, target, settings = self.root / name, self.output / name, self.settings
        is_followed = settings.allow_outside or not source.exists()
        if link := (_inner_link if is_followed else _link)(self.root, name):
            return self._make_link(link, target)
        is_hdf5, mirror = _is_hdf5(source), Mirror(source, target, self.root, self.output)
        with blame(source):
            # These change what a run may do, and not what it writes.
            options = replace(
                settings, force=False, dry_run=False, salvage=False, allow_outside=False
            )
            given = {key: each for key, each in vars(options).items() if each and is_hdf5}
            record = Record(mirror, repr(given))
        if os.path.lexists(target) and not settings.force:
            with blame(f"{target} exists, and --force would replace it"):
                if target.is_symlink():
                    raise Failure("it is a link")
                record.require_finished(partial(difference if is_hdf5 else _other_bytes, mirror))
                if is_hdf5:
                    open_input(target).close()
            return {"status": "skipped"}
        if target.is_symlink() and not settings.dry_run:
            with blame(target):
                target.unlink()
        if is_hdf5:
            return _summary(
                convert(source, target, settings, False, (self.root, self.output), record.write)
            )
        with blame(source):
            if not settings.dry_run:
                with atomic_output(source, target, settings.force) as copy:
                    copy_bytes(source, copy)
                    record.write(copy)
            sizes = "bytes_before", "bytes_after", "bytes_copied"
            return {"status": "copied", **dict.fromkeys(sizes, source.stat().st_size)}

    def _make_link(self, link: str, target: Path) -> Report:
        advice = ": --allow-outside copies it" * os.path.isfile(link)
        warning = (
            f"it links to {printable(link)}, outside the folder, and so does the output{advice}"
        )
        report = {"warnings": [warning], "needs_other_files": 1} if os.path.isabs(link) else {}
        with blame(target):
            if target.is_symlink() and os.readlink(target) == link:
                return {"status": "skipped", **report}
            if os.path.lexists(target) and not self.settings.force:
                raise Failure("it exists, and --force would replace it by a link")
            if not self.settings.dry_run:
                target.unlink(missing_ok=True)
                target.symlink_to(link)
        return {"status": "copied", **report}


def _other_bytes(mirror: Mirror) -> str | None:
    is_same = filecmp.cmp(mirror.source, mirror.target, shallow=False)
    return None if is_same else "its bytes differ from its input's"


def _summary(report: Report) -> Report:
    entries = report["datasets"]
    kept = "bytes_before", "bytes_after", "warnings", "lost", "needs_other_files"
    return {
        "status": "salvaged" if report["lost"] else "converted",
        **{key: report[key] for key in kept},
        "left_alone": dict(
            Counter(entry["left_alone"] for entry in entries if "left_alone" in entry)
        ),
        "adaptive_would_save": sum("adaptive_saving" in entry for entry in entries),
        "rechunked": [
            {key: entry[key] for key in ("name", "chunks_before", "chunks")}
            for entry in entries
            if "chunks_before" in entry
        ],
    }


@dataclass(frozen=True)
class Verification:
    root: Path
    against: Path | None
    """The folder that `root` was made from."""

    def run(self, name: Path) -> Report:
        path = self.root / name
        link = _inner_link(self.root, name)
        if not (self.against and os.path.lexists(original := self.against / name)):
            is_ignored = link or (path.is_symlink() and path.is_dir()) or not _is_hdf5(path)
            return {"status": "ignored"} if is_ignored else self._verify(path, None)
        if not os.path.lexists(path):
            raise Failure(f"{printable(path)}: it is missing, and the input has it")
        if link != _inner_link(self.against, name):
            raise Failure(f"{printable(path)}: it differs from its input as a link")
        mirror = Mirror(original, path, self.against, self.root)
        is_same_folder = not link and path.is_dir() and path.samefile(original)
        if not (link or is_same_folder) and _is_hdf5(original):
            return self._verify(path, mirror)
        with blame(path):
            if Path(os.path.realpath(path)).is_relative_to(self.against.resolve()):
                raise Failure("it is a link to its input")
            require_outside(mirror.real_target, self.against, "it is reached through")
            if not (link or is_same_folder) and (cause := _other_bytes(mirror)):
                raise Failure(cause)
        # The files of a folder that both link to may lead back into the input.
        for inner in (each.relative_to(path) for each in path.rglob("*")) if is_same_folder else ():
            with blame(path / inner):
                mirror = Mirror(original / inner, path / inner, self.against, self.root)
                require_outside(mirror.real_target, self.against, "it is reached through")
                if (
                    mirror.target.is_file()
                    and h5py.is_hdf5(mirror.target)
                    and (cause := difference(mirror))
                ):
                    raise Failure(cause)
        return {"status": "verified"}

    def _verify(self, path: Path, mirror: Mirror | None) -> Report:
        report = verify(path, root=self.root, mirror=mirror)
        keys = "bad_chunks", "not_checked", "unreadable", "difference"
        return report | {"status": "failed" if any(map(report.get, keys)) else "verified"}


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
