"""Reads a finished copy back, and compares it with its source.

It must not share the copier's blind spots, so it takes another route to everything:

| | The copier | The check |
|---|---|---|
| Links | iterates over each group | has HDF5 visit the whole file |
| Attributes | iterates over names | opens by index, and consults the object's header |
| The input's values | decodes chunks itself | has HDF5 read some chunks too, as they are copied |
| The output's values | hashes and writes them | reads all through HDF5, and compares the hashes |
| Written chunks | trusts a list | proves that list complete in both files |
| References | looks up addresses | has HDF5 follow them |
"""
