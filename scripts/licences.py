"""Prints the licences of the crates that the library contains, on any system."""

import json
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INTRODUCTION = """\
Built copies of deltarice contain the code below, each part under the MIT or zlib licence that
its authors offer. `make licences` writes this file.
"""


def cargo(*words: str) -> str:
    return subprocess.check_output(["cargo", *words, "--locked"], cwd=ROOT, text=True)


def crates() -> dict[str, str]:
    """The text of each one's licence, by its name and version."""
    tree = cargo("tree", "--edges=normal", "--target=all", "--prefix=none", "--no-dedupe")
    contained = tree.splitlines()[1:]
    packages = json.loads(cargo("metadata", "--format-version=1"))["packages"]
    by_title = {f"{package['name']} v{package['version']}": package for package in packages}
    texts = {}
    for title in sorted(contained):
        package = by_title[title]
        if not {"MIT", "Zlib"} & set(package["license"].split(" OR ")):
            raise SystemExit(f"{title} is under {package['license']}, and not MIT or zlib")
        # A crate that offers several licences has a file for each.
        folder = Path(package["manifest_path"]).parent
        (path,) = list(folder.glob("LICENSE-MIT")) or folder.glob("LICENSE*")
        texts[title] = path.read_text("utf-8")
    return texts


def main() -> None:
    own = (ROOT / "LICENSE").read_text("utf-8")
    standard = f"Copyright (c) The Rust Project Contributors\n\n{own[own.index('Permission') :]}"
    titles_by_text: dict[str, list[str]] = {}
    for title, text in {"Rust's standard library": standard, **crates()}.items():
        titles_by_text.setdefault(text.strip(), []).append(title)
    print(INTRODUCTION, end="")
    for text, titles in titles_by_text.items():
        print(f"\n==== {', '.join(titles)}\n\n{text}")


if __name__ == "__main__":
    main()
