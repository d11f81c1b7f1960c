"""Decides, dataset by dataset, what `compress` and `decompress` change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import h5py
from h5py import h5d, h5i, h5o, h5t, h5z

from ... import FILTER_ID, Adaptive, DeltaRice
from ..._datasets import Shape, chunk_grid, creation_list, pipeline, stored_settings
from ..._hdf5 import ObjectID
from ..failure import Failure, caught
from ..h5.elsewhere import is_elsewhere
from ..h5.values import has_sequences, is_self_contained, parts
from ..h5.walk import attribute_names
from ..report import Report
from ..samples.damage import samples_of
from ..samples.scan import Loss, missing_filter
from .chunking import at_most, fastest_axis, frame_chunks, nested_chunks
from .estimate import CHECKSUM_BYTES, Choice, Encoded, Trial, Wishes, index_bytes
from .unused_space import OUTSIDE_CHUNKS

# Below this, the index of a chunked dataset takes more than compression saves.
SMALLEST_BYTES = 4096
WOULD_NOT_SHRINK = "would not shrink"
# What the filter adds to a dataset's header.
_HEADER_BYTES = 80
_NUMBERS = h5t.INTEGER, h5t.FLOAT, getattr(h5t, "COMPLEX", h5t.FLOAT)
_GZIP_LEVEL = 4
# Someone chose the input's chunks for the way in which it is read, which is worth some space.
_MOST_COST_OF_KEEPING = 1.05
_MOST_CHUNK_BYTES = 2**32 - 2
# Where a file's lengths have 2 bytes, a chunk must stay under 64 kB even if coding enlarges it.
_SHORT_LENGTH_BYTES = 30000

Outcome = tuple[int, Report]
"""A changed dataset's footprint in the copy, and what the report says of it."""


@dataclass(frozen=True)
class Settings:
    """The options of `compress`, `decompress` or `import`."""

    decompress: bool = False
    force: bool = False
    datasets: tuple[str, ...] = ()
    m: int | None = None
    taps: tuple[int, ...] | None = None
    adaptive: bool = False
    decode_legend: bool = False
    chunks: Shape | Literal["keep", "auto"] | None = None
    """One number is the rows in a chunk."""
    checksum: bool = False
    no_checksum: bool = False
    gzip: bool = False
    dry_run: bool = False
    salvage: bool = False
    allow_outside: bool = False

    def adds_checksum(self, filter: DeltaRice | Adaptive) -> bool:
        """The adaptive format has a checksum of its own."""
        return self.checksum or (isinstance(filter, DeltaRice) and not self.no_checksum)

    @property
    def wishes(self) -> Wishes:
        return Wishes(self.adaptive, self.m, self.taps)


@dataclass(frozen=True)
class Storage:
    """A dataset's new storage. With no filter, it is stored without ours."""

    filter: DeltaRice | Adaptive | None
    chunks: Shape
    checksum: bool = False
    gzip: bool = False
    must_beat: int | None = None
    """The change is dropped unless the dataset's footprint gets smaller than this."""

    def apply(self, dcpl: ObjectID) -> None:
        filters = [dcpl.get_filter(index)[:3] for index in range(dcpl.get_nfilters())]
        numbers = [entry[0] for entry in filters]
        # All filters are removed and some added back, because removing one that precedes another
        # crashes HDF5.
        dcpl.remove_filter(0)
        if self.filter is not None:
            dcpl.set_chunk(self.chunks)
            dcpl.set_alloc_time(h5d.ALLOC_TIME_INCR)
            dcpl.set_filter(FILTER_ID, h5z.FLAG_MANDATORY, self.filter.filter_options)
            if self.checksum or h5z.FILTER_FLETCHER32 in numbers:
                dcpl.set_fletcher32()
            return
        for entry in filters:
            if entry[0] != FILTER_ID:
                dcpl.set_filter(*entry)
            elif self.gzip and h5z.FILTER_DEFLATE not in numbers:
                if h5z.FILTER_SHUFFLE not in numbers:
                    dcpl.set_shuffle()
                dcpl.set_deflate(_GZIP_LEVEL)


@dataclass(frozen=True)
class Decision:
    outcome: Storage | str
    """New storage, or the reason to leave the dataset alone."""
    adaptive_bytes: float | None = None
    """What the adaptive format would take, if it was not asked for."""
    encoded: Encoded | None = None
    """The new chunks, if planning had to encode them all anyway."""
    expected_bytes: float = 0
    expected_footprint: float = 0
    """What the new chunks will take: alone, and with their index."""


