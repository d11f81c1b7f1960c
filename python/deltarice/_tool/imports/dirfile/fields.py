"""Finds a dirfile's files, in a folder or a zip, and reads its raw fields."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ...failure import Failure, blame, printable
from ..parts import Part
from ..raw import Layout, records
from ..slim import Decoder
from ..sources import OutOfSpace, Source, Stream, gathered, open_zip, zip_member
from .encodings import IN_ARCHIVE, SUFFIXES, decoded
from .specification import MOST_TEXT_BYTES, Field, Specification


def format_in(archive: zipfile.ZipFile) -> str | None:
    """The name of the outermost file called `format`."""
    names = [name for name in archive.namelist() if posixpath.basename(name) == "format"]
    return min(names, key=lambda name: (name.count("/"), name), default=None)


class Dirfile:
    """Its files are named by their paths from the folder that holds `format`."""

    def __init__(self, place: Path | zipfile.ZipFile, beside: Path, allow_outside: bool) -> None:
        """Anything that must be unpacked goes to hidden files next to the path `beside`."""
        self._place = place
        self._beside = beside
        self._allow_outside = allow_outside
        self._read_outside: set[str] = set()
        self._used: set[str] = set()
        if isinstance(place, Path):
            self._names = {
                file.relative_to(place).as_posix(): ""
                for file in place.rglob("*")
                if file.is_file()
            }
        else:
            top = "/" + posixpath.dirname(format_in(place) or "")
            members = (name for name in place.namelist() if not name.endswith("/"))
            self._names = {posixpath.relpath("/" + name, top): name for name in members}
        self.specification = Specification(self._text, self._is_outside)
        self.tables = {
            path: text for path in sorted(self.specification.tables) if (text := self._table(path))
        }
        for path in self.tables:
            self._require_allowed(path)

    def _require_allowed(self, path: str) -> None:
        """A dirfile can name any file, and a private one must not enter an archive."""
        if self._is_outside(path) and not self._allow_outside:
            raise Failure(
                f"{printable(path)} lies outside the dirfile's folder: --allow-outside imports it"
            )

    def _has(self, path: str) -> bool:
        return (
            (self._place / path).is_file() if isinstance(self._place, Path) else path in self._names
        )

    def _is_outside(self, path: str) -> bool:
        """Whether a path leads outside the dirfile, by its name or through a symbolic link."""
        place = self._place
        return isinstance(place, Path) and not (place / path).resolve().is_relative_to(
            place.resolve()
        )

    @contextmanager
    def _open(self, path: str) -> Iterator[Stream]:
        if not self._has(path):
            raise Failure(f"its file {printable(path)} is missing")
        self._used.add(path)
        if self._is_outside(path):
            self._read_outside.add(path)
        if isinstance(self._place, Path):
            with (self._place / path).open("rb") as file:
                yield Stream(file, "file")
        else:
            with zip_member(self._place, self._names[path], self._beside) as stream:
                yield stream

    def _text(self, path: str) -> bytes:
        with self._open(path) as stream:
            text = stream.read(MOST_TEXT_BYTES + 1)
        if len(text) > MOST_TEXT_BYTES:
            raise Failure(
                f"{printable(path)} is over {MOST_TEXT_BYTES >> 20} MiB, too large for text"
            )
        return text

    def _table(self, path: str) -> bytes | None:
        """Reads a look-up table. A format file can name any file,
        so one that is not numbers is refused.
        """
        text = self._text(path) if self._has(path) else b""
        if re.fullmatch(rb"[-+.;\s0-9a-fA-FxXpPnNiI]+", re.sub(rb"#.*|^\xef\xbb\xbf", b"", text)):
            return text
        self._used.discard(path)
        return None

    def _find(self, field: Field) -> tuple[str, str]:
        """The path and the encoding of a field's file. The declared encoding is tried first."""
        declared = field.storage.encoding
        folder, own = posixpath.split(field.file)
        if declared not in (None, *SUFFIXES):
            raise Failure(f"its encoding {printable(declared)} is not one of {', '.join(SUFFIXES)}")
        archive = posixpath.join(folder, field.storage.archive + ".zip")
        # Some writers leave a namespace out of the file's name.
        for name in field.file, posixpath.join(folder, own.rpartition(".")[2]):
            for encoding in sorted(SUFFIXES, key=lambda encoding: encoding != declared):
                paths = (
                    [archive]
                    if encoding in IN_ARCHIVE
                    else [name + end for end in SUFFIXES[encoding]]
                )
                for path in filter(self._has, paths):
                    return path, encoding
        raise Failure(f"its file is missing: there is no {printable(field.file)}, plain or encoded")

    def _source(self, field: Field, slim: Decoder, stack: ExitStack) -> tuple[Source, str]:
        """A field's plain bytes, which last until `stack` is closed,
        and their encoding in the dirfile.
        """
        path, encoding = self._find(field)
        self._require_allowed(path)
        if field.storage.is_arm and field.code in ("f8", "c16") and encoding != "text":
            raise Failure("doubles in the old ARM byte order cannot be imported")
        stream = stack.enter_context(self._open(path))
        if encoding == "none" and isinstance(self._place, Path):
            return self._place / path, encoding
        try:
            if encoding in IN_ARCHIVE:
                stream = self._member(stream, path, field, encoding, stack)
            blocks = decoded(stream, encoding, field, slim, self._beside)
            return stack.enter_context(gathered(blocks, self._beside)), encoding
        except Failure as failure:
            if self._is_outside(path) and not isinstance(failure, OutOfSpace):
                raise Failure(
                    f"{printable(path)} cannot be read as {encoding}, and is not quoted since it "
                    "is outside the dirfile"
                ) from None
            raise

    def _member(
        self, zipped: Stream, path: str, field: Field, encoding: str, stack: ExitStack
    ) -> Stream:
        source = stack.enter_context(gathered(zipped.blocks(), self._beside))
        archive = stack.enter_context(open_zip(source))
        names = (posixpath.basename(field.file) + end for end in SUFFIXES[encoding])
        if not (name := next((name for name in names if name in archive.namelist()), None)):
            raise Failure(f"it is missing from {printable(path)}")
        return stack.enter_context(zip_member(archive, name, self._beside))

    def parts(self, slim: Decoder, keep_tail: bool) -> Iterator[Part]:
        """Yields one field at a time, since a decoded field takes memory or disk space."""
        for field in self.specification.fields:
            with ExitStack() as stack:
                with blame(field.name):
                    source, encoding = self._source(field, slim, stack)
                    layout = Layout(field.dtype, keep_tail=keep_tail)
                    samples, *tail = records(source, layout, field.name, f"{field.name}.tail")
                attributes = {
                    "dtype": samples.attributes["dtype"],
                    "samples_per_frame": field.samples_per_frame,
                    "frame_offset": field.storage.frame_offset,
                    "source_encoding": encoding,
                }
                yield from (replace(samples, attributes=attributes, is_member=True), *tail)

    def shared_fragments(self) -> list[str]:
        """The fragments outside the dirfile's folder that hold definitions,
        such as a shared calibration.
        """
        return sorted(
            path
            for path, text in self.specification.texts.items()
            if path in self._read_outside and re.search(rb"(?m)^[ \t]*[^#\s]", text)
        )

    def warnings(self) -> list[str]:
        unused = sorted(self._names.keys() - self._used - self.specification.tables)
        lost = sorted(self.specification.tables - self.tables.keys())
        return [
            *(
                f"{printable(name)} was read, though it lies outside the dirfile's folder"
                for name in sorted(self._read_outside.difference(self.shared_fragments()))
            ),
            *(f"{printable(name)} is not a raw field, and was left out" for name in unused),
            *(
                f"the table {printable(name)} is missing or is not numbers, and was left out"
                for name in lost
            ),
        ]
