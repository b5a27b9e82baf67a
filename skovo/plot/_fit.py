"""The picture of the data and the fitted model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo._typing import Array
from skovo.plot import _canvas, _marks, _rows, _view

# About one point for each pixel of a default figure's width.
CURVE_POINTS = 600
# The level that `predict_interval` and `summary` use by default.
CONFIDENCE = 0.95
# A curve is straight if it keeps to its chord within this share of its rise.
STRAIGHT = 1e-6
# Points of a band whose width changes.
BAND_POINTS = 30


class FitDisplay:
    """The data, the fitted curve with its band, and the flagged rows.

    With several input columns it shows observed against predicted values. Make one
    with `from_estimator`.

    Parameters
    ----------
    x, y : array-like of shape (n_samples,)
        The inputs, or the predictions if ``curve`` is None, and the observations.
    flagged : array-like of bool, shape (n_samples,)
        The rows to mark.
    curve : array-like of shape (4, n_points), optional
        Inputs, the model's values there, and the lower and upper ends of its 95%
        prediction interval. None draws the diagonal.
    noise : float or array-like of shape (n_samples,), default=nan
        The standard deviation of the noise, for the band around the diagonal.
    xlabel, ylabel : str, default="x" and "y"
        The labels of the axes, drawn as literal text.
    flag_label : str, default="flagged"
        What the legend calls the marked rows.
    weighted : bool, default=False
        Whether the legend says that the band is for a row of median weight.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.
    line_ : matplotlib.lines.Line2D
        The curve, or the diagonal.
    band_ : matplotlib.collections.PolyCollection or None
        Its band; None if the fit has no estimate of the noise.
    points_ : matplotlib.lines.Line2D or matplotlib.collections.PolyCollection
        The unmarked rows, or their density if there are more than 5,000.
    flagged_points_ : matplotlib.lines.Line2D
        The marked rows, thinned if there are more than 600.
    edge_points_ : list of matplotlib.lines.Line2D
        Triangles on the edge, for rows beyond the limits.

    See Also
    --------
    ResidualDisplay : The residuals of the same fit.
    OutlierPathDisplay : The order value at each count of outliers.

    Examples
    --------
    >>> from skovo import OVORegressor
    >>> from skovo.datasets import load_serology
    >>> from skovo.plot import FitDisplay
    >>> X, y = load_serology(contaminated=True, return_X_y=True)
    >>> fit = OVORegressor("farrington", n_outliers=4).fit(X, y)
    >>> display = FitDisplay.from_estimator(fit, X, y)
    >>> display.x[display.flagged]
    array([19., 21., 23., 25.])
    """

    def __init__(
        self,
        *,
        x: ArrayLike,
        y: ArrayLike,
        flagged: ArrayLike,
        curve: ArrayLike | None = None,
        noise: ArrayLike = np.nan,
        xlabel: str = "x",
        ylabel: str = "y",
        flag_label: str = "flagged",
        weighted: bool = False,
    ) -> None:
        self.x = np.asarray(x, dtype=float)
        self.y = np.asarray(y, dtype=float)
        self.flagged = np.asarray(flagged, dtype=bool)
        self.curve = None if curve is None else np.asarray(curve, dtype=float)
        self.noise = noise
        self.xlabel = xlabel
        self.ylabel = ylabel
        self.flag_label = flag_label
        self.weighted = weighted

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
    ) -> "FitDisplay":
        """Draw a fitted estimator with data.

        On its training data the marked rows are those of ``outlier_mask_``. On other
        data they are those outside the 99.9% prediction interval, and the legend
        says so.

        Parameters
        ----------
        estimator : OVORegressor
            The fitted model, alone or in a Pipeline, a search or a
            TransformedTargetRegressor.
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs. One numeric column gives a curve, even if a Pipeline expands it.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), optional
            The weights of these rows. Rows of weight 0 are not drawn, and the band is
            that of a row of median weight.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        FitDisplay
            The display, drawn.
        """
        rows = _rows.collect(estimator, X, y, sample_weight)
        curve = _trace_curve(estimator, X, rows)
        if rows.x is None or curve is None:
            x, xlabel = rows.predicted, f"predicted {rows.y_name}"
        else:
            x, xlabel = rows.x, rows.x_name
        return cls(
            x=x,
            y=rows.y,
            flagged=rows.flagged,
            curve=curve,
            noise=rows.spread if rows.is_uneven or rows.is_transformed else rows.noise,
            xlabel=xlabel,
            ylabel=rows.y_name,
            flag_label=rows.flag_label,
            weighted=sample_weight is not None,
        ).plot(ax)

    def plot(self, ax: Any = None) -> "FitDisplay":
        """Draw the stored values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        FitDisplay
            This display.
        """
        ax = _canvas.axes(ax)
        if self.curve is None:
            x_view = _view.linear_view(self.x, self.flagged)
            noise = np.asarray(self.noise, dtype=float)
            grid = center = x_view.grid(BAND_POINTS if noise.ndim else 2)
            band = center + 2 * _along(grid, self.x, noise) * np.array([[-1], [1]])
            label, band_label = "observed = predicted", "±2 standard deviations"
        else:
            grid, center, band = self.curve[0], self.curve[1], self.curve[2:]
            # On a log axis a straight line would look like an exponential.
            choose = (
                _view.linear_view if _is_straight(grid, center) else _view.input_view
            )
            x_view = choose(self.x, self.flagged)
            label, band_label = "fit", f"{CONFIDENCE:.0%} prediction interval"
        if self.weighted:
            band_label += "\nat the median weight"
        along_y = _view.log_view if ax.get_yscale() == "log" else _view.linear_view
        y_view = along_y(self.y, self.flagged, nearby=band)
        _view.set_views(ax, x_view, y_view)
        self.points_, self.flagged_points_, self.edge_points_ = _marks.draw_rows(
            ax, self.x, self.y, self.flagged, self.flag_label
        )
        self.line_, self.band_ = _canvas.draw_model(
            ax, grid, center, band, label, band_label
        )
        _canvas.annotate(ax, self.xlabel, self.ylabel, self.flagged.sum())
        _view.free_y_limits(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _is_straight(x: Array, y: Array) -> bool:
    with np.errstate(all="ignore"):
        chord = np.interp(x, x[[0, -1]], y[[0, -1]])
        return bool(np.abs(y - chord).max() <= STRAIGHT * np.ptp(y))


def _trace_curve(estimator: Any, X: Any, rows: _rows.Rows) -> Array | None:
    """Return a grid, the curve and its band; None if the model has no curve to draw."""
    if rows.x is None:
        return None
    grid = _view.input_view(rows.x, rows.flagged).grid(CURVE_POINTS)
    seen = np.unique(rows.x)
    if len(seen) <= CURVE_POINTS:
        # A model may be special at just these values, as it is at categories.
        grid = np.union1d(grid, seen.clip(grid[0], grid[-1]))
    try:
        inner = _rows.unwrap(estimator, _rows.like_input(X, grid))
        with np.errstate(all="ignore"):
            band = inner.estimator.predict_interval(inner.X, confidence=CONFIDENCE)
        center = inner.estimator.predict(inner.X)
        return np.array([grid, *map(inner.backward, (center, *band))])
    except (TypeError, ValueError):
        # An encoder of categories, for one, takes no values between those it has seen.
        return None


def _along(grid: Array, predicted: Array, noise: Array) -> Array:
    """Return the noise on a grid of predictions, pooled over the rows nearby."""
    if not noise.ndim:
        return noise
    order = np.argsort(predicted)
    parts = np.array_split(order, min(len(order), BAND_POINTS))
    places = [predicted[part].mean() for part in parts]
    return np.interp(grid, places, [np.sqrt(np.mean(noise[p] ** 2)) for p in parts])
