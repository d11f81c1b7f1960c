"""Gives a package index the README with whole addresses, since relative ones break there."""

import os
import re
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class IndexPage(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        manifest = Path(self.root, "Cargo.toml").read_text(encoding="utf-8")
        version = re.findall(r'(?m)^version = "(.+)"', manifest)[0]
        # The crate of the same version holds the manual and its picture.
        base = (
            os.environ.get("DELTARICE_MANUAL_URL")
            or f"https://docs.rs/crate/deltarice/{version}/source"
        )
        text = Path(self.root, "README.md").read_text(encoding="utf-8")
        text = re.sub(r"\]\((?!\w+:|#)", lambda _: f"]({base.rstrip('/')}/", text)
        metadata["readme"] = {"content-type": "text/markdown", "text": text}
