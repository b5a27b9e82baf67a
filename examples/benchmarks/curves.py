"""Recover simulated curves with 25% outliers, by model name and with no start.

Curves rise or fall, x is shuffled and sometimes replicated, doses span decades and
include 0, and the units of x and y are drawn from 1e-9 to 1e9. Recovery is judged as
in nist.py.
"""

import warnings

import numpy as np
from common import options, show, timed
from published import farrington
from scipy.optimize import least_squares
from scipy.special import expit, voigt_profile

from skovo import OVORegressor

RUNS = 100


def even(rng, rows):
    return rng.uniform(0, 10, rows) if rng.random() < 0.5 else np.linspace(0, 10, rows)


def doses(rng, rows):
    return np.append(0, np.geomspace(1e-3, 1e3, rows - 1))


def ages(rng, rows):
    return np.geomspace(1, 60, rows)


def sign(rng):
    return rng.choice([-1, 1])


# For each model: its formula, its layout of x, and a draw of its parameters.
MODELS = {
    "exponential": (
        lambda x, a, r, c: a * np.exp(-r * x) + c,
        even,
        lambda rng: [
            sign(rng),
            rng.choice([rng.uniform(0.15, 1.2), -rng.uniform(0.1, 0.4)]),
            rng.normal(),
        ],
    ),
    "logistic": (
        lambda x, b, t, m, w: b + (t - b) * expit((x - m) / w),
        even,
        lambda rng: [
            (low := rng.normal()),
            low + sign(rng),
            rng.uniform(2.5, 7.5),
            rng.uniform(0.25, 1.5),
        ],
    ),
    "hill": (
        lambda x, b, t, e, s: b + (t - b) / (1 + (e / x) ** s),
        doses,
        lambda rng: [
            (low := rng.normal()),
            low + sign(rng),
            10 ** rng.uniform(-1.5, 1.5),
            rng.uniform(0.6, 3),
        ],
    ),
    "michaelis_menten": (
        lambda x, v, k: v * x / (k + x),
        doses,
        lambda rng: [sign(rng), 10 ** rng.uniform(-1.5, 1.5)],
    ),
    "gaussian": (
        lambda x, a, c, w, o: a * np.exp(-0.5 * ((x - c) / w) ** 2) + o,
        even,
        lambda rng: [sign(rng), rng.uniform(2, 8), rng.uniform(0.5, 2), rng.normal()],
    ),
    "farrington": (
        farrington,
        ages,
        lambda rng: [
            rng.uniform(0.05, 0.3),
            rng.uniform(0.15, 0.4),
            rng.uniform(0, 0.05),
        ],
    ),
    "lorentzian": (
        lambda x, a, c, w, o: a / (1 + ((x - c) / w) ** 2) + o,
        even,
        lambda rng: [sign(rng), rng.uniform(2, 8), rng.uniform(0.4, 2), rng.normal()],
    ),
    "power": (
        lambda x, f, e: f * x**e,
        ages,
        lambda rng: [sign(rng), sign(rng) * rng.uniform(0.2, 2.5)],
    ),
    "biexponential": (
        lambda x, a, r, b, s: a * np.exp(-r * x) + b * np.exp(-s * x),
        even,
        lambda rng: [
            sign(rng),
            rng.uniform(1, 2.5),
            rng.uniform(0.4, 1.5),
            rng.uniform(0.08, 0.3),
        ],
    ),
    "gompertz": (
        lambda x, t, m, r: t * np.exp(-np.exp(-r * (x - m))),
        even,
        lambda rng: [
            sign(rng),
            rng.uniform(2.5, 7.5),
            sign(rng) * rng.uniform(0.5, 2.5),
        ],
    ),
    "sine": (
        lambda x, a, t, p, o: a * np.sin(2 * np.pi * x / t + p) + o,
        even,
        lambda rng: [1, 10 / rng.uniform(1, 4), rng.uniform(-3, 3), rng.normal()],
    ),
    "voigt": (
        lambda x, a, c, s, g, o: (
            a * voigt_profile(x - c, abs(s), abs(g)) / voigt_profile(0, abs(s), abs(g))
            + o
        ),
        even,
        lambda rng: [
            sign(rng),
            rng.uniform(2, 8),
            rng.uniform(0.3, 1.2),
            rng.uniform(0.1, 1),
            rng.normal(),
        ],
    ),
    "damped_sine": (
        lambda x, a, r, t, p, o: a * np.exp(-r * x) * np.sin(2 * np.pi * x / t + p) + o,
        even,
        lambda rng: [
            1,
            rng.uniform(0.05, 0.4),
            10 / rng.uniform(1.5, 4),
            rng.uniform(-3, 3),
            rng.normal(),
        ],
    ),
    "hill5": (
        lambda x, b, t, e, s, a: (
            b + (t - b) / (1 + (2 ** (1 / a) - 1) * (e / x) ** s) ** a
        ),
        doses,
        lambda rng: [
            (low := rng.normal()),
            low + sign(rng),
            10 ** rng.uniform(-1.5, 1.5),
            sign(rng) * rng.uniform(0.6, 2),
            3 ** rng.uniform(-1, 1),
        ],
    ),
    "step": (
        lambda x, b, a, e: np.where(x < e, b, a),
        even,
        lambda rng: [(low := rng.normal()), low + sign(rng), rng.uniform(2.5, 7.5)],
    ),
    "segmented": (
        lambda x, k, v, a, b: v + np.where(x < k, a, b) * (x - k),
        even,
        lambda rng: [
            rng.uniform(2.5, 7.5),
            rng.normal(),
            (first := rng.normal()),
            first + sign(rng) * rng.uniform(1, 3),
        ],
    ),
}


