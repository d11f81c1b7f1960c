"""A numcodecs codec, for Zarr format 2. A chunk is the same bytes as in HDF5.

zarr.create_array(store, data=data, zarr_format=2, compressors=deltarice.numcodecs.Codec())
"""

from typing import Any

import numpy as np

try:
    from numcodecs import abc, compat
except ImportError as error:
    raise ImportError(
        "deltarice.numcodecs needs numcodecs: pip install 'deltarice[zarr]'"
    ) from error

from . import _configuration
from ._codec import decode, encode, raw_bytes
from ._filters import Adaptive, DeltaRice

__all__ = ["Codec"]


class Codec(abc.Codec):
    """Adaptive by default, and classic if given a `DeltaRice`."""

    codec_id = _configuration.NAME

    def __init__(self, filter: DeltaRice | Adaptive | None = None) -> None:
        self.filter = _configuration.checked(filter)

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **_configuration.to_json(self.filter)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Codec":
        return cls(_configuration.from_json({key: config[key] for key in config if key != "id"}))

    def encode(self, buf: Any) -> bytes:
        array = compat.ensure_ndarray(buf)
        # The bytes are taken in memory order.
        return encode(
            array.T if array.flags.f_contiguous and not array.flags.c_contiguous else array,
            self.filter,
        )

    def decode(self, buf: Any, out: Any = None) -> Any:
        chunk = raw_bytes(compat.ensure_ndarray(buf))
        shape = None if out is None else (compat.ensure_ndarray(out).nbytes,)
        return compat.ndarray_copy(decode(chunk, self.filter, dtype=np.uint8, shape=shape), out)

    def __repr__(self) -> str:
        return f"Codec({self.filter!r})"
