"""Reads and writes datasets past HDF5's filter pipeline. src/direct/ does the work."""
