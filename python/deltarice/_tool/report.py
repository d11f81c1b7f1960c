"""What a command found, and its progress while it works."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Report = dict[str, Any]
"""What a command found, in the form that `--json` prints."""

Progress = Callable[[int], object]


def name_of(path: bytes | str | Path) -> str:
    """A name as text. `bytes_of` gives its bytes back, even if they are not UTF-8."""
    return path.decode(errors="surrogateescape") if isinstance(path, bytes) else str(path)


def bytes_of(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


@contextmanager
def progress_bar(
    label: str, total: int | None, wanted: bool, unit: str = "B"
) -> Iterator[Progress]:
    """A bar on stderr, if that is a terminal and tqdm is installed."""
    if not (wanted and sys.stderr.isatty() and find_spec("tqdm")):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, unit=unit, unit_scale=unit == "B", leave=False) as bar:
        yield bar.update


def complain(line: str) -> None:
    """Prints a line on stderr, above any bar."""
    write = sys.modules["tqdm"].tqdm.write if sys.modules.get("tqdm") else print
    write(f"deltarice: {line}", file=sys.stderr)
