"""Recover NIST's nonlinear curves from data with 20% outliers, beside SciPy and R.

Each outlier adds 0.3 to 1 times the range of y, and at least 10 times the noise. A
curve is recovered if, on the clean rows, its rms distance from their own least-squares
curve is at most their residual standard deviation.
"""

import re
import warnings

import numpy as np
from common import options, r_vector, run_r, show, timed
from nist_files import read
from scipy.optimize import least_squares

from skovo import OVORegressor

SEEDS = 5


class Run:
    """One contaminated copy of a data set, with one of its two starts."""

    def __init__(self, data, start, seed):
        self.data, self.start, self.f = data, start, data.function()
        self.x = data.X[:, 0] if data.X.shape[1] == 1 else data.X
        rng = np.random.default_rng(seed)
        rows, size = len(data.y), len(start)
        errors = self.f(self.x, *data.certified) - data.y
        self.noise = np.sqrt(errors @ errors / (rows - size))
        bad = rng.choice(rows, round(0.2 * rows), replace=False)
        self.y = data.y.copy()
        shifts = rng.uniform(0.3, 1, len(bad)) * np.ptp(data.y)
        self.y[bad] += np.maximum(shifts, 10 * self.noise)
        self.clean = ~np.isin(np.arange(rows), bad)
        best = least_squares(
            lambda p: self.residuals(p)[self.clean],
            data.certified,
            method="lm",
            x_scale="jac",
        )
        self.best = best.fun
        self.spread = np.sqrt(2 * best.cost / (len(best.fun) - size))

    def residuals(self, params):
        return self.f(self.x, *params) - self.y

    def recovered(self, params):
        gap = self.residuals(params)[self.clean] - self.best
        return bool(np.sqrt(np.mean(gap**2)) <= self.spread)

    def skovo(self):
        return OVORegressor(self.f, p0=self.start).fit(self.data.X, self.y).params_

    def scipy(self, loss, scale):
        try:
            return least_squares(self.residuals, self.start, loss=loss, f_scale=scale).x
        except ValueError:
            return np.full(len(self.start), np.nan)

    def r_call(self):
        names = ["x"] if self.x.ndim == 1 else ["x1", "x2"]
        columns = zip([*names, "y"], [*self.data.X.T, self.y], strict=True)
        frame = ", ".join(f"{name} = {r_vector(values)}" for name, values in columns)
        start = ", ".join(f"b{j + 1} = {value}" for j, value in enumerate(self.start))
        formula = re.sub("arctan", "atan", self.data.formula)
        call = f"nlrob(y ~ {formula}, data.frame({frame}), start = c({start}))"
        fit = f'tryCatch(format(coef({call}), digits = 17), error = function(e) "nan")'
        # R reads its input in lines of limited length.
        return f"cat({fit}, fill = 9999)".replace(", ", ",\n")


def nlrob(runs):
    lines = run_r("robustbase", "\n".join(run.r_call() for run in runs))
    if lines is None:
        return None
    fits = [np.array(line.split(), dtype=float) for line in lines]
    return [
        len(fit) > 1 and run.recovered(fit) for run, fit in zip(runs, fits, strict=True)
    ]


def digits(found, certified):
    return f"{min(-np.log10(np.abs(found / certified - 1).max()), 11):.1f}"


def main():
    args = options(__doc__, "nist")
    if args.nist is None:
        return print("Give the folder of NIST's .dat files with --nist.")
    warnings.simplefilter("ignore")
    rows, totals = [], []
    for path in sorted(args.nist.glob("*.dat")):
        data = read(path)
        runs = [
            Run(data, start, seed)
            for start in data.starts
            for seed in range(1 if args.tiny else SEEDS)
        ]
        fits, seconds = zip(*(timed(run.skovo) for run in runs), strict=True)
        wins = [
            [run.recovered(fit) for run, fit in zip(runs, fits, strict=True)],
            [run.recovered(run.scipy("cauchy", 1.0)) for run in runs],
            [run.recovered(run.scipy("soft_l1", run.noise)) for run in runs],
            nlrob(runs) or [np.nan],
        ]
        totals.append([np.mean(won) for won in wins])
        plain = OVORegressor(data.function(), 0, p0=data.starts[1]).fit(data.X, data.y)
        accuracy = [
            digits(plain.params_, data.certified),
            digits(plain.stderr_, data.stderr),
        ]
        shares = [f"{share:.0%}" for share in totals[-1]]
        rows.append([data.name, *shares, f"{np.median(seconds):.2f}", *accuracy])
    rows.append(
        ["all", *(f"{share:.1%}" for share in np.mean(totals, axis=0)), "", "", ""]
    )
    header = [
        "Set",
        "skovo",
        "Cauchy",
        "soft-L1, told the noise",
        "nlrob",
        "skovo, s",
        "Digits: parameters",
        "Digits: errors",
    ]
    show("Curves recovered, and digits matched with no outliers", header, rows)


if __name__ == "__main__":
    main()
