"""Compares what two equal files read from other files. Equal names can lead to different data.

Each name is followed from both, one step at a time. HDF5 would follow a chain of links without
saying which files it passed, and one of those may be part of the input.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
from h5py import h5d, h5l, h5o

from ..failure import Failure, blame, caught, printable, require
from ..h5.elsewhere import (
    EXTERNAL_FILE,
    LINKED_FILE,
    VIRTUAL_SOURCE,
    external_parts,
    find_file,
    in_series,
    is_elsewhere,
    mappings,
)
from ..h5.input import open_input
from ..h5.mirror import Mirror, passes_through
from ..h5.walk import address
from ..report import Progress, bytes_of, name_of
from .compare import compare_datasets

_BLOCK_BYTES = 1 << 20
# Past this, HDF5 gives up on a chain of links.
_MOST_HDF5_LINKS = 16


def require_outside(path: Path, original: Path, what: str) -> None:
    """Refuses a path that is, or passes through, the input that the user may be about to delete."""
    if passes_through(path, original):
        raise Failure(f"{what} {printable(path)} in the input, which the output still needs")


@dataclass(frozen=True)
class _Place:
    """An object, in a file by the name that it was reached by. Its own names count from there."""

    file: Path
    path: bytes


class Outside:
    def __init__(
        self, mirror: Mirror, compare_files: Callable[[Path, Path], None], progress: Progress
    ) -> None:
        self._mirror = mirror
        self._compare_files = compare_files
        self._progress = progress
        self._roots = mirror.source.absolute(), mirror.real_target
        self._equal = {(mirror.source.resolve(), mirror.target.resolve())}
        self._seen: set[object] = set()
        self._open: dict[Path, h5py.File] = {}

    def compare(self) -> None:
        with self._opened(self._roots[0]), self._opened(self._roots[1]):
            self._compare(_Place(self._roots[0], b"/"), _Place(self._roots[1], b"/"))

    @contextmanager
    def _opened(self, path: Path) -> Iterator[h5py.File]:
        with ExitStack() as stack:
            if path not in self._open:
                self._open[path] = stack.enter_context(open_input(path))
                stack.callback(self._open.pop, path)
            yield self._open[path]

    def _find(self, kind: str, name: str, holder: Path, is_output: bool) -> Path | None:
        """The file that a name leads to, whatever the working folder."""
        if kind == VIRTUAL_SOURCE and name == ".":
            return holder
        found = find_file(kind, name, holder, is_anywhere=True)
        # Nobody will read the output from within the input once that is gone.
        is_in_input = passes_through(Path.cwd(), self._mirror.source_root)
        if is_output and (used := found or (not is_in_input and find_file(kind, name, holder))):
            require_outside(used, self._mirror.source_root, f"its {kind} {printable(name)} is")
        return found

    def _find_both(
        self, kind: str, names: Sequence[str], holders: Sequence[Path]
    ) -> list[Path | None]:
        """A name that leads nowhere from either file may be meant for a working folder above it."""
        found = list(map(self._find, [kind] * 2, names, holders, (False, True)))
        for folders in (
            zip(*(each.parents for each in holders), strict=False) if not any(found) else ()
        ):
            above: list[Path | None] = [*map(Path.joinpath, folders, names)]
            if all(each and os.path.isfile(each) for each in above):
                require_outside(folders[1] / names[1], self._mirror.source_root, f"its {kind} is")
                return above
        return found

    def _follow(self, file: Path | None, path: bytes, is_output: bool) -> _Place | None:
        """The object at a path, by hard links alone. None if HDF5 would find none."""
        for _ in range(_MOST_HDF5_LINKS + 1):
            if not (file and h5py.is_hdf5(file)):
                return None
            with self._opened(file) as opened:
                parts = [part for part in path.split(b"/") if part not in (b"", b".")]
                for at in range(len(parts)):
                    with caught() as failures:
                        kind = opened.id.links.get_info(link := b"/".join(parts[: at + 1])).type
                    if failures:
                        return None
                    if kind != h5l.TYPE_HARD:
                        break
                else:
                    return _Place(file, b"/" + b"/".join(parts))
                target = opened.id.links.get_val(link)
            start = parts[:at] if kind == h5l.TYPE_SOFT and not target.startswith(b"/") else []
            if kind == h5l.TYPE_EXTERNAL:
                file, target = (
                    self._find(LINKED_FILE, name_of(target[0]), file, is_output),
                    target[1],
                )
            path = b"/".join([*start, target, *parts[at + 1 :]])
        return None

    def _are_equal(self, first: Path, second: Path) -> bool:
        """When a whole folder is verified, a file and its copy get a comparison of their own."""
        return (
            first.samefile(second)
            or (first.resolve(), second.resolve()) in self._equal
            or self._mirror.twin(first.resolve()) == second.resolve()
        )

    def _compare(self, old: _Place, new: _Place) -> None:
        with self._opened(old.file) as source, self._opened(new.file) as copy:
            first, second = source[old.path], copy[new.path]
            folders = [(each.file.parent.resolve(), each.file.name) for each in (old, new)]
            if (key := (*folders, address(first.id), address(second.id))) in self._seen:
                return
            self._seen.add(key)
            if not (old.path == new.path and self._are_equal(old.file, new.file)):
                with blame(new.file):
                    if isinstance(first, h5py.Dataset) and isinstance(second, h5py.Dataset):
                        compare_datasets(first, second, self._progress)
                    else:
                        require(old.path == new.path, "link")
                        self._compare_files(old.file, new.file)
                        self._equal.add((old.file.resolve(), new.file.resolve()))
            if isinstance(first, h5py.Group) and isinstance(second, h5py.Group):
                self._compare_members(second, old, new)
            elif isinstance(first, h5py.Dataset) and is_elsewhere(first):
                with blame(new.path):
                    self._compare_external(first, second, old.file, new.file)
                    self._compare_sources(first, second, old.file, new.file)

    def _compare_members(self, group: h5py.Group, old: _Place, new: _Place) -> None:
        """Of equal groups, only the links and the datasets that lead elsewhere can differ."""
        found: list[tuple[bytes, int]] = []
        group.id.links.visit(lambda name, info: found.append((name, info.type)), info=True)
        for name, kind in found:
            paths = [each.path.rstrip(b"/") + b"/" + name for each in (old, new)]
            if kind != h5l.TYPE_HARD:
                with blame(paths[1]):
                    self._compare_found([old.file, new.file], paths, "what it links to")
            elif isinstance(item := h5o.open(group.id, name), h5d.DatasetID) and is_elsewhere(
                h5py.Dataset(item)
            ):
                self._compare(_Place(old.file, paths[0]), _Place(new.file, paths[1]))

    def _compare_found(self, files: list[Path | None], paths: list[bytes], what: str) -> bool:
        """Returns whether there is such an object."""
        old, new = map(self._follow, files, paths, (False, True))
        if old and new:
            self._compare(old, new)
        elif old or new:
            raise Failure(f"the {'output' if old else 'input'} cannot find {what}")
        return bool(old)

    def _compare_sources(self, first: h5py.Dataset, second: h5py.Dataset, *holders: Path) -> None:
        for pair in zip(
            *(mappings(each.id.get_create_plist()) for each in (first, second)), strict=True
        ):
            # A series ends at its first missing member.
            for number in itertools.count() if pair[0].is_series else [0]:
                names = [in_series(each.file, number) for each in pair]
                files = self._find_both(VIRTUAL_SOURCE, names, holders)
                paths = [bytes_of(in_series(each.dataset, number)) for each in pair]
                what = f"its {VIRTUAL_SOURCE} {printable(names[1])}"
                if not self._compare_found(files, paths, what):
                    break

    def _compare_external(self, first: h5py.Dataset, second: h5py.Dataset, *holders: Path) -> None:
        for (old_name, start, size), (name, *_) in zip(
            *map(external_parts, (first, second)), strict=True
        ):
            old, new = self._find_both(EXTERNAL_FILE, (old_name, name), holders)
            what = f"its {EXTERNAL_FILE} {printable(name)}"
            if not (old and new):
                if old or new:
                    raise Failure(f"the {'output' if old else 'input'} cannot find {what}")
            # A converted file is equal to its input only as HDF5 reads it.
            elif not (old.samefile(new) or (self._are_equal(old, new) and not h5py.is_hdf5(old))):
                with old.open("rb") as one, new.open("rb") as other:
                    one.seek(start)
                    other.seek(start)
                    for left in range(size, 0, -_BLOCK_BYTES):
                        if one.read(count := min(left, _BLOCK_BYTES)) != other.read(count):
                            raise Failure(f"{what} has other values")