def footprint(dataset: h5py.Dataset) -> int:
    """The bytes of a dataset's values, and of the index of its chunks."""
    return int(dataset.id.get_storage_size() + h5o.get_info(dataset.id).meta_size.obj.index_size)


def outcome(dataset: h5py.Dataset) -> Outcome:
    return footprint(dataset), {
        "bytes_after": dataset.id.get_storage_size(),
        **stored_settings(dataset),
    }


def obstacle(dataset: h5py.Dataset, *, adaptive: bool, named: bool) -> str | None:
    """Why a dataset should not be compressed, or None. If the user named the dataset, it is refused
    only if it cannot be compressed at all.
    """
    datatype = dataset.id.get_type()
    kind = datatype.get_class()
    if is_elsewhere(dataset):
        return "its data is in other files or datasets"
    if has_sequences(datatype):
        return OUTSIDE_CHUNKS
    if not is_self_contained(datatype) or not any(
        part.get_class() in _NUMBERS for part in parts(datatype)
    ):
        return "not numbers"
    if not dataset.shape:
        return "not an array"
    if not dataset.size or not dataset.id.get_storage_size():
        return "empty"
    if not named and math.prod(dataset.shape) * datatype.get_size() < SMALLEST_BYTES:
        return f"under {SMALLEST_BYTES} bytes"
    if not adaptive and (kind, datatype.get_size()) != (h5t.INTEGER, 2):
        return "not 16-bit integers; --adaptive takes it"
    if not adaptive and not named and datatype.get_order() == h5t.ORDER_BE:
        return "big-endian; --adaptive takes it"
    return missing_filter(dataset)


def _reader_needs_chunks(dataset: h5py.Dataset) -> bool:
    """Whether the chunk shape must be kept. PyTables' indexes break if they or their table are
    rechunked, and so may any reader that records a chunk size in an attribute.
    """
    path = h5i.get_name(dataset.id)
    folder, _, own = path.rpartition(b"/")
    group = h5o.open(dataset.id, folder or b"/")
    if b"/_i_" in path or group.links.exists(b"_i_" + own):
        return True
    names = attribute_names(dataset.id) + attribute_names(group)
    return any(b"chunk" in name.lower() for name in names)


def required_chunks(
    asked: Shape, shape: Shape, limits: Sequence[int | None], element_bytes: int
) -> Shape:
    """The shape that `--chunks` gives a dataset."""
    if len(asked) not in (1, len(shape)):
        raise Failure(f"--chunks gives {len(asked)} lengths, and its shape is {shape}")
    lengths = (*asked, *shape[len(asked) :])
    chunks = tuple(
        max(1, min(length, limit or length)) for length, limit in zip(lengths, limits, strict=True)
    )
    if math.prod(chunks) * element_bytes > _MOST_CHUNK_BYTES:
        raise Failure(f"chunks of {chunks} are too large: the limit is 4 GiB")
    return chunks


