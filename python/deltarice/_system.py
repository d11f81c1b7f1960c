"""All that differs between operating systems, for the library."""

import ctypes
import sys
from pathlib import Path

import h5py

LIBRARY_NAME = {"win32": "deltarice.dll", "darwin": "libdeltarice.dylib"}.get(
    sys.platform, "libdeltarice.so"
)


def h5py_library() -> ctypes.CDLL:
    """A handle through which the functions of h5py's own HDF5 library instance can be found."""
    if sys.platform != "win32":
        return ctypes.CDLL(h5py.defs.__file__)
    # A wheel of h5py brings its own HDF5, perhaps under a longer name.
    # Otherwise HDF5 is loaded already.
    folder = Path(h5py.__file__).parent
    found = [*folder.glob("hdf5.dll"), *folder.parent.glob("h5py.libs/hdf5-*.dll")]
    return ctypes.CDLL(str(found[0]) if found else "hdf5.dll")
