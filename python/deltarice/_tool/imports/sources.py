"""The bytes to import: those of a file, of a pipe, or of what either decompresses to."""

import copy
import gzip
import hashlib
import io
import lzma
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ..atomic import hidden_beside
from ..failure import Failure
from ..system import free_space
from .streams import Concatenated

Source = Path | bytes
"""Bytes that can be read in any order: a file, or memory."""

KEEP_ADVICE = "--keep-tail keeps them"

BLOCK_BYTES = 8 << 20
# No more than this of a stream is held in memory.
_HELD_BYTES = 16 << 20

# `zipfile` unpacks all the LZMA data that it reads at once, and that can grow 7,000 times.
_LZMA_PIECE_BYTES = 4096

DAMAGE = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError


class Stream(io.RawIOBase):
    """Bytes that can be read only once, front to back. `name` is their origin, for messages."""

    def __init__(
        self,
        file: IO[bytes] | io.RawIOBase | gzip.GzipFile,
        name: str,
        piece_bytes: int = BLOCK_BYTES,
    ) -> None:
        self._file = file
        self._name = name
        self._piece_bytes = piece_bytes
        self._ahead = b""

    def peek(self, count: int) -> bytes:
        """Up to `count` of the next bytes, without consuming them."""
        self._ahead = self.read(max(count, len(self._ahead)))
        return self._ahead[:count]

    def read(self, size: int = -1, /) -> bytes:
        """Reads `size` bytes, or fewer only at the end of the stream."""
        pieces = [self._ahead[:size]]
        self._ahead = self._ahead[size:]
        missing = size - len(pieces[0])
        try:
            while missing and (piece := self._file.read(min(missing, self._piece_bytes))):
                pieces.append(piece)
                missing -= len(piece)
        except DAMAGE as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise Failure(f"the {self._name} is damaged or cut short: {error}") from None
        return b"".join(filter(None, pieces))

    def blocks(self) -> Iterator[bytes]:
        return iter(lambda: self.read(BLOCK_BYTES), b"")

    def declared_blocks(self, declared: int, slack: int = 0) -> Iterator[bytes]:
        """The blocks of a file whose header gives its size. Only `slack` more are ever unpacked."""
        left = declared + slack
        while left and (block := self.read(min(left, BLOCK_BYTES))):
            left -= len(block)
            yield block
        if self.peek(1):
            raise Failure(f"more bytes follow the {declared} that it declares: {KEEP_ADVICE}")

    def decompressed(self, compression: str) -> "Stream":
        file = (
            gzip.GzipFile(fileobj=self)
            if compression == "gzip"
            else Concatenated(self, compression)
        )
        return Stream(file, f"{compression} stream")

    def is_short(self) -> bool:
        return len(self.peek(_HELD_BYTES + 1)) <= _HELD_BYTES


class OutOfSpace(Failure):
    pass


def require_space_to_unpack(declared: int, beside: Path) -> None:
    if declared > max(_HELD_BYTES, available := free_space(beside.parent)):
        raise OutOfSpace(
            f"it declares {declared} bytes, and there is space to unpack only {int(available)} "
            "beside the output"
        )


@contextmanager
def gathered(blocks: Iterable[bytes], beside: Path) -> Iterator[Source]:
    """The blocks end to end: in memory if they are few, and else in a hidden file."""
    held = []
    size = 0
    blocks = iter(blocks)
    for block in blocks:
        held.append(block)
        if (size := size + len(block)) > _HELD_BYTES:
            break
    else:
        yield b"".join(held)
        return
    with hidden_beside(beside, 0o600) as path:
        with path.open("wb") as file:
            file.writelines(held)
            held.clear()
            file.writelines(blocks)
        yield path


def size_of(source: Source) -> int:
    return len(source) if isinstance(source, bytes) else source.stat().st_size


def opened(source: Source) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


@contextmanager
def in_background(work: Callable[[Any], object]) -> Iterator[Callable[[Any], None]]:
    """Gives a function that has another thread do `work`, in order and at most two calls behind."""
    pending: deque[Future[object]] = deque()

    def submit(argument: object) -> None:
        pending.append(thread.submit(work, argument))
        if len(pending) > 2:
            pending.popleft().result()

    with ThreadPoolExecutor(1) as thread:
        yield submit
        for each in pending:
            each.result()


class RunningDigest:
    """The SHA-256 of a source, from bytes that are read anyway, as long as those come in order."""

    def __init__(self, source: Source) -> None:
        self._digest = hashlib.sha256()
        self._stack = ExitStack()
        self._file = self._stack.enter_context(opened(source))
        self._update = self._stack.enter_context(in_background(self._digest.update))

    def note(self, position: int, data: memoryview) -> None:
        if -len(data) < (gap := position - self._file.tell()) <= BLOCK_BYTES:
            self._update(self._file.read(max(0, gap)) + data[max(0, -gap) :])
            self._file.seek(position + len(data))

    def finish(self) -> str:
        """Reads what has not been noted."""
        with self._stack:
            while block := self._file.read(BLOCK_BYTES):
                self._update(block)
        return self._digest.hexdigest()


@contextmanager
def open_zip(source: Source) -> Iterator[zipfile.ZipFile]:
    with opened(source) as file:
        try:
            archive = zipfile.ZipFile(file)
        except DAMAGE as error:
            raise Failure(f"the zip file is damaged: {error}") from None
        with archive:
            yield archive


@contextmanager
def zip_member(archive: zipfile.ZipFile, name: str, beside: Path) -> Iterator[Stream]:
    info = archive.getinfo(name)
    require_space_to_unpack(info.file_size, beside)
    # `zipfile` puts no bound on what it unpacks of bzip2, so it is asked only for the stored bytes.
    # bzip2 has a checksum of its own.
    stored = copy.copy(info)
    if is_bzip2 := info.compress_type == zipfile.ZIP_BZIP2:
        stored.compress_type = zipfile.ZIP_STORED
        stored.file_size = info.compress_size
        del stored.CRC
    try:
        file = archive.open(stored)
    except (*DAMAGE, RuntimeError) as error:
        raise Failure(f"the zip file is damaged, or cannot be read: {error}") from None
    with file:
        if is_bzip2:
            yield Stream(Concatenated(file, "bzip2", info.file_size), "zip file")
        else:
            is_lzma = info.compress_type == zipfile.ZIP_LZMA
            yield Stream(file, "zip file", _LZMA_PIECE_BYTES if is_lzma else BLOCK_BYTES)
