"""The README's chart of size against speed."""

from pathlib import Path

from matplotlib.figure import Figure

from speed import Timings


def draw(results: dict[str, Timings], title: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    for way, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for name, timings in results.items():
            point = timings.median()[way], 100 * timings.size
            colour = "tab:red" if name.startswith("deltarice") else "tab:blue"
            axes.plot(*point, "o", color=colour)
            below = "adaptive" in name or name in ("gzip", "Bitshuffle")
            offset = (0, -13 if below else 6)
            axes.annotate(
                name, point, offset, textcoords="offset points", ha="center", color=colour
            )
        axes.set(xscale="log", xlabel=f"{['write', 'read'][way]} speed, MB/s", ylim=(25, 108))
        axes.margins(x=0.15)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("size, % of raw")
    figure.savefig(path, dpi=90)
