"""Remembers how each output of a folder was made, so that a rerun skips only what it would write.

Each output has a record of its own, so that jobs need no lock. It is written before the output gets
its name, so that a kill leaves no output without one.
"""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

from ... import FILTER_ID
from ..._datasets import pipeline
from ..._native import sync
from ..atomic import short_name
from ..failure import Failure
from ..h5.input import open_input
from ..h5.mirror import Mirror
from ..h5.walk import dataset_paths, open_dataset

FOLDER = ".deltarice-records"

# The resolutions with which disks keep times.
_CLOCK_TICKS_NS = 1, 100, 10**3, 10**6, 10**7, 10**9, 2 * 10**9


def _needs_hdf5plugin(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_input(path) as file:
        datasets = (open_dataset(file, name) for name in dataset_paths(file))
        used = {number for dataset in datasets for number, _ in pipeline(dataset)}
    return any(
        number > h5py.h5z.FILTER_RESERVED for number in used - {FILTER_ID, h5py.h5z.FILTER_LZF}
    )


@dataclass
class Record:
    """Take it before the work starts, so that an input that changes meanwhile does not match."""

    mirror: Mirror
    options: str

    def __post_init__(self) -> None:
        self._input, self.target = self.mirror.source.stat(), self.mirror.target
        self._path = self.target.parent / FOLDER / short_name(self.target.name)

    def _fields(self, output: os.stat_result, is_salvaged: bool = False) -> dict[str, object]:
        given = self._input
        return {
            "options": self.options,
            "salvaged": is_salvaged,
            "hdf5plugin": "hdf5plugin" in sys.modules,
            "input": [given.st_size, given.st_mtime_ns],
            "output": output.st_size,
            # These change when a file is replaced, but also when it is restored or protected.
            "identities": [given.st_ino, given.st_ctime_ns, output.st_ino],
            # The names of other files depend on where the folders lie.
            "roots": [*map(os.path.realpath, (self.mirror.source_root, self.mirror.target_root))],
        }

    def write(self, output: Path, is_salvaged: bool = False) -> None:
        self._path.parent.mkdir(exist_ok=True)
        self._path.write_text(json.dumps(self._fields(output.stat(), is_salvaged)))
        sync(self._path)

    def require_finished(self, difference: Callable[[], str | None]) -> None:
        """Fails unless the output is what this run would write. `difference` compares the files."""
        found = None
        with suppress(FileNotFoundError, ValueError):
            found = json.loads(self._path.read_bytes())
        if not isinstance(found, dict):
            raise Failure("there is no record of how it was made")
        made, time = self.target.stat(), self._input.st_mtime_ns
        causes = {
            "input": "it was made from another input, or its input has changed since",
            "salvaged": "it was salvaged, and has fill values in place of lost data",
            "options": "it was made by another command, or with other options",
            "output": "it has been changed since it was made",
        }
        expected = self._fields(made)
        for key, cause in causes.items():
            if found.get(key) != expected[key]:
                raise Failure(cause)
        if all(made.st_mtime_ns != time // tick * tick for tick in _CLOCK_TICKS_NS):
            raise Failure(causes["output"])
        had_filters, has_filters = found.pop("hdf5plugin", False), expected.pop("hdf5plugin")
        if has_filters and not had_filters and _needs_hdf5plugin(self.mirror.source):
            raise Failure("it was made without hdf5plugin, which its input's filters need")
        if found != expected and (text := difference()):
            raise Failure(f"it was made from another input or folder, or has been replaced: {text}")
