"""Runs a command, prints its report, and sets the exit status."""

import json
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from .. import PLUGIN_PATH
from .._atomic import abandon, remove_partials
from .._batch import workers
from .._batch.tree import Runner, run_tree, tree_text
from .._copy.convert import convert
from .._copy.legend import require_lh5io
from .._copy.plan import Settings
from .._failure import Failure
from .arguments import parse
from .inspect import inspect, inspection_text
from .report import Report, conversion_text
from .tune import tune, tuning_text
from .verify import verification_text, verify

ToText = Callable[[Report], list[str]]


def _settings(arguments: Namespace) -> Settings:
    if arguments.command == "verify":
        return Settings()
    common = {"force": arguments.force, "datasets": tuple(arguments.dataset)}
    if arguments.command == "decompress":
        return Settings(decompress=True, **common)
    if arguments.decode_legend:
        require_lh5io()
    own = {name: getattr(arguments, name) for name in ("m", "taps", "adaptive", "decode_legend")}
    return Settings(**common, **own)


def _runner(arguments: Namespace) -> Runner:
    if arguments.scheduler:
        jobs = arguments.jobs or workers.cpu_count()
        return partial(workers.on_cluster, scheduler=arguments.scheduler, jobs=jobs)
    return partial(workers.in_processes, jobs=arguments.jobs or 1)


def _run(arguments: Namespace) -> tuple[Report, ToText]:
    if arguments.command == "plugin-path":
        return {"plugin_path": PLUGIN_PATH}, lambda _: [PLUGIN_PATH]
    if arguments.command == "inspect":
        return inspect(arguments.input), inspection_text
    if arguments.command == "tune":
        return tune(arguments.input, arguments.name, arguments.plot, arguments.force), tuning_text

    settings, output = _settings(arguments), getattr(arguments, "output", None)
    if os.path.isdir(arguments.input):
        return run_tree(arguments.input, output, settings, _runner(arguments)), tree_text
    if arguments.scheduler and os.path.exists(arguments.input):
        raise Failure("--scheduler shares out the files of a folder, and the input is not one")
    if output is None:
        return verify(arguments.input, show_progress=True), verification_text
    report = convert(arguments.input, output, settings, show_progress=True)
    remove_partials(output.parent, [output.name])
    return report, conversion_text


def main(words: list[str] | None = None) -> int:
    arguments = parse(words)

    def interrupt(number: int, _frame: object) -> None:
        # No exception, which h5py can swallow, and no `print`, which may be in progress.
        os.write(2, b"deltarice: interrupted\n")
        abandon(128 + number)

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    try:
        report, to_text = _run(arguments)
    except Failure as failure:
        if arguments.json:
            print(json.dumps({"error": str(failure)}), flush=True)
        print(f"deltarice: {failure}", file=sys.stderr, flush=True)
        abandon(1)

    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    text = json.dumps(report, indent=2) if arguments.json else "\n".join(to_text(report))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return int(bool(report.get("bad_chunks") or report.get("totals", {}).get("failed")))
