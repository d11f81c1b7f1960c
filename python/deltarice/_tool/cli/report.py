"""The text of the reports."""

from collections import Counter
from collections.abc import Sequence

from ..failure import printable
from ..report import Report

# A reason that applies to more datasets than this is printed once, with their number.
_MOST_NAMED = 20
_LARGE_SHARE = 0.1
_ESTIMATED = "estimated: nothing was written"
_CAUTIONS = {
    "chunks_without_checksum": "Chunks with no checksum, where a flipped bit can go unseen",
    "needing_other_files": "Files that need others that are missing or outside the folder",
}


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


def _rechunking(entry: Report) -> str:
    shapes = ("x".join(map(str, entry.get(key) or ())) for key in ("chunks_before", "chunks"))
    return f", chunks {' -> '.join(shapes)}" if "chunks_before" in entry else ""


def change_text(report: Report) -> str:
    before = report["bytes_before"]
    after = report["bytes_after"]
    return f"{size_text(before)} -> {size_text(after)} ({percent(after, before)})"


def _adaptive_advice(entries: Sequence[Report]) -> list[str]:
    better = [entry for entry in entries if "adaptive_saving" in entry]
    better.sort(key=lambda entry: -entry["adaptive_saving"] * entry["bytes_after"])
    lines = [
        f"--adaptive would save {entry['adaptive_saving']:.0%} more on {printable(entry['name'])}"
        for entry in better[:3]
    ]
    if len(better) > len(lines):
        lines.append(
            f"--adaptive would save over 10% more on at least {len(better) - len(lines)} others "
            "(see --json)"
        )
    return lines


def _verdict(report: Report) -> str:
    if report.get("dry_run"):
        return _ESTIMATED
    return "verified but for what was lost" if report.get("lost") else "verified"


def conversion_text(report: Report) -> list[str]:
    reasons = Counter(entry.get("left_alone") for entry in report["datasets"])
    rows: list[Sequence[object]] = [("dataset", "before", "after", "size", "")]
    for entry in sorted(report["datasets"], key=lambda entry: "left_alone" in entry):
        before = entry["bytes_before"]
        after = entry["bytes_after"]
        reason = entry.get("left_alone")
        if reason is None:
            sizes = size_text(before), size_text(after), percent(after, before)
            rows.append((entry["name"], *sizes, settings_text(entry) + _rechunking(entry)))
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
        *_adaptive_advice(report["datasets"]),
        *problem_lines(report),
        f"{printable(report['output'])}: {change_text(report)}, {_verdict(report)}",
    ]


def problem_lines(report: Report) -> list[str]:
    """What was found wrong with a file, could not be checked, or was lost."""
    lines = [
        f"{bad['dataset']}: chunk at {bad['offset']}: {bad['cause']}"
        for bad in report.get("bad_chunks", [])
    ]
    lines += [
        f"{each['dataset']}: not checked: {each['cause']}" for each in report.get("not_checked", [])
    ]
    lines += [
        f"{each['name']} cannot be read: {each['cause']}" for each in report.get("unreadable", [])
    ]
    for loss in report.get("lost", []):
        spans = ", ".join(map("{}:{}".format, loss["start"], loss["stop"]))
        lines.append(
            f"{loss['dataset']}[{spans}] is lost, and is now the fill value: {loss['cause']}"
        )
    if report.get("difference"):
        lines.append(f"against {report['against']}: {report['difference']}")
    return [printable(f"{report['file']}: {line}") for line in lines]


def tree_text(report: Report) -> list[str]:
    totals = report["totals"]
    reasons: Counter[str] = sum(
        (Counter(file.get("left_alone")) for file in report["files"]), Counter()
    )
    better = sum(file.get("adaptive_would_save", 0) for file in report["files"])
    bare = totals.get("bytes_without_checksum")
    statuses = ("converted", "salvaged", "copied", "verified", "ignored", "skipped", "failed")
    counts = ", ".join(f"{totals[status]} {status}" for status in statuses if status in totals)
    amount = f"{totals['chunks']} chunks read" if "chunks" in totals else change_text(totals)
    copied = totals.get("bytes_copied", 0)
    advice = (
        f"Not HDF5, and only copied: {size_text(copied)}. `deltarice import` compresses samples"
    )
    return [
        *(
            printable(f"{file['file']}: {entry['name']}{_rechunking(entry)}")
            for file in report["files"]
            for entry in file.get("rechunked", ())
        ),
        *(
            f"Datasets left alone: {count} ({printable(reason)})"
            for reason, count in reasons.items()
        ),
        *([f"Datasets on which --adaptive would save over 10% more: {better}"] if better else []),
        *(f"{title}: {totals[key]}" for key, title in _CAUTIONS.items() if totals.get(key)),
        *([f"No checksum covers {size_text(bare)} of the stored values"] if bare else []),
        *[advice] * (copied > _LARGE_SHARE * totals.get("bytes_before", 0)),
        f"{totals['files']} files: {counts}",
        f"{amount} in {totals['seconds']:.1f} s" + f", {_ESTIMATED}" * report["dry_run"],
    ]


def verification_text(report: Report) -> list[str]:
    lines = [
        *problem_lines(report),
        f"Chunks read: {report['chunks']}; bad: {len(report['bad_chunks'])}",
    ]
    if count := len(report["without_checksum"]):
        lines.append(
            f"Classic datasets without fletcher32, where a flipped bit can go unseen: {count}, "
            f"with {report['chunks_without_checksum']} chunks"
        )
    if bare := report["bytes_without_checksum"]:
        share = percent(bare, report["stored_bytes"])
        lines.append(f"No checksum covers {size_text(bare)} of the stored values ({share})")
    if "against" in report and not problem_lines(report):
        lines.append(f"It holds all that {printable(report['against'])} does")
    return lines
