"""Opens the input of `import`, and picks the reader for it by its content."""

import importlib.util
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

from ..failure import Failure, blame
from ..report import complain
from . import kinds, npy, raw, slim, wav
from .dirfile.fields import Dirfile, format_in
from .dirfile.plain_copy import PlainCopy, fragment_attribute, table_attribute
from .doubts import doubt
from .parts import Part
from .sources import (
    Source,
    Stream,
    gathered,
    open_zip,
    require_space_to_unpack,
    size_of,
    zip_member,
)

STDIN = Path("-")
_FORCE = "--raw takes its bytes as samples all the same"
_NAMES = {
    "npy": "a NumPy file",
    "wav": "a WAV file",
    "npz": "a NumPy archive",
    "dirfile": "a dirfile",
}


@dataclass
class Input:
    kind: str
    parts: Callable[[], Iterable[Part]]
    """Gives the datasets to store. It is called once to write, and once to check."""
    attributes: dict[str, object] = field(default_factory=dict)
    """The attributes of the output's root group."""
    source: Source | None = None
    """The bytes that `export` will give back, if they are one file."""
    stream: Stream | None = None
    """For raw records that are too many to hold, this replaces `source` and `parts`."""
    warnings: Callable[[], list[str]] = list
    shared_fragments: list[str] = field(default_factory=list)


def _as_attribute(data: bytes) -> str | np.void:
    try:
        return data.decode() if b"\0" not in data else np.void(data)
    except UnicodeDecodeError:
        return np.void(data)


def _require_no_layout(kind: str, layout: raw.Layout) -> None:
    if layout.is_given:
        way_out = "" if kind == "dirfile" else f"; {_FORCE}"
        raise Failure(
            f"it is {_NAMES[kind]}, which describes its own layout, so it takes no options for "
            f"that{way_out}"
        )


