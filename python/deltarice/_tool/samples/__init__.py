"""Moves and scans the values of a dataset: calls into Rust, and the path through HDF5."""
