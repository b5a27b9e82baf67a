"""Time the Gauss–Newton step beside the published one, from the paper's starts."""

import numpy as np
from common import options, show, timed
from published import DELTA, STARTS, problems

from skovo import OVORegressor

METHODS = {
    "published": {"method": "first-order", "delta": DELTA},
    "first-order, automatic delta": {"method": "first-order"},
    "Gauss–Newton, the paper's delta": {"delta": DELTA},
    "Gauss–Newton": {},
}


def main():
    tiny, rows = options(__doc__).tiny, []
    for name, settings in METHODS.items():
        runs = []
        for X, y, row in problems(tiny):
            count, start = row["count"], STARTS[row["disease"]]
            estimator = OVORegressor(
                "farrington", count, p0=start, n_starts=1, **settings
            )
            fit, seconds = timed(estimator.fit, X, y)
            runs.append([fit.result_.nit, seconds, fit.order_value_ / row["paper"]])
        iterations, seconds, ratios = np.transpose(runs)
        spread = f"{ratios.min():.4f}, {np.median(ratios):.4f}, {ratios.max():.4f}"
        rows.append([name, int(iterations.sum()), f"{seconds.sum():.2f}", spread])
    header = ["Step", "Iterations", "Seconds", "Value / Table 2: least, median, most"]
    show("The paper's 30 problems", header, rows)


if __name__ == "__main__":
    main()
