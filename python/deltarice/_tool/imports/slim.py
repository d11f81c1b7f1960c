"""Files of the slim compressor, decoded by the `actslim` package in a process of its own.

On some damage that decoder crashes, or gives too few bytes and no error.
"""

import importlib.util
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from ..failure import Failure
from ..processes import new_process

MAGIC = b"SL"
_HAS_SIZE = 1


def _expand(data: bytes) -> bytes:
    import actslim

    quiet = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):  # The slim decoder prints its complaints as well as raising them.
        os.dup2(quiet, stream)
    os.close(quiet)
    return bytes(actslim.decompress(data))


class Decoder:
    def __init__(self) -> None:
        self._process: ProcessPoolExecutor | None = None

    def close(self) -> None:
        if self._process:
            self._process.shutdown()

    def expand(self, data: bytes) -> bytes:
        if not importlib.util.find_spec("actslim"):
            raise Failure("slim files need the actslim package: pip install 'deltarice[slim]'")
        if not data.startswith(MAGIC) or len(data) < 11:
            raise Failure("it is not a slim file, or is cut short")
        size = None
        if data[6] & _HAS_SIZE:
            # No checksum covers the declared size, and the decoder stops there. Without it, the
            # decoder reads everything.
            size = int.from_bytes(data[7:11], "little")
            data = b"".join([data[:6], bytes([data[6] & ~_HAS_SIZE]), memoryview(data)[11:]])
        self._process = self._process or new_process()
        try:
            raw = self._process.submit(_expand, data).result()
        except BrokenExecutor:
            raise Failure("the slim file is damaged: its decoder crashed") from None
        except (ValueError, RuntimeError, OverflowError) as error:
            raise Failure(f"the slim file is damaged: {error}") from None
        if size is not None and len(raw) % 2**32 != size:
            raise Failure(f"the slim file is damaged: it gives {len(raw)} bytes, not {size}")
        return raw
