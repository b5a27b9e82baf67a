"""The picture of the order value at each count of outliers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo._input.wrappers import best_of
from skovo._path import outlier_path
from skovo._utils.types import Array
from skovo.plot import _canvas, _marks, _view
from skovo.plot._style import Style, line_options

# Values this far from the median, 10,000 times in residuals, would flatten the rest.
MOST_RATIO = 1e8


class OutlierPathDisplay:
    """The order value at each count of outliers, with its largest drop marked.

    The value falls sharply once the count covers the bad rows. Make one with
    `from_estimator`, or from the result of `skovo.outlier_path`.

    Parameters
    ----------
    n_outliers : array-like of shape (n_counts,)
        The counts, rising.
    order_values : array-like of shape (n_counts,)
        The order value at each count.
    largest_drop : int
        The count to mark.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.
    line_ : matplotlib.lines.Line2D
        The path.
    drop_line_ : matplotlib.lines.Line2D
        The vertical line at the largest drop.
    edge_points_ : list of matplotlib.lines.Line2D
        Triangles on the edge, for values beyond the limits.

    See Also
    --------
    skovo.outlier_path : The numbers behind the picture.

    Examples
    --------
    >>> from skovo import OVORegressor
    >>> from skovo.datasets import load_serology
    >>> from skovo.plot import OutlierPathDisplay
    >>> X, y = load_serology(contaminated=True, return_X_y=True)
    >>> display = OutlierPathDisplay.from_estimator(OVORegressor("farrington"), X, y)
    >>> display.largest_drop
    4
    """

    def __init__(
        self, *, n_outliers: ArrayLike, order_values: ArrayLike, largest_drop: int
    ) -> None:
        self.n_outliers = np.asarray(n_outliers)
        self.order_values = np.asarray(order_values, dtype=float)
        self.largest_drop = largest_drop

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        n_outliers: Any = None,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
        name: str | None = None,
        line_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
    ) -> "OutlierPathDisplay":
        """Compute the path with `skovo.outlier_path`, and draw it.

        Parameters
        ----------
        estimator : OVORegressor
            The model and its settings, alone or in a Pipeline, a fitted search or a
            TransformedTargetRegressor. It need not be fitted, and is not changed.
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,)
            The observations.
        n_outliers : sequence of int or float, optional
            Counts or fractions. The default runs from 0 to nearly half of the rows.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions, as in `OVORegressor.fit`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        name, line_kwargs, legend
            As in `plot`.

        Returns
        -------
        OutlierPathDisplay
            The display, drawn.
        """
        # Without matplotlib, fail before the long work.
        _canvas.pyplot()
        path = outlier_path(
            best_of(estimator), X, y, n_outliers, sample_weight=sample_weight
        )
        return cls(
            n_outliers=path.n_outliers,
            order_values=path.order_values,
            largest_drop=path.largest_drop,
        ).plot(ax, name=name, line_kwargs=line_kwargs, legend=legend)

    def plot(
        self,
        ax: Any = None,
        *,
        name: str | None = None,
        line_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
    ) -> "OutlierPathDisplay":
        """Draw the stored values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        name : str, optional
            What the legend calls this path. Named or overlaid paths get a colour each.
        line_kwargs : dict, optional
            Matplotlib's options for the line.
        legend : bool or dict, default=True
            Whether to draw a legend, or options for it. Small axes get a short one.

        Returns
        -------
        OutlierPathDisplay
            This display.
        """
        ax = _canvas.axes(ax)
        from matplotlib.ticker import MaxNLocator

        counts, values = self.n_outliers, self.order_values
        if _view.is_untouched(ax, "x"):
            ax.xaxis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            )
            ax.xaxis.set_major_formatter("{x:,.0f}")
        style = Style(ax, name, line_kwargs, None, None, None)
        usual = {"marker": "o", "ms": 4, "color": style.row_color, "label": name}
        options = line_options(usual, {"gid": style.gid}, style.line)
        x_view = _view.View(counts.min(), counts.max())
        with _view.showing(ax, x_view, _value_view(values)):
            (self.line_,) = ax.plot(counts, values, **options)
            self.edge_points_ = _marks.draw_off_scale(
                ax, counts, values, np.zeros(len(counts), dtype=bool)
            )
            self.drop_line_ = ax.axvline(
                self.largest_drop,
                color=style.flag_color,
                ls="--",
                zorder=1,
                label=f"largest drop, at {self.largest_drop:,}",
            )
        _canvas.keep_literal(self.line_, name)
        _canvas.annotate(ax, "number of outliers", "order value", legend)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _value_view(values: Array) -> _view.View:
    """Return a log view, in which a drop by one factor has one height everywhere."""
    positive = np.sort(values[(values > 0) & (values < _view.LARGEST)])
    if not len(positive):
        return _view.View(0.0, 1.0)
    distances = np.abs(np.log(positive) - np.log(positive[(len(positive) - 1) // 2]))
    near = positive[distances <= np.log(MOST_RATIO)]
    return _view.View(near[0], near[-1], "log")