class Opener:
    """Opens inputs, which stay open until `stack` is closed. Temporary files go beside `target`."""

    def __init__(
        self, layout: raw.Layout, target: Path, stack: ExitStack, allow_outside: bool
    ) -> None:
        self.layout = layout
        self.allow_outside = allow_outside
        self.target = target
        self.stack = stack
        self.slim = stack.enter_context(closing(slim.Decoder()))

    def open(self, path: Path) -> Input:
        if path != STDIN and path.is_dir():
            if not (path / "format").is_file():
                raise Failure(
                    "it is a folder, and not a dirfile, which has a file named format: import "
                    "its files one by one"
                )
            return self._dirfile(path)
        if path == STDIN and sys.stdin.isatty():
            raise Failure("- reads a pipe, and this is a terminal")
        file = sys.stdin.buffer if path == STDIN else self.stack.enter_context(path.open("rb"))
        stream = Stream(file, "input")
        suffix = path.suffix.lower()
        is_file = path != STDIN and path.is_file()
        if not self.layout.raw and (
            compression := kinds.compression_of(stream.peek(kinds.HEAD_BYTES), suffix)
        ):
            found = self._content(
                stream.decompressed(compression), None, Path(path.stem).suffix.lower()
            )
            return replace(found, attributes={"source_encoding": compression} | found.attributes)
        return self._content(stream, path if is_file else None, suffix)

    def _content(self, stream: Stream, path: Path | None, suffix: str) -> Input:
        """`path` is a regular file that holds the stream's bytes, if there is one."""
        layout = self.layout
        head = stream.peek(kinds.HEAD_BYTES)

        def whole() -> Source:
            return path or self.stack.enter_context(gathered(stream.blocks(), self.target))

        # Someone who gives an offset knows of a header, and wants what follows it.
        kind = (
            None
            if layout.raw or (layout.offset and head[1:6] != b"NUMPY")
            else kinds.readable_kind(head)
        )
        if kind == "hdf5" or (
            path and not (kind or layout.raw or layout.offset) and h5py.is_hdf5(path)
        ):
            raise Failure(
                f"it is an HDF5 file already: {'' if path else 'save it, and '}use `deltarice "
                "compress`"
            )
        if kind == "zip":
            return self._zip(self.stack.enter_context(open_zip(whole())))
        if kind:
            _require_no_layout(kind, layout)
            source = path or self.stack.enter_context(self._unpacked(stream, kind))
            return self._npy(source) if kind == "npy" else self._wav(source)
        if not layout.raw:
            may_be_slim = suffix == ".slm" or (path and head.startswith(slim.MAGIC))
            if may_be_slim and (found := self._slim(whole(), is_sure=suffix == ".slm")):
                return found
            self._refuse_other_formats(head, suffix, path)
        _ = layout.record_bytes  # A missing type is refused before a pipe is read.
        if path or stream.is_short():
            return self._raw("raw", whole())
        doubts = self._doubts(stream.peek(8 << 20))
        return Input("raw", list, stream=stream, warnings=lambda: doubts)

    def _unpacked(self, stream: Stream, kind: str) -> AbstractContextManager[Source]:
        """A NumPy or WAV file, of which no more is read than its header declares."""
        keep_tail = self.layout.keep_tail
        if kind == "npy":
            declared: int | None = npy.declared_bytes(stream)
        else:  # --keep-tail also accepts a WAV file that is shorter than it declares.
            declared = None if keep_tail else wav.declared_bytes(stream)
        require_space_to_unpack(declared or 0, self.target)
        if keep_tail or declared is None:
            return gathered(stream.blocks(), self.target)
        slack = wav.TRAILER_BYTES if kind == "wav" else 0
        return gathered(stream.declared_blocks(declared, slack), self.target)

    def _refuse_other_formats(self, head: bytes, suffix: str, path: Path | None) -> None:
        offset = self.layout.offset
        if other := (kinds.is_text(head[offset:]) and "text") if offset else kinds.other_kind(head):
            raise Failure(f"it is {other}, and not raw samples: {_FORCE}")
        if self.layout.dtype is None and suffix in (".npy", ".npz", ".zip", ".wav"):
            raise Failure(
                f"its header is damaged, or it is not what {suffix} says: for raw samples, give "
                "--dtype"
            )
        if path and head.startswith(slim.MAGIC) and not importlib.util.find_spec("actslim"):
            complain(
                "warning: it starts as a slim file does, and is read as raw samples: name it "
                ".slm if it is one"
            )

    def _doubts(self, source: Source) -> list[str]:
        return list(filter(None, [doubt(source, self.layout)]))

    def _raw(self, kind: str, source: Source) -> Input:
        parts = raw.records(source, self.layout)
        doubts = self._doubts(source)
        return Input(kind, lambda: parts, source=source, warnings=lambda: doubts)

    def _slim(self, source: Source, is_sure: bool) -> Input | None:
        """Tries to decode slim. Two samples can match its short signature, so without the suffix
        only decoding tells.
        """
        if not is_sure and size_of(source) > 1 << 30:
            return None
        with suppress(*(() if is_sure else (Failure,))):
            expanded = self.slim.expand(
                source if isinstance(source, bytes) else source.read_bytes()
            )
            is_sure = bool(is_sure or expanded)
        if not is_sure:
            return None
        return replace(self._raw("slim", expanded), attributes={"source_encoding": "slim"})

    def _npy(self, source: Source) -> Input:
        parts, header = npy.read(source, self.layout.keep_tail, raw.WAVEFORMS, "tail")
        return Input("npy", lambda: parts, {"npy_header": np.void(header)}, source)

    def _wav(self, source: Source) -> Input:
        parts, warnings = wav.read(source, self.layout.keep_tail)
        return Input("wav", lambda: parts, source=source, warnings=lambda: warnings)

    def _zip(self, archive: zipfile.ZipFile) -> Input:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if format_in(archive):
            return self._dirfile(archive)
        if not names or not all(name.endswith(".npy") for name in names):
            raise Failure(
                "it is a zip archive of neither a dirfile nor NumPy arrays: unpack it, and "
                "import its files"
            )
        if len(set(names)) < len(names):
            raise Failure("it has two arrays of one name")
        if npy.member_names("\n".join(names)) != names:
            raise Failure(
                "an array's name has .npy and a line feed in it, so it cannot be given back"
            )
        _require_no_layout("npz", self.layout)

        def parts() -> Iterator[Part]:
            for member in names:
                with ExitStack() as stack:
                    with blame(member):
                        stream = stack.enter_context(zip_member(archive, member, self.target))
                        source = stack.enter_context(self._unpacked(stream, "npy"))
                        name = member.removesuffix(".npy")
                        (array, *tail), header = npy.read(
                            source, self.layout.keep_tail, name, f"{name}.tail"
                        )
                    attributes = array.attributes | {"npy_header": np.void(header)}
                    yield from (replace(array, attributes=attributes, is_member=True), *tail)

        return Input("npz", parts, {"members": _as_attribute("\n".join(names).encode())})

    def _dirfile(self, place: Path | zipfile.ZipFile) -> Input:
        _require_no_layout("dirfile", self.layout)
        dirfile = Dirfile(place, self.target, self.allow_outside)
        fragments = dirfile.specification.texts
        texts = {fragment_attribute(path): text for path, text in fragments.items()}
        texts |= {table_attribute(path): text for path, text in dirfile.tables.items()}
        PlainCopy(texts)  # This refuses what `export` could not write.
        return Input(
            "dirfile",
            lambda: dirfile.parts(self.slim, self.layout.keep_tail),
            {name: _as_attribute(text) for name, text in texts.items()},
            warnings=dirfile.warnings,
            shared_fragments=dirfile.shared_fragments(),
        )
