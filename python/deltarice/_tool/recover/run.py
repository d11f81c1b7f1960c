"""Writes the clean copy of a crashed or damaged file, and checks it."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ..atomic import atomic_output, hidden_beside
from ..check.compare import compare_files
from ..copy.copy import copy_file
from ..failure import Failure, blame, caught, require
from ..h5.input import open_input, require_file
from ..h5.walk import dataset_paths, links, open_dataset
from ..report import Report, name_of, progress_bar
from ..system import is_open_for_writing
from .chunks import has_readable_index
from .image import Image
from .survey import Survey

_NOT_SWMR = (
    "it is not marked as open under SWMR, so nothing guarantees that flushed rows have survived: "
    "the output has what can be read"
)


def _add_chunks(survey: Survey, path: Path) -> None:
    # With no chunk cache, a full disk fails the write and not some later close.
    with h5py.File(path, "r+", rdcc_nbytes=0) as file:
        for name in survey.unreadable:
            file.id.unlink(name)
        for name, transplant in survey.transplants.items():
            with blame(name):
                dataset = open_dataset(file, name).id
                if dataset.shape != transplant.chunks.shape:
                    dataset.set_extent(transplant.chunks.shape)
                for offset, mask, chunk in transplant.stored():
                    dataset.write_direct_chunk(offset, chunk, mask)
    with open_input(path) as file:
        for name, transplant in survey.transplants.items():
            with blame(name):
                dataset = open_dataset(file, name).id
                require(dataset.shape == transplant.chunks.shape, "shape")
                for offset, mask, chunk in transplant.stored():
                    require(dataset.read_direct_chunk(offset) == (mask, chunk), "chunks")


def _write_clean_copy(
    source_path: Path, path: Path, *, salvage: bool, has_crashed: bool, show_progress: bool
) -> tuple[Survey, list[str]]:
    """Returns what was found, and warnings."""
    with (
        io.FileIO(source_path) as raw,
        progress_bar("recovering", None, show_progress) as progress,
    ):
        survey = Survey(image := Image(source_path, raw), salvage, has_crashed, progress)
        with image.open(survey.patches, []) as crashed:
            survey.run(crashed)
            unreadable = [crashed.userblock_size + each for each in survey.unreadable.values()]
            with image.open(survey.patches | survey.detaching, unreadable) as source:
                warnings = copy_file(source, links(source), path, survey.edits, progress).warnings
                with open_input(path) as copy:
                    compare_files(source, copy, survey.edits, progress)
            _add_chunks(survey, path)
    return survey, warnings


def recover(source: Path, target: Path, force: bool, salvage: bool) -> Report:
    with blame(source):
        require_file(source)
        if is_open_for_writing(source):
            raise Failure("a program still has it open for writing: stop that program first")
        before = source.stat()
        with atomic_output(source, target, force) as partial:
            survey, warnings = _write_clean_copy(
                source, partial, salvage=salvage, has_crashed=True, show_progress=True
            )
            after = source.stat()
            if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
                raise Failure("a program is still writing it: stop that program first")
    return {
        "file": name_of(source),
        "output": name_of(target),
        "swmr": survey.image.is_swmr,
        "datasets": survey.datasets,
        "good_rows_behind": sum(entry["good_rows_behind"] for entry in survey.datasets),
        "lost": survey.lost,
        "unreadable": survey.lost_objects,
        "warnings": [_NOT_SWMR] * (not survey.image.is_swmr) + warnings,
    }


def _has_readable_indexes(file: h5py.File) -> bool:
    with caught(Failure):
        datasets = (open_dataset(file, path) for path in dataset_paths(file))
        return all(has_readable_index(dataset) for dataset in datasets if dataset.chunks)
    return False


@contextmanager
def open_for_salvage(
    path: Path, folder: Path | None, salvage: bool
) -> Iterator[tuple[h5py.File, list[Report]]]:
    """Opens a file. With `salvage` and a damaged chunk index, it gives a temporary copy in `folder`
    instead, with fill values for the chunks that are lost, and a list of those.
    """
    with open_input(path) as file:
        if not salvage or _has_readable_indexes(file):
            yield file, []
            return
    with hidden_beside((folder or Path(tempfile.gettempdir())) / path.name, 0o600) as copy:
        survey, _ = _write_clean_copy(
            path, copy, salvage=True, has_crashed=False, show_progress=False
        )
        for each in survey.lost_objects[:1]:
            raise Failure(f"{each['name']}: {each['cause']}; `deltarice recover` copies the rest")
        with open_input(copy) as file:
            yield file, survey.lost
