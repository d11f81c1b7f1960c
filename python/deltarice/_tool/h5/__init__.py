"""An HDF5 file as h5py shows it: links, types, creation properties and names of other files."""

from contextlib import suppress

# The input may use other common filters, so every process of the command registers them.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401
