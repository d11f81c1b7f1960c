"""The commands on a folder: the job for each file, and where the jobs run."""

from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path

from ..batch import workers
from ..batch.tasks import Mirroring, Verification, Work
from ..batch.tree import Runner, run_tree
from ..check.verify import verify
from ..convert import convert
from ..failure import printable
from ..h5.elsewhere import Mirror
from ..plan.decide import Settings
from ..report import Report, complain
from ..system import cpu_count
from .report import problem_lines


def _verify(root: Path, against: Path | None, path: Path, original: Path | None) -> Report:
    mirror = Mirror(original, path, against, root) if against and original else None
    report = verify(path, root=root, original=original, mirror=mirror)
    return report | {"status": "failed" if problem_lines(report) else "verified"}


def _convert(
    root: Path, output: Path, settings: Settings, source: Path, target: Path | None
) -> Report:
    assert target
    report = convert(source, target, settings, mirror=Mirror(source, target, root, output))
    entries = report["datasets"]
    kept = "bytes_before", "bytes_after", "warnings", "lost", "needs_other_files"
    return {
        "status": "salvaged" if report["lost"] else "converted",
        **{key: report[key] for key in kept},
        "left_alone": dict(
            Counter(entry["left_alone"] for entry in entries if "left_alone" in entry)
        ),
        "adaptive_would_save": sum("adaptive_saving" in entry for entry in entries),
    }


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
        job = partial(_convert, root, output.absolute(), settings)
        work: Work = Mirroring(root, output.absolute(), job, settings.force, settings.dry_run)
    else:
        against = arguments.against and arguments.against.absolute()
        work = Verification(root, against, partial(_verify, root, against))
    return run_tree(work, _runner(arguments), _show_problems)
