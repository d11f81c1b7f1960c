"""`export`: gives back what `import` read, or any dataset as raw binary or `.npy`."""

import hashlib
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from ..atomic import atomic_folder, atomic_output
from ..failure import Damaged, Failure, blame, printable
from ..h5 import values
from ..h5.walk import dataset_paths, open_dataset, select
from ..recover.run import open_for_salvage
from ..report import Progress, Report, bytes_of, name_of, progress_bar
from ..samples.blocks import read_in_order
from ..samples.damage import advising_salvage, samples_of
from ..samples.scan import scan
from ..samples.sources import DatasetSamples
from ..samples.virtual import SourceCheck
from ..system import end_quietly_on_a_closed_pipe
from . import npy, rebuild
from .dirfile.plain_copy import PlainCopy
from .rebuild import Bytes, as_bytes
from .sources import in_background

STDOUT = Path("-")


class _Export:
    def __init__(
        self, path: Path, file: h5py.File, target: Path, force: bool, progress: Progress
    ) -> None:
        self.path = path
        self.file = file
        self.target = target
        self.force = force
        self.progress = progress
        self.scratch = Path(tempfile.gettempdir()) if target == STDOUT else target.parent
        self.size = 0
        self.is_checked = True
        self.warnings: list[str] = []
        self.lost: list[Report] = []

    @contextmanager
    def output(self) -> Iterator[IO[bytes]]:
        if self.target != STDOUT:
            with (
                atomic_output(self.path, self.target, self.force) as partial,
                partial.open("wb") as out,
            ):
                yield out
        elif sys.stdout.isatty():
            raise Failure("- writes bytes to a pipe, and this is a terminal")
        else:
            end_quietly_on_a_closed_pipe()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()

    def pour(self, blocks: Iterable[Bytes], out: IO[bytes], sha256: object) -> None:
        """Writes the blocks, and checks them against the digest, if `import` recorded one."""
        digest = hashlib.sha256()
        with in_background(digest.update) as hash_, in_background(out.write) as write:
            for block in blocks:
                if sha256:
                    hash_(block.data)
                write(block.data)
                self.size += len(block)
                self.progress(len(block))
        self.is_checked &= bool(sha256)
        if sha256 and digest.hexdigest() != sha256:
            raise Failure(
                "the bytes do not have the SHA-256 that `import` recorded: it has been changed "
                "or damaged since"
            )

    def single_file(self) -> None:
        with self.output() as out:
            blocks = rebuild.single_file(self.file, DatasetSamples, self.scratch)
            self.pour(blocks, out, self.file.attrs.get("source_sha256"))
        if not self.is_checked and self.file.attrs["source_format"] == "npy":
            self.warnings.append(
                "its header was not kept, so it is written as NumPy writes it today"
            )

    def member(self, name: str, out: IO[bytes]) -> None:
        sha256 = rebuild.dataset_in(self.file, name).attrs.get("source_sha256")
        self.pour(rebuild.member(self.file, name, DatasetSamples, self.scratch), out, sha256)

    def npz(self) -> None:
        with self.output() as out, zipfile.ZipFile(out, "w") as archive:
            for name in npy.member_names(self.file.attrs["members"]):
                with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as inner:
                    self.member(name.removesuffix(".npy"), inner)
        self.warnings.append(
            "each array has its source's bytes, but the zip around them is a new one"
        )

    def dirfile(self) -> None:
        if self.target == STDOUT:
            raise Failure(
                "a dirfile is a folder, and cannot go to a pipe: --dataset writes one field"
            )
        kept = {name_of(name): _data(value) for name, value in self.file.attrs.items()}
        copy = PlainCopy(kept)
        with atomic_folder(self.path, self.target) as folder:
            for path in [*copy.texts, *copy.fields]:
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                with (folder / path).open("xb") as out:
                    if path in copy.texts:
                        self.size += out.write(copy.texts[path])
                    else:
                        self.member(copy.fields[path], out)
        encodings = {
            rebuild.dataset_in(self.file, name).attrs.get("source_encoding", "none")
            for name in copy.fields.values()
        }
        self.warnings += copy.warnings
        self.say_decoded(", ".join(sorted(encodings - {"none"})))

    def say_decoded(self, encoding: object) -> None:
        if encoding:
            self.warnings.append(
                "these are not the source's bytes, but what they decoded to: the source was "
                f"{printable(encoding)}"
            )

    def imported(self) -> str:
        """Writes what `import` read, and returns its format."""
        kind = str(self.file.attrs.get("source_format"))
        ways = dict.fromkeys(["raw", "slim", "npy", "wav"], self.single_file)
        if not (way := (ways | {"npz": self.npz, "dirfile": self.dirfile}).get(kind)):
            raise Failure(
                "`deltarice import` did not make it: name a dataset to write with --dataset"
            )
        way()
        self.say_decoded(self.file.attrs.get("source_encoding", "slim" * (kind == "slim")))
        if not self.is_checked:
            self.warnings.append(
                "the release that imported it recorded no SHA-256 to check against"
            )
        return kind

    def dataset(self, pattern: str, as_npy: bool, salvage: bool) -> None:
        path, *others = sorted(select(self.file, [pattern], dataset_paths(self.file)))
        if others:
            raise Failure(
                f"{len(others) + 1} datasets match '{printable(pattern)}', and one is needed"
            )
        with advising_salvage(salvage), blame(path), ExitStack() as open_sources:
            dataset = open_dataset(self.file, path)
            if dataset.shape is None or not values.is_self_contained(dataset.id.get_type()):
                raise Failure("it is not an array of values of a fixed size")
            sources = SourceCheck(open_sources)
            losses = sources.losses(dataset)
            self.warnings += sources.warnings
            if losses and not salvage:
                raise Damaged(losses[0].cause)
            losses += scan(dataset) if salvage else []
            self.lost = [each for each in self.lost if each["dataset"] == name_of(path)]
            self.lost += [loss.entry(name_of(path)) for loss in losses]
            samples = samples_of(dataset, losses)
            blocks: Iterable[Bytes] = map(as_bytes, read_in_order(samples, self.scratch))
            if as_npy and _has_unused_bits(dataset):
                blocks = (_with_all_bits(block, dataset) for block in blocks)
            with self.output() as out:
                self.size += out.write(_npy_header(dataset)) if as_npy else 0
                self.pour(blocks, out, None)


