"""From a simulated plate of dose-response curves to a table and a page of plots."""

import argparse

import numpy as np
import pandas as pd

from skovo import OVORegressor, fit_groups
from skovo.plot import GroupsDisplay


def simulated_plate(count):
    """Return a long table: compounds at eight doses in duplicate, with 3% bad wells."""
    rng = np.random.default_rng(0)
    dose = np.repeat(10 / 3.0 ** np.arange(8), 2)
    ec50 = 10 ** rng.uniform(-1.5, 1.3, (count, 1))
    is_active = rng.random((count, 1)) < 0.85
    signal = rng.normal(100 - 95 * is_active * dose / (dose + ec50), 3)
    signal += (rng.random(signal.shape) < 0.03) * rng.choice([-45, 45], signal.shape)
    names = [f"compound {j + 1:04d}" for j in range(count)]
    return pd.DataFrame(
        {
            "compound": np.repeat(names, len(dose)),
            "dose": np.tile(dose, count),
            "signal": signal.ravel(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    plate = simulated_plate(4 if parser.parse_args().tiny else 48)

    data = plate[["dose"]], plate["signal"], plate["compound"]
    fits = fit_groups(OVORegressor("hill"), *data, n_jobs=-1)
    table = fits.to_frame()
    shown = table[["ec50", "ec50_lower", "ec50_upper", "n_outliers", "notes"]]
    print(shown.to_string(float_format="{:.3g}".format))
    table.to_csv("plate.csv")
    GroupsDisplay.from_fits(fits, *data).figure_.savefig("plate.png", dpi=100)


if __name__ == "__main__":
    main()
