"""The text of `recover`'s report."""

from collections.abc import Sequence

from ..failure import printable
from ..report import Report
from .report import problem_lines, table


def recovery_text(report: Report) -> list[str]:
    rows: list[Sequence[object]] = [("dataset", "rows kept", "dropped", "checksum", "")]
    for entry in report["datasets"]:
        counts = entry["rows_kept"], entry["rows_dropped"]
        checksum = "yes" if entry["checksum"] else "no"
        rows.append((entry["name"], *counts, checksum, entry["cause"] or ""))
    salvaged = {loss["dataset"] for loss in report["lost"]}
    lines = [
        f"{entry['name']}: {entry['good_rows_behind']} good rows lie behind a bad one"
        + (", and were kept" if entry["name"] in salvaged else ": --salvage keeps them too")
        for entry in report["datasets"]
        if entry["good_rows_behind"]
    ]
    return [
        *table(rows, "<>><<"),
        *problem_lines(report),
        *map(printable, lines),
        f"{printable(report['output'])}: recovered and verified",
    ]
