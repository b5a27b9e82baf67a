"""The axes, colours, labels and legend that the displays share."""

from textwrap import fill
from typing import Any
from weakref import WeakSet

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
PLAIN_TEXT = {"parse_math": False, "usetex": False}
# The artists whose labels hold a name that the user gave.
_LITERAL: WeakSet[Any] = WeakSet()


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


def keep_literal(artist: Any, name: str | None) -> None:
    """Have the legend show this label as it is, unless an option has replaced it."""
    if name is not None and artist.get_label() == str(name):
        _LITERAL.add(artist)


def annotate(
    ax: Any, xlabel: str, ylabel: str, legend: bool | dict[str, Any], crosses: int = 0
) -> None:
    """Add the legend, and labels where there are none. `$` is not mathematics here."""
    for axis, text in ((ax.xaxis, xlabel), (ax.yaxis, ylabel)):
        lines = fill(text, LABEL_WIDTH) if len(text) > LABEL_WIDTH else text
        if not axis.get_label_text():
            axis.set_label_text(lines, **PLAIN_TEXT)
    if legend is False:
        return
    handles = ax.get_legend_handles_labels()[0]
    # Matplotlib leaves out a label that starts with an underscore.
    handles += [a for a in ax.get_children() if a in _LITERAL and a not in handles]
    entries = [(handle, handle.get_label()) for handle in handles]
    options: dict[str, Any] = {"fontsize": "small", "framealpha": 0.9}
    if np.prod(ax.bbox.size / ax.figure.dpi) < SMALL_PANEL and legend is True:
        entries = [
            entry
            for entry in entries
            if not entry[1].startswith(ROUTINE) or _is_named(*entry)
        ]
        if any(_is_named(*entry) for entry in entries):
            entries = [entry for entry in entries if not _is_detail(*entry)]
        options |= {"fontsize": "x-small", "handlelength": 1, "borderpad": 0.3}
    options |= {} if legend is True else legend
    if options.keys() & {"handles", "labels"}:
        ax.legend(**options)
    elif entries:
        drawn = ax.legend([one for one, _ in entries], ["-"] * len(entries), **options)
        texts = drawn.get_texts()[:: -1 if options.get("reverse") else 1]
        for (handle, label), text in zip(entries, texts, strict=True):
            text.set(text=label, **PLAIN_TEXT if handle in _LITERAL else {})
        if 0 < crosses <= FEW_CROSSES:
            drawn.set_zorder(2.5)


def _is_named(handle: Any, label: str) -> bool:
    return is_model(handle) and label not in ("fit", "observed = predicted")


def _is_detail(handle: Any, label: str) -> bool:
    """Say whether an entry of ours gives way to the names of several fits."""
    is_ours = handle in _LITERAL or label.startswith(("off the scale", "largest drop"))
    return is_ours and not is_model(handle)
