"""Least squares, soft-L1 and ROUT for sigmoids and exponentials, built on SciPy.

ROUT follows the description by Motulsky and Brown (2006), at Q = 1%. It is not
GraphPad's program.
"""

from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, exprel, stdtr

# Keeps a level finite if no row decides it.
RIDGE = 1e-4 * np.eye(2)


class Peer:
    """One curve in units where x and y span 0 to 1, inside generous bounds.

    The parameters are the two end levels, and then either the midpoint and the log of
    the width, or the rate.
    """

    def __init__(self, model, x, y):
        self.model = model
        places = self.axis(x[x > 0] if model == "hill" else x)
        self.first, self.last = places.min(), places.max()
        self.u = self.scaled(x)
        self.low, high = np.percentile(y, [5, 95])
        self.unit = high - self.low or 1.0
        self.y = (y - self.low) / self.unit
        if model == "exponential":
            self.shapes = [[rate] for rate in np.sinh(np.arange(-4.25, 4.5, 0.5))]
            self.bounds = [-5, -5, -75], [6, 6, 75]
        else:
            self.shapes = list(product(np.arange(0, 1.15, 0.1), [-3.5, -2.5, -1.6]))
            self.bounds = [-5, -5, -0.5, -4.6], [6, 6, 1.5, 0.7]

    def axis(self, x):
        return np.log(np.maximum(x, 1e-300)) if self.model == "hill" else x

    def scaled(self, x):
        return (self.axis(x) - self.first) / (self.last - self.first)

    def values(self, u, start, end, *shape):
        if self.model == "exponential":
            share = u * exprel(-shape[0] * u) / exprel(-shape[0])
        else:
            share = expit((u - shape[0]) * np.exp(-shape[1]))
        return start + (end - start) * share

    def errors(self, params):
        return self.values(self.u, *params) - self.y

    def guess(self, power):
        """Return the point of a grid with the least sum of |error| to this power."""
        shapes = np.transpose(self.shapes)[:, :, None]
        designs = np.stack([self.values(self.u, *e, *shapes) for e in np.eye(2)], -1)
        roots, y = np.ones_like(designs[..., :1]), self.y[:, None]
        for _ in range(1 if power == 2 else 8):
            weighted = (designs * roots**2).swapaxes(1, 2)
            ends = np.linalg.solve(weighted @ designs + RIDGE, weighted @ y)
            roots = np.maximum(np.abs(designs @ ends - y), 0.01) ** -0.5
        ends = ends.clip(-4.9, 5.9)
        best = np.sum(np.abs(designs @ ends - y) ** power, axis=1).argmin()
        return [*ends[best, :, 0], *self.shapes[best]]

    def descend(self, start, rows=slice(None), **loss):
        def errors(params):
            return self.errors(params)[rows]

        return least_squares(errors, start, bounds=self.bounds, max_nfev=60, **loss).x

    def spread(self, params):
        """Return ROUT's robust standard deviation of the residuals."""
        rows, typical = len(self.y), np.percentile(np.abs(self.errors(params)), 68.27)
        return max(typical * rows / (rows - len(params)), 1e-9)

    def robust(self, loss):
        params = self.guess(1)
        for _ in range(3):
            params = self.descend(params, loss=loss, f_scale=self.spread(params))
        return params

    def result(self, params, flags=None):
        """Return the curve as a function of x, and the flags."""
        flags = np.zeros(len(self.y), dtype=bool) if flags is None else flags

        def curve(x):
            return self.low + self.unit * self.values(self.scaled(x), *params)

        return curve, flags


def plain(model, x, y):
    peer = Peer(model, x, y)
    return peer.result(peer.descend(peer.guess(2)))


def soft_l1(model, x, y):
    peer = Peer(model, x, y)
    return peer.result(peer.robust("soft_l1"))


def rout(model, x, y):
    peer, rows = Peer(model, x, y), len(y)
    params = peer.robust("cauchy")
    distances = np.abs(peer.errors(params)) / peer.spread(params)
    # Only the farthest 30% are tested. The nearest that fails takes the rest with it.
    tested = np.sort(distances)[int(0.7 * rows) :]
    levels = 0.01 * np.arange(len(tested), 0, -1) / rows
    failed = tested[2 * stdtr(rows - len(params), -tested) < levels]
    flags = distances >= failed.min(initial=np.inf)
    return peer.result(peer.descend(params, ~flags), flags)
