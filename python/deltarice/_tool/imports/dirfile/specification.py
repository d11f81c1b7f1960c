"""Reads a dirfile's format files. Every line is understood, or refused with its number."""

import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...failure import Failure, blame, printable
from .tokens import lines, tokens

_TYPES = {
    **dict(zip("cusUiSfd", ["u1", "u2", "i2", "u4", "i4", "i4", "f4", "f8"], strict=True)),
    **{
        f"{sign}INT{8 * size}": f"{sign.lower() or 'i'}{size}"
        for sign in ("", "U")
        for size in (1, 2, 4, 8)
    },
    **{"FLOAT32": "f4", "FLOAT": "f4", "FLOAT64": "f8", "DOUBLE": "f8"},
    **{"COMPLEX64": "c8", "COMPLEX128": "c16"},
}
_ANY = 1 << 30
# The fewest and the most tokens after each type of field, and after each directive.
_FIELDS = {
    **dict.fromkeys(
        ["CONST", "DIVIDE", "INDIR", "LINTERP", "MULTIPLY", "PHASE", "RAW", "RECIP", "SINDIR"],
        (2, 2),
    ),
    **{"BIT": (2, 3), "SBIT": (2, 3), "CARRAY": (2, _ANY), "SARRAY": (0, _ANY), "STRING": (1, 1)},
    **{"LINCOM": (3, 10), "MPLEX": (3, 4), "POLYNOM": (3, 7), "WINDOW": (4, 4)},
}
_DIRECTIVES = {
    **dict.fromkeys(
        ["FRAMEOFFSET", "HIDDEN", "NAMESPACE", "PROTECT", "REFERENCE", "VERSION"], (1, 1)
    ),
    **{"ALIAS": (2, 2), "ENCODING": (1, 2), "ENDIAN": (1, 2), "INCLUDE": (1, 3), "META": (3, _ANY)},
}
_LATEST_VERSION = 10
# A fragment counts again each time that it is included.
_MOST_INCLUSIONS = 100_000
_MOST_LINES = 1_000_000
MOST_TEXT_BYTES = 64 << 20
_DEEPEST = 64


class _TooLarge(Failure):
    """The format as a whole is past a limit, so no one line is to blame."""


@dataclass(frozen=True)
class Storage:
    """How a fragment's raw fields are stored.
    The last directive of each kind applies to all its fields.
    """

    order: str = "<"
    is_arm: bool = False
    encoding: str | None = None
    archive: str = "raw"
    frame_offset: int = 0


@dataclass(frozen=True)
class Field:
    """A raw field. Paths are from the dirfile's own folder."""

    name: str
    file: str
    code: str
    samples_per_frame: int | str
    storage: Storage

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.storage.order + self.code)


@dataclass(frozen=True)
class Mention:
    """A line that names a file or an encoding, and so may have to change in a copy."""

    words: list[str]
    place: int
    """The index of the word that names it."""
    path: str | None
    """None for an encoding."""


@dataclass
class _Scope:
    """What a fragment inherits, and changes as it is read."""

    within: tuple[str, ...] = ()
    version: int | None = None
    storage: Storage = Storage()
    root: str = ""
    namespace: str = ""
    prefix: str = ""
    suffix: str = ""

    def full_name(self, name: str) -> str:
        if (
            self.version is not None and self.version < 6
        ):  # Before version 6, a dot is part of a name.
            return self.prefix + name + self.suffix
        space, _, own = name.rpartition(".")
        outer = self.root if name.startswith(".") else self.namespace
        return _dotted(outer, space, self.prefix + own + self.suffix)


def _dotted(*names: str) -> str:
    return ".".join(name.strip(".") for name in names if name.strip("."))