def _data(value: object) -> bytes:
    return value.tobytes() if isinstance(value, np.void) else bytes_of(str(value))


def _has_unused_bits(dataset: h5py.Dataset) -> bool:
    """Whether its type is an integer with a reduced precision, such as a 14-bit ADC's."""
    stored = dataset.id.get_type()
    return stored.get_class() == h5py.h5t.INTEGER and stored.get_precision() < 8 * stored.get_size()  # type: ignore[no-any-return]


def _with_all_bits(block: Bytes, dataset: h5py.Dataset) -> Bytes:
    block, dtype = block.copy(), dataset.dtype
    h5py.h5t.convert(
        dataset.id.get_type(), h5py.h5t.py_create(dtype), block.size // dtype.itemsize, block
    )
    return block


def _npy_header(dataset: h5py.Dataset) -> bytes:
    dtype = dataset.dtype
    stored = dataset.id.get_type()
    # Text may differ in its padding. Other types that NumPy lacks would need converting.
    if dtype.itemsize != stored.get_size() or (
        dtype.kind in "iuf"
        and not _has_unused_bits(dataset)
        and h5py.h5t.py_create(dtype, logical=True) != stored
    ):
        raise Failure("NumPy has no type with the same bytes: write it as raw binary")
    return npy.new_header(dtype.base, dataset.shape + dtype.shape, False)


def export(
    path: Path, target: Path, dataset: str | None, format: str | None, force: bool, salvage: bool
) -> Report:
    with (
        blame(path),
        open_for_salvage(path, None if target == STDOUT else target.parent, salvage) as (
            file,
            lost,
        ),
        progress_bar("writing", None, True) as progress,
    ):
        run = _Export(path, file, target, force, progress)
        run.lost = lost
        run.is_checked = dataset is None
        if dataset is None:
            format = run.imported()
        else:
            format = format or ("npy" if target.suffix.lower() == ".npy" else "raw")
            run.dataset(dataset, format == "npy", salvage)
        return {
            "file": name_of(path),
            "output": name_of(target),
            "format": format,
            "bytes_before": path.stat().st_size,
            "bytes_after": run.size,
            "sha256_checked": run.is_checked,
            "lost": run.lost,
            "warnings": run.warnings,
        }
