"""What `compress` or `decompress` is to change in a whole file."""

import math
import pickle
import re
from collections import Counter
from functools import partial
from typing import IO, Any

import h5py
from h5py import h5o

from ... import FILTER_ID, Adaptive, _native
from ..._datasets import is_sparse, pipeline, settings_of
from ..._sampling import SAMPLE_BYTES
from ..failure import blame
from ..h5 import elsewhere
from ..h5.creation import is_recent
from ..h5.elsewhere import NamedFile
from ..h5.mirror import Mirror
from ..h5.walk import links, open_dataset, select
from ..report import Report, name_of
from ..samples.scan import Cause, scan
from ..samples.sources import require_sound
from . import legend
from .decide import SMALLEST_BYTES, WOULD_NOT_SHRINK, Outcome, Settings, Storage, decide, footprint
from .edits import Change, Edits
from .estimate import Encoded

Outcomes = dict[bytes, Outcome]

# The adaptive format is tried on each large dataset, the first small ones, and a few of the rest.
_FIRST_HINTED = 100
_HINTED_ONE_IN = 31
_WORTH_SAYING = 0.10


def stored_bytes(item: Any) -> int:
    if isinstance(item, h5py.Dataset):
        return int(item.id.get_storage_size())
    return sum(map(stored_bytes, item.values()))


def _load(spool: IO[bytes], position: int) -> Encoded:
    spool.seek(position)
    return pickle.load(spool)  # type: ignore[no-any-return]


