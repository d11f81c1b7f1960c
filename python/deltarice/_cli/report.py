"""What the commands print. Each builds a Report, which `--json` prints as it is."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._failure import printable

Report = dict[str, Any]

# A reason that applies to more datasets than this is printed once, with their number.
_MOST_NAMED = 20


def name_of(path: bytes | Path) -> str:
    return os.fsdecode(path)


def progress_bar(label: str, total: int | None, wanted: bool, unit: str = "B") -> tqdm:
    """A bar on stderr, if that is a terminal."""
    hidden = None if wanted else True
    return tqdm(
        desc=label, total=total, unit=unit, unit_scale=unit == "B", leave=False, disable=hidden
    )


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def percent(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def table(rows: Sequence[Sequence[object]], alignment: str) -> list[str]:
    """Lines of columns, each aligned as its character in `alignment`, `<` or `>`, says."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in cells]


def settings_text(entry: Report) -> str:
    if entry["format"] == "classic":
        return f"m={entry['m']} l={entry['length']} taps={','.join(map(str, entry['taps']))}"
    return str(entry["format"] or "decompressed")


def change_text(report: Report) -> str:
    before, after = report["bytes_before"], report["bytes_after"]
    return f"{size_text(before)} -> {size_text(after)} ({percent(after, before)})"


def conversion_text(report: Report) -> list[str]:
    reasons = Counter(entry.get("left_alone") for entry in report["datasets"])
    rows: list[Sequence[object]] = [("dataset", "before", "after", "size", "")]
    for entry in sorted(report["datasets"], key=lambda entry: "left_alone" in entry):
        before, after, reason = entry["bytes_before"], entry["bytes_after"], entry.get("left_alone")
        if reason is None:
            sizes = size_text(before), size_text(after), percent(after, before)
            rows.append((entry["name"], *sizes, settings_text(entry)))
        elif reasons[reason] <= _MOST_NAMED:
            rows.append((entry["name"], size_text(before), "", "", f"left alone: {reason}"))
    for reason, count in reasons.items():
        if reason and count > _MOST_NAMED:
            size = sum(
                e["bytes_before"] for e in report["datasets"] if e.get("left_alone") == reason
            )
            rows.append(
                (f"{count} more (see --json)", size_text(size), "", "", f"left alone: {reason}")
            )
    return [
        *table(rows, "<>>><"),
        f"{printable(report['output'])}: {change_text(report)}, verified",
    ]
