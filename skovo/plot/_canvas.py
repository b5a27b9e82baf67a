"""The axes, colours, labels and legend that the displays share."""

from textwrap import fill
from typing import Any

import numpy as np

from skovo._typing import Array

# Blue and vermilion stay apart under the common kinds of colour blindness.
ROW_COLOR, FLAG_COLOR, MODEL_COLOR = "#0072b2", "#d55e00", "#222222"
# About as many characters as fit along the height of a default figure.
LABEL_WIDTH = 50
# Up to this many crosses show through the legend; more would make it unreadable.
FEW_CROSSES = 30


def pyplot() -> Any:
    """Import matplotlib's pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skovo.plot needs matplotlib, which could not be imported. Install the "
            '`plot` extra: run `pip install ".[plot]"` in a clone of skovo.'
        ) from error
    return plt


def axes(ax: Any) -> Any:
    """Return ``ax``, or the axes of a new figure if that is None."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def draw_model(
    ax: Any, x: Any, center: Any, band: Array, label: str | None, band_label: str
) -> tuple[Any, Any]:
    """Draw a line over the rows and its band under them; return both."""
    (line,) = ax.plot(x, center, color=MODEL_COLOR, lw=1.4, zorder=4, label=label)
    if not np.isfinite(band).any():
        return line, None
    area = ax.fill_between(
        x, *band, color=MODEL_COLOR, alpha=0.1, lw=0, zorder=0.8, label=band_label
    )
    # Many rows hide the area, so its edges go on top.
    for edge in band:
        ax.plot(x, edge, color=MODEL_COLOR, alpha=0.4, lw=0.6, zorder=4)
    return line, area


def annotate(ax: Any, xlabel: str, ylabel: str, crosses: int = 0) -> None:
    """Add the legend, and labels in which `$` is not read as mathematics."""
    for set_label, text in ((ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel)):
        lines = fill(text, LABEL_WIDTH) if len(text) > LABEL_WIDTH else text
        set_label(lines, parse_math=False, usetex=False)
    legend = ax.legend(fontsize="small", framealpha=0.9)
    if 0 < crosses <= FEW_CROSSES:
        legend.set_zorder(2.5)
