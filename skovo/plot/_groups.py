"""A page of small pictures, one for each group."""

from collections.abc import Hashable, Iterable
from textwrap import fill, shorten
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skovo._input.groups import LongTable, plain_label
from skovo._result.group_fits import GroupFits
from skovo._utils.arguments import require
from skovo.plot import _canvas, _fit, _view
from skovo.plot._canvas import PLAIN_TEXT
from skovo.plot._style import FLAG_COLOR, ROW_COLOR

PANELS_PER_PAGE, MOST_COLUMNS = 48, 6
# Inches of a panel with its title and ticks, and of the legend and the labels.
PANEL_SIZE, MARGINS = np.array([1.85, 1.5]), np.array([0.4, 0.8])
# Characters in a line of a title and of the notes, and the size of both.
TITLE_WIDTH, NOTES_WIDTH, FONT_SIZE = 26, 32, 7
# Both show on a light page and on a dark one.
NOTE_COLOR, NOTE_FILL = "#a86e00", "#ffbf0022"
# Panels share an axis if the median one then keeps this fraction of its largest value.
LEAST_FRACTION = 0.2


class GroupsDisplay:
    """A grid of small panels, each with the data and the curve of one group.

    Panels whose fit has a note or an error are tinted, and name it. Make one with
    `from_fits`.

    Parameters
    ----------
    displays : dict
        For each label its `FitDisplay`, or None if it has no fit.
    remarks : dict
        For some of the labels, the text to show under the title.
    title : str, optional
        A line above the legend.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
        The page.
    axes_ : ndarray of matplotlib.axes.Axes, shape (n_rows, n_columns)
        The panels, in the order of the labels. Spare ones are hidden.
    legend_ : matplotlib.legend.Legend
        The one legend.

    See Also
    --------
    skovo.fit_groups : The fits.
    FitDisplay : One of them, in full size.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor, fit_groups
    >>> from skovo.plot import GroupsDisplay
    >>> x, site = np.tile(np.arange(12.0), 3), np.repeat(["a", "b", "c"], 12)
    >>> y = 2 * x + np.random.default_rng(0).normal(size=36)
    >>> fits = fit_groups(OVORegressor(), x, y, site)
    >>> GroupsDisplay.from_fits(fits, x, y, site).axes_.shape
    (1, 3)
    """

    def __init__(
        self,
        *,
        displays: dict[Hashable, _fit.FitDisplay | None],
        remarks: dict[Hashable, str],
        title: str | None = None,
    ) -> None:
        self.displays = displays
        self.remarks = remarks
        self.title = title

    @classmethod
    def from_fits(
        cls,
        fits: GroupFits,
        X: Any,
        y: ArrayLike,
        groups: Any,
        *,
        labels: Iterable[Hashable] | None = None,
        sample_weight: ArrayLike | None = None,
        band: str | None = None,
        sharey: bool | None = None,
    ) -> "GroupsDisplay":
        """Draw the result of `skovo.fit_groups` with its data.

        Parameters
        ----------
        fits : skovo.GroupFits
            The fits.
        X, y, groups
            The long table, as given to `skovo.fit_groups`.
        labels : iterable, optional
            The groups to draw, in order. The default is the first 48.
        sample_weight : array-like of shape (n_samples,), optional
            The weights of the rows.
        band : {"prediction", "confidence", None}, default=None
            A 95% band around each curve.
        sharey : bool, optional
            Whether all panels have one y axis. By default they do if the groups are of
            similar size, so that a flat curve looks flat.

        Returns
        -------
        GroupsDisplay
            The display, drawn.
        """
        require(isinstance(fits, GroupFits), "fits", fits, "the result of fit_groups")
        table, title = LongTable(X, y, groups, sample_weight), None
        first = list(table.rows)[:PANELS_PER_PAGE]
        chosen = first if labels is None else list(map(plain_label, labels))
        if labels is None and len(chosen) < len(table.rows):
            title = f"The first {len(chosen)} of {len(table.rows):,} groups"
        fits._require_known(chosen)
        holds = chosen and all(label in table.rows for label in chosen)
        require(
            holds, "labels", labels, "one or more labels that have rows in `groups`"
        )
        displays = dict[Hashable, _fit.FitDisplay | None].fromkeys(chosen)
        remarks = {}
        for label in chosen:
            if label in fits.errors:
                remarks[label] = fits.errors[label]
                continue
            values = _fit.values_of(fits.estimators[label], *table.part(label), band)
            displays[label] = _fit.FitDisplay(**values)
            # Fixing a parameter is the user's own choice, and no doubt.
            if codes := [code for code in fits.notes[label] if code != "fixed"]:
                remarks[label] = ", ".join(codes)
        return cls(displays=displays, remarks=remarks, title=title).plot(sharey=sharey)

    def plot(self, *, sharey: bool | None = None) -> "GroupsDisplay":
        """Draw the stored panels in a new figure.

        Parameters
        ----------
        sharey : bool, optional
            As in `from_fits`.

        Returns
        -------
        GroupsDisplay
            This display.
        """
        count = len(self.displays)
        columns = min(count, MOST_COLUMNS)
        shape = np.array([columns, -(-count // columns)])
        drawn = [display for display in self.displays.values() if display is not None]
        sharey = _are_alike(drawn) if sharey is None else sharey
        self.figure_, self.axes_ = _canvas.pyplot().subplots(
            *shape[::-1],
            figsize=PANEL_SIZE * np.maximum(shape, [3, 1.3]) + MARGINS,
            sharey=sharey,
            squeeze=False,
            layout="constrained",
        )
        if sharey and drawn:
            _fix_common_y(self.axes_[0, 0], drawn)
        for ax, label in zip(self.axes_.flat, self.displays, strict=False):
            self._draw_panel(ax, label)
        for ax in self.axes_.flat[count:]:
            ax.set_visible(False)
        if drawn:
            self.figure_.supxlabel(drawn[0].xlabel, fontsize="medium", **PLAIN_TEXT)
            self.figure_.supylabel(drawn[0].ylabel, fontsize="medium", **PLAIN_TEXT)
        self.legend_ = self.figure_.legend(
            handles=_legend_entries(drawn),
            title=self.title,
            loc="outside upper center",
            ncols=5 if columns > 3 else 3,
            fontsize="small",
            frameon=False,
        )
        return self

    def _draw_panel(self, ax: Any, label: Hashable) -> None:
        if (display := self.displays[label]) is None:
            ax.set_xticks([])
        else:
            display.plot(
                ax,
                line_kwargs={"lw": 1},
                scatter_kwargs={"ms": 3},
                flagged_kwargs={"ms": 5, "mew": 1.3},
                legend=False,
            )
            ax.xaxis.get_major_locator().set_params(
                **{"nbins" if ax.get_xscale() == "linear" else "numticks": 4}
            )
        ax.set(xlabel="", ylabel="")
        ax.minorticks_off()
        ax.tick_params(labelsize=FONT_SIZE, length=2, pad=1.5)
        name = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        remark = self.remarks.get(label, "")
        lines = fill(
            shorten(remark, 2 * NOTES_WIDTH - 6, placeholder=" …"), NOTES_WIDTH
        )
        below = ax.set_title(
            lines,
            fontsize=FONT_SIZE - 0.5,
            color=NOTE_COLOR,
            pad=2,
            loc="left",
            **PLAIN_TEXT,
        )
        ax.annotate(
            fill(name, TITLE_WIDTH, max_lines=2, placeholder="…"),
            (0, 1),
            (0, 1.5),
            xycoords=below if remark else "axes fraction",
            textcoords="offset points",
            va="bottom",
            fontsize=FONT_SIZE + 0.5,
            **PLAIN_TEXT,
        )
        if remark:
            ax.set_facecolor(NOTE_FILL)


def _fix_common_y(ax: Any, displays: list[_fit.FitDisplay]) -> None:
    """Set the final limits, which each panel needs to tell what lies beyond them."""
    y, flagged = np.hstack([[one.y, one.flagged] for one in displays])
    is_log = all(one.log_target or one._is_power_law() for one in displays)
    view = (_view.log_view if is_log else _view.linear_view)(y, flagged > 0)
    ax.set_yscale(view.scale)
    ax.update_datalim([(0, view.low), (0, view.high)], updatex=False)
    ax.autoscale_view(scalex=False)
    ax.set_ylim(ax.get_ylim())


def _are_alike(displays: list[_fit.FitDisplay]) -> bool:
    sizes = [np.abs(one.y[~one.flagged]).max(initial=0.0) for one in displays]
    return bool(sizes and np.median(sizes) >= LEAST_FRACTION * max(sizes))


def _legend_entries(displays: list[_fit.FitDisplay]) -> list[Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    entries: list[Any] = [
        Line2D([], [], ls="", marker="o", ms=4, color=ROW_COLOR, label="data")
    ]
    for label in dict.fromkeys(one.flag_label for one in displays):
        entries.append(Line2D([], [], ls="", marker="x", color=FLAG_COLOR, label=label))
    entries += [one.line_ for one in displays][:1]
    entries += [one.band_ for one in displays if one.band_ is not None][:1]
    return [*entries, Patch(fc=NOTE_FILL, ec=NOTE_COLOR, lw=0.5, label="has a note")]
