"""`import` and `export` on the command line, and the advice to use `import`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from ..failure import Failure, blame, printable
from ..imports import kinds
from ..imports.raw import Layout
from ..imports.run import import_file
from ..plan.decide import Settings
from ..report import Report
from .report import conversion_text, problem_lines, size_text

# A shorter file is too short to tell text from samples.
_FEWEST_RAW_BYTES = 32
_NAMES = {"npy": "a NumPy file", "wav": "a WAV file", "zip": "a zip archive"}


def run_import(arguments: Namespace, settings: Settings) -> Report:
    layout = Layout(**{field.name: getattr(arguments, field.name) for field in fields(Layout)})
    return import_file(arguments.input, arguments.output, layout, settings)


def import_text(report: Report) -> list[str]:
    """The report of `import`. It starts with the type and shape,
    in which a wrong layout is easy to see.
    """
    forms = (
        f"{entry['name']}: {entry['dtype'][:60]}, shape {tuple(entry['shape'])}"
        for entry in report["datasets"]
    )
    shared = (
        f"warning: the fragment {path} was read, though it lies outside the dirfile's folder"
        for path in report["shared_fragments"]
    )
    chosen = (
        f"{entry['name']}: the adaptive format saves over 10% here, but the original filter cannot "
        "read it: -m or --taps gives the classic format"
        for entry in report["datasets"]
        if "smaller_than_classic" in entry
    )
    return [*map(printable, [*forms, *shared, *chosen]), *conversion_text(report)]


def export_text(report: Report) -> list[str]:
    check = ", with the SHA-256 of the source" * report["sha256_checked"]
    return [
        *problem_lines(report),
        f"{printable(report['output'])}: {size_text(report['bytes_after'])} as "
        f"{report['format']}{check}",
    ]


def advise(path: Path) -> None:
    """Refuses a file that is not HDF5, by saying what it is and what to do with it."""
    with blame(path):
        with path.open("rb") as file:
            head = file.read(kinds.HEAD_BYTES)
            suffix = path.suffix.lower()
        if compression := kinds.compression_of(head, suffix):
            raise Failure(
                f"it is not an HDF5 file but a {compression} stream: unpack it, or for samples "
                "use `deltarice import`"
            )
        if (
            name := "a slim file"
            if suffix == ".slm"
            else _NAMES.get(kinds.readable_kind(head) or "")
        ):
            which = "for a dirfile or NumPy arrays, " * (name == _NAMES["zip"])
            raise Failure(f"it is not an HDF5 file but {name}: {which}use `deltarice import`")
        if other := kinds.other_kind(head):
            raise Failure(f"it is not an HDF5 file but {other}")
        if len(head) >= _FEWEST_RAW_BYTES and suffix not in (".h5", ".hdf5", ".lh5"):
            raise Failure("it is not an HDF5 file: for raw samples, use `deltarice import`")
