"""The axes, colours, labels and legend that the displays share."""

from textwrap import fill
from typing import Any

import numpy as np

from skovo.plot._style import is_model

# About as many characters as fit along the height of a default figure.
LABEL_WIDTH = 50
# Up to this many crosses show through the legend; more would make it unreadable.
FEW_CROSSES = 30
# On axes of fewer square inches, a full legend would cover the curve.
SMALL_PANEL = 8.0
# How the entries begin that a reader can then do without.
ROUTINE = ("data", "fit", "observed", "95%", "±2")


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


def annotate(
    ax: Any, xlabel: str, ylabel: str, legend: bool | dict[str, Any], crosses: int = 0
) -> None:
    """Add the legend, and labels in which `$` is not read as mathematics."""
    for set_label, text in ((ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel)):
        lines = fill(text, LABEL_WIDTH) if len(text) > LABEL_WIDTH else text
        set_label(lines, parse_math=False, usetex=False)
    if legend is False:
        return
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    options: dict[str, Any] = {"fontsize": "small", "framealpha": 0.9}
    if np.prod(ax.bbox.size / ax.figure.dpi) < SMALL_PANEL and legend is True:
        entries = [
            entry
            for entry in entries
            if not entry[1].startswith(ROUTINE) or _is_named(*entry)
        ]
        entries = [entry for entry in entries if _is_named(*entry)] or entries
        options |= {"fontsize": "x-small", "handlelength": 1, "borderpad": 0.3}
    if entries:
        options |= {} if legend is True else legend
        drawn = ax.legend(*zip(*entries, strict=True), **options)
        if 0 < crosses <= FEW_CROSSES:
            drawn.set_zorder(2.5)


def _is_named(handle: Any, label: str) -> bool:
    return is_model(handle) and label not in ("fit", "observed = predicted")
