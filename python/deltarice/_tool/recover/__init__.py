"""`recover`: mends a copy of a crashed, truncated or damaged file. src/recovery/ does the work."""
