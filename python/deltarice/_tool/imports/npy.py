"""NumPy's `.npy` files."""

import ast
import io
import math
import re
import warnings
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ..._datasets import Shape
from ..failure import Failure
from .conversion import Conversion, spelling
from .parts import Part, Strided, loose_bytes, mapped
from .sources import KEEP_ADVICE, Source, Stream, opened, size_of

# NumPy's own limit of 10,000 is too small for a record of a few hundred fields.
_MOST_HEADER_BYTES = 1 << 20
# Fewer bytes after the array are more likely padding than a recording.
_LEAST_EXTRA_BYTES = 16


def _read_header(source: Source) -> tuple[bytes, Shape, bool, np.dtype[Any]]:
    """The header's bytes, the shape, whether the array is in Fortran order, and the type."""
    with opened(source) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns of headers from Python 2.
        try:
            major, _ = npy_format.read_magic(file)
            if (
                major == 3
            ):  # NumPy has no public reader for this version, which differs in being UTF-8.
                size = int.from_bytes(file.read(4), "little")
                text = ascii(ast.literal_eval(file.read(min(size, _MOST_HEADER_BYTES)).decode()))
                as_version_2 = io.BytesIO(len(text).to_bytes(4, "little") + text.encode())
                found = npy_format.read_array_header_2_0(as_version_2, 10 * _MOST_HEADER_BYTES)
            else:
                read = {1: npy_format.read_array_header_1_0, 2: npy_format.read_array_header_2_0}
                found = read[major](file, _MOST_HEADER_BYTES)
        except Exception as error:  # NumPy lets the errors of Python's own parser through.
            raise Failure(f"its header is damaged ({' '.join(str(error).split())[:200]})") from None
        size = file.tell()
        file.seek(0)
        return file.read(size), *found


def declared_bytes(stream: Stream) -> int:
    """The size of the whole file, by the header with which `stream` starts."""
    header, shape, _, dtype = _read_header(stream.peek(_MOST_HEADER_BYTES + 16))
    if dtype.hasobject:
        raise Failure("it holds Python objects")
    return len(header) + max(0, math.prod(shape)) * dtype.itemsize


def _uncounted_rows(source: Source, end: int, shape: Shape, dtype: np.dtype[Any]) -> int:
    """The whole rows after the array that ends at `end`, unless those bytes are something else."""
    extra, row_bytes = size_of(source) - end, math.prod(shape[1:]) * dtype.itemsize
    if not shape or not row_bytes or extra < _LEAST_EXTRA_BYTES:
        return 0
    with opened(source) as file:
        file.seek(end)
        is_another_array = file.read(6) == npy_format.MAGIC_PREFIX
    return 0 if is_another_array else extra // row_bytes


def read(source: Source, keep_tail: bool, name: str, tail: str) -> tuple[list[Part], bytes]:
    """The parts, and the header."""
    header, shape, is_fortran, dtype = _read_header(source)
    if dtype.hasobject:
        raise Failure("it holds Python objects")
    if min(shape, default=0) < 0 or not dtype.itemsize:
        raise Failure(f"its header is damaged (it gives {shape} of {dtype})")
    end = len(header) + math.prod(shape) * dtype.itemsize
    size = size_of(source)
    if size < end:
        raise Failure("the file is truncated")
    if more := _uncounted_rows(source, end, shape, dtype) * (not is_fortran):
        if not keep_tail:
            raise Failure(
                f"its header counts {shape[0]} rows and the file holds {shape[0] + more}, as after "
                "a recorder was killed: --keep-tail imports all the rows"
            )
        shape = (shape[0] + more, *shape[1:])
        end = len(header) + math.prod(shape) * dtype.itemsize
    if size > end and not keep_tail:
        raise Failure(f"{size - end} bytes follow its array of {end - len(header)}: {KEEP_ADVICE}")

    def array() -> NDArray[Any]:
        flat = mapped(source, dtype, len(header), math.prod(shape))
        return flat.reshape(shape, order="F" if is_fortran else "C")

    attributes: dict[str, object] = {
        "dtype": spelling(dtype),
        "order": "C" if array().flags.c_contiguous else "F",
    }
    samples = Strided(source, len(header), shape, array().strides, Conversion(spelling(dtype)))
    return [
        Part(name, samples, array, attributes),
        *loose_bytes(tail, source, end, size - end),
    ], header


def new_header(dtype: np.dtype[Any], shape: Shape, is_fortran: bool) -> bytes:
    """What `np.save` would write before such an array."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns that it drops h5py's notes on a type.
        fields = {
            "descr": npy_format.dtype_to_descr(dtype),
            "fortran_order": is_fortran,
            "shape": shape,
        }
    for write in npy_format.write_array_header_1_0, npy_format.write_array_header_2_0:
        try:
            write(header := io.BytesIO(), fields)
        except ValueError:  # The header is too long for this version, or is not Latin-1.
            continue
        return header.getvalue()
    text = repr(fields).encode()
    text += b" " * (-(len(text) + 13) % 64) + b"\n"
    return npy_format.magic(3, 0) + len(text).to_bytes(4, "little") + text


def member_names(listed: str) -> list[str]:
    """The names of an archive's arrays, which were joined by line feeds and may hold some too."""
    return re.split(r"(?<=\.npy)\n", listed)
