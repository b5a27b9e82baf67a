"""The colours and keyword arguments with which one display is drawn."""

from typing import Any

# Blue and vermilion stay apart under the common kinds of colour blindness.
ROW_COLOR, FLAG_COLOR = "#0072b2", "#d55e00"
COMPONENT_COLORS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d")
COMPONENT_DASHES, BASELINE_COLOR = ("--", ":", "-.", (0, (8, 2))), "#777777"
# The `gid` of a model's line, by which a later display knows that it is an overlay.
MODEL_ID = "skovo-model"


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
        from matplotlib import rcParams

        self.name, self.line = name, line_options(line_kwargs)
        self.points = dict(scatter_kwargs or {})
        self.crosses = dict(flagged_kwargs or {})
        self.band = dict(band_kwargs or {})
        # Twin axes lie on top of each other.
        stacked = [one for one in ax.figure.axes if one.bbox.bounds == ax.bbox.bounds]
        earlier = sum(is_model(line) for one in {ax, *stacked} for line in one.lines)
        self.gid = f"{MODEL_ID}-{earlier}"
        self.is_overlay = earlier > 0
        color = self.line.get("color")
        if color is None and (name is not None or earlier):
            color = f"C{earlier}"
        usual = ROW_COLOR, FLAG_COLOR, rcParams["text.color"]
        colors = usual if color is None else [color] * 3
        self.row_color = _one_color(self.points, colors[0])
        self.flag_color = _one_color(self.crosses, colors[1])
        self.model_color = colors[2]


def is_model(artist: Any) -> bool:
    """Say whether an artist is the line of a display."""
    return str(artist.get_gid()).startswith(MODEL_ID)


def line_options(*layers: dict[str, Any] | None) -> dict[str, Any]:
    """Merge options of a line, the later over the earlier, under any aliases."""
    from matplotlib.lines import Line2D

    return _merged(Line2D, layers)


def area_options(*layers: dict[str, Any] | None) -> dict[str, Any]:
    """Do the same for the options of `fill_between` or `scatter`."""
    from matplotlib.collections import Collection

    return _merged(Collection, layers)


def _merged(kind: type, layers: Any) -> dict[str, Any]:
    from matplotlib.cbook import normalize_kwargs

    merged: dict[str, Any] = {}
    for layer in layers:
        merged |= normalize_kwargs(layer or {}, kind)
    return merged


def _one_color(options: dict[str, Any], usual: Any) -> Any:
    from matplotlib.colors import is_color_like

    color = options.get("color", options.get("c", usual))
    return color if is_color_like(color) else usual
