"""Runs every Python and shell snippet of the manual as it stands, a page at a time.

A `text` block that follows a snippet is its output. Sizes vary a little with HDF5's version, so
numbers need only be near. tests/platforms/test_rust_user.py runs the Rust snippet.
"""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

import deltarice

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
NUMBER = r"\d+(?:\.\d+)?"


def blocks(page):
    """Each fenced block, as its language and its text."""
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
    assert 2 * len(found) == page.read_text().count("```")
    assert {language for language, _ in found} <= {"python", "rust", "sh", "text", "toml"}
    return [block for block in found if block[0] not in ("rust", "toml")]


@pytest.fixture
def checkout(run, tmp_path):
    """A copy of the project, and an environment that has its dependencies but not the package."""
    ignored = shutil.ignore_patterns(".*", "target", "dist", "corpus", "node_modules", "plugin")
    shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)
    run(sys.executable, "-m", "venv", "--without-pip", environment := tmp_path / "environment")
    (site,) = environment.glob("lib/*/site-packages")
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not path.name.lower().startswith("deltarice"):
            (site / path.name).symlink_to(path)
    (pip := environment / "bin/pip").write_text('#!/bin/sh\nexec python -m pip "$@"\n')
    pip.chmod(0o755)
    variables = {
        "PATH": f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}",
        # test_install.py lets pip compile it.
        "DELTARICE_BUILT_LIBRARY": Path(deltarice.PLUGIN_PATH, "libdeltarice.so"),
        "MPLBACKEND": "agg",
    }
    return lambda *words: run(*words, cwd=tmp_path / "checkout", **variables).stdout


def assert_alike(found, shown):
    assert re.sub(NUMBER, "#", found).split() == re.sub(NUMBER, "#", shown).split(), found
    numbers = [[float(each) for each in re.findall(NUMBER, text)] for text in (found, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.03), found


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_snippets_run_as_pasted(checkout, page):
    if "pip install ." not in blocks(page)[0][1]:
        checkout("pip", "install", "--no-build-isolation", ".")
    output = None
    for language, text in blocks(page):
        if language == "text":
            assert_alike(output, text)
        else:
            program = ["python"] if language == "python" else ["bash", "-e", "-o", "pipefail"]
            output = checkout(*program, "-c", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    links = re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text())
    assert links or page.parent != ROOT
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
