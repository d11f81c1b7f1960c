"""`recover`: copies a crashed file, or one with a damaged chunk index, to a clean file."""
