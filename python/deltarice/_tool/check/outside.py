"""Compares what two files read from other files. Equal names can lead to different data."""

import os
from pathlib import Path

import h5py

from ..failure import Failure, printable
from ..h5.elsewhere import EXTERNAL_FILE, Mirror, NamedFile, find_file

_BLOCK_BYTES = 1 << 20


def other_files(
    old: NamedFile, new: NamedFile, holders: tuple[Path, Path], mirror: Mirror | None
) -> tuple[Path, Path] | None:
    """The files that a name leads to from the input and the output, if they may differ."""
    first, second = (
        find_file(each.kind, each.first_name, holder)
        for each, holder in zip((old, new), holders, strict=True)
    )
    if not first and not second:
        return None
    if not first or not second:
        side = "output" if first else "input"
        raise Failure(f"the {side} cannot find its {new.kind} {printable(new.name)}")
    if first.samefile(second):
        return None
    # When a whole folder is verified, that file and its copy get a comparison of their own.
    if mirror and (found := second.resolve()).is_relative_to(root := mirror.target_root.resolve()):
        twin = mirror.source_root / found.relative_to(root)
        is_converted = new.kind == EXTERNAL_FILE and h5py.is_hdf5(first)
        if twin.exists() and twin.samefile(first) and not is_converted:
            return None
    return first, second


def compare_external(dataset: h5py.Dataset, name: str, first: Path, second: Path) -> None:
    """Compares the bytes that `dataset` takes from its external file `name`."""
    dcpl = dataset.id.get_create_plist()
    left = (dataset.size or 0) * dataset.id.get_type().get_size()
    with first.open("rb") as one, second.open("rb") as other:
        for each, offset, size in map(dcpl.get_external, range(dcpl.get_external_count())):
            used = min(size, left)
            left -= used
            for at in (
                range(offset, offset + used, _BLOCK_BYTES) if os.fsdecode(each) == name else ()
            ):
                count = min(_BLOCK_BYTES, offset + used - at)
                one.seek(at)
                other.seek(at)
                if one.read(count) != other.read(count):
                    raise Failure(f"its external file {printable(name)} has other values")
