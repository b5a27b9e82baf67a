"""The picture of the residuals."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo.plot import _canvas, _rows, _view
from skovo.plot._layers import Line, RowsDisplay
from skovo.plot._style import Style

# Standard deviations always in view, so that rows on the edge stand clear of the band.
LEAST_RANGE = 5
# Clean residuals make a narrow strip; this keeps outliers up to about 50σ in view.
REACH = 10
SECOND_LABEL = "standard deviations"


class ResidualDisplay(RowsDisplay):
    """Observed minus predicted values, with the noise level and the flagged rows.

    The residuals stand against the input if there is one numeric column, and else
    against the predictions. Make one with `from_estimator`.

    Parameters
    ----------
    x, residuals : array-like of shape (n_samples,)
        The inputs or predictions, and the residuals.
    flagged : array-like of bool, shape (n_samples,)
        The rows to mark.
    noise : float, default=nan
        The standard deviation of the noise. The band is twice that on each side.
    xlabel, ylabel : str, default="x" and "residual"
        The labels of the axes, drawn as literal text.
    flag_label : str, default="flagged"
        What the legend calls the marked rows.
    standardised : bool, default=False
        Whether to draw the residuals over ``noise``. If not, a second axis has that
        scale.
    log_x : bool, default=False
        Whether new axes show x on a log scale, as for the predictions of a log target.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.
    line_ : matplotlib.lines.Line2D
        The line at zero.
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
    FitDisplay : The data and the curve of the same fit.

    Examples
    --------
    >>> from skovo import OVORegressor
    >>> from skovo.datasets import load_serology
    >>> from skovo.plot import ResidualDisplay
    >>> X, y = load_serology(contaminated=True, return_X_y=True)
    >>> fit = OVORegressor("farrington", n_outliers=4).fit(X, y)
    >>> display = ResidualDisplay.from_estimator(fit, X, y)
    >>> display.residuals[display.flagged].round(1)
    array([-0.5, -0.5, -0.5, -0.6])
    """

    def __init__(
        self,
        *,
        x: ArrayLike,
        residuals: ArrayLike,
        flagged: ArrayLike,
        noise: float = np.nan,
        xlabel: str = "x",
        ylabel: str = "residual",
        flag_label: str = "flagged",
        standardised: bool = False,
        log_x: bool = False,
    ) -> None:
        super().__init__(x, flagged, xlabel, ylabel, flag_label)
        self.residuals = np.asarray(residuals, dtype=float)
        self.noise = noise
        self.standardised = standardised
        self.log_x = log_x

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
        name: str | None = None,
        line_kwargs: dict[str, Any] | None = None,
        scatter_kwargs: dict[str, Any] | None = None,
        flagged_kwargs: dict[str, Any] | None = None,
        band_kwargs: dict[str, Any] | None = None,
        legend: bool | dict[str, Any] = True,
        target: str | int | None = None,
    ) -> "ResidualDisplay":
        """Draw the residuals of a fitted estimator.

        On its training data the marked rows are those of ``outlier_mask_``. On other
        data they are those outside the 99.9% prediction interval, and the legend
        says so.

        Parameters
        ----------
        estimator : OVORegressor
            The fitted model, alone or in a Pipeline, a search or a
            TransformedTargetRegressor.
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), optional
            The weights given to ``fit``. With weights or uneven noise, each residual
            is drawn in units of its own row's noise. Rows of weight 0 are not drawn.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        name, line_kwargs, scatter_kwargs, flagged_kwargs, band_kwargs, legend
            As in `plot`.
        target : str or int, optional
            Which of several targets to draw. The default is a panel for each, in a new
            figure; the first panel's display is returned.

        Returns
        -------
        ResidualDisplay
            The display, drawn.
        """

        def draw(ax: Any, place: int | None) -> "ResidualDisplay":
            rows = _rows.collect(estimator, X, y, sample_weight, place)
            # Where the noise differs between rows, only its own units serve them all.
            differs = rows.is_uneven or sample_weight is not None
            standardised = differs and rows.noise > 0
            kind = "standardised residual" if standardised else "residual"
            return cls(
                x=rows.predicted if rows.x is None else rows.x,
                residuals=rows.residuals,
                flagged=rows.flagged,
                noise=rows.noise,
                xlabel=f"predicted {rows.y_name}" if rows.x is None else rows.x_name,
                ylabel=f"{kind} of {'transformed ' * rows.is_transformed}{rows.y_name}",
                flag_label=rows.flag_label,
                standardised=standardised,
                log_x=rows.is_log and rows.x is None,
            ).plot(
                ax,
                name=name,
                line_kwargs=line_kwargs,
                scatter_kwargs=scatter_kwargs,
                flagged_kwargs=flagged_kwargs,
                band_kwargs=band_kwargs,
                legend=legend,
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
    ) -> "ResidualDisplay":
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

        Returns
        -------
        ResidualDisplay
            This display.
        """
        ax = _canvas.axes(ax)
        style = Style(
            ax, name, line_kwargs, scatter_kwargs, flagged_kwargs, band_kwargs
        )
        unit = self.noise if self.standardised else 1.0
        residuals, noise = self.residuals / unit, self.noise / unit
        band = 2 * noise * np.array([[-1, -1], [1, 1]])
        least = LEAST_RANGE * noise * np.array([-1, 1])
        if self.log_x and _view.is_untouched(ax, "x"):
            ax.set_xscale("log")
        x_view = _view.x_view_on(ax, self.x, self.flagged)
        y_view = _view.linear_view(residuals, self.flagged, least, REACH, REACH)
        with _view.showing(ax, x_view, y_view):
            ends = ax.get_xbound()
            zero = Line(ends, np.zeros(2), band, None, "±2 standard deviations")
            self._draw(ax, residuals, zero, style, legend)
        for earlier in ax.child_axes:
            # Overlaid fits have no one noise.
            earlier.set_visible(earlier.get_ylabel() != SECOND_LABEL)
        if noise > 0 and not (self.standardised or style.is_overlay):
            scales = partial(np.multiply, 1 / noise), partial(np.multiply, noise)
            ax.secondary_yaxis("right", functions=scales).set_ylabel(SECOND_LABEL)
        return self
