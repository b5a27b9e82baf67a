"""The pictures in the README and in the manual's account of how skovo works.

Saves them in the current folder, and needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import t as student
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor
from skovo.plot import FitDisplay

BLUE, ORANGE, PURPLE = "#0072b2", "#d55e00", "#aa4499"


def panels(count):
    size = (4 * count, 3.1) if count > 1 else (6, 3.6)
    return plt.subplots(1, count, figsize=size, layout="constrained")


def overview():
    rng, hours = np.random.default_rng(0), np.linspace(0, 10, 40)[:, None]
    signal = rng.normal(50 * np.exp(-0.4 * hours[:, 0]) + 5, 1)
    signal[[6, 21, 33]] += [-20, 25, 15]
    X = rng.normal(size=(200, 5))
    y = rng.normal(X.sum(axis=1), 0.5) + 20 * (np.arange(200) < 15)
    fits = {
        "A curve": (OVORegressor("exponential"), hours, signal),
        "A pipeline": (make_pipeline(StandardScaler(), OVORegressor()), X, y),
        "Any regressor": (OVORegressor(HistGradientBoostingRegressor()), X, y),
    }
    figure, axes = panels(3)
    axes[0].set(xlabel="hours", ylabel="signal")
    for ax, (title, (model, *data)) in zip(axes, fits.items(), strict=True):
        FitDisplay.from_estimator(model.fit(*data), *data, ax=ax, legend=ax is axes[0])
        ax.set_title(title)
    return figure


def order_value():
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(0, 7, 28), rng.uniform(7, 10, 9)]
    y = rng.normal(np.where(x < 7, 1 + x, 1.5), 0.6)
    fit, grid = OVORegressor().fit(x[:, None], y), np.array([0, 10])
    line = fit.raw_params_[0] + fit.raw_params_[1] * grid
    half = np.sqrt(2 * fit.order_value_)
    figure, ax = panels(1)
    label = f"narrowest band that holds {fit.order_} of {len(y)} rows"
    ax.fill_between(grid, line - half, line + half, color="0.8", label=label)
    plain = np.polyval(np.polyfit(x, y, 1), grid)
    ax.plot(grid, plain, "--", color=PURPLE, label="least squares")
    ax.plot(x, y, "o", color=BLUE, ms=4)
    ax.set(xlabel="x", ylabel="y")
    ax.legend()
    return figure


def tails():
    rng = np.random.default_rng(0)
    X, is_bad = rng.normal(size=(1000, 1)), np.arange(1000) < 150
    noises = {
        "A long tail": rng.lognormal(0, 0.7, 1000),
        "A second mode": rng.normal(6 * is_bad),
    }
    figure, axes = panels(2)
    for ax, (title, noise) in zip(axes, noises.items(), strict=True):
        fit = OVORegressor().fit(X, X[:, 0] + noise)
        residuals, flags = X[:, 0] + noise - fit.predict(X), fit.outlier_mask_
        labels = ["kept", f"flagged ({flags.sum()})"]
        parts = [residuals[~flags], residuals[flags]]
        ax.hist(parts, 50, stacked=True, color=[BLUE, ORANGE], label=labels)
        ax.set(title=title, xlabel="residual", ylabel="rows")
        ax.legend()
    return figure


def uneven():
    X = np.linspace(0, 8, 150)[:, None]
    y = (100 * np.exp(-X[:, 0] / 2) + 4) * np.random.default_rng(0).normal(1, 0.1, 150)
    y[[100, 130]] += 9
    figure, ax = panels(1)
    FitDisplay.from_estimator(OVORegressor("exponential").fit(X, y), X, y, ax=ax)
    return figure


def profile():
    X = np.geomspace(0.01, 10, 12)[:, None]
    y = np.random.default_rng(0).normal(100 * X[:, 0] / (X[:, 0] + 5), 7)
    fit = OVORegressor("michaelis_menten", n_outliers=0).fit(X, y)
    km, stderr, levels = fit.params_[1], fit.stderr_[1], np.linspace(0.05, 0.96, 20)
    ends = np.array([fit.conf_int(level)[1] for level in levels])
    t = student.ppf((1 + levels) / 2, len(y) - 2)
    signed = np.r_[-t[::-1], t]
    figure, ax = panels(1)
    ax.plot(np.r_[ends[::-1, 0], ends[:, 1]], signed**2, color=BLUE, label="profile")
    ax.plot(km + stderr * signed, signed**2, "--", color=PURPLE, label="delta method")
    ax.axhline(
        student.ppf(0.975, len(y) - 2) ** 2, color="0.5", lw=1, label="95% limit"
    )
    ax.set(xlabel="Km", ylabel="rise in the sum of squares, over σ²")
    ax.legend(loc="lower right")
    return figure


for draw in (overview, order_value, tails, uneven, profile):
    draw().savefig(f"{draw.__name__}.png", dpi=90)
    print(f"Saved {draw.__name__}.png")
