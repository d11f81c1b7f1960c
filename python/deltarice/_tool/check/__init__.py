"""Reads a finished copy back, and compares it with its source.

It must not share the copier's blind spots, so it takes another route to everything:

| | The copier | The check |
|---|---|---|
| Links | iterates over each group | has HDF5 visit the whole file |
| Attributes | iterates over names | opens by index, and consults the object's header |
| Values | decodes chunks itself, and writes them directly | reads both files through HDF5 |
| Written chunks | trusts a list | proves that list complete in both files |
| References | looks up addresses | has HDF5 follow them |
"""
