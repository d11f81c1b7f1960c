"""`tune --plot`: for each dataset a waveform, its residuals, and size against `m`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ... import DeltaRice, cost
from ..._codec import raw_bytes
from ..failure import printable
from ..report import Report


def _draw_dataset(axes: Any, entry: Report, rows: NDArray[Any]) -> None:
    shown = rows[np.argsort(rows.std(axis=1))[len(rows) // 2]]
    axes[0].plot(shown, linewidth=0.6)
    axes[0].set(xlabel="sample", ylabel="value")
    axes[0].set_title(printable(entry["name"]), parse_math=False)

    taps = entry["taps"]
    m = entry["m"]
    words = raw_bytes(rows).view("<i2").astype(np.int64)
    residuals = np.convolve(words, taps, "valid").astype(np.int16)
    edges = np.arange(-6 * m - 2, 6 * m + 3, max(1, m // 8)) - 0.5
    axes[1].hist(residuals, edges, histtype="stepfilled", log=True)
    for edge, label in ((-4 * m - 0.5, "escapes beyond"), (4 * m - 0.5, None)):
        axes[1].axvline(edge, color="tab:red", linestyle="--", linewidth=1, label=label)
    axes[1].set(title=f"Residuals of taps {list(taps)}", xlabel="residual", ylabel="count")
    axes[1].legend(loc="upper right")

    ms = [1 << k for k in range(16)]
    for line in dict.fromkeys([taps, (1, -1)]):
        sizes = [100 * cost(rows, DeltaRice(each, taps=line)) / (8 * rows.nbytes) for each in ms]
        axes[2].plot(ms, sizes, marker=".", label=f"taps {list(line)}")
    axes[2].plot(m, 100 * entry["bits_per_sample"] / 16, "k*", markersize=11, label=f"m = {m}")
    axes[2].axhline(
        100 * entry["adaptive_bits_per_sample"] / 16, color="gray", linestyle=":", label="adaptive"
    )
    axes[2].set_xscale("log", base=2)
    axes[2].set_xticks(ms[::3], map(str, ms[::3]))
    axes[2].set(title="Size against m", xlabel="m", ylabel="% of raw", ylim=(0, None))
    axes[2].legend()


def draw(datasets: Sequence[tuple[Report, NDArray[Any]]], path: Path, format: str) -> None:
    figure = Figure(figsize=(14, 4 * len(datasets)), layout="constrained")
    for axes, dataset in zip(
        figure.subplots(len(datasets), 3, squeeze=False), datasets, strict=True
    ):
        _draw_dataset(axes, *dataset)
    figure.savefig(path, format=format)
