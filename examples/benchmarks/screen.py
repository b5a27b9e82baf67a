"""The time and the memory that a whole screen takes, on two cores."""

import resource
import warnings

import numpy as np
from common import options, show, timed
from joblib.externals.loky import get_reusable_executor

from skovo import OVORegressor, fit_groups

DOSES = np.repeat(np.geomspace(1e-3, 30, 10), 2)


def simulate(count):
    """A third of the curves are flat, the noise is 4%, and 3% of the wells are bad."""
    rng = np.random.default_rng(0)
    ec50, slope = 10 ** rng.uniform(-2, 1, (count, 1)), rng.uniform(0.7, 3, (count, 1))
    depth = rng.uniform(0.4, 1, (count, 1)) * (rng.random((count, 1)) > 1 / 3)
    wells = rng.normal(1 - depth / (1 + (ec50 / DOSES) ** slope), 0.04)
    wells += (rng.random(wells.shape) < 0.03) * rng.choice([-0.6, 0.6], wells.shape)
    return np.tile(DOSES, count), wells.ravel(), np.arange(count).repeat(len(DOSES))


def table_of(*data):
    return fit_groups(OVORegressor("hill"), *data, n_jobs=2).to_frame()


def peak_gigabytes(who):
    """Linux counts in kilobytes."""
    return f"{resource.getrusage(who).ru_maxrss / 1e6:.2f}"


if __name__ == "__main__":
    count = 8 if options(__doc__).tiny else 100_000
    warnings.simplefilter("ignore")
    table, seconds = timed(table_of, *simulate(count))
    # A worker's peak is known only once it has ended.
    get_reusable_executor(reuse=True).shutdown()
    peaks = map(peak_gigabytes, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    row = [f"{count:,}", table["error"].notna().sum(), f"{seconds / 60:.1f}", *peaks]
    show("A screen", ["Curves", "Failed", "Minutes", "Peak GB", "Of a worker"], [row])
