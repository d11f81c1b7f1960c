"""What becomes of the names of other files, when a file is copied to another place."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

from ..failure import printable
from .elsewhere import EXTERNAL_FILE, VIRTUAL_SOURCE, NamedFile, find_file, in_series

# Stands for `%b` in a path.
_NUMBER = "\n"
# Past this, the system gives up on a chain of symbolic links.
_MOST_LINKS = 40


def _placed(path: Path) -> Path:
    """The same directory entry, by a path with no link or `..` in its folders."""
    return Path(os.path.normpath(os.path.join(os.path.realpath(path.parent), path.name)))


def passes_through(path: Path, original: Path, depth: int = 0) -> bool:
    """Whether the system, to open a path, needs a file, a folder or a link in `original`."""
    roots, path = (original.resolve(), _placed(original)), path.absolute()
    for place in map(_placed, (*path.parents, path)):
        if any(map(place.is_relative_to, roots)):
            return True
        is_followed = place.is_symlink() and depth < _MOST_LINKS
        if is_followed and passes_through(place.parent / os.readlink(place), original, depth + 1):
            return True
    return False


@dataclass(frozen=True)
class Mirror:
    """A file and its copy. The roots are the folders that are copied alike, or else the files."""

    source: Path
    target: Path
    source_root: Path
    target_root: Path

    @property
    def _new_root(self) -> Path:
        # A file's copy replaces a link of its name, but a folder's copy goes where that leads.
        return (Path.resolve if self.source_root.is_dir() else _placed)(self.target_root)

    @property
    def real_target(self) -> Path:
        """The target, whatever way the user took to its root."""
        return self._new_root / self.target.relative_to(self.target_root)

    def twin(self, path: Path) -> Path | None:
        """The copy of a file, or of a link, that is part of the input."""
        root = self.source_root.resolve()
        inner = (each for each in (_placed(path), path.resolve()) if each.is_relative_to(root))
        return next((self._new_root / each.relative_to(root) for each in inner), None)

    def _place(self, kind: str, name: str) -> Path | None:
        """Where a name leads from the source. None if that depends on the reader's settings."""
        inner = os.path.basename(name) if os.path.isabs(name) else name
        places = (
            self.source.parent / name,
            self.source.parent / inner,
            self.source.resolve().parent / inner,
        )
        if not (found := find_file(kind, name.replace(_NUMBER, "0"), self.source)):
            # A source that is missing must not turn into a file that lies beside the copy.
            is_taken = find_file(kind, name.replace(_NUMBER, "0"), self.target)
            return places[0] if self.twin(places[0]) or is_taken else None
        first = (Path(str(each).replace(_NUMBER, "0")).resolve() for each in places)
        return next(
            (each for each, one in zip(places, first, strict=True) if one == found.resolve()), None
        )

    def new_name(self, kind: str, name: str) -> str:
        """The name that leads from the copy to the same data, or to the copy of that data."""
        plain = in_series(name, _NUMBER) if kind == VIRTUAL_SOURCE else name
        if not (place := self._place(kind, plain)):
            return name
        relative = (
            os.path.relpath(self.source.parent, self.source_root)
            if self.source_root.is_dir()
            else os.pardir
        )
        stays_inside = os.path.normpath(os.path.join(relative, plain)).split(os.sep)[0] != os.pardir
        # Offsets into an HDF5 file mean nothing once that is converted.
        if kind == EXTERNAL_FILE and self.twin(place) and place.is_file() and h5py.is_hdf5(place):
            return str(_placed(place))
        if stays_inside and not os.path.isabs(name) and place == self.source.parent / plain:
            return name
        twin = self.twin(place)
        new, folder = twin or _placed(place), self.target.parent.resolve()
        needs_input = twin or (os.path.isabs(name) and passes_through(place, self.source_root))
        if kind == EXTERNAL_FILE:
            # HDF5 takes a relative name from the working folder, wherever the file is.
            return str(new) if needs_input else name
        if Path(os.path.normpath(folder / plain)) == new or (
            os.path.isabs(name) and place == Path(plain) and not needs_input
        ):
            return name
        with suppress(ValueError):  # On Windows, it may be on another drive.
            new = Path(os.path.relpath(new, folder))
        text = new.as_posix()
        return text.replace("%", "%%").replace(_NUMBER, "%b") if kind == VIRTUAL_SOURCE else text

    def dependence(self, named: NamedFile) -> str | None:
        """Why this name makes the output depend on files outside its folder, if it does."""
        found = find_file(named.kind, named.first_name, self.source)
        if found and self.twin(found):
            is_converted = named.kind == EXTERNAL_FILE and h5py.is_hdf5(found)
            return (
                f"{named.label} is an HDF5 file of the input, which the output still needs"
                if is_converted
                else None
            )
        if named.kind == EXTERNAL_FILE:
            found = find_file(named.kind, named.name, self.target)
        if not found:
            return f"the output cannot find {named.label}"
        folder = self.target_root if self.source_root.is_dir() else self.target.parent
        if found.resolve().is_relative_to(folder.resolve()):
            return None
        return (
            f"{named.label} lies outside the folder: the output needs {printable(_placed(found))}"
        )
