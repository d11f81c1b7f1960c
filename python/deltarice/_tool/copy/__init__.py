"""Copies an HDF5 file object by object, with new storage for some datasets."""
