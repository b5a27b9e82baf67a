"""The colours and keyword arguments with which one display is drawn."""

from typing import Any

# Blue and vermilion stay apart under the common kinds of colour blindness.
ROW_COLOR, FLAG_COLOR, MODEL_COLOR = "#0072b2", "#d55e00", "#222222"
COMPONENT_COLORS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999999")
# The `gid` of a model's line, by which a later display knows that it is an overlay.
MODEL_ID = "skovo-model"
# Rows are drawn as the markers of a line, but users know the names of `scatter`.
SCATTER_NAMES = {
    "edgecolor": "mec",
    "edgecolors": "mec",
    "facecolor": "mfc",
    "facecolors": "mfc",
    "linewidths": "mew",
}


class Style:
    """The user's options for each artist, and the colours that they leave open.

    A fit that has a name, a colour or a predecessor on the axes gets one colour for all
    of its artists, so that overlaid fits can be told apart.
    """

    def __init__(
        self,
        ax: Any,
        name: str | None,
        line_kwargs: dict[str, Any] | None,
        scatter_kwargs: dict[str, Any] | None,
        flagged_kwargs: dict[str, Any] | None,
        band_kwargs: dict[str, Any] | None,
    ) -> None:
        self.name, self.line = name, line_options(line_kwargs)
        self.points, self.crosses = _markers(scatter_kwargs), _markers(flagged_kwargs)
        self.band = dict(band_kwargs or {})
        earlier = sum(map(is_model, ax.lines))
        self.gid = f"{MODEL_ID}-{earlier}"
        self.is_overlay = earlier > 0
        color = self.line.get("color")
        if color is None and (name is not None or earlier):
            color = f"C{earlier}"
        colors = (ROW_COLOR, FLAG_COLOR, MODEL_COLOR) if color is None else [color] * 3
        self.row_color = self.points.get("color", colors[0])
        self.flag_color = self.crosses.get("color", colors[1])
        self.model_color = colors[2]


def is_model(artist: Any) -> bool:
    """Say whether an artist is the line of a display."""
    return str(artist.get_gid()).startswith(MODEL_ID)


def line_options(*layers: dict[str, Any] | None) -> dict[str, Any]:
    """Merge options of a line, the later over the earlier, under any aliases."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    merged: dict[str, Any] = {}
    for layer in layers:
        merged |= normalize_kwargs(layer or {}, Line2D)
    return merged


def _markers(options: dict[str, Any] | None) -> dict[str, Any]:
    renamed = {
        SCATTER_NAMES.get(key, key): value for key, value in (options or {}).items()
    }
    if "s" in renamed:
        renamed["ms"] = renamed.pop("s") ** 0.5
    return line_options(renamed)
