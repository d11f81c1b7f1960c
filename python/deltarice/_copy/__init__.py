"""Copies an HDF5 file with new storage for some datasets, and checks the copy."""
