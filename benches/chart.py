"""The README's chart of size against speed."""

from pathlib import Path

from matplotlib.figure import Figure

from speed import Timings

_PLACES = {
    "above": ((0, 6), "center"),
    "above left": ((4, 6), "right"),
    "above right": ((-14, 6), "left"),
    "below": ((0, -13), "center"),
    "left": ((-6, -3), "right"),
}
_SIDES = {
    "deltarice, plugin": "above left",
    "deltarice, direct": "above right",
    "Blosc2 Zstd": "left",
} | dict.fromkeys(["deltarice adaptive, direct", "Bitshuffle", "szip", "gzip"], "below")


def draw(results: dict[str, Timings], title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    figure.suptitle(title)
    for way, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for name, timings in results.items():
            point = timings.median()[way], 100 * timings.size
            colour = "tab:red" if name.startswith("deltarice") else "tab:blue"
            axes.plot(*point, "o", color=colour)
            side = _SIDES.get(name, "above")
            offset, align = _PLACES[side]
            axes.annotate(name, point, offset, textcoords="offset points", ha=align, color=colour)
        axes.set(xscale="log", xlabel=f"{['write', 'read'][way]} speed, MB/s", ylim=(25, 108))
        ticks = [100, 300, 1000, 3000, 10000]
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.set_xlim(50, 40000)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("size, % of raw")
    figure.savefig(path, dpi=90)
