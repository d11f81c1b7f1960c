"""All the ways in which a copy of a file is to differ from it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..h5.mirror import Mirror
from ..samples.scan import Loss
from .decide import Storage
from .estimate import Encoded
from .legend import DecodedWaveforms

Change = Storage | DecodedWaveforms


@dataclass
class Edits:
    """The changes to make. Each dictionary is keyed by the object's path."""

    changes: dict[bytes, Change] = field(default_factory=dict)
    losses: dict[bytes, list[Loss]] = field(default_factory=dict)
    """The elements that are to become fill values."""
    encoded: dict[bytes, Callable[[], Encoded]] = field(default_factory=dict)
    """Gives the chunks of each small dataset that planning has encoded."""
    mirror: Mirror | None = None
    """With it, the names of other files are made to lead to the same data from the copy."""

    def new_name(self, kind: str, name: str) -> str:
        return self.mirror.new_name(kind, name) if self.mirror else name
