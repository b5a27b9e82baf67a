"""Ratios between dose-response curves, shared plateaus, and which curves respond.

Each curve has 10 doses in duplicate, and noise of 4% of its range unless stated.
"""

import warnings

import numpy as np
from common import options, show, timed

from skovo import OVORegressor, fit_groups

RUNS = 300
DOSES = np.geomspace(0.01, 100, 10)
PLATEAUS = ["bottom", "top"]


def plate(rng, ec50s, *, noise=4.0, tops=100.0, spiked=0.0, copies=2):
    """Return the doses, the responses, the labels and the mask of the bad wells."""
    labels = np.repeat(np.arange(len(ec50s)), copies * len(DOSES))
    ec50, top, sd = (
        np.broadcast_to(v, len(ec50s))[labels] for v in (ec50s, tops, noise)
    )
    x, bad = np.resize(DOSES, len(labels)), rng.random(len(labels)) < spiked
    shifts = rng.choice([-1, 1], len(x)) * rng.uniform(40, 100, len(x))
    return x, rng.normal(top * x / (ec50 + x), sd) + bad * shifts, labels, bad


def comparisons(seed, shared, noise, design):
    """Say which true values are covered, and if equal groups seem to differ."""
    x, y, labels, _ = plate(np.random.default_rng(seed), [0.5, 0.5, 3, 20], **design)
    fits = fit_groups(OVORegressor("hill", noise=noise), x, y, labels, shared=shared)
    ratios, gaps = (fits.compare("ec50", 0, kind=k) for k in ("ratio", "difference"))
    low, high = fits.to_frame().loc[0, ["top_lower", "top_upper"]]
    notes = [code for notes in fits.notes.values() for code in notes]
    return [
        ratios[2].lower < 6 < ratios[2].upper,
        ratios[3].lower < 40 < ratios[3].upper,
        gaps[2].lower < 2.5 < gaps[2].upper,
        low < 100 < high,
        ratios[1].pvalue < 0.05,
        "differs_from_shared" in notes,
    ]


def ratios(runs):
    designs = {
        "clean": ("auto", {}),
        "5% bad wells": ("auto", {"spiked": 0.05}),
        "noise of 2%, 6%, 8%, 3%": ("auto", {"noise": [2, 6, 8, 3]}),
        "clean, single wells": ("auto", {"copies": 1}),
        'clean, `noise="constant"`': ("constant", {}),
    }
    rows = []
    for name, (noise, design) in designs.items():
        for shared in ([], PLATEAUS):
            found = [comparisons(s, shared, noise, design) for s in range(runs)]
            shares = [f"{share:.1%}" for share in np.mean(found, axis=0)]
            rows.append([name, "yes" if shared else "no", *shares])
    header = ["Data", "Shared", "Ratio", "Partial curve", "Difference", "Top"]
    show(
        f"Coverage of 95% intervals, {runs} plates of four curves",
        [*header, "Equal, yet p < 0.05", "Said to differ"],
        rows,
    )


def odd_group(seed, **design):
    """Return the share of the last group's wells flagged, and if it differs."""
    x, y, labels, _ = plate(np.random.default_rng(seed), [0.3, 1, 3, 0.5], **design)
    fits = fit_groups(OVORegressor("hill"), x, y, labels, shared=PLATEAUS)
    return fits.outlier_mask[labels == 3].mean(), "differs_from_shared" in fits.notes[3]


def odd_groups(runs):
    designs = {
        "like the others": {},
        "five times as noisy": {"noise": [2, 2, 2, 10]},
        "a top of 85": {"tops": [100, 100, 100, 85]},
        "a top of 50": {"tops": [100, 100, 100, 50]},
    }
    rows = [
        [
            name,
            *(f"{v:.1%}" for v in np.mean([odd_group(s, **d) for s in range(runs)], 0)),
        ]
        for name, d in designs.items()
    ]
    header = ["The group is", "Its wells flagged", "Said to differ"]
    show(f"One group of four, with shared plateaus, {runs} runs", header, rows)


def discoveries(seed, size, **design):
    """Return the false share of the curves with q ≤ 0.05, and the share found."""
    rng = np.random.default_rng(seed)
    responds = np.arange(size) < size / 5
    tops = responds * rng.uniform(15, 100, size)
    x, y, labels, _ = plate(rng, 10 ** rng.uniform(-1, 1, size), tops=tops, **design)
    table = fit_groups(OVORegressor("hill"), x, y, labels, n_jobs=2).to_frame()
    called = table["response_qvalue"].to_numpy() <= 0.05
    return (called & ~responds).sum() / max(called.sum(), 1), called[responds].mean()


def screens(runs, size):
    rows = []
    for copies in (1, 2):
        for spiked in (0.0, 0.05):
            found = [
                discoveries(s, size, copies=copies, spiked=spiked) for s in range(runs)
            ]
            rows.append([copies, *(f"{v:.1%}" for v in (spiked, *np.mean(found, 0)))])
    header = ["Wells a dose", "Bad wells", "False discoveries", "Responders found"]
    show(f"{runs} screens of {size} curves, a fifth responding, q ≤ 0.05", header, rows)


def speed(size):
    rng = np.random.default_rng(0)
    x, y, labels, _ = plate(rng, 10 ** rng.uniform(-1, 1, size), spiked=0.05)
    apart, joint = (
        timed(fit_groups, OVORegressor("hill"), x, y, labels, shared=shared)[1]
        for shared in ([], PLATEAUS)
    )
    row = [size, f"{joint:.1f}", f"{joint / apart:.1f}"]
    show("Shared plateaus", ["Groups", "Seconds", "Over separate fits"], [row])


def main():
    is_tiny = options(__doc__).tiny
    warnings.simplefilter("ignore")
    ratios(1 if is_tiny else RUNS)
    odd_groups(1 if is_tiny else RUNS // 3)
    screens(*((1, 5) if is_tiny else (20, 200)))
    speed(3 if is_tiny else 50)


if __name__ == "__main__":
    main()
