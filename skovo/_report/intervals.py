"""Confidence intervals of the parameters."""

import numpy as np
from scipy.special import stdtrit

from skovo._fitting.profile import profile_ends
from skovo._problem.curve import CurveProblem
from skovo._report import prediction
from skovo._report.record import Record
from skovo._typing import Array

# A fit is exact if its noise is below this share of the curve.
EXACT = 1e-11


def parameter_intervals(
    record: Record, params: Array, stderr: Array, confidence: float
) -> Array:
    """Return the ends, of shape (parameters, 2): profiled for a curve if it can be."""
    t = stdtrit(record.dof, (1 + confidence) / 2) if record.dof > 0 else np.nan
    reach = np.where(np.isnan(stderr), np.inf, t * stderr)
    ends = np.clip([params - reach, params + reach], *record.box)
    if record.profile is None or record.dof < 1:
        return ends.T
    x, roots, noise, box = record.profile
    function = prediction.bound_function(record, x.reshape(len(x), -1))
    with np.errstate(all="ignore"):
        fitted = function.strict(params)
        problem = CurveProblem(
            function, None, fitted, roots, 0.0, params[None], tuple(box)
        )
        free = problem.free
        # Differences can't resolve a distance near the rounding error of the curve.
        if not t * noise[free].min() > EXACT * np.abs(problem.target).max():
            return ends.T
        factor = record.covariance_factor[free]
        ends[:, free] = profile_ends(problem, params[free], factor, t, noise[free])
    return ends.T
