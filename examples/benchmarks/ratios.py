"""The time of skovo over that of a peer or of an easier task, measured side by side."""

import warnings
from functools import partial

import numpy as np
from common import options, show, timed
from real_data import ours, read_screen
from scaling import leverage_data
from sigmoid_peers import rout
from sklearn.linear_model import HuberRegressor, RANSACRegressor

from skovo import OVORegressor, fit_groups, outlier_path

# The curves in one call of `fit_groups`.
PLATE = 64


def spiked_data(rows, features, seed):
    """A tenth of the rows get +10 to +30 on y."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features))
    y = 1 + X.sum(axis=1) + rng.standard_normal(rows)
    y[: rows // 10] += rng.uniform(10, 30, rows // 10)
    return X, y


def half_clean(rows, features, seed):
    """Every other table has no spikes."""
    X, y = spiked_data(rows, features, seed)
    if seed % 2:
        y = np.random.default_rng(seed + 1).normal(1 + X.sum(axis=1))
    return X, y


def lstsq(X, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)


def auto(X, y):
    return OVORegressor().fit(X, y)


def counted(n_outliers, X, y):
    return OVORegressor(n_outliers=n_outliers).fit(X, y)


def ransac(X, y):
    return RANSACRegressor(random_state=0).fit(X, y)


def huber(X, y):
    return HuberRegressor().fit(X, y)


def path(X, y):
    return outlier_path(OVORegressor(), X, y)


def path_on_a_tenth(X, y):
    return path(X[::10], y[::10])


# The work, what it is set against, the data, its shape and the number of seeds.
CASES = [
    ("Spikes in half", auto, "Huber", huber, half_clean, (100, 5), 50),
    ("Leverage data", auto, "RANSAC", ransac, leverage_data, (200, 5), 20),
    ("Leverage data", auto, "RANSAC", ransac, leverage_data, (20_000, 10), 10),
    ("Leverage data", auto, "`lstsq`", lstsq, leverage_data, (10**6, 10), 5),
    ("Spikes", auto, "RANSAC", ransac, spiked_data, (3000, 300), 3),
    (
        "Spikes, `n_outliers=0`",
        partial(counted, 0),
        '`"auto"`',
        auto,
        spiked_data,
        (3000, 300),
        3,
    ),
    *(
        (
            "Spikes, `n_outliers=0.04`",
            partial(counted, 0.04),
            '`"auto"`',
            auto,
            spiked_data,
            (rows, 10),
            3,
        )
        for rows in (10**5, 10**6)
    ),
    *(
        (
            "Spikes, `outlier_path`",
            path,
            "A tenth of the rows",
            path_on_a_tenth,
            spiked_data,
            (rows, 10),
            2,
        )
        for rows in (10**5, 10**6)
    ),
]


def compare(first, second, sets):
    """Return the mean seconds of each, and their ratio."""
    seconds = [[timed(work, *data)[1] for work in (first, second)] for data in sets]
    own, other = np.mean(seconds, axis=0)
    return f"{own:.3f}", f"{other:.3f}", f"{own / other:.2f}"


def curve_with(n_outliers, model, x, y):
    return OVORegressor(model, n_outliers).fit(x[:, None], y)


def table_of(sets):
    _, doses, wells = zip(*sets, strict=True)
    labels = np.repeat(np.arange(len(sets)), list(map(len, doses)))
    fits = fit_groups(OVORegressor("hill"), np.hstack(doses), np.hstack(wells), labels)
    return fits.to_frame()


def each_by_rout(sets):
    return [rout(*curve) for curve in sets]


def screens(folder):
    for file in sorted(folder.glob("screen_*.csv")):
        curves = [wells.dropna() for wells in read_screen(file)]
        sets = [("hill", c.index.to_numpy(), c.to_numpy()) for c in curves]
        sets = sets[:: len(sets) // 200 or 1]
        plates = [[sets[top : top + PLATE]] for top in range(0, len(sets), PLATE)]
        cells = compare(table_of, each_by_rout, plates)
        yield [f"A table of {file.stem}", f"{PLATE} curves", "ROUT", *cells]
        yield [f"A curve of {file.stem}", "", "ROUT", *compare(ours, rout, sets)]
        for count in (0, 2):
            cells = compare(partial(curve_with, count), rout, sets)
            yield [f"The same, `n_outliers={count}`", "", "ROUT", *cells]


def linear(tiny):
    for name, first, other, second, simulate, shape, seeds in CASES:
        shape, seeds = ((200, 2), 1) if tiny else (shape, seeds)
        sets = (simulate(*shape, seed) for seed in range(seeds))
        yield [name, f"{shape[0]:,} × {shape[1]}", other, *compare(first, second, sets)]


def proofs(tiny):
    for rows, size in [(30, 2)] if tiny else [(5000, 2), (300, 3), (100, 4), (50, 5)]:
        sets = [leverage_data(rows, size - 1, seed) for seed in range(3)]
        cells = compare(OVORegressor(n_starts="exhaustive").fit, auto, sets)
        yield [
            "Leverage data, a proof",
            f"{rows:,} × {size - 1}",
            "The default",
            *cells,
        ]


if __name__ == "__main__":
    args = options(__doc__, "real")
    warnings.simplefilter("ignore")
    compare(auto, ransac, [leverage_data(200, 2, 0)])
    rows = [
        *(screens(args.real) if args.real else ()),
        *linear(args.tiny),
        *proofs(args.tiny),
    ]
    show("Ratios", ["Work", "X", "Against", "Seconds", "Its seconds", "Ratio"], rows)
