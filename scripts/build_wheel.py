"""Builds the Rust library and puts it in the wheel.

Python reaches it through ctypes, so one wheel serves every Python version.
"""

import json
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class RustLibrary(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # `make wheels` builds for other systems, and passes in the library and its tag.
        library = Path(os.environ.get("DELTARICE_BUILT_LIBRARY") or self.build_library())
        if version == "editable":
            folder = Path(self.root, "python/deltarice/plugin")
            folder.mkdir(exist_ok=True)
            shutil.copy(library, folder)
        else:
            build_data["force_include"][str(library)] = f"deltarice/plugin/{library.name}"
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        platform = os.environ.get("DELTARICE_WHEEL_PLATFORM", platform)
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def build_library(self) -> Path:
        if not shutil.which("cargo"):
            raise RuntimeError("building deltarice needs Rust 1.89 or later: see https://rustup.rs")
        command = "cargo build --release --locked --message-format=json-render-diagnostics"
        output = subprocess.check_output(command.split(), cwd=self.root, text=True)
        built = [
            name for line in output.splitlines() for name in json.loads(line).get("filenames", [])
        ]
        return next(
            Path(name)
            for name in built
            if name.endswith(("deltarice.so", "deltarice.dylib", "deltarice.dll"))
        )
