"""The text of `recover`'s report."""

from collections.abc import Sequence

from ..failure import printable
from ..report import Report
from .report import problem_lines, size_text, table

_COUNTS = "rows_kept", "rows_dropped", "rows_lost", "rows_never_written"


def recovery_text(report: Report) -> list[str]:
    rows: list[Sequence[object]] = [
        ("dataset", "rows kept", "dropped", "lost", "never written", "checksum", "")
    ]
    for entry in report["datasets"]:
        checksum = "yes" if entry["checksum"] else "no"
        rows.append((entry["name"], *map(entry.get, _COUNTS), checksum, entry["cause"] or ""))
    salvaged = {loss["dataset"] for loss in report["lost"]}
    lines = [
        f"{entry['name']}: {entry['good_rows_behind']} good rows lie behind a bad one"
        + (", and were kept" if entry["name"] in salvaged else ": --salvage keeps them too")
        for entry in report["datasets"]
        if entry["good_rows_behind"]
    ]
    lines += [f"{name}: no link reached this object" for name in report["orphans"]]
    if unexplained := report["unexplained_bytes"]:
        lines.append(f"{size_text(unexplained)} of the input belongs to nothing that was found")
    verdict = (
        "recovered and verified"
        if report["complete"]
        else f"not all was recovered: keep the input, {report['file']}"
    )
    return [
        *table(rows, "<>>>><<"),
        *problem_lines(report),
        *map(printable, [*lines, f"{report['output']}: {verdict}"]),
    ]
