"""The command line's grammar."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import DeltaRice
from ..failure import one_line
from ..report import complain

DEFAULT_PICTURE = Path("tune.png")


def _whole_number(text: str) -> int:
    try:
        return int(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def _checked(m: int = 8, taps: tuple[int, ...] = (1,)) -> DeltaRice:
    try:
        return DeltaRice(m, taps=taps)
    except ValueError as error:
        raise argparse.ArgumentTypeError(one_line(error)) from None


def _m(text: str) -> int:
    return _checked(m=_whole_number(text)).m


def _items(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", text.strip().strip("[]()").strip().removesuffix(","))


def _taps(text: str) -> tuple[int, ...]:
    taps = _checked(taps=tuple(map(_whole_number, _items(text)))).taps
    if abs(taps[0]) != 1:
        raise argparse.ArgumentTypeError(
            f"the first tap is {taps[0]}: only 1 or -1 is lossless on any data"
        )
    return taps


def _at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if (value := _whole_number(text)) < least:
            raise argparse.ArgumentTypeError(
                f"{value} is not allowed: there must be at least {least}"
            )
        return value

    return number


# Digitiser and radio users count bits in names such as u16, where NumPy counts bytes or fails.
_IN_BITS = r"(?i)([uif])(8|16|32|64)"
_KINDS = {"u": "uint", "i": "int", "f": "float"}


def _dtype(text: str) -> np.dtype[Any]:
    in_bits = re.fullmatch(_IN_BITS, text.strip())
    meant = in_bits and _KINDS[in_bits[1].lower()] + in_bits[2]
    try:
        dtype = np.dtype(text.strip())
    except (TypeError, ValueError, SyntaxError):
        advice = f": write {meant}" if meant else ", such as int16, '>u2' or float32"
        raise argparse.ArgumentTypeError(f"{text!r} is not a NumPy type{advice}") from None
    if text.strip() in ("u8", "i8", "f16"):
        complain(
            f"warning: --dtype {text} is {dtype}, because NumPy counts bytes: for bits, write "
            f"{meant}"
        )
    if dtype.hasobject or dtype.subdtype or not dtype.itemsize or dtype.kind not in "iufcbV":
        raise argparse.ArgumentTypeError(f"{text!r} is not a type of sample")
    return dtype


def _add_layout(group: Any) -> None:
    group.add_argument("--dtype", type=_dtype, help="the samples' type, as in int16 or '>u2'")
    shape = group.add_mutually_exclusive_group()
    shape.add_argument("--length", type=_at_least(1), metavar="N", help="samples in a record")
    shape.add_argument("--channels", type=_at_least(1), metavar="N", help="interleaved channels")
    for name, where in ("header", "before each record"), ("offset", "at the start of the file"):
        group.add_argument(
            f"--{name}", type=_at_least(0), default=0, metavar="BYTES", help=f"bytes {where}"
        )
    group.add_argument(
        "--keep-tail", action="store_true", help="keep a last record that is cut off"
    )
    group.add_argument(
        "--raw", action="store_true", help="take the bytes as samples, whatever they look like"
    )


def _chunks(text: str) -> tuple[int, ...] | str:
    if (word := text.strip().lower()) in ("keep", "auto"):
        return word
    parts = _items(re.sub(r"\s*[xX\N{MULTIPLICATION SIGN}]\s*", ",", text))
    lengths = tuple(map(_whole_number, parts))
    # "1,024" is more likely one number than two.
    if min(lengths) < 1 or any(part.startswith("0") for part in parts[1:]):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not allowed: give ROWS, a length for each axis as in 32,8192, "
            "'keep' or 'auto'"
        )
    return lengths


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        # Imported late, because it would slow every other command's start.
        from importlib.metadata import version

        print(f"deltarice {version('deltarice')}")
        parser.exit()


def _parse_tune(tune: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    """Parses `tune`'s options in any position,
    which argparse cannot do next to an optional argument.
    """
    after = words[words.index("--plot") + 1 :][:1] if "--plot" in words else []
    # The word after --plot is the picture, unless it is the input.
    inputs = [word for word in words if os.path.isfile(word) and h5py.is_hdf5(word)]
    if after and inputs == after:
        words = [f"--plot={DEFAULT_PICTURE}" if word == "--plot" else word for word in words]
    return tune.parse_intermixed_args(words, argparse.Namespace(command="tune"))


def parse(words: list[str] | None) -> argparse.Namespace:
    # No abbreviations: a later option could make one ambiguous, and break a script.
    parser = argparse.ArgumentParser(
        prog="deltarice",
        description="Lossless compression of waveforms in HDF5 files.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, source: str | None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if source:
            added.add_argument("input", type=Path, metavar="IN", help=source)
        added.add_argument("--json", action="store_true", help="print the report as JSON")
        return added

    file, tree = "an HDF5 file", "an HDF5 file, or a folder of them"
    compress = command("compress", "copy a file, with its waveforms tuned and compressed", tree)
    decompress = command("decompress", "copy a file, without this filter", tree)
    other = "raw binary, .npy, .npz, WAV, slim or a dirfile, perhaps compressed; - for a pipe"
    importing = command("import", "make a compressed HDF5 file from another kind of file", other)
    export = command("export", "give back what import read, or a dataset as raw or .npy", file)
    verify = command("verify", "decode every chunk, and name the bad ones", tree)
    recover = command("recover", "make a clean copy of a crashed, truncated or damaged file", file)
    command("inspect", "show each compressed dataset's options and size", file)
    tune = command("tune", "compare settings, and print the best for h5py, C and h5repack", file)
    command("plugin-path", "print the folder to put in HDF5_PLUGIN_PATH", None).add_argument(
        "--keep-others",
        action="store_true",
        help="print a whole value for the variable, which keeps the plugins that HDF5 finds now",
    )

    for each in (compress, decompress):
        each.add_argument("output", type=Path, metavar="OUT", help="the file or folder to write")
        each.add_argument(
            "--dataset",
            action="append",
            default=[],
            metavar="NAME",
            help="change only this dataset; wildcards work, and it can be repeated",
        )
    for each in (compress, decompress, importing, export, recover, tune):
        each.add_argument("--force", action="store_true", help="replace output that exists")
    for each in (compress, decompress, verify):
        each.add_argument(
            "--jobs", type=_at_least(1), metavar="N", help="for a folder: processes to use"
        )
        each.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="for a folder: a Dask scheduler to run on, or 'local' to start one",
        )
    for each in (compress, importing):
        each.add_argument("-m", "--m", type=_m, help="fix the Rice parameter, a power of two")
        each.add_argument("--taps", type=_taps, help="fix the prefilter, as in --taps=1,-2,1")
        each.add_argument(
            "--adaptive",
            action="store_true",
            help="use the adaptive format for all large numeric data; the original cannot read it",
        )
        each.add_argument(
            "--chunks",
            type=_chunks,
            metavar="ROWS|A,B,...|keep|auto",
            help="the rows in a chunk, its whole shape, the shape that it has, or our own choice",
        )
        checksum = each.add_mutually_exclusive_group()
        checksum.add_argument(
            "--checksum",
            action="store_true",
            help="add fletcher32 even to adaptive datasets, and to those compressed already",
        )
        checksum.add_argument(
            "--no-checksum", action="store_true", help="add no fletcher32 to classic datasets"
        )
    for each in (compress, decompress, importing):
        each.add_argument(
            "--allow-outside",
            action="store_true",
            help="copy the contents of files that lie outside the input folder or dirfile",
        )
    for each in (compress, decompress, export):
        each.add_argument(
            "--salvage",
            action="store_true",
            help="copy all that can be read, with fill values for damaged chunks",
        )
    recover.add_argument("output", type=Path, metavar="OUT", help="the file to write")
    recover.add_argument(
        "--salvage",
        action="store_true",
        help="also keep good rows that lie behind bad ones, with fill values in the gaps",
    )
    compress.add_argument(
        "--dry-run", action="store_true", help="write nothing, and report estimated sizes"
    )
    verify.add_argument(
        "--against",
        type=Path,
        metavar="ORIGINAL",
        help="also compare it with the file or folder that it was made from",
    )
    importing.add_argument("output", type=Path, metavar="OUT", help="the HDF5 file to write")
    _add_layout(importing.add_argument_group("the layout of a raw or slim file"))
    export.add_argument(
        "output", type=Path, metavar="OUT", help="the file to write, or - for stdout"
    )
    export.add_argument("--dataset", metavar="NAME", help="write this dataset's values, in C order")
    export.add_argument(
        "--format", choices=["raw", "npy"], help="with --dataset (default: npy if OUT ends in .npy)"
    )
    decompress.add_argument(
        "--gzip", action="store_true", help="use shuffle and gzip, which every reader has"
    )
    compress.add_argument(
        "--decode-legend",
        action="store_true",
        help="turn waveforms in LEGEND's codecs into ordinary compressed datasets",
    )
    tune.add_argument("name", nargs="?", metavar="DATASET", help="default: all waveform datasets")
    tune.add_argument(
        "--plot",
        nargs="?",
        type=Path,
        const=DEFAULT_PICTURE,
        metavar="PICTURE",
        help="draw the four largest datasets (default: tune.png)",
    )

    words = sys.argv[1:] if words is None else words
    arguments = _parse_tune(tune, words[1:]) if words[:1] == ["tune"] else parser.parse_args(words)
    if arguments.command == "export" and arguments.format and arguments.dataset is None:
        export.error("--format needs --dataset: an import comes back in its own format")
    if arguments.command == "export" and arguments.salvage and arguments.dataset is None:
        export.error("--salvage needs --dataset: an import comes back whole or not at all")
    if getattr(arguments, "adaptive", False) and (arguments.m or arguments.taps):
        commands.choices[arguments.command].error("--adaptive has no m or taps to fix")
    if arguments.command == "import":
        if arguments.header and not (arguments.length or arguments.channels):
            importing.error("--header needs --length or --channels, to say what a record is")
        if arguments.chunks == "keep":
            importing.error("the input has no chunks to keep")
    return arguments
