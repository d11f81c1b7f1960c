"""`compress` and `decompress` for one file: plan, copy, compare, rename."""

from collections.abc import Callable
from pathlib import Path
from tempfile import SpooledTemporaryFile

from .atomic import atomic_output, check_target, copy_bytes
from .check.compare import compare_files
from .copy.copy import copy_file
from .failure import Unfaithful, blame, printable
from .h5.creation import trailing_bytes
from .h5.input import open_input
from .h5.mirror import Mirror
from .h5.walk import open_dataset
from .plan import unused_space
from .plan.decide import Settings, outcome
from .plan.file_plan import FilePlan, Outcomes
from .recover.run import open_for_salvage
from .report import Report, name_of, progress_bar
from .samples.damage import advising_salvage

# Past this, the chunks that planning has encoded wait in a file with no name.
_SPOOLED_BYTES = 16 << 20


def _rewrite(plan: FilePlan, partial: Path, show_progress: bool) -> Outcomes | None:
    """Copies and checks. If that gains nothing, the changes are dropped from the plan instead."""
    with progress_bar("writing", plan.work, show_progress) as progress:
        copied = copy_file(plan.source, plan.links, partial, plan.edits, progress)
    plan.warnings = copied.warnings
    plan.take_back(copied.grown)
    # Pages, and HDF5's own structure, can cost more than the datasets gained.
    has_grown = partial.stat().st_size > Path(plan.source.filename).stat().st_size
    if plan.changes and has_grown and all(map(plan.is_optional, plan.changes)):
        plan.take_back(list(plan.changes))
        return None
    if copied.grown and not (plan.changes or plan.must_rewrite):
        return None
    with (
        open_input(partial, cache_bytes=0) as copy,
        progress_bar("verifying", plan.work, show_progress) as progress,
    ):
        compare_files(plan.source, copy, plan.edits, progress, copied.digests)
        return {
            path: copied.outcomes.get(path) or outcome(open_dataset(copy, path))
            for path in plan.changes
        }


def _reclaim_space(plan: FilePlan, partial: Path, show_progress: bool) -> bool:
    """Rewrites a file in which nothing changes, if much of it is unused."""
    size = Path(plan.source.filename).stat().st_size
    plan.warnings = []
    if not unused_space.is_much(unused_space.unused_bytes(plan.source, plan.links), size):
        return False
    try:
        _rewrite(plan, partial, show_progress)
    except Unfaithful as failure:
        plan.warnings = [f"much of it is unused, and stays so: {failure}"]
        return False
    if unused_space.is_much(size - partial.stat().st_size, size):
        return True
    plan.warnings = []
    return False


def _write(plan: FilePlan, partial: Path, show_progress: bool) -> Outcomes:
    outcomes = None
    while outcomes is None and (plan.changes or plan.must_rewrite):
        outcomes = _rewrite(plan, partial, show_progress)
    if outcomes is None and not _reclaim_space(plan, partial, show_progress):
        # Some readers depend on a file's exact structure, so it is not rewritten for nothing.
        copy_bytes(Path(plan.source.filename), partial)
    elif count := trailing_bytes(plan.source):
        plan.warnings.append(
            f"{count} bytes follow HDF5's end of file: they are at the end of the output too, "
            "until HDF5 next writes to it"
        )
    return outcomes or {}


def _expected_size(plan: FilePlan, size: int) -> int:
    unused = unused_space.unused_bytes(plan.source, plan.links) or 0
    if not (plan.changes or plan.must_rewrite or unused_space.is_much(unused, size)):
        return size
    before = (
        plan.footprints.get(path) or int(plan.entries[path]["bytes_before"])
        for path in plan.changes
    )
    after = (footprint for footprint, _ in plan.expected.values())
    return size - unused - sum(before) + sum(after)


def convert(
    source_path: Path,
    target: Path,
    settings: Settings,
    show_progress: bool = False,
    roots: tuple[Path, Path] | None = None,
    before_rename: Callable[[Path, bool], None] = lambda *_: None,
) -> Report:
    """`roots` are the folders, if the file is one of many. `before_rename` gets the finished file,
    and whether any of it was lost.
    """
    mirror = Mirror(source_path, target, *(roots or (source_path, target)))
    folder = None if settings.dry_run else target.parent
    with (
        advising_salvage(settings.salvage),
        blame(source_path),
        open_for_salvage(source_path, folder, settings.salvage) as (source, lost),
    ):
        size = source_path.stat().st_size
        if settings.dry_run:
            if not roots:  # The folders of a mirror are made as they are needed.
                check_target(source_path, target, settings.force)
            plan = FilePlan(source, settings, mirror)
            outcomes = plan.expected
            new_size = _expected_size(plan, size)
        else:
            with (
                atomic_output(source_path, target, settings.force) as partial,
                SpooledTemporaryFile(_SPOOLED_BYTES, dir=str(partial.parent)) as spool,
            ):
                plan = FilePlan(source, settings, mirror, spool)
                outcomes = _write(plan, partial, show_progress)
                new_size = partial.stat().st_size
                before_rename(partial, bool(lost or plan.edits.losses))
        lacks = [
            f"{printable(named.path)}: {text}"
            for named in plan.named_files
            if (text := mirror.dependence(named))
        ]
        losses = plan.edits.losses
        lost += [loss.entry(name_of(path)) for path in losses for loss in losses[path]]
        return {
            "file": name_of(source_path),
            "output": name_of(target),
            "dry_run": settings.dry_run,
            "bytes_before": size,
            "bytes_after": new_size,
            "datasets": plan.report(outcomes),
            "lost": lost,
            "needs_other_files": len(lacks),
            "warnings": lacks + plan.warnings,
        }
