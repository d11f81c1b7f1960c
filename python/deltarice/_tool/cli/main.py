"""Runs a command, prints its report, and sets the exit status."""

import json
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..atomic import abandon, remove_partials
from ..check.verify import verify
from ..convert import convert
from ..failure import Failure, HDF5Failure, printable
from ..h5.input import RECOVER, NotHDF5
from ..h5.mirror import Mirror
from ..plan.decide import Settings
from ..plan.legend import require_lh5io
from ..recover.run import recover
from ..report import Report, complain
from ..system import STOP_SIGNALS, end_quietly_on_a_closed_pipe, is_under_nohup
from .arguments import parse
from .inspect import inspect, inspection_text
from .plugin_path import plugin_path
from .recover import recovery_text
from .report import conversion_text, tree_text, verification_text
from .tune import tune, tuning_text

ToText = Callable[[Report], list[str]]


def _settings(arguments: Namespace) -> Settings:
    given = {
        name: value for name, value in vars(arguments).items() if name in Settings.__annotations__
    }
    if given.get("decode_legend"):
        require_lh5io()
    datasets = tuple(getattr(arguments, "dataset", None) or ())
    return Settings(decompress=arguments.command == "decompress", datasets=datasets, **given)


def _run(arguments: Namespace) -> tuple[Report, ToText]:
    if arguments.command == "plugin-path":
        path = plugin_path(arguments.keep_others)
        return {"plugin_path": path}, lambda _: [path]
    if arguments.command == "inspect":
        return inspect(arguments.input), inspection_text
    if arguments.command == "tune":
        return tune(arguments.input, arguments.name, arguments.plot, arguments.force), tuning_text

    # Imported late, so that the other commands start sooner.
    if arguments.command == "export":
        from ..imports.export import export
        from .importing import export_text

        options = arguments.dataset, arguments.format, arguments.force, arguments.salvage
        return _finish(
            export(arguments.input, arguments.output, *options), arguments.output
        ), export_text

    if arguments.command == "recover":
        report = recover(arguments.input, arguments.output, arguments.force, arguments.salvage)
        return _finish(report, arguments.output), recovery_text

    settings = _settings(arguments)
    output = getattr(arguments, "output", None)
    if arguments.command == "import":
        from .importing import import_text, run_import

        return _finish(run_import(arguments, settings), arguments.output), import_text
    against = getattr(arguments, "against", None)
    if against and os.path.exists(arguments.input) and against.is_dir() != arguments.input.is_dir():
        kind = "folder" if arguments.input.is_dir() else "file"
        raise Failure(f"--against must name a {kind}, and {printable(against)} is not one")
    if os.path.isdir(arguments.input):
        if arguments.command == "compress" and os.path.isfile(arguments.input / "format"):
            complain(
                "warning: this folder looks like a dirfile: `deltarice import` compresses those"
            )
        from .folders import run_folder

        return run_folder(arguments, output, settings), tree_text
    if arguments.scheduler and os.path.exists(arguments.input):
        raise Failure("--scheduler shares out the files of a folder, and the input is not one")
    if output is None:
        mirror = against and Mirror(against, arguments.input, against, arguments.input)
        return _warn(verify(arguments.input, True, mirror=mirror)), verification_text
    try:
        report = convert(arguments.input, output, settings, show_progress=True)
        return _finish(report, output), conversion_text
    except NotHDF5:
        if arguments.command == "compress":
            from .importing import advise

            advise(arguments.input)
        raise


def _finish(report: Report, output: Path) -> Report:
    if not report.get("dry_run"):
        remove_partials(output.parent, [output.name])
    return _warn(report)


def _warn(report: Report) -> Report:
    for warning in report["warnings"]:
        complain(f"warning: {warning}")
    return report


def main(words: list[str] | None = None) -> int:
    arguments = parse(words)

    def interrupt(number: int, _frame: object) -> None:
        # A signal handler must not raise, since h5py can swallow the exception, and must not
        # `print`, since a `print` may be in progress.
        with suppress(OSError):  # After SIGHUP there is no terminal.
            os.write(2, b"deltarice: interrupted\n")
        abandon(128 + number)

    for number in STOP_SIGNALS:
        if not is_under_nohup(number):
            signal.signal(number, interrupt)
    # When the data goes to stdout, the report goes to stderr.
    is_piping = arguments.command == "export" and arguments.output == Path("-")
    out = sys.stderr if is_piping else sys.stdout
    if arguments.json and not is_piping:
        # Other filters print their complaints on stdout, where they would spoil the JSON.
        out = open(os.dup(1), "w")  # noqa: SIM115
        os.dup2(2, 1)
    try:
        report, to_text = _run(arguments)
    except Failure as failure:
        if arguments.json:
            print(json.dumps({"error": str(failure)}), file=out, flush=True)
        # A file in HDF5's older format has no flag that shows a crash.
        is_damage = isinstance(failure, HDF5Failure) and not failure.errno
        advice = f". {RECOVER}" * (is_damage and arguments.command not in ("recover", "import"))
        print(f"deltarice: {failure}{advice}", file=sys.stderr, flush=True)
        abandon(1)

    end_quietly_on_a_closed_pipe()
    text = json.dumps(report, indent=2) if arguments.json else "\n".join(to_text(report))
    out.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    print(text, file=out, flush=True)
    keys = "bad_chunks", "not_checked", "unreadable", "lost", "difference"
    problems = [report.get(key) for key in keys] + [not report.get("complete", True)]
    problems += [report.get("totals", {}).get(status) for status in ("failed", "salvaged")]
    return int(any(problems))
