"""Confidence intervals of the parameters."""

import numpy as np
from scipy.special import stdtrit

from skovo._fitting.profile import profile_ends
from skovo._inputs.curves import columns_of, problem_at
from skovo._inputs.parameters import as_model
from skovo._problem.observations import Observations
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
    model, bounds = as_model(record.model), (box[0], box[1])
    with np.errstate(all="ignore"):
        data = Observations(function.strict(params), roots, 0.0, columns_of(function))
        problem = problem_at(model, function, data, bounds, params)
        (theta,), coordinates, free = (
            problem.starts,
            problem.coordinates,
            problem.formula.free,
        )
        noise = noise[free] / problem.unit
        # Differences can't resolve a distance near the rounding error of the curve.
        if not t * noise.min() > EXACT * np.abs(problem.target).max():
            return ends.T
        factor = coordinates.inverse @ record.covariance_factor
        found = profile_ends(problem, theta, factor, t, noise)
        origins, units = coordinates.offset[free], coordinates.matrix.sum(axis=0)
        ends[:, free] = np.clip(origins + units * found, *box[:, free])
    return ends.T
