"""Generalised linear models: clean assays, and tables with bad rows.

An assay has doses evenly spaced from 5 logits below the LD50 to 5 above. A table has
200 rows, three Gaussian columns and slopes of 0.8, -0.5 and 0.3. Its error is the root
mean square error of the coefficients, over that of a fit to the good rows alone.
"""

import warnings

import numpy as np
from common import options, r_vector, run_r, show
from scipy.special import expit

from skovo import OVORegressor

RUNS, ROWS = 20, 200
SLOPES = np.array([0.8, -0.5, 0.3])
# The noise, the trials and the intercept.
FAMILIES = {
    "Of 30 trials": ("binomial", 30, 0.0),
    "Counts near 20": ("poisson", 1, 3.0),
    "Counts near 2": ("poisson", 1, 0.5),
    "Single trials": ("binomial", 1, 0.0),
}
LINKS = {"binomial": "logit", "poisson": "log"}
DAMAGES = ("Swapped", "Zeroed", "Coded", "Coded, half at high leverage", "x moved")


def assay(model, doses, trials, seed):
    """Say whether the interval of the LD50 holds it, and whether a dose is flagged."""
    x, weights = np.linspace(-5, 5, doses)[:, None], np.full(doses, trials)
    y = np.random.default_rng(seed).binomial(trials, expit(x[:, 0])) / trials
    if model == "linear":
        fit = OVORegressor(noise="binomial", link="logit").fit(x, y, weights)
        _, lower, upper = fit.invert(0.5, kind="confidence")
    else:
        fit = OVORegressor(model, noise="binomial").fit(np.exp(x), y, weights)
        lower, upper = np.log(fit.conf_int()[2])
    return lower < 0 < upper, fit.n_outliers_ > 0


def damaged(family, damage, fraction, seed):
    """Return X, y and the mask of the bad rows."""
    rng, (noise, trials, intercept) = np.random.default_rng(seed), FAMILIES[family]
    X, bad = rng.normal(size=(ROWS, 3)), np.arange(ROWS) < fraction * ROWS
    links, is_count = intercept + X @ SLOPES, noise == "poisson"
    y = rng.poisson(np.exp(links)) if is_count else rng.binomial(trials, expit(links))
    y = y / trials
    if damage == "Swapped":
        y[bad] = rng.permutation(y[bad]) if is_count else 1 - y[bad]
    elif damage == "x moved":
        X[bad, 0] += 6
    else:
        y[bad] = (damage != "Zeroed") * (999 if is_count else 1)
        X[bad & (np.arange(ROWS) % 2 == 0), 0] -= 6 * damage.endswith("leverage")
    return X, y, bad


def glmrob(family, tables):
    """Return robustbase's coefficients, with its robust weights on X, or None."""
    noise, trials, _ = FAMILIES[family]
    response = "k" if noise == "poisson" else f"cbind(k, {trials} - k)"
    script = "".join(
        f"X <- matrix({r_vector(X.T.ravel())}, {ROWS})\n"
        f"k <- round({r_vector(y * trials)})\n"
        f"cat(tryCatch(coef(suppressWarnings(glmrob({response} ~ X, {noise}, "
        'weights.on.x = "covMcd"))), error = function(e) rep(NaN, 4)), "\\n")\n'
        for X, y, _ in tables
    )
    lines = run_r("robustbase", script.replace(", ", ",\n"))
    return lines and np.loadtxt(lines, ndmin=2)


def errors(family, damage, fraction, runs):
    noise, trials, intercept = FAMILIES[family]
    tables = [damaged(family, damage, fraction, seed) for seed in range(runs)]

    def fit(X, y, n_outliers):
        model = OVORegressor(n_outliers=n_outliers, noise=noise, link=LINKS[noise])
        return model.fit(X, y, np.full(len(y), trials)).params_

    def error(params):
        return np.sqrt(np.nanmean((params - np.r_[intercept, SLOPES]) ** 2))

    known = error([fit(X[~bad], y[~bad], 0) for X, y, bad in tables])
    fits = [[fit(X, y, count) for X, y, _ in tables] for count in ("auto", 0)]
    fits.append(glmrob(family, tables))
    return ["-" if one is None else f"{error(one) / known:.2f}" for one in fits]


def main():
    runs = 1 if options(__doc__).tiny else RUNS
    warnings.simplefilter("ignore")
    rows = []
    for design in (
        ("linear", 8, 20),
        ("linear", 8, 5),
        ("hill", 8, 20),
        ("hill", 16, 20),
    ):
        rates = np.mean([assay(*design, seed) for seed in range(10 * runs)], axis=0)
        rows.append([*design, *(f"{rate:.1%}" for rate in rates)])
    show("Clean assays", ["Model", "Doses", "Trials", "Covered", "Flagged"], rows)
    rows = [
        [family, damage, f"{fraction:.0%}", *errors(family, damage, fraction, runs)]
        for family in FAMILIES
        for damage in DAMAGES[: 1 if runs == 1 else None]
        for fraction in (0.1, 0.3)
    ]
    show("Bad rows", ["y", "Damage", "Fraction", "skovo", "GLM", "glmrob"], rows)


if __name__ == "__main__":
    main()