class FilePlan:
    """What is to change in a file, and the report's entry for each dataset.

    Chunks that are encoded on the way wait in `spool` for the copy.
    """

    def __init__(
        self,
        source: h5py.File,
        settings: Settings,
        mirror: Mirror | None,
        spool: IO[bytes] | None = None,
    ) -> None:
        self._spool = spool
        self.source = source
        self.settings = settings
        self.is_recent = is_recent(source)
        self.entries: dict[bytes, Report] = {}
        self.edits = Edits(mirror=mirror)
        self.changes = self.edits.changes
        self.expected: Outcomes = {}
        """The estimated outcomes, which a dry run reports."""
        self._alike: Counter[object] = Counter()
        """Counts the datasets of each size of element, whose own names differ only in digits."""
        self.adaptive_bytes: dict[bytes, float] = {}
        self.footprints: dict[bytes, int] = {}
        self.named_files: list[NamedFile] = []
        self.warnings: list[str] = []
        self.work = 0

        self.links = links(source)
        first = [link for link in self.links if link.is_first]
        groups = [
            link.path
            for link in first
            if link.object_type == h5o.TYPE_GROUP and not settings.decompress
        ]
        # Each of LEGEND's encoded groups stands for the datasets inside it.
        encoded = {path for path in groups if legend.is_encoded(source, path)}
        inside = tuple(path + b"/" for path in encoded)
        paths = [
            link.path
            for link in first
            if link.path in encoded
            or (link.object_type == h5o.TYPE_DATASET and not link.path.startswith(inside))
        ]
        named = select(source, settings.datasets, paths)
        for path in paths:
            with blame(path):
                (self._add_encoded if path in encoded else self._add_dataset)(path, path in named)
        if encoded & self.changes.keys():
            self.links = links(source, enters=lambda path: path not in self.changes)
        self.named_files += elsewhere.linked_files(self.links)

    def _add(self, path: bytes, item: Any, outcome: Change | str, raw_bytes: int) -> None:
        size = stored_bytes(item)
        self.entries[path] = {"name": name_of(path), "bytes_before": size, "bytes_after": size}
        if isinstance(outcome, str):
            self.entries[path]["left_alone"] = outcome
        else:
            self.changes[path] = outcome
        self.work += size if isinstance(outcome, str) else raw_bytes

    def _add_dataset(self, path: bytes, named: bool) -> None:
        dataset = open_dataset(self.source, path)
        if losses := scan(dataset) if self.settings.salvage else []:
            self.edits.losses[path] = losses
        count, size = dataset.size or 0, dataset.id.get_type().get_size()
        alike = re.sub(rb".*/|[0-9]", b"", path), size
        is_due = (
            len(self.adaptive_bytes) < _FIRST_HINTED or self._alike[alike] % _HINTED_ONE_IN == 0
        )
        wants_hint = is_due or count * size > SAMPLE_BYTES
        self._alike[alike] += count * size >= SMALLEST_BYTES
        decision = decide(dataset, self.settings, named, self.is_recent, losses, wants_hint)
        if isinstance(decision.outcome, str):
            self.named_files += elsewhere.names_in(path, dataset)
            is_checked = self.settings.salvage or self.settings.dry_run
            if FILTER_ID in dict(pipeline(dataset)) and not is_checked:
                require_sound(dataset, Cause.WRONG_SIZE)
        elif not decision.encoded and is_sparse(dataset):
            count = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
        self._add(path, dataset, decision.outcome, count * size)
        if isinstance(decision.outcome, Storage) and dataset.chunks not in (
            None,
            decision.outcome.chunks,
        ):
            self.entries[path]["chunks_before"] = dataset.chunks
        if (
            self.settings.dry_run
            and isinstance(storage := decision.outcome, Storage)
            and storage.filter
        ):
            options = _native.stored_options(
                storage.filter.filter_options, dataset.id.get_type(), storage.chunks
            )
            entry = settings_of(options, storage.chunks, storage.checksum)
            entry["bytes_after"] = round(decision.expected_bytes)
            self.expected[path] = round(decision.expected_footprint), entry
        if decision.adaptive_bytes or (path in self.changes and self.settings.dry_run):
            self.footprints[path] = footprint(dataset)
        if decision.adaptive_bytes:
            self.adaptive_bytes[path] = decision.adaptive_bytes
        if decision.encoded and self._spool:
            self.edits.encoded[path] = partial(_load, self._spool, self._spool.tell())
            pickle.dump(decision.encoded, self._spool)

    def _add_encoded(self, path: bytes, named: bool) -> None:
        group = self.source[path]
        codec = f"in LEGEND's {legend.codec_of(group)} codec"
        if not legend.has_equal_lengths(group):
            self._add(path, group, f"{codec}, with waveforms of unequal length", 0)
        elif self.settings.datasets and not named:
            self._add(path, group, codec, 0)
        elif self.settings.decode_legend:
            decoded = legend.DecodedWaveforms(group, self.settings)
            self._add(path, group, decoded, math.prod(decoded.shape) * decoded.dtype.itemsize)
            if self.settings.dry_run:
                options = _native.stored_options(
                    Adaptive.filter_options, decoded.dtype, decoded.chunks
                )
                entry = settings_of(options, decoded.chunks, decoded.checksum)
                entry["bytes_after"] = round(decoded.expected_bytes())
                self.expected[path] = entry["bytes_after"], entry
        else:
            self._add(path, group, f"{codec}; --decode-legend converts it", 0)

    @property
    def must_rewrite(self) -> bool:
        """Whether a byte-for-byte copy would be wrong, even if no dataset's storage changes."""
        names = self.named_files
        is_renamed = any(self.edits.new_name(each.kind, each.name) != each.name for each in names)
        return is_renamed or bool(self.edits.losses)

    def is_optional(self, path: bytes) -> bool:
        change = self.changes[path]
        return isinstance(change, Storage) and change.must_beat is not None

    def take_back(self, paths: list[bytes]) -> None:
        for path in paths:
            del self.changes[path]
            self.entries[path]["left_alone"] = WOULD_NOT_SHRINK
            self.entries[path].pop("chunks_before", None)

    def report(self, outcomes: Outcomes) -> list[Report]:
        for path, entry in self.entries.items():
            size, found = (
                outcomes[path] if path in self.changes else (self.footprints.get(path, 0), {})
            )
            entry |= found
            if size and (saving := 1 - self.adaptive_bytes.get(path, size) / size) > _WORTH_SAYING:
                entry["adaptive_saving"] = saving
        return list(self.entries.values())
