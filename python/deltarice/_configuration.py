"""A filter as the JSON that Zarr stores. It is a stored format, so old forms must stay readable."""

from collections.abc import Mapping
from typing import Any

from ._filters import Adaptive, DeltaRice

NAME = "deltarice"


def checked(filter: DeltaRice | Adaptive | None) -> DeltaRice | Adaptive:
    if not isinstance(filter, DeltaRice | Adaptive | None):
        raise TypeError(f"deltarice: filter must be DeltaRice or Adaptive, not {filter!r}")
    return Adaptive() if filter is None else filter


def to_json(filter: DeltaRice | Adaptive) -> dict[str, Any]:
    if isinstance(filter, Adaptive):
        return {"format": "adaptive"}
    return {"format": "classic", "m": filter.m, "length": filter.length, "taps": list(filter.taps)}


def from_json(configuration: Mapping[str, Any]) -> DeltaRice | Adaptive:
    rest = dict(configuration)
    # The codec's bare name means its default.
    format = rest.pop("format", None if rest else "adaptive")
    if format == "adaptive" and not rest:
        return Adaptive()
    if format == "classic" and rest.keys() == {"m", "length", "taps"}:
        return DeltaRice(**rest)
    raise ValueError(
        f"deltarice: the configuration {dict(configuration)} is damaged, or is from a later release"
    )
