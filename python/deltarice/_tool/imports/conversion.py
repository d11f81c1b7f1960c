"""The types in which imported values are stored, and conversion from a file's bytes and back."""

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np
from h5py import h5t
from numpy.typing import NDArray

from ..failure import Failure
from ..h5.values import Values

INT24 = "<i3"
"""The spelling of three-byte integers, which NumPy lacks. They are stored as int32."""


def spelling(dtype: np.dtype[Any]) -> str:
    return str(dtype) if dtype.names else dtype.str


def _storable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A type of the same layout that HDF5 has: times as their counts, and Unicode as UTF-8."""
    if dtype.names:
        formats, offsets = zip(*(dtype.fields[name][:2] for name in dtype.names), strict=True)  # type: ignore[index]
        fields = {
            "names": dtype.names,
            "formats": list(map(_storable, formats)),
            "offsets": offsets,
        }
        return np.dtype({**fields, "itemsize": dtype.itemsize})  # type: ignore[call-overload, no-any-return]
    if dtype.subdtype:
        return np.dtype((_storable(dtype.base), dtype.shape))
    if dtype.kind in "mM":
        return np.dtype(f"{dtype.str[0]}i8")
    return h5t.string_dtype("utf-8", dtype.itemsize) if dtype.kind == "U" else dtype


def _texts(
    unicode: NDArray[Any], utf8: NDArray[Any]
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Each Unicode field of an array, with the same field of its stored form."""
    if unicode.dtype.kind == "U":
        yield unicode, utf8
    for name in unicode.dtype.names or ():
        yield from _texts(unicode[name], utf8[name])


class Conversion:
    """Converts arrays of raw bytes in either direction. The array passed in may be changed."""

    def __init__(self, spelled: str) -> None:
        self.spelled = spelled
        if spelled == INT24:
            self.original: np.dtype[Any] = np.dtype("V3")
            self.stored: np.dtype[Any] = np.dtype("<i4")
        else:
            self.original = np.dtype(ast.literal_eval(spelled) if spelled[0] in "[{(" else spelled)
            self.stored = _storable(self.original)
        # The classic format needs little-endian samples.
        self.is_byte_swapped = spelled in (">i2", ">u2")
        if self.is_byte_swapped:
            self.stored = self.stored.newbyteorder("<")
        try:
            self.datatype = h5t.py_create(self.stored, logical=True)
        except (TypeError, ValueError):
            raise Failure(f"HDF5 has no type for {spelled}") from None
        if len(self.datatype.encode()) > 65000:
            raise Failure("its records have too many fields: HDF5 has 64 kB for describing a type")

    def to_stored(self, values: Values) -> Values:
        if self.spelled == INT24:
            wide = np.zeros((values.size, 4), np.uint8)
            wide[:, 1:] = values.reshape(-1).view(np.uint8).reshape(-1, 3)
            signed: Values = (wide.view("<i4") >> 8).astype("<i4").view("V4")
            return signed.reshape(values.shape)
        if self.is_byte_swapped:
            values.view(np.uint16).byteswap(inplace=True)
        for unicode, utf8 in _texts(values.view(self.original), values.view(self.stored)):
            utf8[...] = np.char.encode(unicode, "utf-8", "surrogatepass")
        return values

    def to_original(self, values: Values) -> Values:
        if self.spelled == INT24:
            narrow = values.reshape(-1).view(np.uint8).reshape(-1, 4)[:, :3]
            return np.ascontiguousarray(narrow).view("V3").reshape(values.shape)
        if self.is_byte_swapped:
            values.view(np.uint16).byteswap(inplace=True)
        for unicode, utf8 in _texts(values.view(self.original), values.view(self.stored)):
            unicode[...] = np.char.decode(utf8, "utf-8", "surrogatepass")
        return values