def shapes_to_try(
    dataset: h5py.Dataset, trial: Trial, settings: Settings, named: bool
) -> tuple[list[Shape], Shape | None]:
    """The shapes to choose from by size, and one like the input's that is to be preferred."""
    old, asked, element_bytes = dataset.chunks, settings.chunks, trial.element_bytes
    # Keeping a sparse dataset's chunks keeps the unwritten ones unwritten.
    if old and (asked == "keep" or trial.samples.chunk_offsets or _reader_needs_chunks(dataset)):
        return [old], None
    if isinstance(asked, tuple) and (named or len(asked) in (1, dataset.ndim)):
        return [required_chunks(asked, dataset.shape, dataset.maxshape, element_bytes)], None
    frames = old and frame_chunks(dataset.shape, old, element_bytes)
    shapes = [frames] if frames else trial.shapes
    if h5py.h5i.get_file_id(dataset.id).get_create_plist().get_sizes()[1] == 2:
        shapes = [at_most(chunks, _SHORT_LENGTH_BYTES // element_bytes) for chunks in shapes]
        old = old if old and math.prod(old) * element_bytes <= _SHORT_LENGTH_BYTES else None
    if not old or asked == "auto":
        return shapes, None
    return shapes, nested_chunks(dataset.shape, old, element_bytes)


def _is_surely_as_small(trial: Trial, kept: Choice, shapes: list[Shape]) -> bool:
    """The classic format codes long rows alike in any chunk, so only tiny chunks cost much."""
    axis, count = fastest_axis(kept.chunks), math.prod(chunk_grid(trial.shape, kept.chunks))
    return (
        isinstance(kept.filter, DeltaRice)
        and [*map(fastest_axis, shapes)] == [axis]
        and kept.chunks[axis] >= 1024
        and kept.bytes >= 2048 * count
        and count * math.prod(kept.chunks) <= 1.01 * math.prod(trial.shape)
    )


def _choose(
    trial: Trial, shapes: list[Shape], preferred: Shape | None, wishes: Wishes, is_recent: bool
) -> Choice:
    if not preferred:
        return trial.best(shapes, wishes)
    kept = trial.best([preferred], wishes)
    if shapes == [preferred] or _is_surely_as_small(trial, kept, shapes):
        return kept
    own = trial.best(shapes, wishes)
    costs = [_expected_footprint(trial, each, is_recent) for each in (kept, own)]
    return kept if costs[0] <= _MOST_COST_OF_KEEPING * costs[1] else own


def _expected_footprint(trial: Trial, choice: Choice, is_recent: bool) -> float:
    index = index_bytes(trial.shape, choice.chunks, len(trial.samples.chunk_offsets))
    # From HDF5 1.10 on, an index has no empty nodes, and its entries are about a third the size.
    index = (index - index_bytes(trial.shape, trial.shape)) // 3 if is_recent else index
    # An estimate from a sample gets a margin for its error.
    return choice.bytes * (1.01 if trial.whole is None else 1) + index + _HEADER_BYTES


def _adaptive_alone(
    dataset: h5py.Dataset, settings: Settings, is_recent: bool, losses: Sequence[Loss]
) -> float | None:
    """What --adaptive would make of a dataset that the classic format does not take."""
    if settings.adaptive or obstacle(dataset, adaptive=True, named=False):
        return None
    with caught(Failure):  # The dataset is copied as it is, so damage need not stop the run.
        trial = Trial(samples_of(dataset, losses))
        choice = _choose(
            trial, *shapes_to_try(dataset, trial, settings, False), Wishes(adaptive=True), is_recent
        )
        return _expected_footprint(trial, choice, is_recent)
    return None


def decide(
    dataset: h5py.Dataset,
    settings: Settings,
    named: bool,
    is_recent: bool,
    losses: Sequence[Loss],
    wants_hint: bool,
) -> Decision:
    """Chooses a dataset's storage. `is_recent` says that the output has the chunk indexes of HDF5
    1.10, and `wants_hint` that the adaptive format is to be tried too.
    """
    if settings.datasets and not named:
        return Decision("not selected")
    is_ours = FILTER_ID in dict(pipeline(dataset))
    if settings.decompress:
        plain = Storage(None, dataset.chunks, gzip=settings.gzip)
        return Decision(plain if is_ours else "not compressed by this filter")
    if reason := obstacle(dataset, adaptive=settings.adaptive, named=named):
        hint = _adaptive_alone(dataset, settings, is_recent, losses) if wants_hint else None
        return Decision(reason, hint)

    trial = Trial(samples_of(dataset, losses))
    shapes = shapes_to_try(dataset, trial, settings, named)
    choice = _choose(trial, *shapes, settings.wishes, is_recent)
    adaptive_bytes = None
    if wants_hint and not settings.adaptive:
        adaptive_bytes = _expected_footprint(
            trial, _choose(trial, *shapes, Wishes(adaptive=True), is_recent), is_recent
        )
    if has_checksum := settings.adds_checksum(choice.filter) or dataset.fletcher32:
        count = len(trial.samples.chunk_offsets) or math.prod(
            chunk_grid(dataset.shape, choice.chunks)
        )
        choice = replace(choice, bytes=choice.bytes + CHECKSUM_BYTES * count)
    lacks_checksum = settings.checksum and not dataset.fletcher32
    has_other_chunks = isinstance(settings.chunks, tuple) and choice.chunks != dataset.chunks
    is_forced = bool(
        named or settings.m or settings.taps or (is_ours and (lacks_checksum or has_other_chunks))
    )
    expected = _expected_footprint(trial, choice, is_recent)
    must_beat = None if is_forced else footprint(dataset)
    if must_beat is not None and expected >= must_beat:
        return Decision(WOULD_NOT_SHRINK, adaptive_bytes)
    if (
        must_beat
        and shapes[1] not in (None, choice.chunks)
        and must_beat <= _MOST_COST_OF_KEEPING * expected
    ):
        return Decision("only other chunks would shrink it, by under 5%", adaptive_bytes)
    storage = Storage(choice.filter, choice.chunks, has_checksum, must_beat=must_beat)
    # The trial pads chunks with zeros, and a dataset that grows would show those.
    has_zero_fill = creation_list(dataset).fill_value_defined() != h5d.FILL_VALUE_USER_DEFINED
    encoded = trial.encoded(choice, has_checksum) if has_zero_fill and not losses else None
    return Decision(storage, adaptive_bytes, encoded, choice.bytes, expected)
