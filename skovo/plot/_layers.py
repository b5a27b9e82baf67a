"""What the displays of rows share: the rows, a line with its band, and the labels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skovo._utils.types import Array
from skovo.plot import _canvas, _marks
from skovo.plot._style import Style, area_options, line_options

# A legend goes where it covers the fewest points, and a cross counts as this many.
CROSS_WEIGHT = 200


class Line(NamedTuple):
    """A line and its band, with what the legend calls each."""

    x: Any
    center: Array
    band: Array
    label: str | None
    band_label: str


class RowsDisplay:
    """Rows against x, of which some are marked, around a line."""

    def __init__(
        self,
        x: ArrayLike,
        flagged: ArrayLike,
        xlabel: str,
        ylabel: str,
        flag_label: str,
    ) -> None:
        self.x = np.asarray(x, dtype=float)
        self.flagged = np.asarray(flagged, dtype=bool)
        self.xlabel = xlabel
        self.ylabel = ylabel
        self.flag_label = flag_label

    def _draw(
        self, ax: Any, y: Array, line: Line, style: Style, legend: bool | dict[str, Any]
    ) -> None:
        """Draw within the present limits of ``ax``, and keep the artists."""
        self.points_, self.flagged_points_, self.edge_points_ = _marks.draw_rows(
            ax, self.x, y, self.flagged, self.flag_label, style
        )
        self.line_, self.band_ = _draw_line(ax, line, style)
        if legend is not False and self.flagged.sum() <= _canvas.FEW_CROSSES:
            unseen = np.tile([self.x[self.flagged], y[self.flagged]], CROSS_WEIGHT)
            ax.plot(*unseen, ls="", color="none", scalex=False, scaley=False)
        _canvas.annotate(ax, self.xlabel, self.ylabel, legend, self.flagged.sum())
        self.ax_, self.figure_ = ax, ax.figure


def _draw_line(ax: Any, line: Line, style: Style) -> tuple[Any, Any]:
    """Draw a line over the rows and its band under them; return both."""
    x, center, band, *labels = line
    label, band_label = labels if style.name is None else [style.name, None]
    usual = {"color": style.model_color, "lw": 1.4, "zorder": 4, "label": label}
    (line,) = ax.plot(x, center, **line_options(usual, {"gid": style.gid}, style.line))
    _canvas.keep_literal(line, style.name)
    if not np.isfinite(band).any():
        return line, None
    usual = {"facecolor": style.model_color, "edgecolor": style.model_color, "lw": 0}
    usual |= {"alpha": 0.4 if "hatch" in style.band else 0.1, "zorder": 0.8}
    options = area_options(usual, {"label": band_label}, style.band)
    area = ax.fill_between(x, *band, **options)
    # Many rows hide the area, so its edges go on top.
    color = [*area.get_facecolor(), style.model_color][0]
    for edge in band:
        ax.plot(x, edge, color=color, alpha=0.4, lw=0.6, zorder=4)
    return line, area
