"""Draw markers with the options of either `plot` or `scatter`.

They are the markers of a line, which is quicker, unless they differ from row to row.
"""

from typing import Any

import numpy as np

from skovo._utils.types import Array
from skovo.plot._style import area_options, line_options

LINE_NAMES = {"edgecolor": "mec", "facecolor": "mfc", "linewidths": "mew"}
COLORS = ("c", "color", "facecolor", "facecolors", "edgecolor", "edgecolors")
NUMBERS = ("s", "alpha", "linewidth", "linewidths", "lw")
SCATTER_ONLY = {"cmap", "norm", "vmin", "vmax", "colorizer", "plotnonfinite"}


def needs_scatter(given: dict[str, Any]) -> bool:
    """Say whether a line can't follow these options."""
    return bool(given.keys() & SCATTER_ONLY or _by_row(given))


def draw_markers(
    ax: Any, x: Array, y: Array, rows: Array, usual: dict[str, Any], given: Any
) -> Any:
    """Draw some rows. ``usual`` has options of a line, and ``given`` the user's."""
    if not needs_scatter(given):
        options = line_options(usual, _for_a_line(given, usual["color"]))
        return ax.plot(x[rows], y[rows], **options)[0]
    given = dict(given)
    for name in _by_row(given):
        if len(given[name]) != len(x):
            raise ValueError(
                f"The option {name!r} has {len(given[name])} values. Give one, or one "
                f"for each of the {len(x)} rows that the display holds."
            )
        given[name] = np.asarray(given[name])[rows]
    size = given.pop("ms", given.pop("markersize", usual["ms"]))
    base = {name: usual.get(name) for name in ("marker", "alpha", "label", "zorder")}
    base["s"] = size**2
    if not given.keys() & {"c", "color", "facecolor", "facecolors"}:
        base["color"] = usual["color"]
    return ax.scatter(x[rows], y[rows], **area_options(base, given))


def _by_row(given: dict[str, Any]) -> list[str]:
    from matplotlib.colors import is_color_like

    return [
        name
        for name, value in given.items()
        if np.iterable(value)
        and not isinstance(value, str)
        and (name in NUMBERS or (name in COLORS and not is_color_like(value)))
    ]


def _for_a_line(given: dict[str, Any], color: Any) -> dict[str, Any]:
    renamed = {}
    for name, value in given.items():
        name = name.removesuffix("s") if name in COLORS else name
        renamed[LINE_NAMES.get(name, name)] = value
    if "s" in renamed:
        renamed["ms"] = renamed.pop("s") ** 0.5
    options = line_options(renamed)
    if str(options.get("markeredgecolor")) == "face":
        options["markeredgecolor"] = options.get(
            "markerfacecolor", options.get("color", color)
        )
    if "markeredgecolor" in options or str(options.get("markerfacecolor")) == "none":
        options.setdefault("markeredgewidth", options.get("linewidth", 0.8))
    return options