def simulate(name, seed):
    """Return x, y, the clean rows, their least-squares curve and its residual sd."""
    rng = np.random.default_rng(seed)
    formula, layout, draw = MODELS[name]
    rows, copies = rng.choice([36, 60, 120]), rng.choice([1, 1, 3])
    x = rng.permutation(np.repeat(layout(rng, rows // copies), copies))
    params = draw(rng)
    curve = formula(x, *params)
    y = curve + rng.normal(0, rng.uniform(0.005, 0.03) * np.ptp(curve), rows)
    clean = np.arange(rows) >= rows // 4
    side = rng.choice([-1, 1], rows // 4 if rng.random() < 0.5 else 1)
    y[~clean] += side * rng.uniform(0.3, 1, rows // 4) * np.ptp(curve)
    best = least_squares(lambda p: formula(x[clean], *p) - y[clean], params)
    spread = np.sqrt(2 * best.cost / (clean.sum() - len(params)))
    x_unit, y_unit = 10 ** rng.uniform(-9, 9, 2)
    y_unit = 1.0 if name == "farrington" else y_unit
    return (
        x * x_unit,
        y * y_unit,
        clean,
        (y[clean] + best.fun) * y_unit,
        spread * y_unit,
    )


def recovered(name, seed):
    x, y, clean, best, spread = simulate(name, seed)
    fit, seconds = timed(OVORegressor(name).fit, x[:, None], y)
    gap = fit.predict(x[clean, None]) - best
    return np.sqrt(np.mean(gap**2)) <= spread, seconds


def periods_found(cycles, is_even, runs):
    return f"{np.mean([finds_period(cycles, is_even, s) for s in range(runs)]):.0%}"


def finds_period(cycles, is_even, seed):
    rng = np.random.default_rng(seed)
    rows, period = max(4 * cycles, 40), 100 / cycles / rng.uniform(1, 1.2)
    x = 2000 + (np.linspace(0, 100, rows) if is_even else rng.uniform(0, 100, rows))
    y = rng.normal(np.sin(2 * np.pi * x / period + rng.uniform(0, 7)), 0.05)
    y += (rng.permutation(rows) < rows / 4) * rng.uniform(1, 5, rows)
    found = OVORegressor("sine").fit(x[:, None], y).params_[1]
    return abs(found / period - 1) * cycles < 0.1


def step_covered(rows, height, seed):
    """Say which 95% intervals of a step hold the truth. A tenth of the rows are bad."""
    rng, x = np.random.default_rng(seed), np.arange(float(rows))
    truth = np.array([0, height, rng.uniform(0.25, 0.75) * rows])
    y = rng.normal(height * (x > truth[2])) + 20 * (rng.random(rows) < 0.1)
    lower, upper = OVORegressor("step").fit(x[:, None], y).conf_int().T
    return (lower <= truth) & (truth <= upper)


def steps(runs):
    table = []
    for rows, height in (30, 2), (100, 1), (100, 2), (100, 6):
        covered = np.mean([step_covered(rows, height, s) for s in range(runs)], axis=0)
        table.append([rows, height, f"{covered[:2].mean():.0%}", f"{covered[2]:.0%}"])
    show(
        f"Coverage of a step, {runs} runs", ["Rows", "Height", "Levels", "Edge"], table
    )


def main():
    runs = 1 if options(__doc__).tiny else RUNS
    warnings.simplefilter("ignore")
    rows = []
    for name in MODELS:
        wins, seconds = zip(
            *(recovered(name, seed) for seed in range(runs)), strict=True
        )
        rows.append([name, f"{np.mean(wins):.1%}", f"{np.median(seconds) * 1e3:.0f}"])
    show(
        f"Built-in models, {runs} runs each", ["Model", "Recovered", "Median ms"], rows
    )
    rows = [
        [cycles, periods_found(cycles, True, runs), periods_found(cycles, False, runs)]
        for cycles in (1, 3, 30, 300, 3000)
    ]
    show(
        "The period of a sine, to a tenth of a cycle",
        ["Cycles", "Even x", "Uneven x"],
        rows,
    )
    steps(runs if runs == 1 else 3 * runs)


if __name__ == "__main__":
    main()
