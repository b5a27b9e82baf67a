"""Draw rows: as markers, as a density when they are many, and at the edge when far."""

from typing import Any

import numpy as np

from skovo._utils.types import Array
from skovo.plot._canvas import keep_literal
from skovo.plot._markers import draw_markers, needs_scatter
from skovo.plot._style import FLAG_COLOR, ROW_COLOR, Style

# Beyond this many, dots merge into a blot and a density says more.
MOST_DOTS = 5000
# Beyond this many, crosses hide each other and the rows under them.
MOST_CROSSES = 600
# More than this many triangles on one edge merge into a bar.
MOST_TRIANGLES = 20
# Up to this many rows, full-sized markers seldom overlap.
FEW_ROWS = 200
# Cells along each axis of the density: about three pixels each in a default figure.
DENSITY_CELLS = 180
# Enough steps of shade to look smooth.
SHADES = 16
# The fullest cells, such as those of a dose of 0, must not bleach the others.
DARKEST_QUANTILE = 0.98
# The opacity of the palest shade, so that a single row still shows.
PALEST = 0.29
# Cells along each axis when markers are thinned: about two markers wide.
MARKER_CELLS = 30


def draw_rows(
    ax: Any, x: Array, y: Array, flagged: Array, flag_label: str, style: Style
) -> tuple[Any, Any, list[Any]]:
    """Draw within the limits of ``ax``; return the plain, flagged and edge artists."""
    is_inside = _is_inside(ax, x, y)
    size = np.clip(5 * (FEW_ROWS / max(len(x), 1)) ** 0.25, 2.5, 5)
    dots = {"ls": "", "marker": "o", "ms": size, "mew": 0, "color": style.row_color}
    plain, label = is_inside & ~flagged, "data" if style.name is None else None
    if plain.sum() > MOST_DOTS and not needs_scatter(style.points):
        points = _draw_density(ax, x[plain], y[plain], style.row_color)
        ax.plot([], [], "s", color=style.row_color, label="data (stronger is denser)")
    else:
        usual = dots | {"alpha": 0.8, "label": label}
        points = draw_markers(ax, x, y, plain, usual, style.points)

    rows = np.flatnonzero(is_inside & flagged)
    shown = rows[_thin(ax, x[rows], y[rows], MOST_CROSSES)]
    count = f"{flagged.sum():,}"
    if len(shown) < len(rows):
        count += f"; {len(shown):,} drawn"
    owner = "" if style.name is None else f"{style.name}: "
    label = f"{owner}{flag_label} ({count})" if flagged.any() else None
    usual = dots | {"marker": "x", "ms": 1.4 * size, "mew": size / 3, "zorder": 3}
    usual |= {"color": style.flag_color, "label": label}
    crosses = draw_markers(ax, x, y, shown, usual, style.crosses)
    keep_literal(crosses, label)
    colors = style.flag_color, style.row_color
    return points, crosses, draw_off_scale(ax, x, y, flagged, colors)


def draw_errors(
    ax: Any, x: Array, y: Array, errors: Any, style: Style, axis: int = 1
) -> Any:
    """Draw a bar under each row, unless there is none or they would form a blot."""
    from matplotlib.collections import LineCollection

    if errors is None or len(x) > MOST_CROSSES:
        return None
    segments: Any = np.column_stack([x, y])[:, None].repeat(2, axis=1)
    segments[..., axis] += np.broadcast_to(errors, (2, len(y))).T * [-1, 1]
    bars = LineCollection(segments, colors=style.row_color, lw=0.8, zorder=1.5)
    return ax.add_collection(bars, autolim=False)


def draw_off_scale(
    ax: Any,
    x: Array,
    y: Array,
    flagged: Array,
    colors: tuple[Any, Any] = (FLAG_COLOR, ROW_COLOR),
) -> list[Any]:
    """Put a triangle, pointing outwards, on the edge for each row beyond the limits."""
    is_off = ~(_is_inside(ax, x, y) | np.isnan(x) | np.isnan(y))
    x, y, flagged = x[is_off], y[is_off], flagged[is_off]
    edge_x, edge_y = np.clip(x, *ax.get_xbound()), np.clip(y, *ax.get_ybound())
    upright = np.where((y > edge_y) != ax.yaxis_inverted(), "^", "v")
    sideways = np.where((x > edge_x) != ax.xaxis_inverted(), ">", "<")
    markers = np.where(y != edge_y, upright, sideways)
    lines: list[Any] = []
    for color, group in zip(colors, (flagged, ~flagged), strict=True):
        for marker in "^v><":
            rows = np.flatnonzero(group & (markers == marker))
            if not len(rows):
                continue
            rows = rows[_thin(ax, edge_x[rows], edge_y[rows], MOST_TRIANGLES)]
            lines += ax.plot(
                edge_x[rows],
                edge_y[rows],
                marker,
                color=color,
                # Hollow, so that unflagged rows differ by more than their colour.
                mfc=color if group is flagged else ax.get_facecolor(),
                ms=7,
                clip_on=False,
                in_layout=False,
                zorder=4.5,
                label=None if lines else f"off the scale ({len(x):,})",
            )
    return lines


def _is_inside(ax: Any, x: Array, y: Array) -> Array:
    (left, right), (bottom, top) = ax.get_xbound(), ax.get_ybound()
    return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)


def _draw_density(ax: Any, x: Array, y: Array, color: Any) -> Any:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.path import Path

    cells, x_edges, y_edges = _cells(ax, x, y, DENSITY_CELLS)
    counts = np.bincount(cells)
    occupied = np.flatnonzero(counts)
    row, column = np.divmod(occupied[:, None], DENSITY_CELLS)
    squares = np.dstack([x_edges[column + [0, 1, 1, 0]], y_edges[row + [0, 0, 1, 1]]])
    fractions = counts[occupied] / np.quantile(counts[occupied], DARKEST_QUANTILE)
    shades = np.ceil(SHADES * np.sqrt(fractions.clip(max=1)))
    # One path for each shade: a legend takes many seconds to dodge a mesh on log axes.
    levels = np.unique(shades)
    paths: list[Any] = [
        Path.make_compound_path_from_polys(squares[shades == s]) for s in levels
    ]
    density = PolyCollection(
        [],
        facecolors=to_rgba_array(color, PALEST + (1 - PALEST) * levels / SHADES),
        lw=0,
        antialiased=False,
        rasterized=True,
    )
    density.set_verts_and_codes([p.vertices for p in paths], [p.codes for p in paths])
    return ax.add_collection(density, autolim=False)


def _thin(ax: Any, x: Array, y: Array, size: int) -> Array:
    """Pick ``size`` rows at random, and one more in every cell that they miss."""
    if len(x) <= size:
        return np.arange(len(x))
    order = np.random.default_rng(0).permutation(len(x))
    cells = _cells(ax, x[order], y[order], MARKER_CELLS)[0]
    firsts = np.unique(cells, return_index=True)[1]
    return order[np.union1d(np.arange(size), firsts)]


def _cells(ax: Any, x: Array, y: Array, size: int) -> tuple[Array, Array, Array]:
    """Return each row's cell in an even grid over the picture, and the grid's edges."""
    places, edges = [], []
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        scale = axis.get_transform()
        low, high = scale.transform(axis.get_view_interval())
        fractions = (scale.transform(values) - low) / (high - low)
        places.append(np.clip((size * fractions).astype(int), 0, size - 1))
        edges.append(scale.inverted().transform(np.linspace(low, high, size + 1)))
    return places[1] * size + places[0], edges[0], edges[1]
