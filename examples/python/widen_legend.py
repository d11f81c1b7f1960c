"""Repairs a file that `--decode-legend` of release 0.1.0 left with 16-bit waveforms.

    python widen_legend.py FILE 'ch*/raw/waveform_*/values'

The datasets that match become int32, which is what legend-lh5io's decoders give. It changes FILE in
place, so keep a copy until it has finished.
"""

import sys
from fnmatch import fnmatchcase

import h5py
import numpy as np

import deltarice


def widen(file: h5py.File, name: str) -> None:
    narrow = file[name]
    wide = file.create_dataset(
        None,
        narrow.shape,
        np.int32,
        maxshape=narrow.maxshape,
        chunks=narrow.chunks or True,
        compression=deltarice.Adaptive(),
    )
    for where in wide.iter_chunks() if wide.size else ():
        wide[where] = narrow[where]
    wide.attrs.update(narrow.attrs)
    del file[name]
    file[name] = wide


def main(path: str, pattern: str) -> None:
    with h5py.File(path, "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            is_narrow = isinstance(item, h5py.Dataset) and item.dtype in (np.int16, np.uint16)
            if is_narrow and fnmatchcase(name, pattern.strip("/")):
                widen(file, name)
                print(f"widened {name}")


if __name__ == "__main__":
    main(*sys.argv[1:])
