"""The outlier map: each row's residual against its distance from the bulk of X."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo._diagnose import diagnose
from skovo._utils.arguments import is_integer, require
from skovo._utils.types import Array
from skovo.plot import _canvas, _marks, _view
from skovo.plot._style import Style, line_options

# Far rows are the point of this picture, so they stay in view up to this many widths.
REACH = 16
# The axes reach at least this many times as far as the cut-offs.
BEYOND_CUTOFF = 1.25
# The height of a label and the width of a character, in points.
LABEL_HEIGHT, CHARACTER_WIDTH = 9.0, 5.0
# How far a marker reaches, and the gap between its middle and its label.
MARKER_REACH, LABEL_GAP = 3.0, 5.0
# Each label tries this many of the most extreme rows for a free place.
TRIES_PER_LABEL = 5


class OutlierMapDisplay:
    """Standardised residuals against robust distances, with their cut-offs.

    This is the map of Rousseeuw and van Zomeren (1990). Vertical outliers lie above and
    below, good leverage points to the right, and bad ones in the right-hand corners.
    Make one with `from_estimator`.

    Parameters
    ----------
    distance, standardized : array-like of shape (n_samples,)
        The place of each row, as `skovo.diagnose` gives them.
    flagged : array-like of bool, shape (n_samples,)
        The rows to mark.
    distance_cutoff, residual_cutoff : float
        Where to draw the lines.
    labels : sequence, optional
        The name of each row, drawn as literal text. The default is its position.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.
    lines_ : list of matplotlib.lines.Line2D
        The cut-offs: of the distance, and of the residual below and above.
    points_ : matplotlib.lines.Line2D or matplotlib.collections.PolyCollection
        The unmarked rows, or their density if there are more than 5,000.
    flagged_points_ : matplotlib.lines.Line2D
        The marked rows, thinned if there are more than 600.
    edge_points_ : list of matplotlib.lines.Line2D
        Triangles on the edge, for rows beyond the limits.
    texts_ : list of matplotlib.text.Annotation
        The names of the most extreme rows.

    See Also
    --------
    skovo.diagnose : The same as numbers.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor
    >>> from skovo.plot import OutlierMapDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 1, (50, 2))
    >>> y = X.sum(axis=1) + rng.normal(0, 0.1, 50)
    >>> X[7] += 3
    >>> display = OutlierMapDisplay.from_estimator(OVORegressor().fit(X, y), X, y)
    >>> display.texts_[0].get_text()
    '7'
    """

    def __init__(
        self,
        *,
        distance: ArrayLike,
        standardized: ArrayLike,
        flagged: ArrayLike,
        distance_cutoff: float,
        residual_cutoff: float,
        labels: Any = None,
    ) -> None:
        self.distance = np.asarray(distance, dtype=float)
        self.standardized = np.asarray(standardized, dtype=float)
        self.flagged = np.asarray(flagged, dtype=bool)
        self.distance_cutoff = distance_cutoff
        self.residual_cutoff = residual_cutoff
        self.labels = labels

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
        n_labels: int = 10,
        line_kwargs: dict[str, Any] | None = None,
        scatter_kwargs: dict[str, Any] | None = None,
        flagged_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
    ) -> "OutlierMapDisplay":
        """Draw the map of a fitted estimator, on its training rows or on new ones.

        Parameters
        ----------
        estimator, X, y, sample_weight
            As in `skovo.diagnose`.
        ax, n_labels, line_kwargs, scatter_kwargs, flagged_kwargs, legend
            As in `plot`.

        Returns
        -------
        OutlierMapDisplay
            The display, drawn.
        """
        found = diagnose(estimator, X, y, sample_weight=sample_weight)
        return cls(
            distance=found.distance,
            standardized=found.overall,
            flagged=found.flagged,
            distance_cutoff=found.distance_cutoff,
            residual_cutoff=found.residual_cutoff,
            labels=found.index,
        ).plot(
            ax,
            n_labels=n_labels,
            line_kwargs=line_kwargs,
            scatter_kwargs=scatter_kwargs,
            flagged_kwargs=flagged_kwargs,
            legend=legend,
        )

    def plot(
        self,
        ax: Any = None,
        *,
        n_labels: int = 10,
        line_kwargs: dict[str, Any] | None = None,
        scatter_kwargs: dict[str, Any] | None = None,
        flagged_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
    ) -> "OutlierMapDisplay":
        """Draw the stored values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        n_labels : int, default=10
            The most rows to name, of those that are flagged or beyond a cut-off. A name
            that would cover another is left out.
        line_kwargs, scatter_kwargs, flagged_kwargs : dict, optional
            Matplotlib's options for the cut-offs, and the unmarked and marked rows.
        legend : bool or dict, default=True
            Whether to draw a legend, or options for it.

        Returns
        -------
        OutlierMapDisplay
            This display.
        """
        holds = is_integer(n_labels) and n_labels >= 0
        require(holds, "n_labels", n_labels, "a whole number, 0 or more")
        ax = _canvas.axes(ax)
        style = Style(ax, None, None, scatter_kwargs, flagged_kwargs, None)
        x, y, flagged = self.distance, self.standardized, self.flagged
        far, off = self.distance_cutoff, self.residual_cutoff
        usual = {"color": style.model_color, "lw": 0.9, "ls": "--", "zorder": 1}
        options = line_options(usual, line_kwargs)
        views = _view_of(x, flagged, 0, far), _view_of(y, flagged, -off, off)
        with _view.showing(ax, *views):
            self.points_, self.flagged_points_, self.edge_points_ = _marks.draw_rows(
                ax, x, y, flagged, "flagged", style
            )
            self.lines_ = [ax.axvline(far, **{"label": "cut-offs"} | options)]
            options["label"] = None
            self.lines_ += [ax.axhline(side * off, **options) for side in (-1, 1)]
            self.texts_ = self._name_extremes(ax, n_labels)
        labels = "robust distance in X", "standardised residual"
        _canvas.annotate(ax, *labels, legend, flagged.sum())
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _name_extremes(self, ax: Any, count: int) -> list[Any]:
        """Name the worst rows and then the far ones, each on a side that is free."""
        from matplotlib.transforms import Bbox

        x, y = self.distance, self.standardized
        sizes = np.fmax(x / self.distance_cutoff, np.abs(y) / self.residual_cutoff)
        is_bad = self.flagged | (np.abs(y) > self.residual_cutoff)
        (rows,) = np.nonzero(((sizes > 1) | is_bad) & ~np.isnan(x + y))
        rows = rows[
            np.lexsort([-sizes[rows], ~is_bad[rows]])[: TRIES_PER_LABEL * count]
        ]
        places = np.c_[x[rows].clip(*ax.get_xbound()), y[rows].clip(*ax.get_ybound())]
        to_points = 72 / ax.figure.dpi
        centers = ax.transData.transform(places) * to_points
        left, right = ax.bbox.intervalx * to_points
        taken = [
            Bbox([center - MARKER_REACH, center + MARKER_REACH]) for center in centers
        ]
        texts: list[Any] = []
        for row, place, (across, up) in zip(rows, places, centers, strict=True):
            name = str(row if self.labels is None else self.labels[row])
            for side, align in ((1, "left"), (-1, "right")):
                reach = np.array([0, CHARACTER_WIDTH * len(name)]) + LABEL_GAP
                ends = np.sort(across + side * reach)
                box = Bbox(np.c_[ends, up + np.array([-0.5, 0.5]) * LABEL_HEIGHT])
                fits = left < ends[0] < ends[1] < right
                if fits and not box.count_overlaps(taken) and len(texts) < count:
                    taken.append(box)
                    texts.append(_label(ax, name, place, side * LABEL_GAP, align))
                    break
        return texts


def _view_of(values: Array, flagged: Array, low: float, high: float) -> _view.View:
    """Return a view that holds the cut-offs, and every row but the wildest."""
    ends = np.nan_to_num(BEYOND_CUTOFF * np.array([low, high]))
    shown, marks = np.append(values, ends), np.append(flagged, [False, False])
    return _view.linear_view(shown, marks, ends, REACH, np.inf)


def _label(ax: Any, name: str, place: Array, offset: float, align: str) -> Any:
    return ax.annotate(
        name,
        place,
        xytext=(offset, 0),
        textcoords="offset points",
        ha=align,
        va="center",
        fontsize="small",
        in_layout=False,
        zorder=5,
        **_canvas.PLAIN_TEXT,
    )
