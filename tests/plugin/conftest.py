"""These tests reach the filter through HDF5_PLUGIN_PATH alone, and never import the package."""

import os
from pathlib import Path

import pytest

# HDF5 reads this once, as h5py is imported.
os.environ["HDF5_PLUGIN_PATH"] = str(Path(__file__).resolve().parents[2] / "target/plugin")


@pytest.fixture(scope="session")
def stored():
    """The options that a dataset has stored for the filter."""
    return lambda dataset: dataset.id.get_create_plist().get_filter_by_id(32025)[1]
