"""An array-to-bytes codec for Zarr format 3. A chunk is the same bytes as in HDF5.

zarr.create_array(store, data=data, serializer=deltarice.zarr.Codec(), compressors=None)
"""

import asyncio
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

try:
    from zarr.abc.codec import ArrayBytesCodec
except ImportError as error:
    raise ImportError("deltarice.zarr needs Zarr 3: pip install 'deltarice[zarr]'") from error

from . import _configuration, _native
from ._codec import decode, encode
from ._filters import Adaptive, DeltaRice, decoding_options

__all__ = ["Codec"]


def _stored_dtype(spec: Any) -> np.dtype[Any]:
    """Zarr format 3 leaves the byte order to this codec, which always stores little-endian."""
    dtype: np.dtype[Any] = spec.dtype.to_native_dtype()
    if dtype.hasobject:
        raise ValueError(f"deltarice: the values of {dtype} have no fixed size")
    return dtype.newbyteorder("<")


@dataclass(frozen=True)
class Codec(ArrayBytesCodec):
    """Adaptive by default, and classic if given a `DeltaRice`."""

    filter: DeltaRice | Adaptive
    is_fixed_size = False

    def __init__(self, filter: DeltaRice | Adaptive | None = None) -> None:
        object.__setattr__(self, "filter", _configuration.checked(filter))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Codec":
        return cls(_configuration.from_json(data.get("configuration") or {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": _configuration.NAME, "configuration": _configuration.to_json(self.filter)}

    def evolve_from_array_spec(self, array_spec: Any) -> "Codec":
        _stored_dtype(array_spec)
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("deltarice: a chunk's size depends on its values")

    def _encode_sync(self, chunk: Any, spec: Any) -> Any:
        values = chunk.as_numpy_array().astype(_stored_dtype(spec), copy=False)
        return spec.prototype.buffer.from_bytes(encode(values, self.filter))

    def _decode_sync(self, chunk: Any, spec: Any) -> Any:
        stored = np.ascontiguousarray(chunk.as_numpy_array()).view(np.uint8)
        dtype = _stored_dtype(spec)
        size = _native.decoded_size(decoding_options(self.filter), stored)
        expected = math.prod(spec.shape) * dtype.itemsize
        if size != expected:
            raise ValueError(
                f"deltarice: damaged chunk: it decodes to {size} bytes, and a chunk has {expected}"
            )
        return spec.prototype.nd_buffer.from_numpy_array(
            decode(stored, self.filter, dtype=dtype, shape=spec.shape)
        )

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._encode_sync, chunk_array, chunk_spec)

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._decode_sync, chunk_bytes, chunk_spec)
