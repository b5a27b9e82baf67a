"""Columns of X of many shapes, each a function of a generator and a number of rows."""

import numpy as np
from scipy.special import expit, softmax


def peaks(rng, m):
    t = np.linspace(0, 1, m)[:, None]
    return np.exp(-0.5 * ((t - [0.1, 0.3, 0.5, 0.7, 0.9]) / 0.03) ** 2)


def kernels(rng, m):
    points = rng.uniform(0, 1, (m, 1, 2))
    return np.exp(-60 * np.sum((points - points[:4, 0]) ** 2, axis=2))


def posteriors(rng, m):
    """The probabilities of three clusters that lie far apart."""
    centers = np.array([0, 10, 20])
    points = rng.choice(centers, (m, 1)) + rng.normal(size=(m, 1))
    return softmax(-0.5 * (points - centers) ** 2, axis=1)


def blurred_dummies(rng, m):
    return (rng.random((m, 2)) < 0.25) + rng.normal(0, 1e-17, (m, 2))


def collinear(rng, m):
    return rng.normal(size=(m, 1)) + rng.normal(0, 1e-5, (m, 3))


COLUMNS = {
    "peaks": peaks,
    "kernels": kernels,
    "decay": lambda rng, m: np.exp(-rng.uniform(0, 100, (m, 1))),
    "decays": lambda rng, m: np.exp(-rng.random((m, 1)) * np.geomspace(0.3, 50, 8)),
    "probabilities": lambda rng, m: expit(rng.normal(-15, 15, (m, 2))),
    "posteriors": posteriors,
    "blurred dummies": blurred_dummies,
    "lognormal": lambda rng, m: rng.lognormal(0, 3, (m, 3)),
    "cauchy": lambda rng, m: rng.standard_cauchy((m, 3)),
    "sparse": lambda rng, m: rng.lognormal(size=(m, 4)) * (rng.random((m, 4)) < 0.1),
    "nearly constant": lambda rng, m: 1 + rng.normal(0, 1e-7, (m, 2)),
    "offset": lambda rng, m: 1.7e9 + rng.uniform(0, 1000, (m, 2)),
    "collinear": collinear,
    "powers": lambda rng, m: rng.uniform(0, 10, (m, 1)) ** np.arange(1, 7),
}


def draw(kind, seed, m=200):
    """Return X, with one ordinary column too, and a y with noise of 0.01."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([COLUMNS[kind](rng, m), rng.normal(size=m)])
    sizes = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1.0)
    y = (X - X.mean(axis=0)) / sizes @ rng.normal(0, 3, X.shape[1])
    return X, y + rng.normal(0, 0.01, m)


def least_sum(X, y):
    """Return the least sum of squares with an intercept, by NumPy."""
    X = X - X.mean(axis=0)
    X = np.column_stack([np.ones(len(y)), X / np.abs(X).max(axis=0)])
    return np.sum((X @ np.linalg.lstsq(X, y, rcond=1e-11)[0] - y) ** 2)
