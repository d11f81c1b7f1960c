"""The files of a plain dirfile that has an imported one's format and values."""

import codecs
import os
import posixpath
from collections.abc import Mapping
from pathlib import PurePosixPath

from ...failure import Failure, printable
from ..kinds import UTF16_MARKS
from .specification import Specification
from .tokens import line_of, lines

_LONGEST_NAME = 255


def fragment_attribute(path: str) -> str:
    """The name of the attribute in which `import` keeps a fragment's text."""
    return "format" if path == "format" else f"format {path}"


def table_attribute(path: str) -> str:
    return f"table {path}"


def _plain(text: bytes) -> bytes:
    """Imports before version 0.5 also hold text in UTF-16 or UTF-32, or with old Mac line ends."""
    if text.startswith((*UTF16_MARKS, codecs.BOM_UTF32_BE)):
        text = text.decode("utf-32" if b"\0\0" in (text[:2], text[2:4]) else "utf-16").encode()
    return text if b"\n" in text else text.replace(b"\r", b"\n")


class PlainCopy:
    """An unencoded copy of a dirfile. `kept` has the texts that `import` kept, by attribute."""

    def __init__(self, kept: Mapping[str, bytes]) -> None:
        def read(path: str) -> bytes:
            if (name := fragment_attribute(path)) not in kept:
                raise Failure(f"the text of its fragment {printable(path)} is missing")
            return _plain(kept[name])

        self._outside: dict[str, str] = {}
        specification = Specification(read)
        self.texts = {
            self._inside(path): self._rewritten(path, specification)
            or kept[fragment_attribute(path)]
            for path in specification.texts
        }
        """The fragments and look-up tables, by their paths in the copy."""
        tables = {path: kept.get(table_attribute(path)) for path in sorted(specification.tables)}
        self.texts |= {
            self._inside(path): text for path, text in tables.items() if text is not None
        }
        self.fields = {self._inside(field.file): field.name for field in specification.fields}
        """The dataset that holds each raw file's values."""
        self._require_writable()
        self.warnings = [
            f"the table {printable(path)} was not imported"
            for path, text in tables.items()
            if text is None
        ]
        encodings = {field.storage.encoding for field in specification.fields} - {None, "none"}
        if encodings:
            self.warnings.append(
                f"its format said {printable(', '.join(sorted(map(str, encodings))))}, and now "
                "says that no file is encoded"
            )
        self.warnings += [
            f"the files from {printable(old)} are now in {new}"
            for old, new in self._outside.items()
        ]

    def _require_writable(self) -> None:
        """Refuses a name that collides with another file's.
        An unencoded field's file has no suffix.
        """
        paths = [*self.texts, *self.fields]
        folders = {str(folder) for path in paths for folder in PurePosixPath(path).parents}
        for path in paths:
            if path in folders or (path in self.texts and path in self.fields):
                raise Failure(
                    f"a plain copy of it cannot be written: {printable(path)} names both a "
                    "field's file and a folder or a text"
                )
            if any(len(os.fsencode(name)) > _LONGEST_NAME for name in path.split("/")):
                raise Failure(f"the name {printable(path)} is too long for a file")

    def _inside(self, path: str) -> str:
        """A path within the copy. What lay outside the dirfile's folder moves into it."""
        if not (
            posixpath.isabs(path) or path.startswith("../") or "\\" in path or path[1:2] == ":"
        ):
            return path
        folder, name = posixpath.split(path)
        if "\\" in name or name[1:2] == ":":
            raise Failure(f"the name {printable(path)} cannot be written on every system")
        return posixpath.join(
            self._outside.setdefault(folder, f"outside.{len(self._outside) + 1}"), name
        )

    def _rewritten(self, fragment: str, specification: Specification) -> bytes | None:
        """A fragment's new text, if it names an encoding or a file that has moved."""
        text = specification.texts[fragment]
        folder = posixpath.dirname(self._inside(fragment))
        before = lines(text)
        after = lines(text)
        for number, mention in specification.mentions[fragment].items():
            words = list(mention.words)
            if mention.path is None:
                words[1:] = ["none"]
            elif posixpath.normpath(posixpath.join(folder, words[mention.place])) != self._inside(
                mention.path
            ):
                words[mention.place] = posixpath.relpath(
                    "/" + self._inside(mention.path), "/" + folder
                )
            if words != mention.words:
                after[number - 1] = line_of(words)
        return None if after == before else b"\n".join(after)
