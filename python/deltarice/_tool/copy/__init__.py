"""Copies an HDF5 file with new storage for some datasets, and checks the copy."""

from contextlib import suppress

# The input may use other common filters, so every process of the command registers them.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401
