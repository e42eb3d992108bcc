"""The look that the figures share."""

from pathlib import Path
from typing import Any


def panels(rows: int, columns: int, height: float = 3.2, **options: Any) -> tuple[Any, Any]:
    """A figure of the page's width, and its axes as a flat array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
    return figure, axes


def plain_log_ticks(axis: Any) -> None:
    """Labels the x or y axis of a logarithmic plot with 0.3, 1, 3, 10 and so on."""
    from matplotlib.ticker import LogLocator, NullLocator

    axis.set_major_locator(LogLocator(subs=(1, 3), numticks=20))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def save(figure: Any, folder: Path, name: str, description: str) -> str:
    """Saves the figure and returns the Markdown that shows it."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    return f"![{description}]({folder.name}/{name}.png)"