def _integer(word: str, version: int | None) -> int | None:
    """Parses a decimal, octal or hexadecimal integer as C does. Octal came with version 9."""
    leading_zero = 10 if version is not None and version < 9 else 8
    bases = {r"\+?0[0-7]*": leading_zero, r"\+?0[xX][0-9a-fA-F]+": 16}
    bases[r"\+?[0-9]+" if leading_zero == 10 else r"\+?[1-9][0-9]*"] = 10
    for pattern, base in bases.items():
        if re.fullmatch(pattern, word) and len(word) < 20:
            return int(word, base)
    return None


def _check_count(what: str, words: list[str], limits: tuple[int, int]) -> None:
    if not limits[0] <= len(words) <= limits[1]:
        raise Failure(f"{what} cannot be followed by {len(words)} words")


class Specification:
    """A parsed format. `read` gives a fragment's text by its path. Errors never quote a fragment
    for which `is_private` is true.
    """

    def __init__(
        self, read: Callable[[str], bytes], is_private: Callable[[str], bool] = lambda _: False
    ) -> None:
        self._read = read
        self._is_private = is_private
        self._inclusions = self._lines = self._bytes = 0
        self._constants: dict[str, int | None] = {}
        self._raw_names: set[str] = set()
        self.texts: dict[str, bytes] = {}
        self.mentions: dict[str, dict[int, Mention]] = {}
        self.tables: set[str] = set()
        fields = self._fragment("format", _Scope())
        if not fields:
            raise Failure("its format names no RAW field")
        self.fields = list(map(self._resolved, fields))

    def _resolved(self, field: Field) -> Field:
        count = self._constants.get(str(field.samples_per_frame))
        return replace(field, samples_per_frame=count) if count else field

    def _fragment(self, path: str, scope: _Scope) -> list[Field]:
        if path in scope.within:
            raise Failure(f"its fragment {printable(path)} includes itself")
        scope.within += (path,)
        if path not in self.texts:
            self.texts[path] = self._read(path)
            self.mentions[path] = {}
        with blame(path):
            fragment = lines(self.texts[path])
        self._count(len(fragment), len(self.texts[path]), depth=len(scope.within) - 1)
        found: list[tuple[Field, bool]] = []
        for number, line in enumerate(fragment, 1):
            try:
                with blame():
                    if words := tokens(
                        line, has_quoting=scope.version is None or scope.version > 5
                    ):
                        found += self._line(words, number, scope)
            except _TooLarge:
                raise
            except Failure as failure:
                cause = str(failure)
                if self._is_private(path):
                    cause = (
                        "it is not understood, and is not quoted since it is outside the dirfile"
                    )
                raise Failure(f"{printable(path)}, line {number}: {cause}") from None
        return [
            replace(field, storage=scope.storage) if is_own else field for field, is_own in found
        ]

    def _count(self, line_count: int, size: int, depth: int) -> None:
        self._inclusions += 1
        self._lines += line_count
        self._bytes += size
        if depth > _DEEPEST or self._inclusions > _MOST_INCLUSIONS:
            raise _TooLarge(f"its fragments are over {_MOST_INCLUSIONS}, or over {_DEEPEST} deep")
        if self._lines > _MOST_LINES or self._bytes > MOST_TEXT_BYTES:
            raise _TooLarge(
                f"its format, with all that it includes, is over {_MOST_LINES} lines or "
                f"{MOST_TEXT_BYTES >> 20} MiB"
            )

    def _line(self, words: list[str], number: int, scope: _Scope) -> list[tuple[Field, bool]]:
        """The raw fields that a line gives, each with whether it is this fragment's own."""
        name = words[0].removeprefix("/")
        kind = words[1] if len(words) > 1 else ""
        may_lack_slash = (scope.version is None or scope.version < 8) and kind not in _FIELDS
        if name in _DIRECTIVES and (name != words[0] or may_lack_slash):
            _check_count(words[0], words[1:], _DIRECTIVES[name])
            if name == "INCLUDE":
                return [(field, False) for field in self._include(words, number, scope)]
            self._directive(name, words, number, scope)
            return []
        if name != words[0]:
            raise Failure(f"{printable(words[0])} is not a directive")
        if kind != "RAW":
            self._other_field(words, 0, number, scope)
            return []
        if (
            len(words) != 4
            or words[2] not in _TYPES
            or _integer(words[3], scope.version) == 0
            or words[3][:1] in "-"
        ):
            raise Failure("a raw field needs a known type, and its samples per frame")
        if (
            not name.strip(".")
            or name.endswith(".")
            or re.search(r"[\0-\x1f/]", full := scope.full_name(name))
        ):
            raise Failure(f"{printable(name)} cannot be a raw field's name")
        if full in self._raw_names:
            raise Failure(f"the field {printable(full)} is named twice")
        self._raw_names.add(full)
        count = _integer(words[3], scope.version) or scope.full_name(words[3])
        return [
            (Field(full, self._beside(scope, name), _TYPES[words[2]], count, scope.storage), True)
        ]

    @staticmethod
    def _beside(scope: _Scope, name: str) -> str:
        return posixpath.normpath(posixpath.join(posixpath.dirname(scope.within[-1]), name))

    def _mention(self, words: list[str], place: int, number: int, scope: _Scope) -> str:
        path = self._beside(scope, words[place])
        self.mentions[scope.within[-1]][number] = Mention(words, place, path)
        return path

    def _other_field(self, words: list[str], start: int, number: int, scope: _Scope) -> None:
        """A derived or scalar field, named by the word at `start`. It is kept in the text alone."""
        name, kind, *rest = *words[start:], *[""] * (len(words) - start < 2)
        if kind not in _FIELDS or kind == "RAW":
            raise Failure(
                "it is neither a directive nor a field of a known type: "
                f"{printable(' '.join(words)[:80])}"
            )
        _check_count(kind, rest, _FIELDS[kind])
        if kind == "CONST" and not start:
            self._constants[scope.full_name(name)] = _integer(rest[1], scope.version)
        elif kind == "LINTERP":
            self.tables.add(self._mention(words, start + 3, number, scope))

    def _include(self, words: list[str], number: int, scope: _Scope) -> list[Field]:
        space, dot, prefix = (*words, "")[2].rpartition(".")
        root = _dotted(scope.root, space) if dot else scope.namespace
        affixes = scope.prefix + prefix, (*words, "", "")[3] + scope.suffix
        inner = _Scope(scope.within, scope.version, scope.storage, root, root, *affixes)
        fields = self._fragment(self._mention(words, 1, number, scope), inner)
        # Before version 9, a fragment's version holds for the rest of its parent too.
        if max(scope.version or 0, inner.version or 0) < 9:
            scope.version = inner.version
        return fields

    def _directive(self, name: str, words: list[str], number: int, scope: _Scope) -> None:
        match name, words[1:]:
            case "ENDIAN", ["big" | "little" as end, *arm] if arm in ([], ["arm"]):
                scope.storage = replace(
                    scope.storage, order=">" if end == "big" else "<", is_arm=bool(arm)
                )
            case "ENCODING", [encoding, *archive]:
                scope.storage = replace(
                    scope.storage, encoding=encoding, archive=(*archive, "raw")[0]
                )
                self.mentions[scope.within[-1]][number] = Mention(words, 1, None)
            case "FRAMEOFFSET", [word] if (offset := _integer(word, scope.version)) is not None:
                scope.storage = replace(scope.storage, frame_offset=offset)
            case "VERSION", [word] if (version := _integer(word, scope.version)) is not None:
                if version > _LATEST_VERSION:
                    raise Failure(
                        f"version {version} is later than the {_LATEST_VERSION} that is known"
                    )
                scope.version = version
            case "NAMESPACE", [space]:
                scope.namespace = _dotted(scope.root, space)
            case "META", _:
                self._other_field(words, 2, number, scope)
            case ("ALIAS" | "HIDDEN" | "REFERENCE", _) | (
                "PROTECT",
                ["none" | "format" | "data" | "all"],
            ):
                pass  # These directives change no raw field.
            case _:
                raise Failure(f"{words[0]} cannot be {printable(' '.join(words[1:]))}")
