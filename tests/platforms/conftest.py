"""FOREIGN_PYTHON names another system's Python, with its wheel installed."""

import os
from pathlib import Path

import pytest


@pytest.fixture
def foreign(run, tmp_path):
    python = Path(os.environ["FOREIGN_PYTHON"]).absolute()
    return lambda *words, **keywords: run(python, *words, cwd=tmp_path, **keywords)
