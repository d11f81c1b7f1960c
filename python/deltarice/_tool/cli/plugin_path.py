"""`deltarice plugin-path`."""

import importlib.util
import os
import sys
from pathlib import Path

from ... import PLUGIN_PATH


def _default_folders() -> list[Path]:
    """Where the usual builds of HDF5 look when HDF5_PLUGIN_PATH is not set."""
    folders = [
        Path(os.environ.get("ALLUSERSPROFILE", "/usr/local"), "hdf5/lib/plugin"),
        *sorted(Path("/usr/lib").glob("*/hdf5/serial/plugins")),
        Path(sys.prefix, "lib/hdf5/plugin"),
    ]
    # netCDF4 uses the plugins of its wheel only if the variable is not set.
    netcdf = importlib.util.find_spec("netCDF4")
    if netcdf and netcdf.origin:
        folders.append(Path(netcdf.origin).with_name("plugins"))
    return folders


def plugin_path(keep_others: bool) -> str:
    if not keep_others:
        return PLUGIN_PATH
    # On HDF5 1.10, a folder that is missing ends the search.
    defaults = [str(folder) for folder in _default_folders() if folder.is_dir()]
    given = os.environ.get("HDF5_PLUGIN_PATH")
    others = given.split(os.pathsep) if given else defaults
    return os.pathsep.join(dict.fromkeys([PLUGIN_PATH, *others]))
