"""Seeded data and independent reference fits for the tests."""

import numpy as np


def plane(rows=60, features=2, bad=6, seed=0, noise=0.1):
    """Return X, y = 1 + ΣX + noise, and the mask of rows moved by 30 to 60 noises."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    y = 1 + X.sum(axis=1) + noise * rng.uniform(-1.7, 1.7, rows)
    mask = np.arange(rows) < bad
    y[mask] += noise * rng.uniform(30, 60, bad)
    return X, y, mask


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def decay_jacobian(x, height, rate, floor):
    fall = np.exp(-rate * x)
    return np.column_stack([fall, -height * x * fall, np.ones_like(x)])


def decay_data(rows=50, bad=8, seed=0):
    """Return x, y = decay(x, 5, 0.8, 1) + noise, and the mask of the outliers."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 6, rows)
    y = decay(x, 5, 0.8, 1) + rng.uniform(-0.08, 0.08, rows)
    mask = np.isin(np.arange(rows), rng.choice(rows, bad, replace=False))
    y[mask] += rng.uniform(1.5, 4, bad)
    return x, y, mask


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def lstsq(X, y):
    """Return the intercept and slopes of plain least squares."""
    return np.linalg.lstsq(with_ones(X), y, rcond=None)[0]
