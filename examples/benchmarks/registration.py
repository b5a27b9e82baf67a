"""Maps between images from matches of which many are false, beside scikit-image.

Its `ransac` is told the noise, and skovo is not.
"""

from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import options, quietly, show, timed

from skovo import OVORegressor

SIDE, NOISE, FALSE = 1000, 1.0, 0.4
IDENTITY = [1, 0, 0, 0, 1, 0, 0, 0]
# A map is recovered if, at the true matches, it is this near on average, in noises.
NEAR = 1.5


def homography(points, a, b, c, d, e, f, g, h):
    u, v = points.T
    images = np.column_stack([a * u + b * v + c, d * u + e * v + f])
    return images / (g * u + h * v + 1)[:, None]


def matches(kind, count, rng):
    """Return points, their matches, their true images, and which matches are true."""
    angle, zoom = rng.uniform(-0.6, 0.6), rng.uniform(0.7, 1.4)
    turn = zoom * np.array(
        [np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)]
    )
    a, b, d, e = turn + rng.normal(0, 0.05, 4)
    tilt = rng.uniform(-3e-4, 3e-4, 2) * (kind == "homography")
    shift, points = rng.uniform(-200, 200, 2), rng.uniform(0, SIDE, (count, 2))
    truth = homography(points, a, b, shift[0], d, e, shift[1], *tilt)
    found, is_true = rng.normal(truth, NOISE), np.arange(count) >= FALSE * count
    anywhere = rng.uniform(truth.min(axis=0), truth.max(axis=0), truth.shape)
    return points, np.where(is_true[:, None], found, anywhere), truth, is_true


def by_skovo(kind, points, found, noise):
    model = (
        OVORegressor(homography, p0=IDENTITY)
        if kind == "homography"
        else OVORegressor()
    )
    return quietly(model, points, found).predict(points)


def by_ransac(kind, points, found, noise):
    from skimage import measure, transform

    is_affine = kind == "affine"
    model = transform.AffineTransform if is_affine else transform.ProjectiveTransform
    fit, _ = measure.ransac(
        (points, found), model, 3 if is_affine else 4, 3.5 * noise, rng=0
    )
    return fit(points)


METHODS = [by_skovo, by_ransac] if find_spec("skimage") else [by_skovo]
HEADER = ["skovo", "ms", "ransac", "ms"][: 2 * len(METHODS)]


def cells(tasks):
    """Return, for each method, how often it recovers the map, and its time."""
    row = []
    for method in METHODS:
        runs = []
        for kind, points, found, truth, is_true, noise in tasks:
            images, seconds = timed(method, kind, points, found, noise)
            miss = np.linalg.norm((images - truth)[is_true], axis=1).mean()
            runs.append([miss < NEAR * noise, 1000 * seconds])
        recovered, times = np.transpose(runs)
        row += [f"{recovered.mean():.0%}", f"{np.median(times):.0f}"]
    return row


def simulated(seeds):
    rows = []
    for kind in ("affine", "homography"):
        for count in (20, 50, 500):
            draws = (
                matches(kind, count, np.random.default_rng(s)) for s in range(seeds)
            )
            rows.append([kind, count, *cells([(kind, *one, NOISE) for one in draws])])
    show("Maps recovered", ["Map", "Matches", *HEADER], rows)


def real(path):
    """The file has two rows for each match, and the label 1 on the false ones."""
    tasks = []
    for _, pair in pd.read_csv(path).groupby("name"):
        halves = [pair[pair["x3"] == which] for which in (0, 1)]
        points, is_true = (
            halves[0][["x", "x2"]].to_numpy(),
            halves[0]["label"].to_numpy() == 0,
        )
        found = np.column_stack([half["y"] for half in halves])
        known = OVORegressor(homography, 0, p0=IDENTITY)
        truth = quietly(known, points[is_true], found[is_true]).predict(points)
        noise = np.sqrt(np.mean(known.scale_**2))
        tasks.append(("homography", points, found, truth, is_true, noise))
    rows = []
    for name, is_most in ("Most matches true", True), ("Most false", False):
        some = [task for task in tasks if (task[4].mean() > 0.5) == is_most]
        rows.append([name, len(some), *cells(some)])
    show("Real matches", ["Kind", "Pairs", *HEADER], rows)


if __name__ == "__main__":
    args = options(__doc__, "trades")
    simulated(1 if args.tiny else 100)
    if args.trades is not None and (args.trades / "matches.csv").exists():
        real(args.trades / "matches.csv")
