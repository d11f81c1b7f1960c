"""Reads files of several bzip2 or xz streams to their very end.

The standard library's readers take a later stream that they cannot read for the end of the file.
"""

import bz2
import io
import lzma
from typing import IO

_PIECE_BYTES = 1 << 16
_XZ_PADDING_UNIT = 4


class Concatenated(io.RawIOBase):
    """What all the streams of `file` decompress to. `compression` is "bzip2" or "xz".

    If `size` is given, it must come to just that.
    """

    def __init__(
        self, file: IO[bytes] | io.RawIOBase, compression: str, size: int | None = None
    ) -> None:
        self._left = size
        self._file = file
        self._is_xz = compression == "xz"
        self._decompressor = self._new_decompressor()

    def _new_decompressor(self) -> bz2.BZ2Decompressor | lzma.LZMADecompressor:
        return lzma.LZMADecompressor() if self._is_xz else bz2.BZ2Decompressor()

    def _piece(self) -> bytes:
        return self._file.read(_PIECE_BYTES) or b""

    def _after_padding(self) -> bytes:
        """The start of the next stream, or nothing at the end of the file."""
        piece = self._decompressor.unused_data or self._piece()
        padding = 0
        while self._is_xz and piece.startswith(b"\0"):
            rest = piece.lstrip(b"\0")
            padding += len(piece) - len(rest)
            piece = rest or self._piece()
        if padding % _XZ_PADDING_UNIT:
            raise EOFError(f"its padding of {padding} bytes is not a multiple of four")
        return piece

    def read(self, size: int = -1, /) -> bytes:
        data = self._decompressed(size)
        if self._left is not None:
            self._left -= len(data)
            if self._left < 0 or (self._left and not data):
                raise EOFError("it does not have the size that it declares")
        return data

    def _decompressed(self, size: int) -> bytes:
        while True:
            piece = b""
            if self._decompressor.eof:
                if not (piece := self._after_padding()):
                    return b""
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (piece := self._piece()):
                raise EOFError("it ends in the middle of a stream")
            if data := self._decompressor.decompress(piece, size):
                return data
