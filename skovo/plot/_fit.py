"""The picture of the data and the fitted model."""

from itertools import cycle, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo._diagnose import unwrap
from skovo._result.summary import CONFIDENCE
from skovo._utils.arguments import require
from skovo._utils.types import Array
from skovo.plot import _canvas, _marks, _rows, _view
from skovo.plot._layers import Line, RowsDisplay
from skovo.plot._style import BASELINE_COLOR, COMPONENT_COLORS, COMPONENT_DASHES, Style

# About one point for each pixel of a default figure's width.
CURVE_POINTS = 600
# A curve is straight if it keeps to its chord within this fraction of its rise.
STRAIGHT = 1e-6
# Points of a band whose width changes.
BAND_POINTS = 30
# Under a peak, these parts of a sum belong to the baseline.
PEAKS, BACKGROUNDS = ("gaussian", "lorentzian", "voigt"), ("exponential", "power")


class FitDisplay(RowsDisplay):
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
        band. None draws the diagonal.
    noise : float or array-like of shape (n_samples,), default=nan
        The standard deviation of the noise, for the band around the diagonal.
    xlabel, ylabel : str, default="x" and "y"
        The labels of the axes, drawn as literal text.
    flag_label : str, default="flagged"
        What the legend calls the marked rows.
    weighted : bool, default=False
        Whether the legend says that the band is for a row of median weight.
    band : {"prediction", "confidence", None}, default="prediction"
        The kind of band in ``curve``, or None to draw none.
    errors : array-like of shape (n_samples,) or (2, n_samples), optional
        The length of each row's error bar, or its lengths below and above.
    components : dict of str to array-like of shape (n_points,), optional
        Further lines over the inputs of ``curve``, such as the parts of a sum.
    x_errors : array-like of shape (n_samples,), optional
        The length of each row's error bar to either side.
    log_target : bool, default=False
        Whether the fit is to the logarithm of y, so that new axes show y on that scale.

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
    error_bars_ : matplotlib.collections.LineCollection or None
        ±σ for each row of a fit with ``absolute_sigma=True``, up to 600 rows.
    x_error_bars_ : matplotlib.collections.LineCollection or None
        The same along x, if the fit had an ``x_weight``.
    component_lines_ : dict of str to matplotlib.lines.Line2D
        The line of each component that was drawn.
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
        band: str | None = "prediction",
        errors: ArrayLike | None = None,
        components: dict[str, ArrayLike] | None = None,
        x_errors: ArrayLike | None = None,
        log_target: bool = False,
    ) -> None:
        super().__init__(x, flagged, xlabel, ylabel, flag_label)
        self.y = np.asarray(y, dtype=float)
        self.curve = None if curve is None else np.asarray(curve, dtype=float)
        self.noise = noise
        self.weighted = weighted
        self.band = band
        self.errors = errors
        self.components = components
        self.x_errors = x_errors
        self.log_target = log_target

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
        band: str | None = "prediction",
        name: str | None = None,
        line_kwargs: dict[str, Any] | None = None,
        scatter_kwargs: dict[str, Any] | None = None,
        flagged_kwargs: dict[str, Any] | None = None,
        band_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
        yscale: str | None = None,
        components: bool = False,
        target: str | int | None = None,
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
        band : {"prediction", "confidence", None}, default="prediction"
            The 95% band: where new rows fall, or where the true curve lies. With
            several columns there is no confidence band.
        name, line_kwargs, scatter_kwargs, flagged_kwargs, band_kwargs, legend, yscale
            As in `plot`.
        components : bool, default=False
            Whether to draw the parts of a sum of curves, each shaded on top of the
            baseline.
        target : str or int, optional
            Which of several targets to draw. The default is a panel for each, in a new
            figure; the first panel's display is returned.

        Returns
        -------
        FitDisplay
            The display, drawn.
        """

        def draw(ax: Any, place: int | None) -> "FitDisplay":
            values = values_of(estimator, X, y, sample_weight, band, place)
            if components:
                values["components"] = _trace_components(estimator, X, values["curve"])
            return cls(**values).plot(
                ax,
                name=name,
                line_kwargs=line_kwargs,
                scatter_kwargs=scatter_kwargs,
                flagged_kwargs=flagged_kwargs,
                band_kwargs=band_kwargs,
                legend=legend,
                yscale=yscale,
            )

        return _rows.for_targets(estimator, target, ax, draw)

    def plot(
        self,
        ax: Any = None,
        *,
        name: str | None = None,
        line_kwargs: dict[str, Any] | None = None,
        scatter_kwargs: dict[str, Any] | None = None,
        flagged_kwargs: dict[str, Any] | None = None,
        band_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
        yscale: str | None = None,
    ) -> "FitDisplay":
        """Draw the stored values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        name : str, optional
            What the legend calls this fit. Named or overlaid fits get a colour each.
        line_kwargs, scatter_kwargs, flagged_kwargs, band_kwargs : dict, optional
            Matplotlib's options for the line, the unmarked rows, the marked rows and
            the band.
        legend : bool or dict, default=True
            Whether to draw a legend, or options for it. Small axes get a short one.
        yscale : {"linear", "log"}, optional
            The scale of the y axis. By default it stays as it is; new axes are
            logarithmic for a log target, and for a power law that spans decades.

        Returns
        -------
        FitDisplay
            This display.
        """
        require(
            yscale in (None, "linear", "log"), "yscale", yscale, "'linear' or 'log'"
        )
        ax = _canvas.axes(ax)
        style = Style(
            ax, name, line_kwargs, scatter_kwargs, flagged_kwargs, band_kwargs
        )
        if yscale is None and self.log_target and _view.is_untouched(ax, "y"):
            yscale = "log"
        if self.curve is None:
            is_log = self.log_target and yscale == "log" and _view.is_untouched(ax, "x")
            is_log |= ax.get_xscale() == "log"
            along_x = _view.log_view if is_log else _view.linear_view
            x_view = along_x(self.x, self.flagged)
            grid = center = x_view.grid(BAND_POINTS)
            band = self._about_diagonal(grid)
            label, band_label = "observed = predicted", "±2 standard deviations"
        else:
            grid, center, band = self.curve[0], self.curve[1], self.curve[2:]
            x_view = _view.x_view_on(ax, self.x, self.flagged)
            if _is_straight(grid, center) and ax.get_xscale() != "log":
                # On a log axis a straight line would look like an exponential.
                x_view = _view.linear_view(self.x, self.flagged)
            label, band_label = "fit", f"{CONFIDENCE:.0%} {self.band} interval"
            if yscale != "linear" and self._is_power_law():
                x_view = _view.log_view(self.x, self.flagged)
                yscale = "log" if _view.is_untouched(ax, "y") else yscale
        if self.band is None:
            band = np.full_like(band, np.nan)
        if self.weighted and self.band == "prediction":
            band_label += "\nat the median weight"
        if yscale is not None:
            ax.set_yscale(yscale)
        along_y = _view.log_view if ax.get_yscale() == "log" else _view.linear_view
        y_view = along_y(self.y, self.flagged, nearby=band)
        line = Line(grid, center, band, label, band_label)
        with _view.showing(ax, x_view, y_view):
            self.component_lines_ = _draw_components(ax, grid, self.components or {})
            self._draw(ax, self.y, line, style, legend)
            self.error_bars_ = _marks.draw_errors(
                ax, self.x, self.y, self.errors, style
            )
            self.x_error_bars_ = _marks.draw_errors(
                ax, self.x, self.y, self.x_errors, style, axis=0
            )
        return self

    def _about_diagonal(self, grid: Array) -> Array:
        """Return the band of two standard deviations, which are factors of a log y."""
        noise, sides = np.asarray(self.noise, dtype=float), np.array([[-2], [2]])
        if not self.log_target:
            return grid + sides * _along(grid, self.x, noise)
        return grid * np.exp(sides * _along(grid, self.x, np.arcsinh(noise / self.x)))

    def _is_power_law(self) -> bool:
        """Say whether only logarithmic axes can show both ends of the curve."""
        if self.curve is None:
            return False
        x, y = self.curve[:2]
        if min(x.min(), y.min(), self.y[~self.flagged].min(initial=np.inf)) <= 0:
            return False
        is_wide = y.max() >= _view.LOG_RATIO * y.min()
        return is_wide and _is_straight(np.log(x), np.log(y)) and not _is_straight(x, y)


def values_of(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    band: str | None,
    target: int | None = None,
) -> dict[str, Any]:
    """Return the arguments of the FitDisplay of an estimator and its data."""
    holds = band in ("prediction", "confidence", None)
    require(holds, "band", band, "'prediction', 'confidence' or None")
    rows = _rows.collect(estimator, X, y, sample_weight, target)
    curve = _trace_curve(estimator, X, rows, band or "prediction", target)
    if rows.x is None or curve is None:
        x, xlabel = rows.predicted, f"predicted {rows.y_name}"
    else:
        x, xlabel = rows.x, rows.x_name
    return {
        "x": x,
        "y": rows.y,
        "flagged": rows.flagged,
        "curve": curve,
        "noise": rows.spread if rows.is_uneven or rows.is_transformed else rows.noise,
        "xlabel": xlabel,
        "ylabel": rows.y_name,
        "flag_label": rows.flag_label,
        "errors": rows.errors,
        "x_errors": None if curve is None else rows.x_errors,
        "log_target": rows.is_log,
        "weighted": sample_weight is not None,
        "band": None if curve is None and band == "confidence" else band,
    }


def _is_straight(x: Array, y: Array) -> bool:
    with np.errstate(all="ignore"):
        chord = np.interp(x, x[[0, -1]], y[[0, -1]])
        return bool(np.abs(y - chord).max() <= STRAIGHT * np.ptp(y))


def _trace_curve(
    estimator: Any, X: Any, rows: _rows.Rows, kind: str, target: int | None
) -> Array | None:
    """Return a grid, the curve and its band; None if the model has no curve to draw."""
    if rows.x is None:
        return None
    grid = _view.input_view(rows.x, rows.flagged).grid(CURVE_POINTS)
    seen = np.unique(rows.x)
    if len(seen) <= CURVE_POINTS:
        # A model may be special at just these values, as it is at categories.
        grid = np.union1d(grid, seen.clip(grid[0], grid[-1]))
    try:
        inner = unwrap(estimator, _rows.like_input(X, grid))
        with np.errstate(all="ignore"):
            band = inner.estimator.predict_interval(
                inner.X, confidence=CONFIDENCE, kind=kind
            )
        lines = np.array([inner.estimator.predict(inner.X), *band])
        lines = lines if target is None else lines[..., target]
        return np.array([grid, *map(inner.backward, lines)])
    except (TypeError, ValueError):
        # An encoder of categories, for one, takes no values between those it has seen.
        return None


def _trace_components(estimator: Any, X: Any, curve: Array | None) -> dict[str, Array]:
    """Return the baseline of a sum, and each other part on top of it."""
    require(curve is not None, "components", True, "False with several columns in X")
    assert curve is not None
    inner = unwrap(estimator, _rows.like_input(X, curve[0]))
    parts = inner.estimator.components(inner.X)
    floor, stacked = 0.0, {}
    for name in _baseline(parts):
        stacked[name] = floor = floor + parts[name]
    return {
        name: inner.backward(stacked.get(name, floor + parts[name])) for name in parts
    }


def _baseline(parts: dict[str, Any]) -> list[str]:
    """Return the parts on which the others stand, lowest first."""
    has_peaks = any(name.startswith(PEAKS) for name in parts)
    curved = [name for name in parts if has_peaks and name.startswith(BACKGROUNDS)]
    return [name for name in ("linear", "offset") if name in parts] + curved


def _draw_components(ax: Any, grid: Array, parts: dict[str, Any]) -> dict[str, Any]:
    """Draw each part, and shade it down to the baseline: its line hides in the fit."""
    looks, base = cycle(product(COMPONENT_DASHES, COMPONENT_COLORS)), _baseline(parts)
    lines, top = {}, base[-1] if base else ""
    for name, values in parts.items():
        dashes, color = ("-", BASELINE_COLOR) if name == top else next(looks)
        style = {"color": color, "ls": dashes, "lw": 1.3, "label": name}
        (lines[name],) = ax.plot(
            grid, values, zorder=3.6 if name == top else 3.5, **style
        )
        _canvas.keep_literal(lines[name], name)
        if name not in base:
            shade = {"color": color, "alpha": 0.2, "lw": 0, "zorder": 0.9}
            ax.fill_between(grid, parts.get(top, 0.0), values, **shade)
    return lines


def _along(grid: Array, predicted: Array, noise: Array) -> Array:
    """Return the noise on a grid of predictions, pooled over the rows nearby."""
    if not noise.ndim:
        return noise
    order = np.argsort(predicted)
    parts = np.array_split(order, min(len(order), BAND_POINTS))
    places = [predicted[part].mean() for part in parts]
    return np.interp(grid, places, [np.sqrt(np.mean(noise[p] ** 2)) for p in parts])
