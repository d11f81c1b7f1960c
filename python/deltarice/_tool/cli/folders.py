"""The commands on a folder: where the jobs run, and what is said meanwhile."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from ..batch import workers
from ..batch.tasks import Mirroring, Verification, Work
from ..batch.tree import Runner, run_tree
from ..failure import printable
from ..plan.decide import Settings
from ..report import Report, complain
from ..system import cpu_count
from .report import problem_lines


def _show_problems(report: Report) -> None:
    warnings = [
        f"warning: {printable(report['file'])}: {text}" for text in report.get("warnings", [])
    ]
    for line in [report["error"]] if "error" in report else problem_lines(report) + warnings:
        complain(line)


def _runner(arguments: Namespace) -> Runner:
    if arguments.scheduler:
        jobs = arguments.jobs or cpu_count()
        return partial(workers.on_cluster, scheduler=arguments.scheduler, jobs=jobs)
    return partial(workers.in_processes, jobs=arguments.jobs or 1)


def run_folder(arguments: Namespace, output: Path | None, settings: Settings) -> Report:
    # Absolute, because a cluster's workers have other working folders.
    root = arguments.input.absolute()
    if output:
        work: Work = Mirroring(root, output.absolute(), settings)
    else:
        work = Verification(root, arguments.against and arguments.against.absolute())
    return run_tree(work, _runner(arguments), _show_problems)
